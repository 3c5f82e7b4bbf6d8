"""BiCGSTAB in float32 on `Levels`, with a relaxed modified incomplete LU preconditioner.

The method is that of `kernels/linear/krylov.py`. The states are cut into blocks, one per task. With
each row divided by its pivot, M = L + D + U + E: the lower, diagonal and upper entries within
blocks, and the entries between blocks. Eisenstat's identity gives the preconditioned product,

    (I + L)⁻¹ M (I + U)⁻¹ p = t + (I + L)⁻¹ (p + (D - 2 I) t + E t),   t = (I + U)⁻¹ p.

Three things differ from that file. The entries of E are stored negated, like those of L and U. For
Mᵀ, the step length ω has a lower limit. And most of the fill that the factors drop is subtracted
from the diagonal. The factors are then almost exact on a smooth vector, which is the kind of error
that converges last.

Arrays of float32 are stored by position (see `layout.py`), and `c` is the number of a slice.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.loops import following
from ..jit.prefetch import prefetch
from ..jit.threads import SerialOrParallel
from ..linear.krylov import ALPHA, BETA, FIRST_NORM, NORM, OMEGA, update_scalars
from ..simd.singles import (
    AHEAD,
    LANES,
    Singles,
    absolute,
    lane_max,
    lane_sum,
    load,
    maximum,
    pick,
    splat,
    store,
    stream,
)
from .layout import PADDING, Levels, slices_of, state_ahead

# The vectors in the work array (6, positions), with BiCGSTAB's usual letters: the solution before
# its last backward pass, the residual, the search direction, the products with P and with R, and
# the result of the backward pass.
Y, R, P, V, Z, T = range(6)
N_VECTORS = 6
# Rows of `LevelFactors.rows`: one over the pivots, the diagonal of D - 2 I, and the row sums of -U.
SCALE, DIAGONAL_MINUS_2, SUMS = range(3)
# A right-hand side is scaled to about this norm, and the floor is added to it. Its squares then
# do not overflow, and where it was zero they do not become slow subnormal numbers.
RHS_NORM, _RHS_FLOOR = 2.0**20, 2.0**-24
# The share of the dropped fill that goes to the diagonal. A larger share would suit a random walk,
# and a smaller one a strong drift.
_RELAXATION = 0.65
# See `_min_omega`. An ω of 1 would be a step of Richardson's iteration, which can diverge here.
_MIN_CHANGE, _SUFFICIENT_OMEGA = 0.7, 0.5
# The phases before and after those of the iterations, which are 0 to 3.
START, FINISH = -1, -2
_SHADOW_VALUES = np.random.default_rng(0).uniform(-1, 1, 64 * LANES).astype(np.float32)
_1, _LANES = uint(1), uint(LANES)


class LevelFactors(NamedTuple):
    """The values of the incomplete LU factors on `Levels`."""

    entries: np.ndarray  # one vector per window: negated, and divided by the row's pivot
    rows: np.ndarray  # (3, positions): SCALE, DIAGONAL_MINUS_2 and SUMS


class LevelSystem(NamedTuple):
    """The right-hand side of a solve, and the arrays to which the solution is added."""

    b: np.ndarray  # (S,) float64, or empty if the right-hand side is already in work[R]
    unit: float  # a power of two such that max|b| / unit is at most about RHS_NORM
    x: np.ndarray  # (S,) float64, or empty
    # (2, positions) float32, or empty. It holds a large and a small part of each value, whose sum
    # has twice the digits of float32.
    split_values: np.ndarray


@helper
def _add_windows(
    total: Singles, levels: Levels, entries: np.ndarray, x: np.ndarray, first: int, end: int
) -> Singles:
    """Return total + Σ entries * x over the windows from `first` to `end` - 1."""
    window = uint(first)
    ahead = -2 * AHEAD if first >= levels.upper[0] else 2 * AHEAD  # U is read backwards
    while window < end:
        picked = pick(x, levels.bases[window], levels.offsets, window)
        total = total + stream(entries, window, ahead) * picked
        window = following(window)
    return total


@helper
def _scale_windows(entries: np.ndarray, scale: Singles, first: int, end: int) -> Singles:
    """Scale the entries of the windows from `first` to `end` - 1, and return their sum."""
    total, window = splat(0.0), uint(first)
    while window < end:
        scaled = load(entries, window) * scale
        store(entries, window, scaled)
        total = total + scaled
        window = following(window)
    return total


@helper
def factor_slice(levels: Levels, factors: LevelFactors, c: int, diagonal: Singles) -> None:
    """Compute the pivots of slice c, and divide its entries by them.

    `factors.entries` must hold the negated entries of the slice, and the earlier slices of its
    block must be factorised already.
    """
    entries, rows = factors
    sums = rows[SUMS]
    fill = _add_windows(splat(0.0), levels, entries, sums, levels.lower[c], levels.outer[c + _1])
    scale = 1.0 / (diagonal - _RELAXATION * fill)
    _scale_windows(entries, scale, levels.outer[c], levels.outer[c + _1])
    store(sums, c, _scale_windows(entries, scale, levels.upper[c], levels.upper[c + _1]))
    for row in SCALE, DIAGONAL_MINUS_2, SUMS:
        stream(rows[row], c, AHEAD)  # only to prefetch
    store(rows[SCALE], c, scale)
    store(rows[DIAGONAL_MINUS_2], c, diagonal * scale - 2.0)


@kernel
def _factor_block(
    levels: Levels, matrix: tuple, factors: LevelFactors, transposed: bool, block: int
) -> None:
    """Copy the entries of one block from M's data into `factors`, and factorise the block."""
    indptr, data = matrix
    entries, rows = factors
    low, high = slices_of(levels, block)
    for c in range(low, high):
        for starts in levels.outer, levels.upper:
            for window in range(uint(starts[c]), uint(starts[c + _1])):
                for lane in range(_LANES):
                    source = levels.sources[window, lane]
                    # A lane without an entry reads index 0. That is on the diagonal, so the value
                    # is negative and is dropped, like a tiny entry.
                    value = -data[source]
                    entries[window * _LANES + lane] = value if value > 1e-12 else 0.0
            if transposed:
                _scale_windows(entries, load(rows[SCALE], c), starts[c], starts[c + _1])
        if not transposed:
            for i in range(c * _LANES, (c + _1) * _LANES):
                s = levels.states[i]
                rows[DIAGONAL_MINUS_2, i] = 1.0 if s == PADDING else data[uint(indptr[s])]
            factor_slice(levels, factors, c, load(rows[DIAGONAL_MINUS_2], c))


