"""BiCGSTAB in float32 on `Fronts`, by the method of `kernels.krylov`.

The pivots differ: most of the fill that the factors drop is taken off the diagonal, so that they
are nearly right on a smooth vector, which is the kind that converges last.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import Twins
from ..linear.krylov import ALPHA, BETA, FIRST_NORM, NORM, OMEGA, advance
from ..simd.singles import (
    AHEAD,
    LANES,
    Singles,
    absolute,
    following,
    lane_max,
    lane_sum,
    load,
    maximum,
    pick,
    splat,
    store,
    stream,
)
from .layout import PADDING, Fronts, chunks_of, later_state

# Rows of the work array: the solution before the last backward pass, the residual, the
# direction, the two products, and the backward pass.
Y, R, P, V, Z, T = range(6)
N_VECTORS = 6
# Rows of `Factors.rows`: one over the pivots, D - 2, and the sum of each row of U.
SCALE, EXCESS, SUMS = range(3)
# A right-hand side is scaled to about this size, and has the floor added. Its squares then
# neither overflow nor, where it was zero, become slow subnormals.
SIZE, _FLOOR = 2.0**20, 2.0**-24
_LUMPED = 0.65  # of the fill. More would suit a random walk, and less a strong drift
_NOISE = np.random.default_rng(0).uniform(-1, 1, 64 * LANES).astype(np.float32)
_1, _LANES = uint(1), uint(LANES)


class Factors(NamedTuple):
    """The numbers that go with `Fronts`."""

    entries: np.ndarray  # a vector a slot: negated, and scaled by the row's pivot
    rows: np.ndarray


class System(NamedTuple):
    """Where a solve finds its right-hand side, and to what it adds its answer."""

    b: np.ndarray  # (S,) float64; if it is empty, work[R] holds it
    unit: float  # a power of two, such that b / unit is about SIZE at most
    x: np.ndarray  # (S,) float64, or empty
    pair: np.ndarray  # two rows in lanes, whose sum has twice float32's digits; or empty


@helper
def _add_slots(
    total: Singles, fronts: Fronts, entries: np.ndarray, x: np.ndarray, first: int, end: int
) -> Singles:
    slot, ahead = uint(first), -2 * AHEAD if first >= fronts.upper[0] else 2 * AHEAD  # U runs back
    while slot < end:
        picked = pick(x, fronts.bases[slot], fronts.offsets, slot)
        total = total + stream(entries, slot, ahead) * picked
        slot = following(slot)
    return total


@helper
def _scale_slots(entries: np.ndarray, scale: Singles, first: int, end: int) -> Singles:
    total, slot = splat(0.0), uint(first)
    while slot < end:
        scaled = load(entries, slot) * scale
        store(entries, slot, scaled)
        total, slot = total + scaled, following(slot)
    return total


@helper
def factor_chunk(fronts: Fronts, factors: Factors, c: int, diagonal: Singles) -> None:
    """Factorise a chunk, given its entries negated, after those before it in its block."""
    (entries, rows), sums = factors, factors.rows[SUMS]
    fill = _add_slots(splat(0.0), fronts, entries, sums, fronts.lower[c], fronts.outer[c + _1])
    scale = 1.0 / (diagonal - _LUMPED * fill)
    _scale_slots(entries, scale, fronts.outer[c], fronts.outer[c + _1])
    store(sums, c, _scale_slots(entries, scale, fronts.upper[c], fronts.upper[c + _1]))
    for row in SCALE, EXCESS, SUMS:
        stream(rows[row], c, AHEAD)
    store(rows[SCALE], c, scale)
    store(rows[EXCESS], c, diagonal * scale - 2.0)


@kernel
def _factor_block(
    fronts: Fronts, matrix: tuple, factors: Factors, transposed: bool, block: int
) -> None:
    (indptr, data), (entries, rows) = matrix, factors
    low, high = chunks_of(fronts, block)
    for c in range(low, high):
        for starts in fronts.outer, fronts.upper:
            for slot in range(uint(starts[c]), uint(starts[c + _1])):
                for lane in range(_LANES):
                    source = fronts.sources[slot, lane]
                    value = -data[source]  # place 0 is on the diagonal, so this drops it too
                    entries[slot * _LANES + lane] = value if value > 1e-12 else 0.0
            if transposed:
                _scale_slots(entries, load(rows[SCALE], c), starts[c], starts[c + _1])
        if not transposed:
            for i in range(c * _LANES, (c + _1) * _LANES):
                s = fronts.states[i]
                rows[EXCESS, i] = 1.0 if s == PADDING else data[uint(indptr[s])]
            factor_chunk(fronts, factors, c, load(rows[EXCESS], c))


@Twins
def factor(fronts: Fronts, matrix: tuple, factors: Factors, transposed: bool) -> None:
    """Fill `factors` from M's (indptr, data). Mᵀ has M's `rows`, which must be there already."""
    for block in prange(fronts.blocks):
        _factor_block(fronts, matrix, factors, transposed, np.int64(block))


@helper
def _shadow(c: int) -> Singles:
    """Part of a fixed random vector; see `kernels.krylov`."""
    return load(_NOISE, (c * c * uint(2654435761) >> uint(20)) & uint(63))


@helper
def _start(fronts: Fronts, factors: Factors, work: np.ndarray, system: System, block: int) -> float:
    """Precondition the right-hand side. Returns its product with the shadow."""
    (low, high), r, total = chunks_of(fronts, block), work[R], splat(0.0)
    for i in range(low * _LANES, high * _LANES if system.b.size else uint(0)):
        s = fronts.states[i]
        prefetch(system.b, later_state(fronts, i, 4))
        r[i] = 0.0 if s == PADDING else system.b[s] * (1 / system.unit)
    inverse = 1.0 if system.b.size else 1 / system.unit
    for c in range(low, high):
        value = (stream(r, c, AHEAD) * inverse + _FLOOR) * stream(factors.rows[SCALE], c, AHEAD)
        value = _add_slots(value, fronts, factors.entries, r, fronts.lower[c], fronts.outer[c + _1])
        store(r, c, value)
        store(work[Y], c, 0.0)
        total = total + value * _shadow(c)
    return lane_sum(total)


@helper
def _backward(
    fronts: Fronts,
    entries: np.ndarray,
    work: np.ndarray,
    scalars: np.ndarray,
    fresh: bool,
    block: int,
) -> float:
    """Finish the last half step, then T = (I + U)⁻¹ of a fresh P, or of R. Returns max|R|."""
    y, r, p, v, z, t = work[Y], work[R], work[P], work[V], work[Z], work[T]
    alpha, omega, beta = splat(scalars[ALPHA]), splat(scalars[OMEGA]), splat(scalars[BETA])
    (low, c), largest = chunks_of(fronts, block), splat(0.0)
    while c > low:
        c -= _1
        if fresh:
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
        store(t, c, _add_slots(value, fronts, entries, t, fronts.upper[c], fronts.upper[c + _1]))
    return lane_max(largest)


@helper
def _forward(
    fronts: Fronts,
    factors: Factors,
    t: np.ndarray,
    given: np.ndarray,
    product: np.ndarray,
    block: int,
) -> tuple[float, float, float, float]:
    """Finish the product of `given`. Returns the sums that BiCGSTAB needs."""
    (low, high), entries = chunks_of(fronts, block), factors.entries
    bases, offsets, excess = fronts.bases, fronts.offsets, factors.rows[EXCESS]
    shadow_product = shadow_given = cross = square = splat(0.0)
    for c in range(low, high):
        value, own = stream(given, c, AHEAD), stream(t, c, AHEAD)
        shadow, slot = _shadow(c), uint(fronts.lower[c])
        stream(product, c, AHEAD)
        done = value + stream(excess, c, AHEAD) * own + own
        done = done - _add_slots(splat(0.0), fronts, entries, t, fronts.outer[c], slot)
        while slot < fronts.outer[c + _1]:  # the forward pass is product - t, so it is not kept
            passed = pick(product, bases[slot], offsets, slot) - pick(t, bases[slot], offsets, slot)
            done, slot = done + stream(entries, slot, 2 * AHEAD) * passed, following(slot)
        store(product, c, done)
        shadow_product, shadow_given = shadow_product + shadow * done, shadow_given + shadow * value
        cross, square = cross + done * value, square + done * done
    return lane_sum(shadow_product), lane_sum(shadow_given), lane_sum(cross), lane_sum(square)


@helper
def _finish(
    fronts: Fronts, entries: np.ndarray, work: np.ndarray, step: float, system: System, block: int
) -> None:
    """Add (I + U)⁻¹ (Y + step P) to the system's solution."""
    (low, high), t, pair = chunks_of(fronts, block), work[T], system.pair
    c = high
    while c > low:
        c -= _1
        value = stream(work[Y], c, -AHEAD) + step * stream(work[P], c, -AHEAD)
        stream(t, c, -AHEAD)
        value = _add_slots(value, fronts, entries, t, fronts.upper[c], fronts.upper[c + _1])
        store(t, c, value)
        if pair.size:
            large = stream(pair[0], c, -AHEAD)
            small = stream(pair[1], c, -AHEAD) + value * system.unit
            store(pair[0], c, large + small)
            store(pair[1], c, small - ((large + small) - large))
    for i in range(low * _LANES, high * _LANES if system.x.size else uint(0)):
        prefetch(system.x, later_state(fronts, i, 4))
        if fronts.states[i] != PADDING:
            system.x[fronts.states[i]] += system.unit * np.float64(t[i])


