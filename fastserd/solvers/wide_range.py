"""Recognises rewards with a wide range, such as -1e20 for a wall, and what the solvers then share.

The ordinary solvers measure residuals and rounding in the maximum norm, so one huge value would
hide the errors of all other states. A problem with a wide range is therefore finished by
`newton/by_state.py`, and its linear systems are solved by `linear/by_state.py`. Both compare each
state with its own rounding error. Batches do the same in `batch/by_state.py`.
"""

import numpy as np

# Rewards have a wide range if the largest is over this many times the small ones, and 1.
_RANGE = 1e4
# An action with a lower probability counts as never taken, as in the kernels that assemble M.
NEGLIGIBLE_PROBABILITY = 1e-30
# One round of iterative refinement shrinks the largest residual by this factor.
ROUND_REDUCTION = 1e-10
MAX_ROUNDS = 40
# A linear system's residual is rounding error if it is below this share of the terms in its row.
LINEAR_ROUNDING = 1e-13


def moderate_limit(*rewards: np.ndarray) -> float | None:
    """Return the size above which a reward is huge beside the others, or None if none is.

    An entry of -inf stands for an action that is not allowed, and is ignored.
    """
    if not any(map(_has_large_entry, rewards)):
        return None
    sizes = np.concatenate([np.abs(reward[reward > -np.inf]) for reward in rewards])
    # A few entries may be small by chance, so they count only beside a much larger one.
    small = min(np.quantile(sizes, 0.01), _RANGE * max(1.0, sizes.min()))
    limit = _RANGE * max(1.0, float(small))
    return limit if sizes.max() > limit else None


def _has_large_entry(reward: np.ndarray) -> bool:
    lowest = reward.min(initial=0.0)
    if lowest == -np.inf:
        is_low = np.count_nonzero(reward < -_RANGE) > np.count_nonzero(reward == -np.inf)
    else:
        is_low = lowest < -_RANGE
    return bool(is_low or reward.max(initial=0.0) > _RANGE)


def split_reward(reward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's best reward (S, 1), and the rewards (S, A) or (S, 1) relative to it.

    The policy of a state does not depend on the first part, which would cost it its digits.
    """
    best = reward.max(axis=1, keepdims=True)
    return best, reward - best


def relative_sizes(v: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return how many times each value exceeds the moderate ones along `axis`, and at least 1."""
    sizes = np.maximum(np.abs(v), _RANGE)
    return sizes / sizes.min(axis=axis, keepdims=True)


def residual_limits(
    b: np.ndarray, sizes: np.ndarray | float, tol: float, transposed: bool, axis: int = 0
) -> np.ndarray:
    """Return the residuals that a solve of M x = b or Mᵀ x = b may leave at the states.

    `sizes` comes from `relative_sizes`. In M x = b, the entries of b at huge values can be huge
    too, and must not set the tolerance. The solution of Mᵀ x = b is later multiplied by values, so
    it must be more accurate where they are huge.
    """
    if transposed:
        return tol * np.abs(b).max(axis=axis, keepdims=True) / sizes
    return tol * (np.abs(b) / sizes).max(axis=axis, keepdims=True)
