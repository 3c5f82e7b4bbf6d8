"""A finite horizon: backward induction, and where an agent is at each step."""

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


def as_timed_reward(
    process: Process, reward: Any, scrap_value: Any
) -> tuple[np.ndarray | list[np.ndarray], np.ndarray | None]:
    """A user's reward at each time and scrap value, checked, as the kernels take them."""
    horizon, (n_states, n_actions) = process.horizon or 0, process.allowed.shape
    _require_room(process, horizon)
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
            f"reward has shape {shape}, which could be (H, S, A) or (S, A, S). For one that "
            "changes with time, pass lambda t: reward[t]; for one by outcome, its expectation"
        )
    if timed:
        each = reward if shape[2] == n_actions else np.asarray(reward)[:, :, 0]
        return [process.as_reward(x, f"reward[{t}]") for t, x in enumerate(each)], scrap_value
    if shape not in ((n_states,), (n_states, n_actions)) and not by_outcome and len(shape) > 1:
        raise ValueError(
            f"reward has shape {shape}; it must be (S,) or (S, A) = {(n_states, n_actions)}, or "
            f"if it changes with time (H, S, A) or (H, S, 1) = {(horizon, n_states, 1)}"
        )
    return process.as_reward(reward), scrap_value


def _require_room(process: Process, horizon: int) -> tuple[int, int, int]:
    shape = horizon, process.n_states, process.n_actions
    size = 8 * horizon * process.n_states * (2 * process.n_actions + 1)
    require_memory(size, f"a solution of shape {shape}", "Shorten the horizon, or use a discount.")
    return shape


def induct_backwards(
    process: Process, rewards: np.ndarray | Sequence[np.ndarray], last: np.ndarray | None = None
) -> Values:
    """Solve from the last decision to the first, with one reward or a list of one for each time."""
    horizon = process.horizon or 0
    shape = _require_room(process, horizon)
    # As one block they get huge pages sooner, and malloc keeps it for the next solve.
    v, (q, policy) = np.empty(shape[:2]), np.empty((2, *shape))
    rows, probabilities, largest = process.layout.rows, process.probabilities, 0.0
    later = np.zeros(process.n_states) if last is None else last
    for t in reversed(range(horizon)):
        reward = rewards if isinstance(rewards, np.ndarray) else rewards[t]
        swept = soft_backup(
            rows, probabilities, reward, process.discount, later, v[t], q[t], policy[t]
        )
        later, largest = v[t], max(largest, swept.size)
    steps = horizon if process.discount == 1 else min(horizon, 1 / (1 - process.discount))
    bound = steps * rounding_error(process.layout, largest)
    return Values(
        process, process, v, q, policy, error_bound=bound, method="plain", iterations=horizon
    )


def follow_policy(process: Process, policy: np.ndarray, start: np.ndarray) -> np.ndarray:
    """P(s_t = s) for t from 0 to T under a policy (T, S, A), undiscounted, (T + 1, S)."""
    visits = np.zeros((len(policy) + 1, process.n_states))
    visits[0] = start
    rows, probabilities = process.layout.rows, process.probabilities
    for t, choices in enumerate(policy):
        push_forward(rows, probabilities, choices, visits[t + 1], visits[t])
    return visits
