"""Eliminating a few states from a dense front, and the same step backwards.

A front has a row for each of its n states. The columns are those states, then some goals, then
some origins. An entry is the summed weight of the paths through states that are gone: from the
row's state to the column's state or goal, or from the origin to the row's state.

With P the weights among b pivots, U those from them and L those to them, the rest of the front
gains L (I - P)⁻¹ U. The panel [N | U | M], with N = (I - P)⁻¹ and M = (L N)ᵀ, has b rows. In a
wide front each column of U and M has one exponent, so that the products are still BLAS's.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from ..simd.elementary import larger, smaller
from .blocks import (
    NO_EXPONENT,
    Block,
    add_wide,
    clear,
    copy,
    flip,
    layer_of,
    magnitude,
    multiply,
    narrow,
    packed,
    part,
)

MOST_PIVOTS = 64
TILE_ROWS, TILE_COLUMNS = 48, 384
# While a panel's nonzero entries lie between these powers of two, no product of three of them
# underflows, and no adjoint overflows.
_LEAST, _MOST = -280.0, 30.0


class Space(NamedTuple):
    """The memory, and where its parts start."""

    memory: np.ndarray
    layers: int
    zeros: int  # a line that stays zero
    tile: int
    adjoint: int  # room for a panel
    spare: int  # room for a panel, or for a front's states


class Front(NamedTuple):
    """What is left of a front. The first states are the next pivots."""

    states: Block  # n rows, and n columns followed by the goals
    origins: Block  # n rows
    wide: bool


class Pairs(NamedTuple):
    """The pairs of an origin and a goal that a front has both of."""

    origins: np.ndarray  # less `first_origin`, a column among the front's origins
    goals: np.ndarray
    first_origin: int
    first_goal: int
    sums: Block  # wide, one row: each pair's paths so far, or the adjoint of that


@helper
def panel_at(at: int, front: Front, b: int) -> Block:
    """The panel of the first b pivots, whose columns' exponents start at `at` and precede it."""
    width = front.states.columns + front.states.rows - b + front.origins.columns
    return packed(at + width, b, width)


@kernel
def _is_narrow(memory: np.ndarray, block: Block) -> bool:
    outside = 0
    for i in range(block.rows):
        for j in range(block.columns):
            value = memory[uint(block.at + i * block.step + j)]
            outside += (value != 0.0) & ~((value >= 2.0**_LEAST) & (value <= 2.0**_MOST))
    return outside == 0


@kernel
def _scale(space: Space, panel: Block) -> int:
    """Give each column of a wide panel one exponent, zero in P. If its entries do not all fit,
    return instead how many of its first pivots are likely to."""
    memory, b, width = space.memory, panel.rows, panel.columns
    scales, tops = panel.at - width, panel.at + space.layers * panel.layer
    for j in range(width):
        memory[uint(scales + j)] = NO_EXPONENT if j >= b else 0.0
        memory[uint(space.spare + j)] = -NO_EXPONENT
    for k in range(b):
        outside = 0
        for j in range(k + 1):
            for at in k * width + j, j * width + k:
                size = magnitude(memory[uint(panel.at + at)], memory[uint(tops + at)])
                outside += (size != NO_EXPONENT) & ((size < _LEAST) | (size >= _MOST))
        for j in range(b, width):
            value = memory[uint(panel.at + k * width + j)]
            size = magnitude(value, memory[uint(tops + k * width + j)])
            most = larger(memory[uint(scales + j)], size)
            least = smaller(memory[uint(space.spare + j)], size if value > 0.0 else -NO_EXPONENT)
            memory[uint(scales + j)], memory[uint(space.spare + j)] = most, least
            outside += least - most < _LEAST
        if outside and b > 1:
            return max(k, 1)
    for j in range(width):
        memory[uint(space.spare + j)] = -memory[uint(scales + j)]
    narrow(memory, space.layers, panel, panel, (space.zeros, space.spare))
    return b


@kernel
def _invert(space: Space, block: Block, least_pivot: float) -> bool:
    """P becomes (I - P)⁻¹, with no subtraction but the pivots'. Fails if one is too small."""
    memory, b = space.memory, block.rows
    for k in range(b):
        row = block.at + k * block.step
        pivot = 1.0 - memory[uint(row + k)]
        if not pivot > least_pivot:
            return False
        memory[uint(row + k)], inverse = 1.0, 1.0 / pivot
        for j in range(b):
            memory[uint(row + j)] *= inverse
        for i in range(b):
            other = block.at + i * block.step
            weight = memory[uint(other + k)]
            if i != k and weight != 0.0:
                memory[uint(other + k)] = 0.0
                for j in range(b):
                    memory[uint(other + j)] += weight * memory[uint(row + j)]
    spare, one = packed(space.spare, b, b), np.int64(1)
    for t in range(1, space.layers):
        multiply(memory, one, layer_of(block, t), block, spare, 0.0)
        multiply(memory, one, block, spare, layer_of(block, t), 0.0)
    return True


