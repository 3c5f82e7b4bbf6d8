"""Eliminates one block of pivots from a front, as blocked Gaussian elimination does.

A front has one row for each of its states. Its columns are those states, then some goals, and then
some origins. An entry is the total weight of the paths whose inner states are all eliminated. These
paths lead from the row's state to the column's state or goal, or from the column's origin to the
row's state.

The letters P, U, L and N have their own meaning in this file. Take the first b states as pivots.
Let P be the pivot block (the weights among the pivots), U the weights from the pivots, and L the
weights to the pivots. Eliminating the pivots adds L (I - P)⁻¹ U to the rest of the front, which
gives the Schur complement.

The factors are stored as a *panel* [N | U | (L N)ᵀ] with b rows, where N = (I - P)⁻¹.
U has a column for each remaining state and each goal. (L N)ᵀ has one for each remaining state and
each origin. A panel that is copied from an extended front is converted to a plain block with one
exponent for each column, so that BLAS can compute its products. The exponents are stored just
before the panel.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from ..simd.elementary import larger, smaller
from .blocks import (
    ZERO_EXPONENT,
    MatrixBlock,
    add_extended,
    clear,
    contiguous,
    copy,
    floor_log2,
    from_plane,
    multiply,
    submatrix,
    to_plain,
    transpose,
)

MAX_PANEL_PIVOTS = 64
# An extended front is updated in tiles of at most this shape. A plain front is a single tile.
TILE_ROWS, TILE_COLUMNS = 128, 384
_UNLIMITED = 1 << 30
# The safe range. While the nonzero entries of a panel lie between these powers of two, no product
# of three of them underflows, and no adjoint overflows.
_MIN_EXPONENT, _MAX_EXPONENT = -280.0, 30.0


class FrontalWorkspace(NamedTuple):
    """The memory of an elimination, and where the scratch areas of one thread start in it."""

    memory: np.ndarray
    planes: int  # 1 + the number of directions in which derivatives are taken
    zeros: int  # a row of zeros, which is never written
    tile: int  # room for a tile
    adjoint: int  # room for the adjoint of a panel
    scratch: int  # room for a panel, for the state columns of a front, or for one float per pair


class Front(NamedTuple):
    """The part of a frontal matrix that is not yet eliminated. Its first states are next."""

    states: MatrixBlock  # n rows; a column for each of the n states, and then one for each goal
    origins: MatrixBlock  # n rows; a column for each origin
    extended: bool


class FrontPairs(NamedTuple):
    """The (origin, goal) pairs for which a front has both the origin's and the goal's column."""

    origins: np.ndarray  # (pairs,): origins[q] - first_origin is q's column in `Front.origins`
    goals: np.ndarray  # (pairs,): goals[q] - first_goal is q's index among the front's goals
    first_origin: int
    first_goal: int
    sums: MatrixBlock  # extended, (1, pairs): the path sums so far, or their adjoints


@helper
def panel_at(start: int, front: Front, n_pivots: int) -> MatrixBlock:
    """Return the panel of a front's first pivots, if the exponents before it begin at `start`."""
    width = front.states.columns + front.states.rows - n_pivots + front.origins.columns
    return contiguous(start + width, n_pivots, width)


@helper
def exponents_start(panel: MatrixBlock) -> int:
    """Return the position in memory of the exponents of a panel's columns."""
    return panel.start - panel.columns


@helper
def tile_shape(front: Front) -> tuple[int, int]:
    """Return the largest number of rows and of columns that are updated at a time."""
    return (TILE_ROWS, TILE_COLUMNS) if front.extended else (_UNLIMITED, _UNLIMITED)


@kernel
def _in_safe_range(memory: np.ndarray, block: MatrixBlock) -> bool:
    """Return whether every value of a plain block is zero or lies in the safe range."""
    n_outside = 0
    for i in range(block.rows):
        for j in range(block.columns):
            value = memory[uint(block.start + i * block.row_stride + j)]
            inside = (value >= 2.0**_MIN_EXPONENT) & (value <= 2.0**_MAX_EXPONENT)
            n_outside += (value != 0.0) & ~inside
    return n_outside == 0


