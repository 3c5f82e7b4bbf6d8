"""Fast replacements for the functions of `irl_maxent.maxent`, with its signatures and conventions.

These arguments have the same meaning in every function.

p_transition : array_like, (S, S, A)
    The axes are state, next state and action. If the probabilities of a state and action sum to
    less than 1, the episode terminates with the missing probability.
terminal : state numbers, or a boolean mask (S,)
    In the causal functions, a list of S numbers is the reward for stopping in each state.
reward : array_like, (S,)
features : array_like, (S, d)
trajectories : iterable of irl_maxent.trajectory.Trajectory
eps_lap, eps_svf, eps_esvf : float
    Values are solved to 1e-8, or to `eps_lap` if that is less. Visits come from a linear solve
    to a relative residual of 1e-12, whatever tolerance is given for them.

Examples
--------
>>> from irl_maxent.gridworld import IcyGridWorld
>>> from fastserd.interop import irl_maxent as maxent
>>> p = IcyGridWorld(size=2).p_transition
>>> visits = maxent.compute_expected_causal_svf(p, [1, 0, 0, 0], [3], [-2, -2, -2, 0], 0.9)
>>> print(visits[3].round(9))  # every episode ends there, once
1.0
"""

import itertools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_count, as_floats, as_indices, as_number
from ..solvers.errors import ConvergenceError
from .maxent_mdp import MaxentMDP
from .patching import replace_functions

__all__ = [
    "compute_expected_causal_svf",
    "compute_expected_svf",
    "expected_svf_from_policy",
    "feature_expectation_from_trajectories",
    "initial_probabilities_from_trajectories",
    "irl",
    "irl_causal",
    "local_action_probabilities",
    "local_causal_action_probabilities",
    "patch",
    "softmax",
]

# The gradient ascent is taken to oscillate if its steps do not shrink by 1% in this many steps.
_PATIENCE = 10_000


def feature_expectation_from_trajectories(
    features: ArrayLike, trajectories: Iterable[Any]
) -> np.ndarray:
    """Return the sum of the features along a trajectory, averaged over the trajectories, (d,)."""
    matrix = as_floats(features, "features")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"features has shape {matrix.shape}; it must be (S, d)")
    paths = _visited_states(trajectories, len(matrix))
    return np.bincount(np.concatenate(paths), minlength=len(matrix)) @ matrix / len(paths)


def initial_probabilities_from_trajectories(
    n_states: int, trajectories: Iterable[Any]
) -> np.ndarray:
    """Return the fraction of the trajectories that start in each state, (S,)."""
    paths = _visited_states(trajectories, as_count(n_states, "n_states"))
    return np.bincount([path[0] for path in paths], minlength=n_states) / len(paths)


def expected_svf_from_policy(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    p_action: ArrayLike,
    eps: float = 1e-5,
) -> np.ndarray:
    """Return the expected undiscounted number of visits to each state, (S,).

    The policy is `p_action`, (S, A), and the first state is drawn from `p_initial`, (S,). Reaching
    a terminal state counts as one visit.

    Raises
    ------
    ValueError
        If the policy can reach a state from which it never terminates.
    """
    return MaxentMDP(p_transition, terminal).visits(p_initial, p_action)


def local_action_probabilities(
    p_transition: ArrayLike, terminal: Any, reward: ArrayLike
) -> np.ndarray:
    """Return the policy of non-causal maximum entropy IRL, (S, A), from 2 S backward sweeps.

    It is uniform at a state from which no path leads to a terminal one.
    """
    return MaxentMDP(p_transition, terminal).maxent_policy(reward)


def compute_expected_svf(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    reward: ArrayLike,
    eps: float = 1e-5,
) -> np.ndarray:
    """Return the expected state visits, (S,), under the policy of `local_action_probabilities`."""
    mdp = MaxentMDP(p_transition, terminal)
    return mdp.visits(p_initial, mdp.maxent_policy(reward))


def irl(
    p_transition: ArrayLike,
    features: ArrayLike,
    terminal: Any,
    trajectories: Iterable[Any],
    optim: Any,
    init: Callable[[int], np.ndarray],
    eps: float = 1e-4,
    eps_esvf: float = 1e-5,
) -> np.ndarray:
    """Run non-causal maximum entropy IRL, and return the reward of each state, (S,).

    Parameters
    ----------
    optim, init
        An optimiser and an initialiser from `irl_maxent.optimizer`.
    eps : float
        The ascent stops when a step moves no weight by more than this.

    Raises
    ------
    ConvergenceError
        If the weights overflow, or the steps stop shrinking.
    """
    mdp = MaxentMDP(p_transition, terminal)
    return _match_features(mdp, mdp.maxent_policy, features, trajectories, optim, init, eps)


def softmax(x1: ArrayLike, x2: ArrayLike) -> Any:
    """Return log(exp(x1) + exp(x2)), entry by entry."""
    return np.logaddexp(x1, x2)


