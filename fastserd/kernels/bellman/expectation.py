"""The discounted expected next value γ Σ P(s'|s, a) V(s') of Eq. 4.

This sparse matrix-vector product is the part of a backup that reads the dynamics. `expect` is the
entry point. It has a fast path for each of three common shapes of dynamics, and a general loop for
the rest. All of them write out[a, i] for the states s = start + i, with i below n.
"""

import numpy as np

from ..jit.compile import helper, kernel, reduction, uint
from ..simd.quads import Quad, multiply_add
from ..structure.rows import Rows, outcomes

_0, _1, _2, _3, _4, _5, _6 = map(uint, range(7))
_ZEROS = (-0.0, -0.0, -0.0, -0.0)  # adding -0.0 changes no number, so the compiler omits it


@helper
def _store(total: Quad, discount: float, out: np.ndarray, a: int, i: int) -> None:
    """Write discount * total to out[a, i : i + 4]."""
    scaled = multiply_add(total, (discount, discount, discount, discount), _ZEROS)
    out[a, i], out[a, i + _1], out[a, i + _2], out[a, i + _3] = scaled


@helper
def _gather_four(
    values: np.ndarray, successors: np.ndarray, first: int, k: int, width: int
) -> Quad:
    """Return the value of successor k in four consecutive lists of `width` successors each.

    The first list starts at `first`. If k is beyond the end of a list, the values are zero.
    """
    if k >= width:
        return 0.0, 0.0, 0.0, 0.0
    index, step = first + k, width
    return (
        values[successors[index]], values[successors[index + step]],
        values[successors[index + _2 * step]], values[successors[index + _3 * step]],
    )  # fmt: skip


@helper
def _expect_fixed_width(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    width: int,
    out: np.ndarray,
) -> None:
    """Compute expectations for four states at a time, each with one list of `width` successors.

    `width` must be a compile-time constant of at most 6. The successors' values then stay in
    registers during the loop over the actions.
    """
    successors, offsets = rows.successors, rows.offsets
    first = uint(rows.starts[start])
    for i in range(uint(0), uint(n), _4):
        next_values = (
            _gather_four(v, successors, first, _0, width),
            _gather_four(v, successors, first, _1, width),
            _gather_four(v, successors, first, _2, width),
            _gather_four(v, successors, first, _3, width),
            _gather_four(v, successors, first, _4, width),
            _gather_four(v, successors, first, _5, width),
        )
        s = uint(start) + i
        first += _4 * width
        for a in range(uint(out.shape[0])):
            w, x, y, z = offsets[s, a], offsets[s + _1, a], offsets[s + _2, a], offsets[s + _3, a]
            total = _ZEROS
            if (w ^ x) | (w ^ y) | (w ^ z):  # the four offsets are not all equal
                for k in range(width):
                    p = (
                        probabilities[w + k],
                        probabilities[x + k],
                        probabilities[y + k],
                        probabilities[z + k],
                    )
                    total = multiply_add(p, next_values[k], total)
                _store(total, discount, out, a, i)
            else:  # the four share their probabilities, as neighbouring states mostly do
                for k in range(width):
                    shared = probabilities[w + k]
                    total = multiply_add((shared, shared, shared, shared), next_values[k], total)
                _store(total, discount, out, a, i)


@kernel
def _expect_shared_lists(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> int:
    """Take the fast path for states whose actions share a list, and return how many it did.

    The path needs all the lists to have the same length, from 3 to 6. It takes the states in fours.
    """
    n &= ~3  # round down to a multiple of four
    width = rows.starts[start + 1] - rows.starts[start]
    uneven = uint(0)
    for s in range(uint(start), uint(start + n)):
        uneven |= uint(rows.starts[s + _1] - rows.starts[s]) ^ uint(width)
    if uneven or not 3 <= width <= 6:
        return 0
    if width == 3:
        _expect_fixed_width(rows, probabilities, discount, v, start, n, _3, out)
    elif width == 4:
        _expect_fixed_width(rows, probabilities, discount, v, start, n, _4, out)
    elif width == 5:
        _expect_fixed_width(rows, probabilities, discount, v, start, n, _5, out)
    else:
        _expect_fixed_width(rows, probabilities, discount, v, start, n, _6, out)
    return n


@reduction
def _expect_dense_rows(
    probabilities: np.ndarray, discount: float, v: np.ndarray, start: int, n: int, out: np.ndarray
) -> int:
    """Take the fast path for a dense P, and return how many states it did.

    It computes the dot products of four (state, action) rows with `v` at a time.
    """
    size, n_actions = uint(v.size), uint(out.shape[0])
    index = uint(start) * n_actions * size
    i, a = uint(0), uint(0)
    for _ in range(uint(n >> 2) * n_actions):
        w = x = y = z = 0.0
        for t in range(size):
            w += probabilities[index + t] * v[t]
            x += probabilities[index + size + t] * v[t]
            y += probabilities[index + _2 * size + t] * v[t]
            z += probabilities[index + _3 * size + t] * v[t]
        index += _4 * size
        for total in (w, x, y, z):
            out[a, i] = discount * total
            i, a = (i + _1, uint(0)) if a + _1 == n_actions else (i, a + _1)
    return n & ~3


@kernel
def _expect_separate_lists(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    v: np.ndarray,
    start: int,
    n: int,
    out: np.ndarray,
) -> int:
    """Take the fast path for sparse dynamics with a list per action, and return `n`."""
    successors, starts, offsets = rows.successors, rows.starts, rows.offsets
    n_actions = uint(out.shape[0])
    row = uint(start) * n_actions
    first = uint(starts[row])
    for i in range(uint(n)):
        for a in range(n_actions):
            row += _1
            index = uint(offsets[uint(start) + i, a])
            end = uint(starts[row])
            total = 0.0
            while first < end:
                total += probabilities[index] * v[successors[first]]
                first, index = first + _1, index + _1
            out[a, i] = discount * total
    return n


@reduction
def _dense_dot(probabilities: np.ndarray, offset: int, v: np.ndarray) -> float:
    """Return the expectation of `v` under the dense row of probabilities at `offset`."""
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
    """Set out[a, i] = γ Σ P(s'|s, a) v(s') for the `n` states s = start + i.

    `v` is (S,), and `out` is (A, at least n).
    """
    done = 0
    if discount == 0:
        out[:] = 0.0
        done = n
    elif rows.ordered and rows.successors.size == rows.offsets.size * v.size:
        done = _expect_dense_rows(probabilities, discount, v, start, n, out)
    elif rows.shared:
        done = _expect_shared_lists(rows, probabilities, discount, v, start, n, out)
    elif 2 * rows.successors.size < rows.offsets.size * v.size:
        done = _expect_separate_lists(rows, probabilities, discount, v, start, n, out)
    # The general loop takes the remaining states. Unless lists are ordered, none counts as dense.
    dense_length = uint(v.size if rows.ordered else v.size + rows.successors.size + 1)
    for i in range(uint(done), uint(n)):
        for a in range(uint(out.shape[0])):
            first, index, count = outcomes(rows, uint(start) + i, a)
            total, end = 0.0, first + count
            if count == dense_length:
                total = _dense_dot(probabilities, index, v)
                end = first  # skips the loop below
            while first < end:  # a `for` loop would be unrolled, which is slower on short rows
                total += probabilities[index] * v[rows.successors[first]]
                first, index = first + _1, index + _1
            out[a, i] = discount * total
