"""The functions of `irl_maxent.maxent`, with its signatures and conventions.

These arguments mean the same throughout.

p_transition : array_like, (S, S, A)
    From, to, action. What a row lacks of 1 ends the episode.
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
from .maxent_world import World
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

# An ascent whose steps have not shrunk by 1% in this many is going round in circles.
_PATIENCE = 10_000


def feature_expectation_from_trajectories(
    features: ArrayLike, trajectories: Iterable[Any]
) -> np.ndarray:
    """The features of the states that a trajectory visits, summed, on average, (d,)."""
    table = as_floats(features, "features")
    if table.ndim != 2 or not table.size:
        raise ValueError(f"features has shape {table.shape}; it must be (S, d)")
    paths = _as_paths(trajectories, len(table))
    return np.bincount(np.concatenate(paths), minlength=len(table)) @ table / len(paths)


def initial_probabilities_from_trajectories(
    n_states: int, trajectories: Iterable[Any]
) -> np.ndarray:
    """The share of the trajectories that starts in each state, (S,)."""
    paths = _as_paths(trajectories, as_count(n_states, "n_states"))
    return np.bincount([path[0] for path in paths], minlength=n_states) / len(paths)


def expected_svf_from_policy(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    p_action: ArrayLike,
    eps: float = 1e-5,
) -> np.ndarray:
    """Expected undiscounted visits under `p_action` (S, A) from `p_initial` (S,), (S,).

    A terminal state counts once.

    Raises
    ------
    ValueError
        If the policy can reach a state from which it never ends.
    """
    return World(p_transition, terminal).visits(p_initial, p_action)


def local_action_probabilities(
    p_transition: ArrayLike, terminal: Any, reward: ArrayLike
) -> np.ndarray:
    """The policy (S, A) of non-causal maximum entropy IRL, from 2 S backward sweeps.

    It is uniform at a state from which no path leads to a terminal one.
    """
    return World(p_transition, terminal).maxent_policy(reward)


def compute_expected_svf(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    reward: ArrayLike,
    eps: float = 1e-5,
) -> np.ndarray:
    """`expected_svf_from_policy` under the policy of `local_action_probabilities`, (S,)."""
    world = World(p_transition, terminal)
    return world.visits(p_initial, world.maxent_policy(reward))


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
    """Non-causal maximum entropy IRL. Returns the reward of each state, (S,).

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
    world = World(p_transition, terminal)
    return _ascend(world, world.maxent_policy, features, trajectories, optim, init, eps)


def softmax(x1: ArrayLike, x2: ArrayLike) -> Any:
    """log(exp(x1) + exp(x2)), entry by entry."""
    return np.logaddexp(x1, x2)


def local_causal_action_probabilities(
    p_transition: ArrayLike, terminal: Any, reward: ArrayLike, discount: float, eps: float = 1e-5
) -> np.ndarray:
    """The policy exp(Q - V), (S, A), where V = logsumexp(φ, Q) and φ is the reward for stopping.

    φ is 0 at terminal states and -inf elsewhere. What a row lacks of 1 is the chance of stopping.
    """
    world = World(p_transition, terminal, as_number(discount, "discount"))
    return world.causal_policy(reward, as_number(eps, "eps"))


def compute_expected_causal_svf(
    p_transition: ArrayLike,
    p_initial: ArrayLike,
    terminal: Any,
    reward: ArrayLike,
    discount: float,
    eps_lap: float = 1e-5,
    eps_svf: float = 1e-5,
) -> np.ndarray:
    """`expected_svf_from_policy` under the policy of `local_causal_action_probabilities`, (S,).

    With rewards for stopping in place of terminal states, an episode ends when the policy stops.
    """
    world = World(p_transition, terminal, as_number(discount, "discount"))
    return world.visits(p_initial, world.causal_policy(reward, as_number(eps_lap, "eps_lap")))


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
    """Maximum causal entropy IRL. Returns the reward of each state, (S,). See `irl`."""
    world = World(p_transition, terminal, as_number(discount, "discount"))
    tol = as_number(eps_lap, "eps_lap")
    return _ascend(
        world, lambda r: world.causal_policy(r, tol), features, trajectories, optim, init, eps
    )


def patch() -> ExitStack:
    """Replace every function of `irl_maxent.maxent` by its namesake here.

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


def _as_paths(trajectories: Iterable[Any], n_states: int) -> list[np.ndarray]:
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


def _ascend(
    world: World,
    policy_of: Callable[[np.ndarray], np.ndarray],
    features: ArrayLike,
    trajectories: Iterable[Any],
    optim: Any,
    init: Callable[[int], np.ndarray],
    eps: float,
) -> np.ndarray:
    """Match feature expectations. The optimiser changes `theta` in place."""
    table, demos, eps = as_floats(features, "features"), list(trajectories), as_number(eps, "eps")
    if table.shape[:1] != (world.n_states,):
        raise ValueError(f"features has shape {table.shape}; it must be ({world.n_states}, d)")
    seen = feature_expectation_from_trajectories(table, demos)
    start = initial_probabilities_from_trajectories(world.n_states, demos)
    theta = init(table.shape[1])
    optim.reset(theta)
    least, least_at = np.inf, 0
    for step in itertools.count(1):
        before = theta.copy()
        gradient = seen - world.visits(start, policy_of(table @ theta)) @ table
        with np.errstate(all="ignore"):
            optim.step(gradient)
            moved = np.abs(theta - before).max()
        if moved <= eps:
            break
        if not np.isfinite(moved):
            raise ConvergenceError(f"step {step} left weights that are not finite; lower `lr`")
        if moved < 0.99 * least:
            least, least_at = moved, step
        elif step - least_at > _PATIENCE:
            raise ConvergenceError(
                f"after {step:,} steps the weights still move by {moved:.3g}, above eps={eps:g}, "
                "and no longer slow down; let `lr` decay, or raise eps"
            )
    return table @ theta
