"""The Hessian of a sum of values, from forward differences of its gradient.

An exact Hessian costs two to three gradients per direction, and at least twice a gradient's memory.
Differences cost one gradient per direction and give about six digits. That is too few to tell the
rank of a matrix that is nearly singular, so each result comes with an estimate of its errors.
"""

from collections.abc import Callable

import numpy as np

from .edges import RewardGraph

# The largest change of any reward. It balances the errors of truncation and of rounding.
_STEP = 1e-7
# The relative rounding error of a flow, for each unit of its reward's size.
_ROUNDING = 2e-16
# The largest relative error that is accepted in any eigenvalue.
_MAX_RELATIVE_ERROR = 1e-4


def hessian_by_differences(
    graph: RewardGraph,
    flows_at: Callable[[np.ndarray], np.ndarray],
    rewards: np.ndarray,
    flows: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hessian in k reward weights, the `columns`, and the estimated error of each entry.

    `flows_at` gives the gradient with respect to the rewards, which is `flows` at `rewards`. Both
    results are (k, k) and symmetric.
    """
    k, total_flow = columns.size, max(np.abs(flows).sum(), 1e-300)
    hessian, errors = np.empty((2, k, k))
    steps, rounding = np.empty((2, k))
    for i in range(k):
        # A direction takes much memory, so there is one at a time, and it becomes the new rewards.
        (moved,) = graph.directions(columns[i : i + 1])
        steps[i] = _STEP / max(np.abs(moved).max(), 1e-100)
        rounding[i] = _ROUNDING * np.abs(moved * flows) @ (1 + np.abs(rewards))
        moved *= steps[i]
        moved += rewards
        change = flows_at(moved) - flows
        hessian[i] = graph.gradient(change)[columns] / steps[i]
        # The flows change in proportion to themselves, so the relative truncation error is about
        # their own relative change. That is large where the values are almost infinite.
        truncation = np.abs(change).sum() / total_flow
        errors[i] = truncation * np.abs(hessian[i])
        del change  # to leave its memory to the next gradient
    errors += rounding / steps[:, None]
    errors = (errors + errors.T + np.abs(hessian - hessian.T)) / 2
    return (hessian + hessian.T) / 2, errors


def is_clearly_positive_definite(matrix: np.ndarray, errors: np.ndarray) -> bool:
    """Return whether all eigenvalues are positive, and have four digits despite these errors."""
    diagonal = np.diag(matrix)
    if not (diagonal.size and (diagonal > 0).all()):
        return False
    scales = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    smallest = np.linalg.eigvalsh(matrix / scales)[0]
    return bool(np.linalg.norm(errors / scales, 2) <= _MAX_RELATIVE_ERROR * smallest)
