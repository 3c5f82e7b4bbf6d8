"""Solves M x = b or Mᵀ x = b by BiCGSTAB, for eight problems at once.

The preconditioner is the complete or incomplete LU of `lu`, which also describes how M is stored.
Each lane stops by itself, and a block runs until all its lanes have stopped.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.loops import run
from ..jit.threads import SerialOrParallel
from ..simd.vectors import ALL, Vector, above, absolute, load, maximum, splat, store, where
from .lu import UpperTriangle, factorise, substitute

# The work vectors, in BiCGSTAB's usual letters: the solution x, the residual r, the direction p,
# the products v and t with M, and a preconditioned vector z. The last one holds the LU's D⁻¹.
X, R, P, V, T, Z, INVERSE_PIVOTS = range(7)
N_VECTORS = 7
# A residual below this fraction of max|x| is rounding error.
_ROUNDING_FLOOR = 8 * 2.0**-52
_1 = uint(1)


class BlockWorkspace(NamedTuple):
    """The matrices, factors and work vectors of all blocks, in the matrix's numbering of states."""

    matrix: np.ndarray  # (blocks, matrix entries, 8)
    factors: np.ndarray  # (blocks, factor entries, 8); `matrix` itself for an incomplete LU
    vectors: np.ndarray  # (blocks, N_VECTORS, S, 8)
    scratch: np.ndarray  # (blocks, S) uint32, for `factorise`


class SolveRequest(NamedTuple):
    """The settings of one call of `improve`, and two arrays in which it reports back."""

    transposed: bool
    damping: float  # is added to the diagonal of M
    max_products: int  # with M, per block
    # Use Richardson iteration, which adds each preconditioned residual as it is. It is slower than
    # BiCGSTAB, but cannot break down.
    richardson: bool
    refactorise: np.ndarray  # (blocks,) bool: whether to compute new factors first
    tolerance: np.ndarray  # (blocks, 8): a lane stops once max|residual| is this small
    residual_norm: np.ndarray  # (blocks, 8), written: max|residual|, or 0 if it is only rounding
    n_products: np.ndarray  # (blocks,), written: the number of products with M


