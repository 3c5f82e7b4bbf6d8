"""The soft Bellman backup T, which computes Eq. 4, 3 and 5 in one pass over the states.

    Q(s, a) = r(s, a) + γ Σ P(s'|s, a) V(s')        Eq. 4
    T(V)(s) = log Σ_a exp Q(s, a)                   Eq. 3
    π(s, a) = exp(Q(s, a) - T(V)(s))                Eq. 5

A sweep is one backup of every state, which is one step of the paper's soft Q-iteration. The entry
point is `soft_backup`, and the equations are in `_back_up_tile`. A tile is a run of up to 128
states. It is stored as (A, states), so that the loops over its states vectorise.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import allocating, kernel, uint
from ..jit.threads import SerialOrParallel
from ..simd.elementary import larger, smaller, soft_choice, soft_maximum
from ..structure.rows import Rows, count_outcomes, count_tasks, task_range
from .expectation import expect

_NOT_WANTED = np.empty((0, 0))


@kernel
def _back_up_tile(
    reward: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray],
    start: int,
    n: int,
    tile: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Apply Eq. 4, 3 and 5 to the `n` states from `start` on.

    `tile` (A, width) comes in as γ Σ P V and is overwritten. The new values go to scratch[0], and
    scratch[1] is work space. `outputs` holds Q and the policy, each (S, A), or empty if it is not
    wanted.
    """
    q, policy = outputs
    base = uint(start)
    values, scale = scratch[0], scratch[1]
    n_actions = uint(tile.shape[0])
    # Eq. 4. A reward that all actions share is added only once, after the soft maximum.
    shared = reward.shape[1] == 1
    for a in range(uint(0) if shared else n_actions):
        for i in range(uint(n)):
            tile[a, i] += reward[base + i, a]
    for a in range(n_actions if q.size else uint(0)):
        for i in range(uint(n)):
            q[base + i, a] = tile[a, i] + (reward[base + i, 0] if shared else 0.0)
    if policy.size:
        soft_choice(tile, n, values, scale)  # Eq. 3
        for a in range(n_actions):
            for i in range(uint(n)):
                policy[base + i, a] = tile[a, i] * scale[i]  # Eq. 5
    else:
        soft_maximum(tile, n, values, scale)  # Eq. 3
    if shared:
        for i in range(uint(n)):
            values[i] += reward[base + i, 0]


