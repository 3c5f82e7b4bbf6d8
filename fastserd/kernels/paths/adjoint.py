"""The adjoint (reverse-mode derivative) of the elimination in `fronts` and `panels`.

It takes the gradient of some function with respect to the pairs' path sums, and returns the
gradient with respect to the edge weights. The fronts are visited from the root to the leaves, and
the panels that the elimination has kept are read from last to first. The adjoint of a front takes
the front's own place in memory. The derivative planes are carried along, which yields
Hessian-vector products.
"""

import numpy as np

from ..jit.compile import compact, helper, kernel, uint
from .blocks import (
    GATHER,
    MatrixBlock,
    clear,
    contiguous,
    copy,
    from_plane,
    multiply,
    submatrix,
    to_plain,
    transpose,
)
from .fronts import (
    FIRST_EDGE,
    FIRST_PIVOT,
    N_PIVOTS,
    AssemblyPlan,
    Tape,
    entry_of_edge,
    extend_add,
    pairs_of_front,
    remaining_front,
)
from .panels import (
    Front,
    FrontalWorkspace,
    FrontPairs,
    exponents_start,
    pair_column_offsets,
    pair_exponent,
    panel_at,
    tile_shape,
    updated_part,
)


@helper
def _reverse_pairs(
    workspace: FrontalWorkspace, front: Front, panel: MatrixBlock, pairs: FrontPairs
) -> None:
    """Add what the adjoints of the pairs' sums contribute to the adjoint of a panel."""
    memory, planes = workspace.memory, workspace.planes
    sums = pairs.sums
    exponents = exponents_start(panel)
    origin_offset, goal_offset = pair_column_offsets(front, panel, pairs)
    # Plane 0 of this block gets each pair's exponent in the panel. The next planes get the adjoints
    # of the sums on that scale, as plain numbers.
    weights = contiguous(workspace.scratch, 1, sums.columns)
    for q in range(sums.columns):
        exponent = pair_exponent(
            memory, exponents + origin_offset, exponents + goal_offset, pairs, q
        )
        memory[uint(weights.start + q)] = exponent
    to_plain(memory, planes, sums, from_plane(weights, 1), (workspace.zeros, weights.start))
    # Term 0 is the value. By the product rule, each further plane t has two terms: an odd one with
    # the derivative of the weights, and an even one with that of the panel.
    for term in range(2 * planes - 1):
        t = (term + 1) // 2
        weights_start = weights.start + (1 + t * (term % 2)) * weights.plane_stride
        panel_plane = t * (1 - term % 2)
        for row in range(0, panel.plane_stride, panel.row_stride):
            source = panel.start + row + panel_plane * panel.plane_stride
            target = workspace.adjoint + row + t * panel.plane_stride
            for q in range(sums.columns):
                origin = origin_offset + pairs.origins[uint(q)]
                goal = goal_offset + pairs.goals[uint(q)]
                weight = memory[uint(weights_start + q)]
                x, y = memory[uint(source + origin)], memory[uint(source + goal)]
                memory[uint(target + goal)] += weight * x
                memory[uint(target + origin)] += weight * y