def local_causal_action_probabilities(
    p_transition: ArrayLike, terminal: Any, reward: ArrayLike, discount: float, eps: float = 1e-5
) -> np.ndarray:
    """Return the maximum causal entropy policy exp(Q - V), (S, A), where V = logsumexp(φ, Q).

    φ is the reward for stopping, which is 0 at terminal states and -inf elsewhere. A row of the
    policy sums to 1 minus the probability of stopping.
    """
    mdp = MaxentMDP(p_transition, terminal, as_number(discount, "discount"))
    return mdp.causal_policy(reward, as_number(eps, "eps"))


def compute_expected_causal_svf(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    reward: ArrayLike,
    discount: float,
    eps_lap: float = 1e-5,
    eps_svf: float = 1e-5,
) -> np.ndarray:
    """Return the expected state visits, (S,), under `local_causal_action_probabilities`.

    If `terminal` holds rewards for stopping, an episode terminates when the policy stops.
    """
    mdp = MaxentMDP(p_transition, terminal, as_number(discount, "discount"))
    return mdp.visits(p_initial, mdp.causal_policy(reward, as_number(eps_lap, "eps_lap")))


def irl_causal(
    p_transition: ArrayLike,
    features: ArrayLike,
    terminal: Any,
    trajectories: Iterable[Any],
    optim: Any,
    init: Callable[[int], np.ndarray],
    discount: float,
    eps: float = 1e-4,
    eps_svf: float = 1e-5,
    eps_lap: float = 1e-5,
) -> np.ndarray:
    """Run maximum causal entropy IRL, and return the reward of each state, (S,).

    `optim`, `init`, `eps` and the errors are described under `irl`.
    """
    mdp = MaxentMDP(p_transition, terminal, as_number(discount, "discount"))
    tol = as_number(eps_lap, "eps_lap")
    return _match_features(
        mdp, lambda r: mdp.causal_policy(r, tol), features, trajectories, optim, init, eps
    )


def patch() -> ExitStack:
    """Replace every function of `irl_maxent.maxent` by the one of the same name in this module.

    It takes effect at once. To undo it, use it in a `with` statement or call `close()` on what it
    returns. A name that was bound earlier by `from ... import` keeps the original.

    Examples
    --------
    >>> from irl_maxent import maxent
    >>> from fastserd.interop.irl_maxent import patch
    >>> with patch():
    ...     maxent.irl_causal.__module__
    'fastserd.interop.irl_maxent'
    """
    functions = [globals()[name] for name in __all__ if name != "patch"]
    return replace_functions("irl_maxent.maxent", functions)


def _visited_states(trajectories: Iterable[Any], n_states: int) -> list[np.ndarray]:
    """Check irl-maxent's trajectories, and return the states of each as an array."""
    paths = []
    for i, trajectory in enumerate(trajectories):
        if not hasattr(trajectory, "transitions"):
            raise TypeError(f"trajectory {i} must be a Trajectory, not {type(trajectory).__name__}")
        if not len(trajectory.transitions()):
            raise ValueError(f"trajectory {i} has no steps; did it start in a terminal state?")
        paths.append(as_indices(list(trajectory.states()), f"trajectory {i}: states", n_states))
    if not paths:
        raise ValueError("there are no trajectories")
    return paths


def _match_features(
    mdp: MaxentMDP,
    policy_of: Callable[[np.ndarray], np.ndarray],
    features: ArrayLike,
    trajectories: Iterable[Any],
    optim: Any,
    init: Callable[[int], np.ndarray],
    eps: float,
) -> np.ndarray:
    """Run gradient ascent until the expected features match the observed ones. Returns the reward.

    `policy_of` maps a reward, (S,), to its policy. The optimiser changes `theta` in place.
    """
    matrix = as_floats(features, "features")
    demos = list(trajectories)
    eps = as_number(eps, "eps")
    if matrix.shape[:1] != (mdp.n_states,):
        raise ValueError(f"features has shape {matrix.shape}; it must be ({mdp.n_states}, d)")
    observed = feature_expectation_from_trajectories(matrix, demos)
    start = initial_probabilities_from_trajectories(mdp.n_states, demos)
    theta = init(matrix.shape[1])
    optim.reset(theta)
    smallest_change, smallest_at = np.inf, 0
    for step in itertools.count(1):
        before = theta.copy()
        gradient = observed - mdp.visits(start, policy_of(matrix @ theta)) @ matrix
        with np.errstate(all="ignore"):
            optim.step(gradient)
            change = np.abs(theta - before).max()
        if change <= eps:
            break
        if not np.isfinite(change):
            raise ConvergenceError(f"step {step} left weights that are not finite; lower `lr`")
        if change < 0.99 * smallest_change:
            smallest_change, smallest_at = change, step
        elif step - smallest_at > _PATIENCE:
            raise ConvergenceError(
                f"after {step:,} steps the weights still move by {change:.3g}, above eps={eps:g}, "
                "and no longer slow down; let `lr` decay, or raise eps"
            )
    return matrix @ theta