@kernel
def factor_panel(space: Space, front: Front, panel: Block, least_pivot: float) -> int:
    """Fill a panel from a front, and return its number of pivots; or a smaller one to try instead,
    if its entries differ too much in size or its paths have no finite sum. A wide front gives 0
    only for the second reason."""
    memory, layers, (states, origins, wide) = space.memory, space.layers, front
    b, rest, depth = panel.rows, states.rows - panel.rows, layers + wide
    inverse = part(panel, 0, b, 0, b)
    lower = part(panel, 0, b, states.columns, rest + origins.columns)
    copy(memory, depth, states, part(panel, 0, b, 0, states.columns))
    copy(memory, depth, flip(part(states, b, rest, 0, b)), part(lower, 0, b, 0, rest))
    copy(memory, depth, origins, part(lower, 0, b, rest, origins.columns))
    if wide:
        fitting = _scale(space, panel)
    else:
        clear(memory, panel.at - panel.columns, panel.columns)
        fitting = b * _is_narrow(memory, panel)
    if fitting < b:
        return fitting
    if not _invert(space, inverse, least_pivot):
        return b // 2
    spare = packed(space.spare, b, lower.columns)
    copy(memory, layers, lower, spare)
    multiply(memory, layers, flip(inverse), spare, lower, 0.0)
    return b if _is_narrow(memory, inverse) else max(b // 2, 1)


@helper
def _updates(front: Front, panel: Block, origins: int) -> tuple[Block, int, int]:
    """The states' or the origins' part of the front, and the panel's columns for its rows and for
    its columns."""
    b, lower = panel.rows, front.states.columns
    rest = front.states.rows - b
    if origins:
        return part(front.origins, b, rest, 0, front.origins.columns), b, lower + rest
    return part(front.states, b, rest, b, lower - b), lower, b


@helper
def _starts(front: Front, panel: Block, pairs: Pairs) -> tuple[int, int]:
    """What to add to a pair's origin, and to its goal, for their columns in the panel."""
    origins = panel.columns - front.origins.columns
    return origins - pairs.first_origin, front.states.rows - pairs.first_goal


@helper
def _exponent(memory: np.ndarray, origins: int, goals: int, pairs: Pairs, q: int) -> float:
    return (
        memory[uint(origins + pairs.origins[uint(q)])] + memory[uint(goals + pairs.goals[uint(q)])]
    )


@kernel
def apply_panel(space: Space, front: Front, panel: Block, pairs: Pairs) -> None:
    """Add the paths through a panel's pivots to the rest of the front, and to the pairs."""
    memory, layers, b = space.memory, space.layers, panel.rows
    scales = panel.at - panel.columns
    for origins in range(2):
        target, left, right = _updates(front, panel, origins)
        down, across = (TILE_ROWS, TILE_COLUMNS) if front.wide else (1 << 30, 1 << 30)
        for j in range(0, target.columns, across):
            for i in range(0, target.rows, down):
                rows, columns = min(down, target.rows - i), min(across, target.columns - j)
                piece = part(target, i, rows, j, columns)
                tile = packed(space.tile, rows, columns) if front.wide else piece
                u, v = part(panel, 0, b, left + i, rows), part(panel, 0, b, right + j, columns)
                multiply(memory, layers, flip(u), v, tile, 0.0 if front.wide else 1.0)
                if front.wide:
                    for r in range(rows):
                        at = tile.at + layers * tile.layer + r * columns
                        scale = memory[uint(scales + left + i + r)]
                        for c in range(columns):
                            memory[uint(at + c)] = scale + memory[uint(scales + right + j + c)]
                    add_wide(memory, layers, tile, piece)
    found = packed(space.spare, 1, pairs.origins.size)
    clear(memory, found.at, layers * found.layer)
    origins_at, goals_at = _starts(front, panel, pairs)
    # The product rule: in layer t, the goal's derivative and then the origin's.
    for term in range(2 * layers - 1):
        t = (term + 1) // 2
        x, y = (
            origins_at + t * panel.layer * (1 - term % 2),
            goals_at + t * panel.layer * (term % 2),
        )
        for row in range(panel.at, panel.at + panel.layer, panel.step):
            for q in range(found.columns):
                origin, goal = pairs.origins[uint(q)], pairs.goals[uint(q)]
                product = memory[uint(row + x + origin)] * memory[uint(row + y + goal)]
                memory[uint(found.at + t * found.layer + q)] += product
    for q in range(found.columns):
        exponent = _exponent(memory, scales + origins_at, scales + goals_at, pairs, q)
        memory[uint(found.at + layers * found.layer + q)] = exponent
    add_wide(memory, layers, found, pairs.sums)


@helper
def _reverse_pairs(space: Space, front: Front, panel: Block, pairs: Pairs) -> None:
    memory, layers, sums = space.memory, space.layers, pairs.sums
    scales, (origins_at, goals_at) = panel.at - panel.columns, _starts(front, panel, pairs)
    weights = packed(space.spare, 1, sums.columns)
    for q in range(sums.columns):
        exponent = _exponent(memory, scales + origins_at, scales + goals_at, pairs, q)
        memory[uint(weights.at + q)] = exponent
    narrow(memory, layers, sums, layer_of(weights, 1), (space.zeros, weights.at))
    for term in range(2 * layers - 1):
        t = (term + 1) // 2
        at, moved = weights.at + (1 + t * (term % 2)) * weights.layer, t * (1 - term % 2)
        for row in range(0, panel.layer, panel.step):
            source, target = (
                panel.at + row + moved * panel.layer,
                space.adjoint + row + t * panel.layer,
            )
            for q in range(sums.columns):
                origin, goal = origins_at + pairs.origins[uint(q)], goals_at + pairs.goals[uint(q)]
                weight = memory[uint(at + q)]
                x, y = memory[uint(source + origin)], memory[uint(source + goal)]
                memory[uint(target + goal)] += weight * x
                memory[uint(target + origin)] += weight * y


@kernel
def reverse_panel(space: Space, front: Front, panel: Block, pairs: Pairs) -> None:
    """From the adjoints of the rest of the front, those of the pivots' rows and columns."""
    memory, layers, (states, origins, wide) = space.memory, space.layers, front
    b, width, scales = panel.rows, panel.columns, panel.at - panel.columns
    adjoint, rest = packed(space.adjoint, b, width), states.rows - b
    clear(memory, adjoint.at, layers * adjoint.layer)
    _reverse_pairs(space, front, panel, pairs)
    for of_origins in range(2):
        source, left, right = _updates(front, panel, of_origins)
        down, across = (TILE_ROWS, TILE_COLUMNS) if wide else (1 << 30, 1 << 30)
        for j in range(0, source.columns, across):
            for i in range(0, source.rows, down):
                rows, columns = min(down, source.rows - i), min(across, source.columns - j)
                tile = piece = part(source, i, rows, j, columns)
                if wide:
                    tile = packed(space.tile, rows, columns)
                    narrow(memory, layers, piece, tile, (scales + left + i, scales + right + j))
                u, v = part(panel, 0, b, left + i, rows), part(panel, 0, b, right + j, columns)
                multiply(memory, layers, u, tile, part(adjoint, 0, b, right + j, columns), 1.0)
                multiply(memory, layers, v, flip(tile), part(adjoint, 0, b, left + i, rows), 1.0)
    # Where there is no path the adjoint has no use, and no bound.
    for at in range(adjoint.at, adjoint.at + layers * adjoint.layer, adjoint.layer):
        for j in range(adjoint.layer):
            value = memory[uint(at + j)]
            memory[uint(at + j)] = value if memory[uint(panel.at + j)] != 0.0 else 0.0
    lower = part(adjoint, 0, b, states.columns, rest + origins.columns)
    spare, ahead = packed(space.spare, b, lower.columns), part(adjoint, 0, b, 0, b)
    copy(memory, layers, lower, spare)
    multiply(memory, layers, part(panel, 0, b, 0, b), spare, lower, 0.0)
    multiply(
        memory, layers, part(panel, 0, b, states.columns, lower.columns), flip(lower), ahead, 0.0
    )
    if wide:
        for k in range(b):
            at = adjoint.at + layers * adjoint.layer + k * width
            for j in range(width):
                memory[uint(at + j)] = -memory[uint(scales + j)]
    depth = layers + wide
    copy(memory, depth, adjoint, part(states, 0, b, 0, states.columns))
    copy(memory, depth, flip(part(lower, 0, b, 0, rest)), part(states, b, rest, 0, b))
    copy(memory, depth, part(lower, 0, b, rest, 0), part(origins, 0, b, 0, origins.columns))
