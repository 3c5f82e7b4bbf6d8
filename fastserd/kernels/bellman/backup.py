"""The soft Q-iteration sweep: Eq. 4, 3 and 5 in one pass over the states."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import allocating, kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import larger, smaller, soft_choice, soft_maximum
from ..structure.rows import Rows, count_outcomes, count_tasks, task_range
from .expectation import expect

_NOTHING = np.empty((0, 0))


@kernel
def _some_lanes(
    reward: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray],
    start: int,
    n: int,
    block: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """From discounted next values in `block` to new values in lanes[0], Q and the policy."""
    (q, policy), base, top, scale = outputs, uint(start), lanes[0], lanes[1]
    n_actions = uint(block.shape[0])
    # Eq. 4. A reward that the actions share is added after their soft maximum, once.
    shared = reward.shape[1] == 1
    for a in range(uint(0) if shared else n_actions):
        for i in range(uint(n)):
            block[a, i] += reward[base + i, a]
    for a in range(n_actions if q.size else uint(0)):
        for i in range(uint(n)):
            q[base + i, a] = block[a, i] + (reward[base + i, 0] if shared else 0.0)
    if policy.size:
        soft_choice(block, n, top, scale)
        for a in range(n_actions):
            for i in range(uint(n)):
                policy[base + i, a] = block[a, i] * scale[i]  # Eq. 5
    else:
        soft_maximum(block, n, top, scale)  # Eq. 3
    if shared:
        for i in range(uint(n)):
            top[i] += reward[base + i, 0]


@allocating
def _some_states(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    span: tuple[int, int],
) -> tuple[float, float, float]:
    new_v, q, policy = outputs
    n_actions = rows.offsets.shape[1]
    width = min(max(8, min(128, 2048 // n_actions // 8 * 8)), span[1] - span[0])
    block, lanes = np.empty((n_actions, width)), np.empty((6, width))
    top, least, most, size, total = lanes[0], lanes[2], lanes[3], lanes[4], lanes[5]
    for i in range(uint(width)):
        least[i], most[i], size[i], total[i] = np.inf, -np.inf, 0.0, 0.0
    for start in range(span[0], span[1], width):
        n, base = min(width, span[1] - start), uint(start)
        expect(rows, probabilities, discount, v, start, n, block)
        _some_lanes(reward, (q, policy), start, n, block, lanes)
        for i in range(uint(n)):
            new_v[base + i] = top[i]
            size[i] = larger(abs(top[i]), size[i])
        for i in range(uint(n)):
            change = top[i] - v[base + i]
            least[i], most[i] = smaller(change, least[i]), larger(change, most[i])
            total[i] += change
    for i in range(1, width):
        least[0], most[0] = min(least[0], least[i]), max(most[0], most[i])
        size[0], total[0] = max(size[0], size[i]), total[0] + total[i]
    # min and max hide a NaN; the sum does not.
    return (least[0], most[0], size[0]) if np.isfinite(total[0]) else (-np.inf, np.inf, 0.0)


class Plan(NamedTuple):
    """When a run of sweeps ends. Each but the last moves `v` on to its own result."""

    sweeps: int = 1  # at most
    stop: float = 0.0  # or once the residual is down to this
    # With `centred`, the residual is half its spread, what the states share of it is removed
    # after each sweep, and the run also ends when that shrinks too slowly from `spread`.
    centred: bool = False
    spread: float = np.inf
    from_zero: bool = False  # v is zero, so the first sweep need not read the dynamics
    policy: bool = True  # else Q and the policy are written only by a sweep that looks the last


class Swept(NamedTuple):
    """What the last sweep of a run found."""

    least: float  # of T(v) - v; -inf if any entry is not finite
    most: float  # inf if any entry is not finite
    size: float  # max|T(v)|
    sweeps: int
    policy: bool  # it wrote Q and the policy
    slow: bool


_ONE_SWEEP = Plan()


@Twins
def _all_states(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray,
    policy: np.ndarray,
    plan: Plan,
    tasks: int,
) -> tuple[float, float, float, int, bool, bool]:
    changes, spread, final, count = np.empty((tasks, 3)), plan.spread, plan.policy, 0
    while True:
        factor = 0.0 if plan.from_zero and count == 0 else discount
        shown = q.shape[0] if final else 0
        q_out, policy_out = q[:shown], policy[:shown]
        for task in prange(tasks):
            low, high = task_range(task, tasks, (v.size + 3) // 4)  # in fours, as `expect` goes
            changes[task, 0], changes[task, 1], changes[task, 2] = _some_states(
                rows,
                probabilities,
                reward,
                factor,
                v,
                (new_v, q_out, policy_out),
                (4 * low, min(4 * high, v.size)),
            )
        least, most, size, count = np.inf, -np.inf, 0.0, count + 1
        for task in range(tasks):
            least, most = min(least, changes[task, 0]), max(most, changes[task, 1])
            size = max(size, changes[task, 2])
        residual = (most - least) / 2 if plan.centred else max(most, -least)
        slow = plan.centred and not most - least < 0.8 * spread
        if count >= plan.sweeps or slow or not plan.stop < residual < np.inf:
            return least, most, size, count, final, slow
        shift = 0.0
        if plan.centred:
            shift = discount * (most + least) / (2 * (1 - discount))
            final = spread < np.inf and residual * (most - least) / spread <= 1.5 * plan.stop
            spread = most - least
        for s in range(uint(v.size)):
            v[s] = new_v[s] + shift


def soft_backup(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray = _NOTHING,
    policy: np.ndarray = _NOTHING,
    plan: Plan = _ONE_SWEEP,
) -> Swept:
    """Write T(v) to `new_v`, and Q and the policy (S, A) where they are given.

    `reward` is (S, A) or (S, 1), and -inf for an action that is not allowed.
    """
    work = count_outcomes(rows) + 4 * rows.offsets.size
    problem, tasks = (rows, probabilities, reward, discount), count_tasks(work, (v.size + 3) // 4)
    return Swept(*_all_states(work, *problem, v, new_v, q, policy, plan, tasks, passes=plan.sweeps))
