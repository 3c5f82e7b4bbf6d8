"""Problems and demonstrations from other libraries' objects."""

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
    """The model of a tabular Gymnasium environment, from `env.unwrapped.P`.

    States and actions keep their numbers. A state in which episodes only ever end becomes
    terminal, with reward 0. If episodes can both end in a state and pass through it, the steps
    that end lead to one extra terminal state, numbered S, instead; give it as the last state of
    such a demonstration. It warns where `env.step` is known to depart from `P`.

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
    core = getattr(env, "unwrapped", env)
    if not hasattr(core, "P"):
        raise TypeError(
            f"env must list its transitions in env.unwrapped.P, as Gymnasium's toy-text "
            f"environments do; {type(core).__name__} does not"
        )
    for departure in _departures(env, core):
        warnings.warn(f"{departure}; the MDP has only what env.unwrapped.P lists", stacklevel=2)
    n_states, (state, action, p, target, paid, ends) = _read_outcomes(core.P)
    start = getattr(core, "initial_state_distrib", None)
    if start is None:
        first = np.bincount(state[~ends | (target != state) | (paid != 0)], minlength=n_states) > 0
    else:
        start = as_floats(start, "initial_state_distrib")
        check_shape(start, "initial_state_distrib", S=(n_states,))
        first = start > 0
    goes_on, stops = ~ends & (p > 0), ends & (p > 0)
    passed = reachable(state[goes_on], target[goes_on], first)
    idle = np.bincount(state[p > 0], minlength=n_states) == 0  # such as a wall
    terminal = ((np.bincount(target[stops], minlength=n_states) > 0) | idle) & ~passed
    if (diverted := stops & passed[target]).any():
        target[diverted], terminal = n_states, np.append(terminal, True)
        start = None if start is None else np.append(start, 0.0)

    shape = terminal.size, int(action.max()) + 1
    pairs = np.ravel_multi_index((state, action), shape)
    allowed = _table_of(pairs, p, shape) > 0
    reward = _table_of(pairs, p * paid, shape)
    reward[terminal] = 0.0
    dynamics = _with_loops(pairs, target, p, allowed)
    mdp = MDP(dynamics, discount, terminal, allowed | terminal[:, None], horizon)
    return Problem(
        mdp, read_only(reward), None if start is None else read_only(record_of(mdp).as_start(start))
    )


def from_quantecon(ddp: Any, *, horizon: int | None = None) -> Problem:
    """The model of a QuantEcon `DiscreteDP`, in either of its forms. A sparse one stays sparse.

    An action that is not listed, or whose reward is -inf, is not allowed. `start` is None.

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
    paid, q = as_floats(ddp.R, "ddp.R", minus_infinity=True), ddp.Q
    n_states = q.shape[-1]
    if ddp.s_indices is None:
        shape, pairs, q = paid.shape, np.arange(paid.size), q.reshape(-1, n_states)
    else:
        actions = as_indices(ddp.a_indices, "ddp.a_indices")
        shape = n_states, int(actions.max()) + 1
        pairs = as_indices(ddp.s_indices, "ddp.s_indices", n_states) * shape[1] + actions
    paid = paid.reshape(-1)
    feasible = paid > -np.inf
    allowed = _table_of(pairs, feasible * 1.0, shape) > 0
    reward = _table_of(pairs[feasible], paid[feasible], shape)
    if not sp.issparse(q):
        q = sp.coo_array(as_numbers(q, "ddp.Q"), dtype=float)
    entries = as_entries(q, "ddp.Q")
    used = feasible[entries.row]
    dynamics = _with_loops(pairs[entries.row[used]], entries.col[used], entries.data[used], allowed)
    return Problem(MDP(dynamics, ddp.beta, None, allowed, horizon), read_only(reward), None)


def from_imitation(trajectories: Iterable[Any]) -> Demonstrations:
    """Demonstrations from imitation's trajectories, whose observations are state numbers.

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
    pairs = []
    for i, trajectory in enumerate(trajectories):
        if not (hasattr(trajectory, "obs") and hasattr(trajectory, "acts")):
            raise TypeError(f"trajectory {i} must be a Trajectory, not {type(trajectory).__name__}")
        if len(shape := tuple(np.shape(trajectory.obs))) != 1:
            raise ValueError(
                f"trajectory {i} has observations of shape {shape}, and they must be state "
                "numbers; roll out in seals.base_envs.ExposePOMDPStateWrapper(env)"
            )
        pairs.append((trajectory.obs, trajectory.acts))
    return Demonstrations(pairs)


def _departures(env: Any, core: Any) -> Iterator[str]:
    """The known ways in which an environment's steps differ from its table."""
    if getattr(core, "fickle_passenger", False) and getattr(core, "fickle_probability", 1):
        yield "with fickle_passenger, env.step can change the passenger's destination"
    stepping = [kind for kind in type(core).__mro__ if "step" in vars(kind)]
    if any(kind.__module__.startswith("gymnasium.envs.toy_text") for kind in stepping[1:]):
        yield f"{stepping[0].__name__} has a step of its own"
    while env is not core and hasattr(env, "env"):
        if {"ActionWrapper", "RewardWrapper"} & {kind.__name__ for kind in type(env).__mro__}:
            yield f"the wrapper {type(env).__name__} changes actions or rewards"
        env = env.env


def _numbered(items: Any) -> Iterable[tuple[Any, Any]]:
    return items.items() if isinstance(items, Mapping) else enumerate(items)


def _read_outcomes(table: Any) -> tuple[int, tuple[np.ndarray, ...]]:
    """The number of states, and columns: state, action, p, next state, reward, terminated."""
    rows = []
    for s, actions in _numbered(table):
        for a, outcomes in _numbered(actions):
            for outcome in outcomes:
                try:
                    p, target, paid, ends = map(float, outcome)
                    numbered = 0 <= s == int(s) < len(table) and 0 <= target < len(table)
                    whole = target.is_integer() and a == int(a) >= 0
                    good = numbered and whole and p >= 0 and np.isfinite(p + paid)
                except (TypeError, ValueError):
                    good = False
                if not good:
                    raise ValueError(
                        f"P[{s!r}][{a!r}] holds {outcome!r}; it must list (probability, next state,"
                        f" finite reward, terminated), with states from 0 to {len(table) - 1}"
                    )
                rows.append((s, a, p, target, paid, ends))
    if not rows:
        raise ValueError("P lists no transitions")
    kinds = np.int64, np.int64, float, np.int64, float, bool
    return len(table), tuple(map(np.array, zip(*rows, strict=True), kinds))


def _table_of(pairs: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The sum of `values` at each pair s * A + a, (S, A)."""
    size = shape[0] * shape[1]
    require_memory(80 * size, f"an MDP of shape {shape}", "Number actions from 0 without gaps.")
    return np.bincount(pairs, values, size).reshape(shape)


def _with_loops(
    pairs: np.ndarray, targets: np.ndarray, p: np.ndarray, listed: np.ndarray
) -> Transitions:
    """Dynamics from their entries, in which a pair that is not `listed` stays where it is."""
    unused = np.flatnonzero(~listed)
    return from_entries(
        np.concatenate([pairs, unused]),
        np.concatenate([targets, unused // listed.shape[1]]),
        np.concatenate([p, np.ones(unused.size)]),
        (listed.size, len(listed)),
    )
