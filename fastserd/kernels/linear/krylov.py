"""BiCGSTAB (van der Vorst) for M = I - γ P_π, with a block incomplete LU preconditioner.

The states are cut into fixed blocks, which threads factorise and solve independently. The factors
differ from M only on the diagonal. This is known as D-ILU, and on a grid it equals ILU(0). After
each row of M is divided by its pivot, write M = L + D + U + E. Here L, D and U are the lower,
diagonal and upper entries within blocks, and E holds the entries that join different blocks.
Eisenstat's identity

    (I + L)⁻¹ M (I + U)⁻¹ p = t + (I + L)⁻¹ (p + (D - 2) t + E t),   t = (I + U)⁻¹ p,

then gives a preconditioned product for the price of a plain one: one backward and one forward pass.
An iteration has two products, and so four passes. Each row of a pass has to wait for the row before
it, so BiCGSTAB's vector updates are done inside the passes at no extra cost.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import allocating, helper, kernel, uint
from ..jit.threads import SerialOrParallel
from ..simd.elementary import larger
from ..structure.rows import task_range

# Rows of the work array (N_VECTORS, S): the solution, the residual, the search direction, the
# products with P and with R, and the results of the backward and the forward pass.
X, R, P, V, Z, T, W = range(7)
N_VECTORS = 7
# Indices of the scalars that are kept between calls: BiCGSTAB's four coefficients, and the current
# and the first maximum norm of the preconditioned residual.
RHO, ALPHA, OMEGA, BETA, NORM, FIRST_NORM = range(6)
N_SCALARS = 6
_1, _2 = uint(1), uint(2)


class SplitPattern(NamedTuple):
    """The off-diagonal pattern of M, split into E, L and U. All arrays are uint32.

    The entries of E and L come first, row by row, and those of U after them.
    """

    lower: np.ndarray  # (S + 1,) starts of each row's E and L entries
    upper: np.ndarray  # (S + 1,) starts of each row's U entries
    # Column j is stored as j for E and U, and as S + j for L. The work array has W right after T,
    # so that in one loop an entry of E reads T and an entry of L reads W.
    columns: np.ndarray
    sources: np.ndarray  # each entry's index in M's data
    mirror: np.ndarray  # for an entry (i, j) of L, the index of entry (j, i), or 0 if there is none
    diagonal: np.ndarray  # (S,) the indices of the diagonal in M's data
    blocks: int


class IncompleteFactors(NamedTuple):
    """The values of the incomplete LU factors on a `SplitPattern`."""

    entries: np.ndarray  # divided by the row's pivot; those of L and U are also negated
    scale: np.ndarray  # (S,) one over the pivots
    diagonal_minus_2: np.ndarray  # (S,) D - 2


@allocating
def split_pattern(
    indptr: np.ndarray, indices: np.ndarray, sources: np.ndarray, out: SplitPattern
) -> None:
    """Fill `out` from a CSR pattern with sorted rows.

    `sources` gives each entry's index in M's data. `out.mirror` must be zero on entry.
    """
    n = indptr.size - 1
    used = 0
    for block in range(out.blocks):
        low, high = task_range(block, out.blocks, n)
        for i in range(low, high):
            out.lower[i] = used
            # E comes before L, and the nearest state is last, because its result is the newest.
            for inside in (False, True):
                for e in range(indptr[i], indptr[i + 1]):
                    j = indices[e]
                    if j == i:
                        out.diagonal[i] = sources[e]
                    elif (low <= j < i) if inside else (j < low or j >= high):
                        out.columns[used], out.sources[used] = j + n * inside, sources[e]
                        used += 1
    out.lower[n] = used
    cursor = np.empty(n, np.int64)
    for block in range(out.blocks):
        low, high = task_range(block, out.blocks, n)
        for i in range(low, high):
            out.upper[i] = used
            for e in range(indptr[i + 1] - 1, indptr[i] - 1, -1):
                if i < indices[e] < high:
                    out.columns[used], out.sources[used] = indices[e], sources[e]
                    used += 1
            cursor[i] = used - 1
    out.upper[n] = used
    # Find the mirrors. As i grows, cursor[j] moves through row j of U towards higher columns.
    for i in range(n):
        for e in range(np.int64(out.lower[i]), np.int64(out.lower[i + 1])):
            j = np.int64(out.columns[e]) - n
            if j >= 0:
                while cursor[j] >= out.upper[j] and out.columns[cursor[j]] < i:
                    cursor[j] -= 1
                if cursor[j] >= out.upper[j] and out.columns[cursor[j]] == i:
                    out.mirror[e] = cursor[j]


@kernel
def _factor_block(
    split: SplitPattern, data: np.ndarray, factors: IncompleteFactors, low: int, high: int
) -> None:
    """Compute the pivots and the scaled entries of rows `low` to `high` - 1."""
    entries, n = factors.entries, split.diagonal.size
    for i in range(uint(low), uint(high)):
        pivot = diagonal = data[split.diagonal[i]]
        for e in range(split.lower[i], split.lower[i + _1]):
            if split.mirror[e]:
                pivot += data[split.sources[e]] * entries[split.mirror[e]]
        scale = 1.0 / pivot
        for e in range(split.lower[i], split.lower[i + _1]):
            entries[e] = data[split.sources[e]] * (scale if split.columns[e] < n else -scale)
        for e in range(split.upper[i], split.upper[i + _1]):
            entries[e] = -data[split.sources[e]] * scale
        factors.scale[i], factors.diagonal_minus_2[i] = scale, diagonal * scale - 2.0


@SerialOrParallel
def factor(split: SplitPattern, data: np.ndarray, factors: IncompleteFactors) -> None:
    """Fill `factors` from M's entries `data`. M is an M-matrix, so no pivot is zero."""
    for block in prange(split.blocks):
        low, high = task_range(block, split.blocks, split.diagonal.size)
        _factor_block(split, data, factors, low, high)