@kernel
def _reverse_panel(
    workspace: FrontalWorkspace, front: Front, panel: MatrixBlock, pairs: FrontPairs
) -> None:
    """Compute the adjoints of the pivots' rows and columns from those of the rest of the front."""
    memory, planes = workspace.memory, workspace.planes
    states, origins, extended = front
    b, width = panel.rows, panel.columns
    rest = states.rows - b
    exponents = exponents_start(panel)

    # The reverse of `apply_panel` gives the adjoint of the panel.
    adjoint = contiguous(workspace.adjoint, b, width)
    clear(memory, adjoint.start, planes * adjoint.plane_stride)
    _reverse_pairs(workspace, front, panel, pairs)
    for of_origins in range(2):
        source, first_x, first_y = updated_part(front, panel, of_origins)
        max_rows, max_columns = tile_shape(front)
        for j in range(0, source.columns, max_columns):
            for i in range(0, source.rows, max_rows):
                rows = min(max_rows, source.rows - i)
                columns = min(max_columns, source.columns - j)
                tile = part = submatrix(source, i, rows, j, columns)
                if extended:
                    tile = contiguous(workspace.tile, rows, columns)
                    shifts = exponents + first_x + i, exponents + first_y + j
                    to_plain(memory, planes, part, tile, shifts)
                x = submatrix(panel, 0, b, first_x + i, rows)
                y = submatrix(panel, 0, b, first_y + j, columns)
                x_adjoint = submatrix(adjoint, 0, b, first_x + i, rows)
                y_adjoint = submatrix(adjoint, 0, b, first_y + j, columns)
                multiply(memory, planes, x, tile, y_adjoint, 1.0)
                multiply(memory, planes, y, transpose(tile), x_adjoint, 1.0)
    # Where the panel is zero there is no path. The adjoint there is not needed, and can be huge.
    adjoint_end = adjoint.start + planes * adjoint.plane_stride
    for plane in range(adjoint.start, adjoint_end, adjoint.plane_stride):
        for j in range(adjoint.plane_stride):
            value = memory[uint(plane + j)]
            memory[uint(plane + j)] = value if memory[uint(panel.start + j)] != 0.0 else 0.0

    # The reverse of `factorise_panel` gives the adjoints of Lᵀ and of the pivot block P.
    lower_adjoint = submatrix(adjoint, 0, b, states.columns, rest + origins.columns)
    pivot_adjoint = submatrix(adjoint, 0, b, 0, b)
    scratch = contiguous(workspace.scratch, b, lower_adjoint.columns)
    copy(memory, planes, lower_adjoint, scratch)
    multiply(memory, planes, submatrix(panel, 0, b, 0, b), scratch, lower_adjoint, 0.0)
    lower = submatrix(panel, 0, b, states.columns, lower_adjoint.columns)
    multiply(memory, planes, lower, transpose(lower_adjoint), pivot_adjoint, 0.0)
    if extended:  # An adjoint has the opposite exponent of its entry.
        for k in range(b):
            for j in range(width):
                memory[uint(adjoint_end + k * width + j)] = -memory[uint(exponents + j)]
    stored_planes = planes + extended
    copy(memory, stored_planes, adjoint, submatrix(states, 0, b, 0, states.columns))
    from_states = transpose(submatrix(lower_adjoint, 0, b, 0, rest))
    copy(memory, stored_planes, from_states, submatrix(states, b, rest, 0, b))
    from_origins = submatrix(lower_adjoint, 0, b, rest, origins.columns)
    copy(memory, stored_planes, from_origins, submatrix(origins, 0, b, 0, origins.columns))


@compact
def reverse_elimination(
    workspace: FrontalWorkspace,
    plan: AssemblyPlan,
    tape: Tape,
    front_indices: np.ndarray,
    panels_end: int,
) -> None:
    """Propagate the adjoints in `tape.sums` through the listed fronts to `tape.edges`.

    `panels_end` is what `eliminate` returned for these fronts. The exponents in `tape.edges`, which
    `eliminate` overwrites, must have been restored. The results are the adjoints of the mantissas.
    """
    memory, planes = workspace.memory, workspace.planes
    edges, fronts = tape.edges, plan.fronts
    for i in range(front_indices.size - 1, -1, -1):
        f = front_indices[i]
        pairs = pairs_of_front(plan, tape, f)
        n_eliminated = fronts[f, N_PIVOTS]
        while n_eliminated > 0:
            b = np.int64(tape.panel_pivots[fronts[f, FIRST_PIVOT] + n_eliminated - 1])
            n_eliminated -= b
            front = remaining_front(workspace, plan, tape, f, n_eliminated)
            # A stored panel has one row of exponents, and b rows per plane.
            panels_end -= panel_at(panels_end, front, b).columns * (1 + planes * b)
            _reverse_panel(workspace, front, panel_at(panels_end, front, b), pairs)
        front = remaining_front(workspace, plan, tape, f, n_eliminated)
        for e in range(fronts[f, FIRST_EDGE], fronts[f + 1, FIRST_EDGE]):
            entry = entry_of_edge(plan, front, e)
            if front.extended:
                shifts = edges.start + planes * edges.plane_stride + e, workspace.zeros
                to_plain(memory, planes, entry, submatrix(edges, 0, 1, e, 1), shifts)
            else:
                for t in range(planes):
                    adjoint = memory[uint(entry.start + t * entry.plane_stride)]
                    memory[uint(edges.start + t * edges.plane_stride + e)] = adjoint
        extend_add(workspace, plan, tape, f, front, np.int64(GATHER))
