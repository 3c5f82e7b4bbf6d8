"""BiCGSTAB for M = I - γ P_π, preconditioned by an incomplete LU on fixed blocks of states.

Only the diagonal of the factors differs from M (which is ILU(0) on a grid). With M's rows scaled
by that diagonal, M = L + D + U + E, where E joins different blocks. Eisenstat's identity

    (I + L)⁻¹ M (I + U)⁻¹ p = t + (I + L)⁻¹ (p + (D - 2) t + E t),   t = (I + U)⁻¹ p,

then gives a preconditioned product for the price of a plain one: a backward and a forward pass.
The passes wait on their own last result, so BiCGSTAB's vector updates ride along for free.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import allocating, helper, kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import larger
from ..structure.rows import task_range

# Rows of the work array: solution, residual, direction, the two products, and the two passes.
X, R, P, V, Z, T, W = range(7)
N_VECTORS = 7
# The scalars that outlive a call.
RHO, ALPHA, OMEGA, BETA, NORM, FIRST_NORM = range(6)
N_SCALARS = 6
_1, _2 = uint(1), uint(2)


class Split(NamedTuple):
    """M's off-diagonal pattern: E and L, then U. All arrays are uint32."""

    lower: np.ndarray  # (S + 1,) starts of each row's E and L entries
    upper: np.ndarray  # (S + 1,) starts of each row's U entries
    columns: np.ndarray  # j for E and U; S + j for L, which so reads W where E reads T
    source: np.ndarray  # each entry's place in M's data
    mirror: np.ndarray  # for an L entry (i, j), the place of (j, i) among the entries, or 0
    diagonal: np.ndarray  # (S,) the diagonal's places in M's data
    blocks: int


class Factors(NamedTuple):
    """The numbers that go with a `Split`."""

    entries: np.ndarray  # scaled; E as it is, L and U negated
    scale: np.ndarray  # (S,) one over the pivots
    excess: np.ndarray  # (S,) D - 2


@allocating
def split_pattern(indptr: np.ndarray, indices: np.ndarray, places: np.ndarray, out: Split) -> None:
    """Fill `out` from a CSR pattern with sorted rows, whose entries are at `places` in M's data."""
    n = indptr.size - 1
    used = 0
    for block in range(out.blocks):
        low, high = task_range(block, out.blocks, n)
        for i in range(low, high):
            out.lower[i] = used
            for inside in (False, True):  # the nearest state last: it is the last one computed
                for e in range(indptr[i], indptr[i + 1]):
                    j = indices[e]
                    if j == i:
                        out.diagonal[i] = places[e]
                    elif (low <= j < i) if inside else (j < low or j >= high):
                        out.columns[used], out.source[used] = j + n * inside, places[e]
                        used += 1
    out.lower[n] = used
    cursor = np.empty(n, np.int64)
    for block in range(out.blocks):
        low, high = task_range(block, out.blocks, n)
        for i in range(low, high):
            out.upper[i] = used
            for e in range(indptr[i + 1] - 1, indptr[i] - 1, -1):
                if i < indices[e] < high:
                    out.columns[used], out.source[used] = indices[e], places[e]
                    used += 1
            cursor[i] = used - 1
    out.upper[n] = used
    for i in range(n):
        for e in range(np.int64(out.lower[i]), np.int64(out.lower[i + 1])):
            j = np.int64(out.columns[e]) - n
            if j >= 0:
                while cursor[j] >= out.upper[j] and out.columns[cursor[j]] < i:
                    cursor[j] -= 1
                if cursor[j] >= out.upper[j] and out.columns[cursor[j]] == i:
                    out.mirror[e] = cursor[j]


@kernel
def _factor_block(split: Split, data: np.ndarray, factors: Factors, low: int, high: int) -> None:
    entries, n = factors.entries, split.diagonal.size
    for i in range(uint(low), uint(high)):
        pivot = diagonal = data[split.diagonal[i]]
        for e in range(split.lower[i], split.lower[i + _1]):
            if split.mirror[e]:
                pivot += data[split.source[e]] * entries[split.mirror[e]]
        scale = 1.0 / pivot
        for e in range(split.lower[i], split.lower[i + _1]):
            entries[e] = data[split.source[e]] * (scale if split.columns[e] < n else -scale)
        for e in range(split.upper[i], split.upper[i + _1]):
            entries[e] = -data[split.source[e]] * scale
        factors.scale[i], factors.excess[i] = scale, diagonal * scale - 2.0


@Twins
def factor(split: Split, data: np.ndarray, factors: Factors) -> None:
    """Fill `factors` from M's data. M is an M-matrix, so no pivot vanishes."""
    for block in prange(split.blocks):
        low, high = task_range(block, split.blocks, split.diagonal.size)
        _factor_block(split, data, factors, low, high)


@helper
def _add_row(
    total: float, entries: np.ndarray, columns: np.ndarray, x: np.ndarray, e: int, end: int
) -> float:
    # Unrolled by hand: on rows of a few entries the compiler's loop spends most on set-up.
    if (end - e) & _1:
        total += entries[e] * x[columns[e]]
        e += _1
    while e < end:
        total += entries[e] * x[columns[e]]
        total += entries[e + _1] * x[columns[e + _1]]
        e += _2
    return total