@kernel
def _multiply(
    pattern: UpperTriangle,
    matrix: np.ndarray,
    request: SolveRequest,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` to M x or Mᵀ x, for one block. Both vectors are (S, 8)."""
    n, n_entries = uint(pattern.order.size), uint(pattern.columns.size)
    starts = pattern.starts
    upper, lower = (n_entries, uint(0)) if request.transposed else (uint(0), n_entries)
    # The rows go from last to first, so that a row is set before L's columns add to it.
    for rows_from_end in run(0, n):
        s = n - _1 - rows_from_end
        value = load(x, s)
        total = value * ((1.0 + request.damping) - load(matrix, n_entries + n_entries + s))
        for e in run(starts[s], starts[s + _1]):
            t = pattern.columns[e]
            total -= load(matrix, upper + e) * load(x, t)
            store(out, t, load(out, t) - load(matrix, lower + e) * value)
        store(out, s, total)


@kernel
def _bicgstab(
    matrix_pattern: UpperTriangle,
    factor_pattern: UpperTriangle,
    workspace: BlockWorkspace,
    request: SolveRequest,
    shadow: np.ndarray,
    b: int,
) -> int:
    """Run right-preconditioned BiCGSTAB in block b from x = 0, and return the number of products.

    The work vector R must hold the right-hand side, scaled so that no entry exceeds 1 in size.
    `request.residual_norm[b]` must hold the tolerance on that scale. One pass of the loop is half
    an iteration: the BiCG step (length alpha) and the stabilising step (length omega) alternate.
    """
    vectors = workspace.vectors[b]
    n = uint(shadow.size)
    x, r, p, v, t, z = vectors[X], vectors[R], vectors[P], vectors[V], vectors[T], vectors[Z]
    tolerance = load(request.residual_norm, b)
    rho = splat(0.0)
    for s in run(0, n):
        rho += shadow[s] * load(r, s)
        store(x, s, 0.0)
        store(p, s, load(r, s))
        store(z, s, load(r, s))
    active = above(1.0, tolerance)  # the mask of the lanes that still iterate
    alpha = splat(0.0)
    n_products = 0
    while active and n_products < request.max_products:
        stabilising = n_products % 2 == 1 and not request.richardson
        n_products += 1
        product = t if stabilising else v
        substitute(
            factor_pattern, workspace.factors[b], vectors[INVERSE_PIVOTS], request.transposed, z
        )
        _multiply(matrix_pattern, workspace.matrix[b], request, z, product)
        dot = squared_norm = splat(0.0)
        for s in run(0, n):
            value = load(product, s)
            dot += value * (load(r, s) if stabilising else splat(shadow[s]))
            squared_norm += value * value
        if request.richardson:
            length = splat(1.0)
        elif stabilising:
            length = dot / squared_norm
        else:
            length = rho / dot
        active &= above(np.inf, absolute(length))  # A lane that breaks down stops where it is.
        length = where(active, length, 0.0)
        max_r = max_x = new_rho = splat(0.0)
        for s in run(0, n):
            new_r = load(r, s) - length * load(product, s)
            new_x = load(x, s) + length * load(z, s)
            store(x, s, new_x)
            store(r, s, new_r)
            store(z, s, new_r)
            max_r = maximum(absolute(new_r), max_r)
            max_x = maximum(absolute(new_x), max_x)
            new_rho += shadow[s] * new_r
        active &= above(max_r, maximum(tolerance, 0.25 * _ROUNDING_FLOOR * max_x))
        if not stabilising:
            alpha = length
        elif active:
            beta = (new_rho / rho) * (alpha / length)
            active &= above(np.inf, absolute(beta))
            beta = where(active, beta, 0.0)
            rho = new_rho
            for s in run(0, n):
                new_p = load(r, s) + beta * (load(p, s) - length * load(v, s))
                store(p, s, new_p)
                store(z, s, new_p)
    return n_products


@kernel
def _improve_block(
    patterns: tuple[UpperTriangle, UpperTriangle],
    workspace: BlockWorkspace,
    request: SolveRequest,
    states_and_shadow: tuple[np.ndarray, np.ndarray],
    rhs: np.ndarray,
    out: np.ndarray,
    b: int,
) -> None:
    """Do `improve` for block b. `rhs` and `out` are that block's arrays, (S, 8)."""
    matrix_pattern, factor_pattern = patterns
    states, shadow = states_and_shadow
    n = uint(rhs.shape[0])
    x, r, product = workspace.vectors[b, X], workspace.vectors[b, R], workspace.vectors[b, T]
    if request.refactorise[b]:
        factorise(
            factor_pattern,
            workspace.matrix[b],
            request.damping,
            workspace.factors[b],
            workspace.vectors[b, INVERSE_PIVOTS],
            workspace.scratch[b],
        )
    norm_before: Vector = splat(1e-300)
    for s in run(0, n):
        norm_before = maximum(absolute(load(rhs, s)), norm_before)
    scale = 1.0 / norm_before  # BiCGSTAB squares its vectors, which must not overflow or underflow.
    for s in run(0, n):
        store(r, s, scale * load(rhs, states[s]))
    store(request.residual_norm, b, 0.9 * scale * load(request.tolerance, b))
    request.n_products[b] = _bicgstab(matrix_pattern, factor_pattern, workspace, request, shadow, b)

    # BiCGSTAB's recursive residual drifts away from the true one, so compute the true one.
    _multiply(matrix_pattern, workspace.matrix[b], request, x, product)
    norm_after = max_x = total = splat(0.0)
    for s in run(0, n):
        residual = load(rhs, states[s]) - norm_before * load(product, s)
        store(r, s, residual)
        norm_after = maximum(absolute(residual), norm_after)
        total += residual
        max_x = maximum(absolute(load(x, s)), max_x)
    finite = above(np.inf, absolute(total))  # A maximum can lose a NaN, but a sum cannot.
    accepted = finite & (ALL if request.richardson else ALL ^ above(norm_after, norm_before))
    for s in run(0, n):
        i = states[s]
        store(out, i, load(out, i) + where(accepted, norm_before * load(x, s), 0.0))
        store(rhs, i, where(accepted, load(r, s), load(rhs, i)))
    norm_after = where(above(norm_after, _ROUNDING_FLOOR * max_x * norm_before), norm_after, 0.0)
    store(request.residual_norm, b, where(accepted, norm_after, norm_before))


@SerialOrParallel
def improve(
    blocks: np.ndarray,
    matrix_pattern: UpperTriangle,
    factor_pattern: UpperTriangle,
    workspace: BlockWorkspace,
    request: SolveRequest,
    states: np.ndarray,
    shadow: np.ndarray,
    rhs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add an approximation of M⁻¹ `rhs` to `out`, and replace `rhs` by the residual.

    Only the blocks whose indices are listed in `blocks` are solved. `rhs` and `out` are
    (blocks, S, 8), in the problem's numbering of states. Row i of the matrix belongs to the state
    `states[i]`. `shadow` (S,) is BiCGSTAB's shadow residual, a random vector. A lane is left
    unchanged if its result is not finite, or if BiCGSTAB has made its residual larger.
    """
    for i in prange(blocks.size):
        b = blocks[i]
        patterns = matrix_pattern, factor_pattern
        _improve_block(patterns, workspace, request, (states, shadow), rhs[b], out[b], b)


@kernel
def _max_norms(x: np.ndarray, out: np.ndarray) -> None:
    for b in range(x.shape[0]):
        block = x[b]
        norm = splat(0.0)
        for s in run(0, block.shape[0]):
            norm = maximum(absolute(load(block, s)), norm)
        store(out, b, norm)


def max_norms(x: np.ndarray) -> np.ndarray:
    """Return max|x| of each problem, (blocks, 8), for x (blocks, n, 8).

    A kernel does this because NumPy is slow to reduce an axis that is not the last one.
    """
    out = np.empty((x.shape[0], x.shape[2]))
    _max_norms(x, out)
    return out
