"""Conversion of problems and demonstrations from Gymnasium, QuantEcon and imitation."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..files.memory import require_memory
from ..problem.checks import as_floats, as_indices, as_numbers, check_shape, read_only
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.dynamics.transitions import Transitions, as_entries, from_entries
from ..problem.mdp.mdp import MDP
from ..problem.mdp.reach import reachable
from ..problem.records import record_of


class Problem(NamedTuple):
    """A problem read from another library.

    Attributes
    ----------
    mdp : MDP
    reward : ndarray, (S, A)
        The expected reward of each state and action; 0 where the action is not allowed.
    start : ndarray (S,), or None
        The distribution of the first state, where the source has one.
    """

    mdp: MDP
    reward: np.ndarray
    start: np.ndarray | None


def from_gymnasium(env: Any, discount: float = 0.99, *, horizon: int | None = None) -> Problem:
    """Read the MDP of a tabular Gymnasium environment from `env.unwrapped.P`.

    States and actions keep their numbers. A state in which episodes always terminate becomes a
    terminal state with reward 0. If episodes can both terminate in a state and pass through it,
    the terminating steps lead to one extra terminal state instead, which has the number S. Give S
    as the last state of such a demonstration.

    A warning is issued if `env.step` is known to differ from `P`.

    Parameters
    ----------
    env : gymnasium.Env
        `P[s][a]` lists (probability, next state, reward, terminated). Wrappers are not applied.
    discount : float
    horizon : int, optional
        Pass `env.spec.max_episode_steps` to plan for the time limit.

    Examples
    --------
    >>> import gymnasium
    >>> from fastserd.interop import from_gymnasium
    >>> from_gymnasium(gymnasium.make("FrozenLake-v1"), discount=0.9).mdp
    MDP(16 states, 4 actions, discount=0.9)
    """
    unwrapped = getattr(env, "unwrapped", env)
    if not hasattr(unwrapped, "P"):
        raise TypeError(
            f"env must list its transitions in env.unwrapped.P, as Gymnasium's toy-text "
            f"environments do; {type(unwrapped).__name__} does not"
        )
    for mismatch in _known_mismatches(env, unwrapped):
        warnings.warn(f"{mismatch}; the MDP has only what env.unwrapped.P lists", stacklevel=2)
    n_states, (state, action, p, target, rewards, terminated) = _read_outcomes(unwrapped.P)
    start = getattr(unwrapped, "initial_state_distrib", None)
    if start is None:
        # Assume that episodes start anywhere, except in states that only terminate in themselves
        # with zero reward.
        can_start = (
            np.bincount(state[~terminated | (target != state) | (rewards != 0)], minlength=n_states)
            > 0
        )
    else:
        start = as_floats(start, "initial_state_distrib")
        check_shape(start, "initial_state_distrib", S=(n_states,))
        can_start = start > 0
    continues = ~terminated & (p > 0)
    terminates = terminated & (p > 0)
    passed_through = reachable(state[continues], target[continues], can_start)
    has_no_outcomes = np.bincount(state[p > 0], minlength=n_states) == 0  # such as a wall
    terminal = (
        (np.bincount(target[terminates], minlength=n_states) > 0) | has_no_outcomes
    ) & ~passed_through
    redirected = terminates & passed_through[target]
    if redirected.any():
        target[redirected] = n_states
        terminal = np.append(terminal, True)
        start = None if start is None else np.append(start, 0.0)

    shape = terminal.size, int(action.max()) + 1
    pairs = np.ravel_multi_index((state, action), shape)
    allowed = _sum_by_pair(pairs, p, shape) > 0
    reward = _sum_by_pair(pairs, p * rewards, shape)
    reward[terminal] = 0.0
    dynamics = _with_self_loops(pairs, target, p, allowed)
    mdp = MDP(dynamics, discount, terminal, allowed | terminal[:, None], horizon)
    if start is not None:
        start = read_only(record_of(mdp).as_start(start))
    return Problem(mdp, read_only(reward), start)


def from_quantecon(ddp: Any, *, horizon: int | None = None) -> Problem:
    """Read the MDP of a QuantEcon `DiscreteDP`, in product form or state-action pair form.

    A sparse problem stays sparse. An action that is not listed, or whose reward is -inf, is not
    allowed. The `start` of the result is None.

    Parameters
    ----------
    ddp : quantecon.markov.DiscreteDP
    horizon : int, optional
        Needed when `ddp.beta` is 1.

    Examples
    --------
    >>> from quantecon.markov import DiscreteDP
    >>> from fastserd.interop import from_quantecon
    >>> ddp = DiscreteDP([5, 10, -1], [[0.5, 0.5], [0, 1], [0, 1]], 0.95, [0, 0, 1], [0, 1, 0])
    >>> from_quantecon(ddp).mdp.allowed.tolist()
    [[True, True], [True, False]]
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
        raise TypeError(f"ddp must be a QuantEcon DiscreteDP, not {type(ddp).__name__}")
    rewards = as_floats(ddp.R, "ddp.R", minus_infinity=True)
    q = ddp.Q
    n_states = q.shape[-1]
    if ddp.s_indices is None:
        shape = rewards.shape
        pairs = np.arange(rewards.size)
        q = q.reshape(-1, n_states)
    else:
        actions = as_indices(ddp.a_indices, "ddp.a_indices")
        shape = n_states, int(actions.max()) + 1
        pairs = as_indices(ddp.s_indices, "ddp.s_indices", n_states) * shape[1] + actions
    rewards = rewards.reshape(-1)
    feasible = rewards > -np.inf
    allowed = _sum_by_pair(pairs, feasible * 1.0, shape) > 0
    reward = _sum_by_pair(pairs[feasible], rewards[feasible], shape)
    if not sp.issparse(q):
        q = sp.coo_array(as_numbers(q, "ddp.Q"), dtype=float)
    entries = as_entries(q, "ddp.Q")
    used = feasible[entries.row]
    dynamics = _with_self_loops(
        pairs[entries.row[used]], entries.col[used], entries.data[used], allowed
    )
    return Problem(MDP(dynamics, ddp.beta, None, allowed, horizon), read_only(reward), None)