@kernel
def _share_column_exponents(workspace: FrontalWorkspace, panel: MatrixBlock) -> int:
    """Convert an extended panel to a plain one with an exponent per column, which is 0 within P.

    Return the number of pivots. If the entries would leave the safe range, convert nothing, and
    return a smaller number of leading pivots that is likely to fit. One pivot is always accepted.
    """
    memory = workspace.memory
    b, width = panel.rows, panel.columns
    maxima = exponents_start(panel)  # A column's exponent is that of its largest entry.
    minima = workspace.scratch
    exponents = panel.start + workspace.planes * panel.plane_stride
    for j in range(width):
        memory[uint(maxima + j)] = ZERO_EXPONENT if j >= b else 0.0
        memory[uint(minima + j)] = -ZERO_EXPONENT
    for k in range(b):
        n_outside = 0
        for j in range(k + 1):
            for entry in k * width + j, j * width + k:
                mantissa = memory[uint(panel.start + entry)]
                size = floor_log2(mantissa, memory[uint(exponents + entry)])
                outside = (size < _MIN_EXPONENT) | (size >= _MAX_EXPONENT)
                n_outside += (size != ZERO_EXPONENT) & outside
        for j in range(b, width):
            mantissa = memory[uint(panel.start + k * width + j)]
            size = floor_log2(mantissa, memory[uint(exponents + k * width + j)])
            largest = larger(memory[uint(maxima + j)], size)
            smallest = smaller(memory[uint(minima + j)], size if mantissa > 0.0 else -ZERO_EXPONENT)
            memory[uint(maxima + j)], memory[uint(minima + j)] = largest, smallest
            n_outside += smallest - largest < _MIN_EXPONENT
        if n_outside and b > 1:
            return max(k, 1)
    shifts = workspace.scratch
    for j in range(width):
        memory[uint(shifts + j)] = -memory[uint(maxima + j)]
    to_plain(memory, workspace.planes, panel, panel, (workspace.zeros, shifts))
    return b


@kernel
def invert_pivot_block(workspace: FrontalWorkspace, block: MatrixBlock, min_pivot: float) -> bool:
    """Replace the pivot block P by N = (I - P)⁻¹, by Gauss-Jordan elimination.

    The only subtractions are those that form the pivots, so no other digits cancel. Return False
    if a pivot is not above `min_pivot`.
    """
    memory = workspace.memory
    b = block.rows
    for k in range(b):
        pivot_row = block.start + k * block.row_stride
        pivot = 1.0 - memory[uint(pivot_row + k)]
        if not pivot > min_pivot:
            return False
        memory[uint(pivot_row + k)] = 1.0
        inverse = 1.0 / pivot
        for j in range(b):
            memory[uint(pivot_row + j)] *= inverse
        for i in range(b):
            row = block.start + i * block.row_stride
            weight = memory[uint(row + k)]
            if i != k and weight != 0.0:
                memory[uint(row + k)] = 0.0
                for j in range(b):
                    memory[uint(row + j)] += weight * memory[uint(pivot_row + j)]
    scratch = contiguous(workspace.scratch, b, b)
    one_plane = np.int64(1)  # For a literal 1, Numba would compile `multiply` a second time.
    for t in range(1, workspace.planes):  # dN = N dP N
        multiply(memory, one_plane, from_plane(block, t), block, scratch, 0.0)
        multiply(memory, one_plane, block, scratch, from_plane(block, t), 0.0)
    return True