@helper
def _add_row(
    total: float, entries: np.ndarray, columns: np.ndarray, x: np.ndarray, e: int, end: int
) -> float:
    """Return total + Σ entries[k] * x[columns[k]], for k from `e` to `end` - 1."""
    # This is unrolled by hand. On short rows the compiler's version spends most time on set-up.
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
    """Return entry i of BiCGSTAB's shadow residual, which is a fixed pseudo-random vector.

    The usual choice is the first residual, but that breaks down if it is zero at most states.
    """
    mixed = ((np.int64(i) + 1) * 1103515245) & 0x7FFFFFFF
    return float(((mixed ^ (mixed >> 15)) * 739982445 >> 15) & 0xFFFF) - 32767.5


@kernel
def _backward(
    split: SplitPattern,
    entries: np.ndarray,
    work: np.ndarray,
    scalars: np.ndarray,
    new_direction: bool,
    low: int,
    high: int,
) -> float:
    """Make a backward pass over rows `low` to `high` - 1, and return max|R| over them.

    The pass first applies the pending half step to X and R. With `new_direction` it then updates P
    and sets T = (I + U)⁻¹ P. Otherwise it sets T = (I + U)⁻¹ R.
    """
    x, r, p, v, t = work[X], work[R], work[P], work[V], work[T]
    product, step = (work[Z], scalars[OMEGA]) if new_direction else (v, scalars[ALPHA])
    beta = scalars[BETA]
    upper, columns = split.upper, split.columns
    largest = 0.0
    for back in range(uint(high - low)):
        i = uint(high - 1) - back
        x[i] += step * t[i]
        r[i] = value = r[i] - step * product[i]
        largest = larger(abs(value), largest)
        if new_direction:
            p[i] = value = value + beta * (p[i] - step * v[i])
        t[i] = _add_row(value, entries, columns, t, uint(upper[i]), uint(upper[i + _1]))
    return largest


@kernel
def _forward(
    split: SplitPattern,
    factors: IncompleteFactors,
    work: np.ndarray,
    source: int,
    target: int,
    low: int,
    high: int,
) -> tuple[float, float, float, float]:
    """Make a forward pass, which completes the preconditioned product of work[source].

    The product goes to work[target]. Returns four dot products over rows `low` to `high` - 1:
    shadow · product, shadow · operand, product · operand and product · product.
    """
    operand, product, t, w = work[source], work[target], work[T], work[W]
    t_and_w = work[T:].reshape(-1)
    entries, diagonal_minus_2, lower, columns = (
        factors.entries,
        factors.diagonal_minus_2,
        split.lower,
        split.columns,
    )
    shadow_product = shadow_operand = cross = square = 0.0
    for i in range(uint(low), uint(high)):
        value, shadow = operand[i], _shadow(i)
        start = value + diagonal_minus_2[i] * t[i]
        result = _add_row(start, entries, columns, t_and_w, uint(lower[i]), uint(lower[i + _1]))
        w[i] = result
        result += t[i]
        product[i] = result
        shadow_product += shadow * result
        shadow_operand += shadow * value
        cross += result * value
        square += result * result
    return shadow_product, shadow_operand, cross, square