@SerialOrParallel
def factor(levels: Levels, matrix: tuple, factors: LevelFactors, transposed: bool) -> None:
    """Fill `factors` from M, which is given as (indptr, data).

    Mᵀ uses the pivots of M. So with `transposed`, `factors.rows` must already be filled for M.
    """
    for block in prange(levels.blocks):
        _factor_block(levels, matrix, factors, transposed, np.int64(block))


@helper
def _shadow(c: int) -> Singles:
    """Return slice c of BiCGSTAB's shadow residual, which is a fixed pseudo-random vector."""
    # Knuth's multiplicative hash of c² picks one of the 64 vectors.
    return load(_SHADOW_VALUES, (c * c * uint(2654435761) >> uint(20)) & uint(63))


@helper
def _start(
    levels: Levels, factors: LevelFactors, work: np.ndarray, system: LevelSystem, block: int
) -> float:
    """Scale and precondition the right-hand side, and return its dot product with the shadow."""
    low, high = slices_of(levels, block)
    r = work[R]
    total = splat(0.0)
    for i in range(low * _LANES, high * _LANES if system.b.size else uint(0)):
        s = levels.states[i]
        prefetch(system.b, state_ahead(levels, i, 4))
        r[i] = 0.0 if s == PADDING else system.b[s] * (1 / system.unit)
    inverse = 1.0 if system.b.size else 1 / system.unit
    for c in range(low, high):
        value = (stream(r, c, AHEAD) * inverse + _RHS_FLOOR) * stream(factors.rows[SCALE], c, AHEAD)
        value = _add_windows(
            value, levels, factors.entries, r, levels.lower[c], levels.outer[c + _1]
        )
        store(r, c, value)
        store(work[Y], c, 0.0)
        total = total + value * _shadow(c)
    return lane_sum(total)


