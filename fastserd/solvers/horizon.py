"""Problems with a finite horizon: backward induction, and the state distribution over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..files.memory import require_memory
from ..kernels.bellman.backup import soft_backup
from ..kernels.linear.chain import push_forward
from ..problem.checks import as_floats, as_numbers, check_shape
from ..problem.mdp.process import MAX_REWARD, Process
from .newton.bellman import rounding_error
from .values import Values
from .wide_range import moderate_limit, split_reward


def as_timed_reward(
    process: Process, reward: Any, scrap_value: Any
) -> tuple[np.ndarray | list[np.ndarray], np.ndarray | None]:
    """Check a user's reward and scrap value, and return them as `induct_backwards` takes them.

    The reward becomes a list with an array per time if it changes with time, and else one array.
    """
    horizon = process.horizon or 0
    n_states, n_actions = process.allowed.shape
    _require_memory_for(process, horizon)
    if scrap_value is not None:
        scrap_value = process.aligned(scrap_value, "scrap_value", by_action=False)
        scrap_value = as_floats(scrap_value, "scrap_value")
        check_shape(scrap_value, "scrap_value", S=(n_states,))
        if np.abs(scrap_value).max() > MAX_REWARD:
            raise ValueError(f"the size of scrap_value must be below {MAX_REWARD}")
    if callable(reward):
        return [process.as_reward(reward(t), f"reward({t})") for t in range(horizon)], scrap_value
    shape = as_numbers(reward, "reward").shape
    timed = shape in ((horizon, n_states, n_actions), (horizon, n_states, 1))
    by_outcome = shape == (n_states, n_actions, n_states)
    if timed and by_outcome and n_states > 1:
        raise ValueError(
            f"reward has shape {shape}, which could be (H, S, A) or (S, A, S). If it changes "
            "with time, pass lambda t: reward[t]. If it depends on the next state, pass its "
            "expectation"
        )
    if timed:
        by_time = reward if shape[2] == n_actions else np.asarray(reward)[:, :, 0]
        return [process.as_reward(x, f"reward[{t}]") for t, x in enumerate(by_time)], scrap_value
    if shape not in ((n_states,), (n_states, n_actions)) and not by_outcome and len(shape) > 1:
        raise ValueError(
            f"reward has shape {shape}; it must be (S,) or (S, A) = {(n_states, n_actions)}, or "
            f"if it changes with time (H, S, A) or (H, S, 1) = {(horizon, n_states, 1)}"
        )
    return process.as_reward(reward), scrap_value


def _require_memory_for(process: Process, horizon: int) -> tuple[int, int, int]:
    """Raise if a solution would not fit in memory, and otherwise return its shape (H, S, A)."""
    shape = horizon, process.n_states, process.n_actions
    size = 8 * horizon * process.n_states * (2 * process.n_actions + 1)
    require_memory(size, f"a solution of shape {shape}", "Shorten the horizon, or use a discount.")
    return shape


def induct_backwards(
    process: Process,
    rewards: np.ndarray | Sequence[np.ndarray],
    scrap_value: np.ndarray | None = None,
) -> Values:
    """Solve by backward induction, with one backup per time from the last decision to the first.

    `rewards` is one array for all times, or a list with an array per time.
    """
    horizon = process.horizon or 0
    shape = _require_memory_for(process, horizon)
    v = np.empty(shape[:2])
    # As a single allocation, these two get huge pages sooner, and malloc keeps the memory for the
    # next solve.
    q, policy = np.empty((2, *shape))
    rows, probabilities = process.layout.rows, process.probabilities
    largest = 0.0
    next_v = np.zeros(process.n_states) if scrap_value is None else scrap_value
    distinct = [rewards] if isinstance(rewards, np.ndarray) else rewards
    wide_range = moderate_limit(*distinct) is not None
    for t in reversed(range(horizon)):
        reward = rewards if isinstance(rewards, np.ndarray) else rewards[t]
        if wide_range:
            best_reward, reward = split_reward(reward)
        result = soft_backup(
            rows, probabilities, reward, process.discount, next_v, v[t], q[t], policy[t]
        )
        if wide_range:
            v[t] += best_reward[:, 0]
            q[t] += best_reward
            largest = max(largest, float(np.abs(v[t]).max()))
        next_v = v[t]
        largest = max(largest, result.size)
    steps = horizon if process.discount == 1 else min(horizon, 1 / (1 - process.discount))
    bound = steps * rounding_error(process.layout, largest)
    return Values(
        process, process, v, q, policy, error_bound=bound, iterations=horizon, wide_range=wide_range
    )


def follow_policy(process: Process, policy: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return P(s_t = s) for t from 0 to T, as (T + 1, S), under a policy (T, S, A).

    `start` (S,) is the distribution at time 0. Nothing is discounted.
    """
    visits = np.zeros((len(policy) + 1, process.n_states))
    visits[0] = start
    rows, probabilities = process.layout.rows, process.probabilities
    for t, step_policy in enumerate(policy):
        push_forward(rows, probabilities, step_policy, visits[t + 1], visits[t])
    return visits