@helper
def _shadow(i: int) -> float:
    """Entry i of a fixed random vector. The usual choice, the first residual, breaks down
    when that is zero at most states."""
    mixed = ((np.int64(i) + 1) * 1103515245) & 0x7FFFFFFF
    return float(((mixed ^ (mixed >> 15)) * 739982445 >> 15) & 0xFFFF) - 32767.5


@kernel
def _backward(
    split: Split,
    entries: np.ndarray,
    work: np.ndarray,
    scalars: np.ndarray,
    fresh: bool,
    low: int,
    high: int,
) -> float:
    """Finish the last half step, then T = (I + U)⁻¹ of a fresh P, or of R. Returns max|R|."""
    x, r, p, v, t = work[X], work[R], work[P], work[V], work[T]
    product, step = (work[Z], scalars[OMEGA]) if fresh else (v, scalars[ALPHA])
    beta, upper, columns, largest = scalars[BETA], split.upper, split.columns, 0.0
    for back in range(uint(high - low)):
        i = uint(high - 1) - back
        x[i] += step * t[i]
        r[i] = value = r[i] - step * product[i]
        largest = larger(abs(value), largest)
        if fresh:
            p[i] = value = value + beta * (p[i] - step * v[i])
        t[i] = _add_row(value, entries, columns, t, uint(upper[i]), uint(upper[i + _1]))
    return largest


@kernel
def _forward(
    split: Split, factors: Factors, work: np.ndarray, source: int, target: int, low: int, high: int
) -> tuple[float, float, float, float]:
    """Finish the product of `source` in `target`. Returns the sums that BiCGSTAB needs."""
    given, product, t, w = work[source], work[target], work[T], work[W]
    both = work[T:].reshape(-1)
    entries, excess, lower, columns = factors.entries, factors.excess, split.lower, split.columns
    shadow_product = shadow_given = cross = square = 0.0
    for i in range(uint(low), uint(high)):
        value, shadow = given[i], _shadow(i)
        start = value + excess[i] * t[i]
        w[i] = done = _add_row(start, entries, columns, both, uint(lower[i]), uint(lower[i + _1]))
        product[i] = done = done + t[i]
        shadow_product += shadow * done
        shadow_given += shadow * value
        cross += done * value
        square += done * done
    return shadow_product, shadow_given, cross, square


@kernel
def _run_phase(
    split: Split,
    factors: Factors,
    work: np.ndarray,
    scalars: np.ndarray,
    sums: np.ndarray,
    phase: int,
    block: int,
) -> None:
    low, high = task_range(block, split.blocks, work.shape[1])
    if phase % 2 == 0:
        sums[block, 0] = _backward(split, factors.entries, work, scalars, phase == 0, low, high)
        return
    source, target = (P, V) if phase == 1 else (R, Z)
    if phase < 0:  # the start: with T = 0, a forward pass preconditions the right-hand side
        target = R
        for i in range(uint(low), uint(high)):
            work[R, i] *= factors.scale[i]
            work[X, i] = work[P, i] = work[V, i] = work[Z, i] = 0.0
    sums[block, 0], sums[block, 1], sums[block, 2], sums[block, 3] = _forward(
        split, factors, work, source, target, low, high
    )


@kernel
def advance(scalars: np.ndarray, sums: np.ndarray, phase: int) -> bool:
    """Update the scalars from the blocks' sums. Returns whether they can be used."""
    largest = shadow_product = shadow_given = cross = square = 0.0
    for block in range(sums.shape[0]):
        largest = max(largest, sums[block, 0])
        shadow_product += sums[block, 0]
        shadow_given += sums[block, 1]
        cross += sums[block, 2]
        square += sums[block, 3]
    if phase < 0:
        scalars[RHO] = shadow_product
    elif phase == 1:
        scalars[ALPHA] = scalars[RHO] / shadow_product
    elif phase == 3:
        scalars[OMEGA] = cross / square
        rho = shadow_given - scalars[OMEGA] * shadow_product
        scalars[BETA] = (rho / scalars[RHO]) * (scalars[ALPHA] / scalars[OMEGA])
        scalars[RHO] = rho
    else:
        scalars[NORM] = largest
        if scalars[FIRST_NORM] == 0.0:
            scalars[FIRST_NORM] = largest
    return bool(np.isfinite(scalars[ALPHA] + scalars[OMEGA] + scalars[BETA]))


@Twins
def bicgstab(
    split: Split,
    factors: Factors,
    work: np.ndarray,
    scalars: np.ndarray,
    reduction: float,
    first: int,
    last: int,
) -> int:
    """Run passes `first` to `last` - 1, four an iteration; return the first one not run.

    A solve starts at pass -1 with the right-hand side in work[R] and zeros in work[T] and
    `scalars`. It stops early, with the answer in work[X], on a breakdown or once the
    preconditioned residual scalars[NORM] has shrunk by `reduction`.
    """
    sums = np.empty((split.blocks, 4))
    for count in range(first, last):
        phase = count % 4 if count >= 0 else -1
        for block in prange(split.blocks):
            _run_phase(split, factors, work, scalars, sums, phase, np.int64(block))
        if not advance(scalars, sums, phase):
            return count
        if phase % 2 == 0 and scalars[NORM] <= reduction * scalars[FIRST_NORM]:
            return count
    return last