START, FINISH = -1, -2


@kernel
def _run_phase(
    fronts: Fronts,
    factors: Factors,
    work: np.ndarray,
    system: System,
    scalars: np.ndarray,
    sums: np.ndarray,
    phase: int,
    task: int,
) -> None:
    # Going backward, a thread begins with the block that it still has in its cache.
    block = task if phase % 2 else task ^ max(fronts.blocks // 2 - 1, 0)
    if phase == START:
        sums[block, 0] = _start(fronts, factors, work, system, block)
    elif phase == FINISH:
        _finish(fronts, factors.entries, work, scalars[ALPHA], system, block)
    elif phase % 2 == 0:
        sums[block, 0] = _backward(fronts, factors.entries, work, scalars, phase == 0, block)
    else:
        given, product = work[P if phase == 1 else R], work[V if phase == 1 else Z]
        sums[block, 0], sums[block, 1], sums[block, 2], sums[block, 3] = _forward(
            fronts, factors, work[T], given, product, block
        )


@Twins
def bicgstab(
    fronts: Fronts,
    factors: Factors,
    work: np.ndarray,
    system: System,
    scalars: np.ndarray,
    sums: np.ndarray,
    reduction: float,
    passes: tuple[int, int, int],
) -> tuple[int, bool]:
    """Run some of (first, last, limit) passes, four an iteration, from START and zero `scalars`.

    A solve ends at the limit or once scalars[NORM] has shrunk by `reduction`, and adds its answer;
    or on a breakdown, and adds nothing. Returns the next pass and whether it has ended.
    """
    count, ending = passes[0], False
    while count < passes[1] or ending:
        phase = FINISH if ending else count % 4 if count >= 0 else START
        for task in prange(fronts.blocks):
            _run_phase(fronts, factors, work, system, scalars, sums, phase, np.int64(task))
        if ending or not advance(scalars, sums, phase):
            return count, True
        if phase % 2 == 0:
            ending = count >= passes[2] or scalars[NORM] <= reduction * scalars[FIRST_NORM]
            if ending and phase == 0:
                scalars[ALPHA] = 0.0  # that pass has put its step into Y
        count += 1
    return count, False
