"""Linear systems in lanes, by BiCGSTAB with the factors of `lu` as its preconditioner."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.threads import Twins
from ..simd.vectors import ALL, Vector, above, absolute, load, maximum, run, splat, store, where
from .lu import Triangle, factor, substitute

# The work vectors: solution, residual, direction, two products, a preconditioned vector, pivots.
X, R, P, V, T, Z, PIVOTS = range(7)
N_VECTORS = 7
_1 = uint(1)
_FLOOR = 8 * 2.0**-52


class Space(NamedTuple):
    """The arrays of the blocks. States are numbered as in the matrix."""

    matrix: np.ndarray
    factors: np.ndarray  # the matrix again, if they are incomplete
    vectors: np.ndarray  # (blocks, N_VECTORS, S, 8)
    marks: np.ndarray  # (blocks, S) uint32


class Request(NamedTuple):
    """What is asked of the blocks."""

    transposed: bool
    damping: float
    budget: int  # products with M
    plain: bool  # add each preconditioned residual as it is, which is slow but cannot fail
    factor: np.ndarray  # (blocks,) bool: whether to make new factors first
    enough: np.ndarray  # (blocks, 8): the max|residual| at which each lane stops
    left: np.ndarray  # (blocks, 8): gets that residual, or zero if rounding is all that is left
    used: np.ndarray  # (blocks,): gets the number of products


@kernel
def _multiply(
    own: Triangle, matrix: np.ndarray, request: Request, x: np.ndarray, out: np.ndarray
) -> None:
    size, n, starts = uint(own.columns.size), uint(own.order.size), own.starts
    upper, lower = (size, uint(0)) if request.transposed else (uint(0), size)
    for back in run(0, n):
        s = n - _1 - back
        value = load(x, s)
        total = value * ((1.0 + request.damping) - load(matrix, size + size + s))
        for e in run(starts[s], starts[s + _1]):
            t = own.columns[e]
            total -= load(matrix, upper + e) * load(x, t)
            store(out, t, load(out, t) - load(matrix, lower + e) * value)
        store(out, s, total)


@kernel
def _iterate(
    own: Triangle, part: Triangle, space: Space, request: Request, shadow: np.ndarray, b: int
) -> int:
    """From x = 0 and its residual, at most 1 in size. Returns the number of products."""
    vectors, n = space.vectors[b], uint(shadow.size)
    x, r, p, v, t, z = vectors[X], vectors[R], vectors[P], vectors[V], vectors[T], vectors[Z]
    enough, rho = load(request.left, b), splat(0.0)
    for s in run(0, n):
        rho += shadow[s] * load(r, s)
        store(x, s, 0.0)
        store(p, s, load(r, s))
        store(z, s, load(r, s))
    lanes, alpha, count = above(1.0, enough), splat(0.0), 0
    while lanes and count < request.budget:
        second, count = count % 2 == 1 and not request.plain, count + 1
        product = t if second else v
        substitute(part, space.factors[b], vectors[PIVOTS], request.transposed, z)
        _multiply(own, space.matrix[b], request, z, product)
        along = square = splat(0.0)
        for s in run(0, n):
            value = load(product, s)
            along += value * (load(r, s) if second else splat(shadow[s]))
            square += value * value
        length = splat(1.0) if request.plain else along / square if second else rho / along
        lanes &= above(np.inf, absolute(length))  # a lane that breaks down stops where it is
        length = where(lanes, length, 0.0)
        largest = size = new_rho = splat(0.0)
        for s in run(0, n):
            value, moved = load(r, s) - length * load(product, s), load(x, s) + length * load(z, s)
            store(x, s, moved)
            store(r, s, value)
            store(z, s, value)
            largest, size = maximum(absolute(value), largest), maximum(absolute(moved), size)
            new_rho += shadow[s] * value
        lanes &= above(largest, maximum(enough, 0.25 * _FLOOR * size))
        if not second:
            alpha = length
        elif lanes:
            beta = (new_rho / rho) * (alpha / length)
            lanes &= above(np.inf, absolute(beta))
            beta, rho = where(lanes, beta, 0.0), new_rho
            for s in run(0, n):
                value = load(r, s) + beta * (load(p, s) - length * load(v, s))
                store(p, s, value)
                store(z, s, value)
    return count


@kernel
def _solve(
    triangles: tuple[Triangle, Triangle],
    space: Space,
    request: Request,
    numbering: tuple[np.ndarray, np.ndarray],
    given: np.ndarray,
    out: np.ndarray,
    b: int,
) -> None:
    (own, part), (states, shadow), n = triangles, numbering, uint(given.shape[0])
    x, r, product = space.vectors[b, X], space.vectors[b, R], space.vectors[b, T]
    if request.factor[b]:
        pivots = space.vectors[b, PIVOTS]
        factor(part, space.matrix[b], request.damping, space.factors[b], pivots, space.marks[b])
    before: Vector = splat(1e-300)
    for s in run(0, n):
        before = maximum(absolute(load(given, s)), before)
    scale = 1.0 / before  # BiCGSTAB squares its vectors
    for s in run(0, n):
        store(r, s, scale * load(given, states[s]))
    store(request.left, b, 0.9 * scale * load(request.enough, b))
    request.used[b] = _iterate(own, part, space, request, shadow, b)
    # The residual that BiCGSTAB carries drifts from the true one.
    _multiply(own, space.matrix[b], request, x, product)
    after = size = total = splat(0.0)
    for s in run(0, n):
        value = load(given, states[s]) - before * load(product, s)
        store(r, s, value)
        after, total = maximum(absolute(value), after), total + value
        size = maximum(absolute(load(x, s)), size)
    # The maximum hides a NaN; the sum does not.
    better = above(np.inf, absolute(total)) & (ALL if request.plain else ALL ^ above(after, before))
    for s in run(0, n):
        i = states[s]
        store(out, i, load(out, i) + where(better, before * load(x, s), 0.0))
        store(given, i, where(better, load(r, s), load(given, i)))
    after = where(above(after, _FLOOR * size * before), after, 0.0)
    store(request.left, b, where(better, after, before))


@Twins
def improve(
    blocks: np.ndarray,
    own: Triangle,
    part: Triangle,
    space: Space,
    request: Request,
    states: np.ndarray,
    shadow: np.ndarray,
    given: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add about M⁻¹ `given` to `out`, and leave the residual in `given`, in some blocks.

    `own` is the matrix's triangle and `part` that of the factors. Row i of the matrix is state
    `states[i]`, and `shadow` is a random vector. A lane that gains nothing is left as it was.
    """
    for i in prange(blocks.size):
        b = blocks[i]
        _solve((own, part), space, request, (states, shadow), given[b], out[b], b)


@kernel
def _largest(x: np.ndarray, out: np.ndarray) -> None:
    for b in range(x.shape[0]):
        block, size = x[b], splat(0.0)
        for s in run(0, block.shape[0]):
            size = maximum(absolute(load(block, s)), size)
        store(out, b, size)


def largest(x: np.ndarray) -> np.ndarray:
    """max|x| in each lane, (blocks, 8). NumPy is slow over an axis that is not the last."""
    out = np.empty((x.shape[0], x.shape[2]))
    _largest(x, out)
    return out
