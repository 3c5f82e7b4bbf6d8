"""The expected next value Σ P(s'|s, a) V(s') of Eq. 4, with a path for each shape of dynamics."""

import numpy as np

from ..jit.compile import helper, kernel, reduction, uint
from ..simd.quads import Quad, multiply_add
from ..structure.rows import Rows, outcomes

_0, _1, _2, _3, _4, _5, _6 = map(uint, range(7))
_ZEROS = (-0.0, -0.0, -0.0, -0.0)  # adding these changes nothing, so it is compiled away


@helper
def _store(total: Quad, discount: float, out: np.ndarray, a: int, i: int) -> None:
    scaled = multiply_add(total, (discount, discount, discount, discount), _ZEROS)
    out[a, i], out[a, i + _1], out[a, i + _2], out[a, i + _3] = scaled


@helper
def _four(values: np.ndarray, places: np.ndarray, first: int, k: int, width: int) -> Quad:
    """Value k in each of four consecutive lists of this width."""
    if k >= width:
        return 0.0, 0.0, 0.0, 0.0
    at, step = first + k, width
    return (
        values[places[at]], values[places[at + step]],
        values[places[at + _2 * step]], values[places[at + _3 * step]],
    )  # fmt: skip


@helper
def _short_lists(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    width: int,
    out: np.ndarray,
) -> None:
    """Four states at a time, whose actions share lists of `width` successors, a constant.

    The successors' values stay in registers while the actions go by.
    """
    to, offsets, first = rows.successors, rows.offsets, uint(rows.starts[start])
    for i in range(uint(0), uint(n), _4):
        near = (
            _four(v, to, first, _0, width), _four(v, to, first, _1, width),
            _four(v, to, first, _2, width), _four(v, to, first, _3, width),
            _four(v, to, first, _4, width), _four(v, to, first, _5, width),
        )  # fmt: skip
        s, first = uint(start) + i, first + _4 * width
        for a in range(uint(out.shape[0])):
            w, x, y, z = offsets[s, a], offsets[s + _1, a], offsets[s + _2, a], offsets[s + _3, a]
            total = _ZEROS
            if (w ^ x) | (w ^ y) | (w ^ z):
                for k in range(width):
                    p = (
                        probabilities[w + k],
                        probabilities[x + k],
                        probabilities[y + k],
                        probabilities[z + k],
                    )
                    total = multiply_add(p, near[k], total)
                _store(total, discount, out, a, i)
            else:  # neighbours are mostly in one group
                for k in range(width):
                    one = probabilities[w + k]
                    total = multiply_add((one, one, one, one), near[k], total)
                _store(total, discount, out, a, i)


@kernel
def _even_lists(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> int:
    """As many of the states as `_short_lists` can take. Returns how many that is."""
    width, uneven, n = rows.starts[start + 1] - rows.starts[start], uint(0), n & ~3
    for s in range(uint(start), uint(start + n)):
        uneven |= uint(rows.starts[s + _1] - rows.starts[s]) ^ uint(width)
    if uneven or not 3 <= width <= 6:
        return 0
    if width == 3:
        _short_lists(rows, probabilities, discount, v, start, n, _3, out)
    elif width == 4:
        _short_lists(rows, probabilities, discount, v, start, n, _4, out)
    elif width == 5:
        _short_lists(rows, probabilities, discount, v, start, n, _5, out)
    else:
        _short_lists(rows, probabilities, discount, v, start, n, _6, out)
    return n


@reduction
def _full_rows(
    probabilities: np.ndarray, discount: float, v: np.ndarray, start: int, n: int, out: np.ndarray
) -> int:
    """Four rows at a time, when every row reaches every state. Returns how many states it did."""
    size, n_actions = uint(v.size), uint(out.shape[0])
    at, i, a = uint(start) * n_actions * size, uint(0), uint(0)
    for _ in range(uint(n >> 2) * n_actions):
        w = x = y = z = 0.0
        for t in range(size):
            w += probabilities[at + t] * v[t]
            x += probabilities[at + size + t] * v[t]
            y += probabilities[at + _2 * size + t] * v[t]
            z += probabilities[at + _3 * size + t] * v[t]
        at += _4 * size
        for total in (w, x, y, z):
            out[a, i] = discount * total
            i, a = (i + _1, uint(0)) if a + _1 == n_actions else (i, a + _1)
    return n & ~3


@kernel
def _own_lists(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> int:
    """All the states, when each action has a list of its own. Returns how many that is."""
    to, starts, offsets = rows.successors, rows.starts, rows.offsets
    n_actions = uint(out.shape[0])
    row = uint(start) * n_actions
    first = uint(starts[row])
    for i in range(uint(n)):
        for a in range(n_actions):
            row += _1
            at, end, total = uint(offsets[uint(start) + i, a]), uint(starts[row]), 0.0
            while first < end:
                total += probabilities[at] * v[to[first]]
                first, at = first + _1, at + _1
            out[a, i] = discount * total
    return n


@reduction
def _dense_dot(probabilities: np.ndarray, offset: int, v: np.ndarray) -> float:
    """The expectation of `v` under a row that reaches every state."""
    total = 0.0
    for k in range(uint(v.size)):
        total += probabilities[uint(offset) + k] * v[k]
    return total


@kernel
def expect(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> None:
    """out[a, i] = γ Σ P(s'|s, a) v(s') for the `n` states s = start + i."""
    done = 0
    if discount == 0:
        out[:], done = 0.0, n
    elif rows.ordered and rows.successors.size == rows.offsets.size * v.size:
        done = _full_rows(probabilities, discount, v, start, n, out)
    elif rows.shared:
        done = _even_lists(rows, probabilities, discount, v, start, n, out)
    elif 2 * rows.successors.size < rows.offsets.size * v.size:
        done = _own_lists(rows, probabilities, discount, v, start, n, out)
    full = uint(v.size if rows.ordered else v.size + rows.successors.size + 1)
    for i in range(uint(done), uint(n)):
        for a in range(uint(out.shape[0])):
            first, at, count = outcomes(rows, uint(start) + i, a)
            total, end = 0.0, first + count
            if count == full:
                total, end = _dense_dot(probabilities, at, v), first
            while first < end:  # a `for` would be unrolled, at a loss on short rows
                total += probabilities[at] * v[rows.successors[first]]
                first, at = first + _1, at + _1
            out[a, i] = discount * total