def from_imitation(trajectories: Iterable[Any]) -> Demonstrations:
    """Convert imitation's trajectories, whose observations must be state numbers.

    Parameters
    ----------
    trajectories : iterable of imitation.data.types.Trajectory

    Examples
    --------
    >>> import numpy as np
    >>> from imitation.data.types import Trajectory
    >>> from fastserd.interop import from_imitation
    >>> from_imitation([Trajectory(np.array([0, 1, 2]), np.array([1, 0]), None, True)])
    Demonstrations(1 trajectories, 2 steps)
    """
    if hasattr(trajectories, "obs") or not isinstance(trajectories, Iterable):
        raise TypeError(
            f"trajectories must be a list of imitation's Trajectory, not "
            f"{type(trajectories).__name__}; for Transitions, use "
            "Demonstrations.from_steps(t.obs, t.acts, t.next_obs)"
        )
    converted = []
    for i, trajectory in enumerate(trajectories):
        if not (hasattr(trajectory, "obs") and hasattr(trajectory, "acts")):
            raise TypeError(f"trajectory {i} must be a Trajectory, not {type(trajectory).__name__}")
        shape = tuple(np.shape(trajectory.obs))
        if len(shape) != 1:
            raise ValueError(
                f"trajectory {i} has observations of shape {shape}, and they must be state "
                "numbers; roll out in seals.base_envs.ExposePOMDPStateWrapper(env)"
            )
        converted.append((trajectory.obs, trajectory.acts))
    return Demonstrations(converted)


def _known_mismatches(env: Any, unwrapped: Any) -> Iterator[str]:
    """Yield a description of each known way in which `env.step` differs from `P`."""
    if getattr(unwrapped, "fickle_passenger", False) and getattr(
        unwrapped, "fickle_probability", 1
    ):
        yield "with fickle_passenger, env.step can change the passenger's destination"
    classes_with_step = [kind for kind in type(unwrapped).__mro__ if "step" in vars(kind)]
    if any(kind.__module__.startswith("gymnasium.envs.toy_text") for kind in classes_with_step[1:]):
        yield f"{classes_with_step[0].__name__} has a step of its own"
    while env is not unwrapped and hasattr(env, "env"):
        if {"ActionWrapper", "RewardWrapper"} & {kind.__name__ for kind in type(env).__mro__}:
            yield f"the wrapper {type(env).__name__} changes actions or rewards"
        env = env.env


def _numbered_items(items: Any) -> Iterable[tuple[Any, Any]]:
    """Return the (key, value) items of a dict, or the (index, value) items of a list."""
    return items.items() if isinstance(items, Mapping) else enumerate(items)


def _read_outcomes(transitions: Any) -> tuple[int, tuple[np.ndarray, ...]]:
    """Check Gymnasium's `P`, and return the number of states and its outcomes as six arrays.

    The arrays are state, action, probability, next state, reward and terminated.
    """
    n_states = len(transitions)
    rows = []
    for s, actions in _numbered_items(transitions):
        for a, outcomes in _numbered_items(actions):
            for outcome in outcomes:
                try:
                    p, target, reward, terminated = map(float, outcome)
                    in_range = 0 <= s == int(s) < n_states and 0 <= target < n_states
                    integers = target.is_integer() and a == int(a) >= 0
                    valid = in_range and integers and p >= 0 and np.isfinite(p + reward)
                except (TypeError, ValueError):
                    valid = False
                if not valid:
                    raise ValueError(
                        f"P[{s!r}][{a!r}] holds {outcome!r}; it must list (probability, next state,"
                        f" finite reward, terminated), with states from 0 to {n_states - 1}"
                    )
                rows.append((s, a, p, target, reward, terminated))
    if not rows:
        raise ValueError("P lists no transitions")
    dtypes = np.int64, np.int64, float, np.int64, float, bool
    return n_states, tuple(map(np.array, zip(*rows, strict=True), dtypes))


def _sum_by_pair(pairs: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum `values` by their pairs, numbered s * A + a, and return the sums as (S, A)."""
    size = shape[0] * shape[1]
    require_memory(80 * size, f"an MDP of shape {shape}", "Number actions from 0 without gaps.")
    return np.bincount(pairs, values, size).reshape(shape)


def _with_self_loops(
    pairs: np.ndarray, targets: np.ndarray, p: np.ndarray, listed: np.ndarray
) -> Transitions:
    """Build dynamics from their entries. Each pair outside the mask `listed` gets a self-loop."""
    unused = np.flatnonzero(~listed)
    return from_entries(
        np.concatenate([pairs, unused]),
        np.concatenate([targets, unused // listed.shape[1]]),
        np.concatenate([p, np.ones(unused.size)]),
        (listed.size, len(listed)),
    )
