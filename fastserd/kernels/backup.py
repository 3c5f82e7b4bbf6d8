"""The soft Q-iteration sweep: Eq. 4, 3 and 5 in one pass over the states."""

import numpy as np
from numba import prange

from .compile import Twins, allocating, helper, kernel, uint
from .lanes import soft_maximum
from .rows import Rows, count_outcomes, count_tasks, dense_dot, outcomes, task_range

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
    rows: Rows, table: np.ndarray, v: np.ndarray, start: int, n: int, width: int, out: np.ndarray
) -> None:
    """`_expect` for states whose actions share a list of `width` successors, a constant.

    The successors' values then stay in registers while the actions go by.
    """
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
            out[a, i] = total


@kernel
def _expect(
    rows: Rows, table: np.ndarray, v: np.ndarray, start: int, n: int, out: np.ndarray
) -> None:
    """out[a, i] = Σ P(s'|s, a) v(s') for the `n` states s = start + i."""
    if rows.shared:
        width, uneven = rows.starts[start + 1] - rows.starts[start], False
        for s in range(uint(start), uint(start + n)):
            uneven |= rows.starts[s + _1] - rows.starts[s] != width
        if not uneven and 2 <= width <= 9:
            if width == 2:
                _short_lists(rows, table, v, start, n, 2, out)
            elif width == 3:
                _short_lists(rows, table, v, start, n, 3, out)
            elif width == 4:
                _short_lists(rows, table, v, start, n, 4, out)
            elif width == 5:
                _short_lists(rows, table, v, start, n, 5, out)
            elif width == 6:
                _short_lists(rows, table, v, start, n, 6, out)
            elif width == 7:
                _short_lists(rows, table, v, start, n, 7, out)
            elif width == 8:
                _short_lists(rows, table, v, start, n, 8, out)
            elif width == 9:
                _short_lists(rows, table, v, start, n, 9, out)
            return
    to = rows.successors
    full = uint(v.size if rows.ordered else v.size + rows.successors.size + 1)
    for a in range(uint(out.shape[0])):
        for i in range(uint(n)):
            first, at, count = outcomes(rows, uint(start) + i, a)
            if count == full:
                out[a, i] = dense_dot(table, at, v)
            else:
                out[a, i] = _sparse_dot(table, at, v, to, first, count)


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
    lanes = max(8, min(128, 2048 // n_actions // 8 * 8))
    block, top, rest = np.empty((n_actions, lanes)), np.empty(lanes), np.empty(lanes)
    least, most, size, total = np.inf, -np.inf, 0.0, 0.0
    for start in range(span[0], span[1], lanes):
        n, base = min(lanes, span[1] - start), uint(start)
        _expect(rows, table, v, start, n, block)
        for a in range(uint(n_actions)):
            column = a if reward.shape[1] > 1 else uint(0)
            for i in range(uint(n)):
                block[a, i] = reward[base + i, column] + discount * block[a, i]  # Eq. 4
            if q.size:
                for i in range(uint(n)):
                    q[base + i, a] = block[a, i]
        soft_maximum(block, n, top, rest)  # Eq. 3
        if policy.size:
            for i in range(uint(n)):
                rest[i] = 1.0 / (1.0 + rest[i])
            for a in range(uint(n_actions)):
                for i in range(uint(n)):
                    policy[base + i, a] = block[a, i] * rest[i]  # Eq. 5
        for i in range(uint(n)):
            change = top[i] - v[base + i]
            new_v[base + i] = top[i]
            least, most, size = min(least, change), max(most, change), max(size, abs(top[i]))
            total += change
    # min and max hide a NaN; the sum does not.
    return (least, most, size) if np.isfinite(total) else (-np.inf, np.inf, 0.0)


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