@kernel
def factorise_panel(
    workspace: FrontalWorkspace, front: Front, panel: MatrixBlock, min_pivot: float
) -> int:
    """Compute a panel from a front, which is not changed. On success, return its number of pivots.

    It fails if the entries differ too much in size, or if the paths among the pivots have no finite
    sum. It then returns a smaller number of pivots to try instead. For an extended front, that
    number is 0 only if the sum is not finite. For a plain front, 0 may also mean that the front
    must be extended. A single pivot is accepted whatever the size of its inverse.
    """
    memory, planes = workspace.memory, workspace.planes
    states, origins, extended = front
    b = panel.rows
    rest = states.rows - b
    stored_planes = planes + extended  # an extended block has a plane of exponents
    pivot_block = submatrix(panel, 0, b, 0, b)
    lower = submatrix(panel, 0, b, states.columns, rest + origins.columns)
    copy(memory, stored_planes, states, submatrix(panel, 0, b, 0, states.columns))
    to_pivots = transpose(submatrix(states, b, rest, 0, b))
    copy(memory, stored_planes, to_pivots, submatrix(lower, 0, b, 0, rest))
    copy(memory, stored_planes, origins, submatrix(lower, 0, b, rest, origins.columns))
    if extended:
        n_fitting = _share_column_exponents(workspace, panel)
    else:
        clear(memory, exponents_start(panel), panel.columns)
        n_fitting = b if _in_safe_range(memory, panel) else 0
    if n_fitting < b:
        return n_fitting
    if not invert_pivot_block(workspace, pivot_block, min_pivot):
        return b // 2
    scratch = contiguous(workspace.scratch, b, lower.columns)
    copy(memory, planes, lower, scratch)
    multiply(memory, planes, transpose(pivot_block), scratch, lower, 0.0)  # (L N)ᵀ = Nᵀ Lᵀ
    return b if _in_safe_range(memory, pivot_block) else max(b // 2, 1)


@helper
def updated_part(front: Front, panel: MatrixBlock, of_origins: int) -> tuple[MatrixBlock, int, int]:
    """Return the rows after the pivots of `front.origins`, or else of `front.states`.

    The update of that part is Xᵀ Y, where X and Y are ranges of the panel's columns. The other two
    results are the first column of X and the first column of Y.
    """
    b = panel.rows
    first_lower = front.states.columns  # the panel's first column of (L N)ᵀ
    rest = front.states.rows - b
    if of_origins:
        return submatrix(front.origins, b, rest, 0, front.origins.columns), b, first_lower + rest
    return submatrix(front.states, b, rest, b, first_lower - b), first_lower, b


@helper
def pair_column_offsets(front: Front, panel: MatrixBlock, pairs: FrontPairs) -> tuple[int, int]:
    """Return what to add to `pairs.origins` and to `pairs.goals` to get columns of the panel."""
    first_origin_column = panel.columns - front.origins.columns
    return first_origin_column - pairs.first_origin, front.states.rows - pairs.first_goal


@helper
def pair_exponent(
    memory: np.ndarray, origin_offset: int, goal_offset: int, pairs: FrontPairs, q: int
) -> float:
    """Return the sum of the exponents of pair q's two columns in a panel.

    The two offsets are the panel's `exponents_start` plus its `pair_column_offsets`.
    """
    origin_exponent = memory[uint(origin_offset + pairs.origins[uint(q)])]
    return origin_exponent + memory[uint(goal_offset + pairs.goals[uint(q)])]


@helper
def _update_pairs(
    workspace: FrontalWorkspace, front: Front, panel: MatrixBlock, pairs: FrontPairs
) -> None:
    """Add to each pair's sum the dot product of the panel's columns of its origin and its goal."""
    memory, planes = workspace.memory, workspace.planes
    exponents = exponents_start(panel)
    products = contiguous(workspace.scratch, 1, pairs.origins.size)
    clear(memory, products.start, planes * products.plane_stride)
    origin_offset, goal_offset = pair_column_offsets(front, panel, pairs)
    # Term 0 is the value. By the product rule, each further plane t has two terms: an odd one with
    # the derivative of the goal's column, and an even one with that of the origin's column.
    for term in range(2 * planes - 1):
        t = (term + 1) // 2
        x = origin_offset + t * panel.plane_stride * (1 - term % 2)
        y = goal_offset + t * panel.plane_stride * (term % 2)
        for row in range(panel.start, panel.start + panel.plane_stride, panel.row_stride):
            for q in range(products.columns):
                origin, goal = pairs.origins[uint(q)], pairs.goals[uint(q)]
                product = memory[uint(row + x + origin)] * memory[uint(row + y + goal)]
                memory[uint(products.start + t * products.plane_stride + q)] += product
    for q in range(products.columns):
        exponent = pair_exponent(
            memory, exponents + origin_offset, exponents + goal_offset, pairs, q
        )
        memory[uint(products.start + planes * products.plane_stride + q)] = exponent
    add_extended(memory, planes, products, pairs.sums)


@kernel
def apply_panel(
    workspace: FrontalWorkspace, front: Front, panel: MatrixBlock, pairs: FrontPairs
) -> None:
    """Add the paths through a panel's pivots to the rest of the front, and to the pairs' sums."""
    memory, planes = workspace.memory, workspace.planes
    b = panel.rows
    exponents = exponents_start(panel)
    for of_origins in range(2):
        target, first_x, first_y = updated_part(front, panel, of_origins)
        max_rows, max_columns = tile_shape(front)
        for j in range(0, target.columns, max_columns):
            for i in range(0, target.rows, max_rows):
                rows = min(max_rows, target.rows - i)
                columns = min(max_columns, target.columns - j)
                part = submatrix(target, i, rows, j, columns)
                # BLAS adds to a plain front directly. For an extended one, it fills a tile first.
                tile = contiguous(workspace.tile, rows, columns) if front.extended else part
                x = submatrix(panel, 0, b, first_x + i, rows)
                y = submatrix(panel, 0, b, first_y + j, columns)
                multiply(memory, planes, transpose(x), y, tile, 0.0 if front.extended else 1.0)
                if front.extended:
                    for r in range(rows):
                        tile_exponents = tile.start + planes * tile.plane_stride + r * columns
                        x_exponent = memory[uint(exponents + first_x + i + r)]
                        for c in range(columns):
                            y_exponent = memory[uint(exponents + first_y + j + c)]
                            memory[uint(tile_exponents + c)] = x_exponent + y_exponent
                    add_extended(memory, planes, tile, part)
    _update_pairs(workspace, front, panel, pairs)
