"""The soft Q-iteration sweep: Eq. 4, 3 and 5 in one pass over the states."""

import numpy as np
from numba import prange

from .compile import allocating, helper, kernel, uint
from .lanes import larger, smaller, soft_choice, soft_maximum
from .rows import Rows, count_outcomes, count_tasks, dense_dot, outcomes, task_range
from .threads import Twins

_NOTHING = np.empty((0, 0))
_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)


@helper
def _sparse_dot(
    table: np.ndarray, at: int, v: np.ndarray, to: np.ndarray, first: int, n: int
) -> float:
    # Unrolled by hand: on rows of a few entries the compiler's loop spends most on set-up.
    total = 0.0
    while n >= _4:
        total += (table[at] * v[to[first]] + table[at + _1] * v[to[first + _1]]) + (
            table[at + _2] * v[to[first + _2]] + table[at + _3] * v[to[first + _3]]
        )
        at, first, n = at + _4, first + _4, n - _4
    if n & _2:
        total += table[at] * v[to[first]] + table[at + _1] * v[to[first + _1]]
        at, first = at + _2, first + _2
    if n & _1:
        total += table[at] * v[to[first]]
    return total


@helper
def _value(v: np.ndarray, to: np.ndarray, first: int, k: int, n: int) -> float:
    return v[to[first + uint(k)]] if k < n else 0.0


@helper
def _short_lists(
    rows: Rows,
    table: np.ndarray,
    discount: float,
    v: np.ndarray,
    run: tuple[int, int],
    width: int,
    out: np.ndarray,
) -> None:
    """`_expect` for states whose actions share a list of `width` successors, a constant.

    The successors' values then stay in registers while the actions go by.
    """
    start, n = run
    to, first = rows.successors, uint(rows.starts[start])
    for i in range(uint(n)):
        near = (
            _value(v, to, first, 0, width), _value(v, to, first, 1, width),
            _value(v, to, first, 2, width), _value(v, to, first, 3, width),
            _value(v, to, first, 4, width), _value(v, to, first, 5, width),
            _value(v, to, first, 6, width), _value(v, to, first, 7, width),
            _value(v, to, first, 8, width),
        )  # fmt: skip
        first += uint(width)
        for a in range(uint(out.shape[0])):
            at = uint(rows.offsets[uint(start) + i, a])
            total = table[at] * near[0]
            for k in range(1, width):
                total += table[at + uint(k)] * near[k]
            out[a, i] = discount * total


@kernel
def _expect(
    rows: Rows,
    table: np.ndarray,
    discount: float,
    v: np.ndarray,
    run: tuple[int, int],
    out: np.ndarray,
) -> None:
    """out[a, i] = γ Σ P(s'|s, a) v(s') for the states s = start + i of a run (start, n)."""
    start, n = run
    if rows.shared:
        width, uneven = rows.starts[start + 1] - rows.starts[start], False
        for s in range(uint(start), uint(start + n)):
            uneven |= rows.starts[s + _1] - rows.starts[s] != width
        if not uneven and 2 <= width <= 9:
            if width == 2:
                _short_lists(rows, table, discount, v, run, 2, out)
            elif width == 3:
                _short_lists(rows, table, discount, v, run, 3, out)
            elif width == 4:
                _short_lists(rows, table, discount, v, run, 4, out)
            elif width == 5:
                _short_lists(rows, table, discount, v, run, 5, out)
            elif width == 6:
                _short_lists(rows, table, discount, v, run, 6, out)
            elif width == 7:
                _short_lists(rows, table, discount, v, run, 7, out)
            elif width == 8:
                _short_lists(rows, table, discount, v, run, 8, out)
            elif width == 9:
                _short_lists(rows, table, discount, v, run, 9, out)
            return
    to = rows.successors
    full = uint(v.size if rows.ordered else v.size + rows.successors.size + 1)
    for a in range(uint(out.shape[0])):
        for i in range(uint(n)):
            first, at, count = outcomes(rows, uint(start) + i, a)
            if count == full:
                out[a, i] = discount * dense_dot(table, at, v)
            else:
                out[a, i] = discount * _sparse_dot(table, at, v, to, first, count)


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
    table: np.ndarray,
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
        _expect(rows, table, discount, v, (start, n), block)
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


@Twins
def _all_states(
    rows: Rows,
    table: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray,
    policy: np.ndarray,
    changes: np.ndarray,
) -> tuple[float, float, float]:
    tasks = changes.shape[0]
    for task in prange(tasks):
        span = task_range(task, tasks, v.size)
        changes[task, 0], changes[task, 1], changes[task, 2] = _some_states(
            rows, table, reward, discount, v, (new_v, q, policy), span
        )
    least, most, size = np.inf, -np.inf, 0.0
    for task in range(tasks):
        least, most = min(least, changes[task, 0]), max(most, changes[task, 1])
        size = max(size, changes[task, 2])
    return least, most, size


def soft_backup(
    rows: Rows,
    table: np.ndarray,
    reward: np.ndarray,
    discount: float,
    v: np.ndarray,
    new_v: np.ndarray,
    q: np.ndarray = _NOTHING,
    policy: np.ndarray = _NOTHING,
) -> tuple[float, float, float]:
    """Write T(v) to `new_v`, and Q and the policy (S, A) where they are given.

    `reward` is (S, A) or (S, 1), and -inf for an action that is not allowed. Returns the least
    and the greatest entry of T(v) - v, which are -inf and inf if any is not finite, and max|T(v)|.
    """
    work = count_outcomes(rows) + 4 * rows.offsets.size
    changes = np.empty((count_tasks(work, v.size), 3))
    return _all_states(work, rows, table, reward, discount, v, new_v, q, policy, changes)