@helper
def _backward(
    levels: Levels,
    entries: np.ndarray,
    work: np.ndarray,
    scalars: np.ndarray,
    new_direction: bool,
    block: int,
) -> float:
    """Make a backward pass over a block, and return max|R| over it.

    The pass first applies the pending half step to R. With `new_direction` it then adds the whole
    last step to Y, updates P and sets T = (I + U)⁻¹ P. Otherwise it sets T = (I + U)⁻¹ R.
    """
    y, r, p, v, z, t = work[Y], work[R], work[P], work[V], work[Z], work[T]
    alpha, omega, beta = splat(scalars[ALPHA]), splat(scalars[OMEGA]), splat(scalars[BETA])
    low, c = slices_of(levels, block)
    largest = splat(0.0)
    while c > low:
        c -= _1
        if new_direction:
            half, direction = stream(r, c, -AHEAD), stream(p, c, -AHEAD)
            store(y, c, stream(y, c, -AHEAD) + alpha * direction + omega * half)
            residual = half - omega * stream(z, c, -AHEAD)
            value = residual + beta * (direction - omega * stream(v, c, -AHEAD))
            store(p, c, value)
        else:
            value = residual = stream(r, c, -AHEAD) - alpha * stream(v, c, -AHEAD)
        store(r, c, residual)
        stream(t, c, -AHEAD)
        largest = maximum(absolute(residual), largest)
        store(t, c, _add_windows(value, levels, entries, t, levels.upper[c], levels.upper[c + _1]))
    return lane_max(largest)


@helper
def _forward(
    levels: Levels,
    factors: LevelFactors,
    t: np.ndarray,
    operand: np.ndarray,
    product: np.ndarray,
    block: int,
) -> tuple[float, float, float, float, float]:
    """Make a forward pass over a block, which completes the preconditioned `product` of `operand`.

    Returns five dot products over the block: shadow · product, shadow · operand, product · operand,
    product · product and operand · operand.
    """
    low, high = slices_of(levels, block)
    entries, diagonal_minus_2 = factors.entries, factors.rows[DIAGONAL_MINUS_2]
    bases, offsets = levels.bases, levels.offsets
    shadow_product = shadow_operand = cross = square = operand_square = splat(0.0)
    for c in range(low, high):
        value, own = stream(operand, c, AHEAD), stream(t, c, AHEAD)
        shadow = _shadow(c)
        window = uint(levels.lower[c])
        stream(product, c, AHEAD)
        result = value + stream(diagonal_minus_2, c, AHEAD) * own + own
        result = result - _add_windows(splat(0.0), levels, entries, t, levels.outer[c], window)
        # The result of the forward substitution equals product - t, so it is not stored.
        while window < levels.outer[c + _1]:
            base = bases[window]
            forward = pick(product, base, offsets, window) - pick(t, base, offsets, window)
            result = result + stream(entries, window, 2 * AHEAD) * forward
            window = following(window)
        store(product, c, result)
        shadow_product = shadow_product + shadow * result
        shadow_operand = shadow_operand + shadow * value
        cross = cross + result * value
        square = square + result * result
        operand_square = operand_square + value * value
    return (
        lane_sum(shadow_product),
        lane_sum(shadow_operand),
        lane_sum(cross),
        lane_sum(square),
        lane_sum(operand_square),
    )


@helper
def _finish(
    levels: Levels,
    entries: np.ndarray,
    work: np.ndarray,
    step: float,
    system: LevelSystem,
    block: int,
) -> None:
    """Compute the solution (I + U)⁻¹ (Y + step P), and add it to the outputs of `system`."""
    low, high = slices_of(levels, block)
    t, split_values = work[T], system.split_values
    c = high
    while c > low:
        c -= _1
        value = stream(work[Y], c, -AHEAD) + step * stream(work[P], c, -AHEAD)
        stream(t, c, -AHEAD)
        value = _add_windows(value, levels, entries, t, levels.upper[c], levels.upper[c + _1])
        store(t, c, value)
        if split_values.size:  # compensated addition: the small part keeps the rounding error
            large = stream(split_values[0], c, -AHEAD)
            small = stream(split_values[1], c, -AHEAD) + value * system.unit
            store(split_values[0], c, large + small)
            store(split_values[1], c, small - ((large + small) - large))
    for i in range(low * _LANES, high * _LANES if system.x.size else uint(0)):
        prefetch(system.x, state_ahead(levels, i, 4))
        if levels.states[i] != PADDING:
            system.x[levels.states[i]] += system.unit * np.float64(t[i])