@allocating
def _back_up_states(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    span: tuple[int, int],
) -> tuple[float, float, float]:
    """Back up the states in the range `span`, one tile at a time.

    `outputs` holds T(v) (S,), Q and the policy. Returns the minimum and the maximum of T(v) - v,
    and max|T(v)|. If any change is not finite, it returns (-inf, inf, 0).
    """
    new_v, q, policy = outputs
    n_actions = rows.offsets.shape[1]
    width = min(max(8, min(128, 2048 // n_actions // 8 * 8)), span[1] - span[0])
    tile, scratch = np.empty((n_actions, width)), np.empty((6, width))
    values = scratch[0]
    # Each position in the tile has its own running statistics, so that their updates vectorise.
    min_change, max_change, size, total = scratch[2], scratch[3], scratch[4], scratch[5]
    for i in range(uint(width)):
        min_change[i], max_change[i], size[i], total[i] = np.inf, -np.inf, 0.0, 0.0
    for start in range(span[0], span[1], width):
        n, base = min(width, span[1] - start), uint(start)
        expect(rows, probabilities, discount, v, start, n, tile)
        _back_up_tile(reward, (q, policy), start, n, tile, scratch)
        for i in range(uint(n)):
            new_v[base + i] = values[i]
            size[i] = larger(abs(values[i]), size[i])
        for i in range(uint(n)):
            change = values[i] - v[base + i]
            min_change[i] = smaller(change, min_change[i])
            max_change[i] = larger(change, max_change[i])
            total[i] += change
    for i in range(1, width):
        min_change[0] = min(min_change[0], min_change[i])
        max_change[0] = max(max_change[0], max_change[i])
        size[0] = max(size[0], size[i])
        total[0] += total[i]
    if not np.isfinite(total[0]):  # a minimum or maximum can hide a NaN, but a sum cannot
        return -np.inf, np.inf, 0.0
    return min_change[0], max_change[0], size[0]


class SweepPlan(NamedTuple):
    """How many sweeps one call of `soft_backup` makes, and what they write.

    Every sweep except the last overwrites `v` with its result.
    """

    sweeps: int = 1  # the maximum number of sweeps
    stop: float = 0.0  # stop as soon as the residual is at most this
    # If `centred`, each sweep is followed by a shift to the middle of MacQueen's bounds. The
    # residual is then half the spread (maximum minus minimum) of T(v) - v, and the run also stops
    # when the spread shrinks too slowly.
    centred: bool = False
    spread: float = np.inf  # the spread of the sweep before this run
    from_zero: bool = False  # v is zero, so the first sweep need not read the dynamics
    # If False, Q and the policy are written only by a sweep that is predicted to be the last.
    policy: bool = True


class SweepResult(NamedTuple):
    """What the last sweep of a call of `soft_backup` found."""

    min_change: float  # min(T(v) - v), or -inf if any entry is not finite
    max_change: float  # max(T(v) - v), or inf if any entry is not finite
    size: float  # max|T(v)|
    sweeps: int  # how many sweeps the call made
    wrote_policy: bool  # whether the last sweep wrote Q and the policy
    slow: bool  # whether a centred run stopped because the spread shrank too slowly


_ONE_SWEEP = SweepPlan()


@SerialOrParallel
def _run_sweeps(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray,
    policy: np.ndarray,
    plan: SweepPlan,
    tasks: int,
) -> tuple[float, float, float, int, bool, bool]:
    """Sweep until `plan` says to stop, and return the fields of a `SweepResult`."""
    changes = np.empty((tasks, 3))
    spread, write_policy = plan.spread, plan.policy
    count = 0
    while True:
        sweep_discount = 0.0 if plan.from_zero and count == 0 else discount
        n_written = q.shape[0] if write_policy else 0
        q_out, policy_out = q[:n_written], policy[:n_written]
        for task in prange(tasks):
            # Tasks start at multiples of four, because `expect` takes four states at a time.
            low, high = task_range(task, tasks, (v.size + 3) // 4)
            changes[task, 0], changes[task, 1], changes[task, 2] = _back_up_states(
                rows,
                probabilities,
                reward,
                sweep_discount,
                v,
                (new_v, q_out, policy_out),
                (4 * low, min(4 * high, v.size)),
            )
        count += 1
        min_change, max_change, size = np.inf, -np.inf, 0.0
        for task in range(tasks):
            min_change = min(min_change, changes[task, 0])
            max_change = max(max_change, changes[task, 1])
            size = max(size, changes[task, 2])
        new_spread = max_change - min_change
        residual = new_spread / 2 if plan.centred else max(max_change, -min_change)
        slow = plan.centred and not new_spread < 0.8 * spread
        if count >= plan.sweeps or slow or not plan.stop < residual < np.inf:
            return min_change, max_change, size, count, write_policy, slow
        shift = 0.0
        if plan.centred:
            shift = discount * (max_change + min_change) / (2 * (1 - discount))
            # Predict the next residual from the rate at which the spread has just shrunk.
            write_policy = spread < np.inf and residual * new_spread / spread <= 1.5 * plan.stop
            spread = new_spread
        for s in range(uint(v.size)):
            v[s] = new_v[s] + shift


def soft_backup(
    rows: Rows,
    probabilities: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray = _NOT_WANTED,
    policy: np.ndarray = _NOT_WANTED,
    plan: SweepPlan = _ONE_SWEEP,
) -> SweepResult:
    """Write T(v) to `new_v` (S,), and write Q and the policy (S, A) if they are given.

    `reward` is (S, A) or (S, 1). It is -inf for an action that is not allowed.
    """
    work = count_outcomes(rows) + 4 * rows.offsets.size
    tasks = count_tasks(work, (v.size + 3) // 4)
    problem = rows, probabilities, reward, discount
    result = _run_sweeps(work, *problem, v, new_v, q, policy, plan, tasks, passes=plan.sweeps)
    return SweepResult(*result)