@kernel
def _run_phase(
    split: SplitPattern,
    factors: IncompleteFactors,
    work: np.ndarray,
    scalars: np.ndarray,
    sums: np.ndarray,
    phase: int,
    block: int,
) -> None:
    """Make one pass over one block, and write the sums that it finds to sums[block].

    Phases 0 and 1 are the backward and the forward pass of the product with P. Phases 2 and 3 are
    those of the product with R. Phase -1 starts a solve.
    """
    low, high = task_range(block, split.blocks, work.shape[1])
    if phase % 2 == 0:
        sums[block, 0] = _backward(split, factors.entries, work, scalars, phase == 0, low, high)
        return
    source, target = (P, V) if phase == 1 else (R, Z)
    if phase < 0:  # with T = 0, a forward pass preconditions the right-hand side
        target = R
        for i in range(uint(low), uint(high)):
            work[R, i] *= factors.scale[i]
            work[X, i] = work[P, i] = work[V, i] = work[Z, i] = 0.0
    sums[block, 0], sums[block, 1], sums[block, 2], sums[block, 3] = _forward(
        split, factors, work, source, target, low, high
    )


@kernel
def update_scalars(scalars: np.ndarray, sums: np.ndarray, phase: int, min_omega: float) -> bool:
    """Update BiCGSTAB's scalars after a pass, from `sums` (blocks, 4).

    The step length ω minimises the residual, but is at least `min_omega`, which may be -inf.
    Returns False after a breakdown, that is, if a coefficient is not finite.
    """
    largest = shadow_product = shadow_operand = cross = square = 0.0
    for block in range(sums.shape[0]):
        largest = max(largest, sums[block, 0])
        shadow_product += sums[block, 0]
        shadow_operand += sums[block, 1]
        cross += sums[block, 2]
        square += sums[block, 3]
    if phase < 0:
        scalars[RHO] = shadow_product
    elif phase == 1:
        scalars[ALPHA] = scalars[RHO] / shadow_product
    elif phase == 3:
        omega = cross / square
        scalars[OMEGA] = min_omega if omega < min_omega else omega  # A NaN must stay one.
        rho = shadow_operand - scalars[OMEGA] * shadow_product
        scalars[BETA] = (rho / scalars[RHO]) * (scalars[ALPHA] / scalars[OMEGA])
        scalars[RHO] = rho
    else:
        scalars[NORM] = largest
        if scalars[FIRST_NORM] == 0.0:
            scalars[FIRST_NORM] = largest
    return bool(np.isfinite(scalars[ALPHA] + scalars[OMEGA] + scalars[BETA]))


@SerialOrParallel
def bicgstab(
    split: SplitPattern,
    factors: IncompleteFactors,
    work: np.ndarray,
    scalars: np.ndarray,
    reduction: float,
    first: int,
    last: int,
) -> int:
    """Run passes `first` to `last` - 1 of BiCGSTAB, and return the pass at which it stopped.

    There are four passes per iteration. A solve starts at pass -1, with the right-hand side in
    work[R] and zeros in work[T] and `scalars`. The result is `last` unless the solve stopped early.
    It does so on a breakdown, or once the preconditioned residual scalars[NORM] has shrunk by the
    factor `reduction`. The solution is in work[X].
    """
    sums = np.empty((split.blocks, 4))
    for count in range(first, last):
        phase = count % 4 if count >= 0 else -1
        for block in prange(split.blocks):
            _run_phase(split, factors, work, scalars, sums, phase, np.int64(block))
        if not update_scalars(scalars, sums, phase, -np.inf):
            return count
        if phase % 2 == 0 and scalars[NORM] <= reduction * scalars[FIRST_NORM]:
            return count
    return last