@kernel
def _run_phase(
    levels: Levels,
    factors: LevelFactors,
    work: np.ndarray,
    system: LevelSystem,
    scalars: np.ndarray,
    sums: np.ndarray,
    phase: int,
    task: int,
) -> None:
    """Make one pass over one block, and write the sums that it finds to sums[block].

    Phases 0 and 1 are the backward and the forward pass of the product with P. Phases 2 and 3 are
    those of the product with R.
    """
    # In a backward pass, a thread begins with the block that is still in its cache. The
    # number of blocks is a power of two, so the XOR reverses the order within each half.
    block = task if phase % 2 else task ^ max(levels.blocks // 2 - 1, 0)
    if phase == START:
        sums[block, 0] = _start(levels, factors, work, system, block)
    elif phase == FINISH:
        _finish(levels, factors.entries, work, scalars[ALPHA], system, block)
    elif phase % 2 == 0:
        sums[block, 0] = _backward(levels, factors.entries, work, scalars, phase == 0, block)
    else:
        operand, product = work[P if phase == 1 else R], work[V if phase == 1 else Z]
        for i, total in enumerate(_forward(levels, factors, work[T], operand, product, block)):
            sums[block, i] = total


@helper
def _min_omega(sums: np.ndarray) -> float:
    """Return the lower limit on the step length ω, from the sums of the product with R.

    In a system in Mᵀ, the residual is mass that drifts along the chain. Moving it on barely shrinks
    its 2-norm, so the minimising ω is tiny, and BiCGSTAB stagnates. As in the remedy of Sleijpen
    and van der Vorst, the step must therefore change the residual by `_MIN_CHANGE` of its norm, or
    have `_SUFFICIENT_OMEGA`.
    """
    product_square = residual_square = 0.0
    for block in range(sums.shape[0]):
        product_square += sums[block, 3]
        residual_square += sums[block, 4]
    return min(_MIN_CHANGE * np.sqrt(residual_square / product_square), _SUFFICIENT_OMEGA)


@SerialOrParallel
def bicgstab(
    levels: Levels,
    factors: LevelFactors,
    work: np.ndarray,
    system: LevelSystem,
    scalars: np.ndarray,
    sums: np.ndarray,
    reduction: float,
    transposed: bool,
    passes: tuple[int, int, int],
) -> tuple[int, bool]:
    """Run some passes of BiCGSTAB, and return the next pass and whether the solve is over.

    There are four passes per iteration. `passes` is (first, last, limit): this call runs from
    `first` to `last` - 1, and `limit` bounds the whole solve. A solve starts at pass START with
    zero `scalars`. At the limit, or once scalars[NORM] has shrunk by the factor `reduction`, it
    adds its solution to the outputs of `system`. After a breakdown it stops and adds nothing.
    `sums` is work space (blocks, 5), and `transposed` says whether the system is one in Mᵀ.
    """
    count, finishing = passes[0], False
    while count < passes[1] or finishing:
        phase = count % 4 if count >= 0 else START
        if finishing:
            phase = FINISH
        for task in prange(levels.blocks):
            _run_phase(levels, factors, work, system, scalars, sums, phase, np.int64(task))
        min_omega = _min_omega(sums) if transposed else -np.inf
        if finishing or not update_scalars(scalars, sums, phase, min_omega):
            return count, True
        if phase % 2 == 0:
            finishing = count >= passes[2] or scalars[NORM] <= reduction * scalars[FIRST_NORM]
            if finishing and phase == 0:
                scalars[ALPHA] = 0.0  # this pass has already added the step to Y
        count += 1
    return count, False
