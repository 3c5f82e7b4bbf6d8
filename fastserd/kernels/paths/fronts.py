"""The numerical phase of the multifrontal method, which sums all paths between pairs of states.

Let W be the matrix of edge weights. The total weight of the paths from s to g is entry (s, g) of
(I - W)⁻¹. The fronts are processed from the leaves of the assembly tree to its root. Each one is
assembled from its own edges and its children's update matrices, and its pivots are then eliminated
panel by panel.

Each origin and each goal is one more column of the fronts between its own front and the root. A
pair therefore costs work only along paths of the tree.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, helper, kernel, uint
from .blocks import (
    GATHER,
    SCATTER,
    SCATTER_ADD,
    MatrixBlock,
    add_extended,
    clear,
    contiguous,
    submatrix,
    to_plain,
    transfer,
)
from .panels import (
    MAX_PANEL_PIVOTS,
    Front,
    FrontalWorkspace,
    FrontPairs,
    apply_panel,
    factorise_panel,
    panel_at,
)

# The columns of `AssemblyPlan.fronts`. The first four hold the number of pivots, the number of
# states, the first front of the subtree, and the offset in the stacks for a single plane.
N_PIVOTS, SIZE, FIRST_DESCENDANT, OFFSET = range(4)
# The others say where a front's own items start. The next front's row says where they end.
FIRST_PIVOT, FIRST_INDEX, FIRST_EDGE, FIRST_ORIGIN, FIRST_GOAL, FIRST_PAIR = range(4, 10)
N_COLUMNS = 10


class AssemblyPlan(NamedTuple):
    """The fronts in postorder, and what is assembled into each. All arrays hold integers."""

    fronts: np.ndarray  # (fronts + 1, N_COLUMNS)
    relative_indices: np.ndarray  # for each front's boundary, the indices in the parent's front
    edge_rows: np.ndarray  # (edges,): the row of each edge in its front
    edge_columns: np.ndarray  # (edges,): the column of each edge in its front
    origins: np.ndarray  # the steps of the distinct origins, in ascending order
    goals: np.ndarray  # the steps of the distinct goals, in ascending order
    # The pairs are sorted by the lowest front that has both their origin and their goal.
    pair_origins: np.ndarray  # (pairs,): indices into `origins`
    pair_goals: np.ndarray  # (pairs,): indices into `goals`


class Tape(NamedTuple):
    """The input and output of an elimination, and what it stores for the adjoint pass."""

    # Both blocks are extended. The adjoint pass reads the adjoints of the path sums from `sums`,
    # and writes those of the weights to `edges`.
    edges: MatrixBlock  # (1, edges): the weights
    sums: MatrixBlock  # (1, pairs): the path sums
    stacks_start: int  # the position in memory from which the fronts' offsets count
    extended: np.ndarray  # (fronts,) bool: whether each front is an extended block
    panel_pivots: np.ndarray  # (S,): each panel's number of pivots, at the step of its last pivot


@helper
def _subtree_range(plan: AssemblyPlan, f: int, column: int) -> tuple[int, int]:
    """Return the first index and the number of the origins, goals or pairs in f's subtree.

    `column` is `FIRST_ORIGIN`, `FIRST_GOAL` or `FIRST_PAIR`.
    """
    first = plan.fronts[plan.fronts[f, FIRST_DESCENDANT], column]
    return first, plan.fronts[f + 1, column] - first


@kernel
def remaining_front(
    workspace: FrontalWorkspace, plan: AssemblyPlan, tape: Tape, f: int, n_eliminated: int
) -> Front:
    """Return front f without the rows and columns of its first `n_eliminated` states."""
    n = plan.fronts[f, SIZE]
    n_goals = _subtree_range(plan, f, FIRST_GOAL)[1]
    n_origins = _subtree_range(plan, f, FIRST_ORIGIN)[1]
    start = tape.stacks_start + plan.fronts[f, OFFSET] * (workspace.planes + 1)
    whole = contiguous(start, n, n + n_goals + n_origins)
    rest = n - n_eliminated
    states = submatrix(whole, n_eliminated, rest, n_eliminated, rest + n_goals)
    origins = submatrix(whole, n_eliminated, rest, n + n_goals, n_origins)
    return Front(states, origins, tape.extended[f])


@kernel
def pairs_of_front(plan: AssemblyPlan, tape: Tape, f: int) -> FrontPairs:
    """Return the pairs whose origin and goal both lie in the subtree of front f."""
    first, count = _subtree_range(plan, f, FIRST_PAIR)
    return FrontPairs(
        plan.pair_origins[first:][:count],
        plan.pair_goals[first:][:count],
        _subtree_range(plan, f, FIRST_ORIGIN)[0],
        _subtree_range(plan, f, FIRST_GOAL)[0],
        submatrix(tape.sums, 0, 1, first, count),
    )


@helper
def extend_add(
    workspace: FrontalWorkspace, plan: AssemblyPlan, tape: Tape, f: int, front: Front, mode: int
) -> None:
    """Add the update matrices of f's children to its `front`, if `mode` is `SCATTER_ADD`.

    With `GATHER`, do the adjoint: copy the matching entries of `front` to the update matrices.
    """
    memory, planes = workspace.memory, workspace.planes
    n = front.states.rows
    stored_planes = planes + front.extended
    child = f - 1
    while child >= plan.fronts[f, FIRST_DESCENDANT]:
        update = remaining_front(workspace, plan, tape, child, plan.fronts[child, N_PIVOTS])
        states, origins = update.states, update.origins
        indices = plan.relative_indices[plan.fronts[child, FIRST_INDEX] :]
        m = states.rows
        only_parent_extended = front.extended and not update.extended
        if only_parent_extended and mode == SCATTER_ADD:  # Give the child exponents of zero.
            length = (m - 1) * states.row_stride + states.columns + origins.columns
            clear(memory, states.start + planes * states.plane_stride, length)

        # The columns of the states.
        small, large = submatrix(states, 0, m, 0, m), submatrix(front.states, 0, n, 0, n)
        if front.extended and mode == SCATTER_ADD:
            scratch = contiguous(workspace.scratch, m, m)
            transfer(memory, stored_planes, scratch, large, indices, np.int64(GATHER))
            add_extended(memory, planes, small, scratch)
            transfer(memory, stored_planes, scratch, large, indices, np.int64(SCATTER))
        else:
            transfer(memory, stored_planes, small, large, indices, mode)

        # The columns of the goals and the origins. Each comes from only one child, and is added to
        # zeros. So an ordinary addition is right even for the exponents.
        small = submatrix(states, 0, m, m, states.columns - m)
        first = _subtree_range(plan, child, FIRST_GOAL)[0] - _subtree_range(plan, f, FIRST_GOAL)[0]
        large = submatrix(front.states, 0, n, n + first, small.columns)
        transfer(memory, stored_planes, small, large, indices, mode)
        first = _subtree_range(plan, child, FIRST_ORIGIN)[0]
        first -= _subtree_range(plan, f, FIRST_ORIGIN)[0]
        large = submatrix(front.origins, 0, n, first, origins.columns)
        transfer(memory, stored_planes, origins, large, indices, mode)

        if only_parent_extended and mode == GATHER:
            whole = submatrix(states, 0, m, 0, states.columns + origins.columns)
            to_plain(memory, planes, whole, whole, (workspace.zeros, workspace.zeros))
        child = plan.fronts[child, FIRST_DESCENDANT] - 1


@helper
def entry_of_edge(plan: AssemblyPlan, front: Front, e: int) -> MatrixBlock:
    """Return the entry of a whole front that edge e is assembled into, as a (1, 1) block."""
    row, column = np.int64(plan.edge_rows[e]), np.int64(plan.edge_columns[e])
    return submatrix(front.states, row, 1, column, 1)


@kernel
def _assemble(workspace: FrontalWorkspace, plan: AssemblyPlan, tape: Tape, f: int) -> None:
    """Assemble front f from its children, its edges, and its own origins and goals."""
    memory, planes = workspace.memory, workspace.planes
    edges, fronts = tape.edges, plan.fronts

    # The front is extended if a child is, or if one of its edges has an exponent.
    extended = False
    child = f - 1
    while child >= fronts[f, FIRST_DESCENDANT]:
        extended = extended or tape.extended[child]
        child = fronts[child, FIRST_DESCENDANT] - 1
    for e in range(fronts[f, FIRST_EDGE], fronts[f + 1, FIRST_EDGE]):
        extended |= memory[uint(edges.start + planes * edges.plane_stride + e)] != 0.0
    tape.extended[f] = extended

    front = remaining_front(workspace, plan, tape, f, np.int64(0))
    states = front.states
    clear(memory, states.start, (planes + extended) * states.plane_stride)
    extend_add(workspace, plan, tape, f, front, np.int64(SCATTER_ADD))
    for e in range(fronts[f, FIRST_EDGE], fronts[f + 1, FIRST_EDGE]):
        entry = entry_of_edge(plan, front, e)
        if extended:
            add_extended(memory, planes, submatrix(edges, 0, 1, e, 1), entry)
        else:
            for t in range(planes):
                weight = memory[uint(edges.start + t * edges.plane_stride + e)]
                memory[uint(entry.start + t * entry.plane_stride)] += weight

    # A goal or origin that is a pivot here starts as a unit column: the empty path has weight 1.
    first_pivot = fronts[f, FIRST_PIVOT]
    base = states.start + states.rows - _subtree_range(plan, f, FIRST_GOAL)[0]
    for i in range(fronts[f, FIRST_GOAL], fronts[f + 1, FIRST_GOAL]):
        memory[uint(base + (plan.goals[i] - first_pivot) * states.row_stride + i)] = 1.0
    base = front.origins.start - _subtree_range(plan, f, FIRST_ORIGIN)[0]
    for i in range(fronts[f, FIRST_ORIGIN], fronts[f + 1, FIRST_ORIGIN]):
        memory[uint(base + (plan.origins[i] - first_pivot) * states.row_stride + i)] = 1.0


@helper
def _panel_size(front: Front, n_remaining: int) -> int:
    """Return the number of pivots for the next panel, if `n_remaining` pivots are left."""
    # Inverting the pivot block is slow scalar arithmetic, so it must be a small part of the work.
    limit = min(MAX_PANEL_PIVOTS, 10 + (front.states.columns + front.origins.columns) // 16)
    # The panels are made equally large. Both divisions round up.
    n_panels = -(-n_remaining // limit)
    return -(-n_remaining // n_panels)


@compact
def eliminate(
    workspace: FrontalWorkspace,
    plan: AssemblyPlan,
    tape: Tape,
    front_indices: np.ndarray,
    panels_end: int,
    min_pivot: float,
    keep_panels: bool,
) -> int:
    """Assemble and eliminate the listed fronts, and add the paths through them to `tape.sums`.

    `tape.edges` is overwritten. Panels are stored in memory from `panels_end` on. Each overwrites
    the previous one, unless `keep_panels` asks to keep them for the adjoint pass.

    Return the new end of the panels. If the pivot of step k is not above `min_pivot`, stop and
    return -1 - k instead.
    """
    for f in front_indices:
        _assemble(workspace, plan, tape, f)
        pairs = pairs_of_front(plan, tape, f)
        n_pivots, first_pivot = plan.fronts[f, N_PIVOTS], plan.fronts[f, FIRST_PIVOT]
        n_eliminated = np.int64(0)
        max_pivots = n_pivots  # This is lowered while a failed panel is tried again.
        while n_eliminated < n_pivots:
            front = remaining_front(workspace, plan, tape, f, n_eliminated)
            b = min(max_pivots, _panel_size(front, n_pivots - n_eliminated))
            panel = panel_at(panels_end, front, b)
            n_fitting = factorise_panel(workspace, front, panel, min_pivot)
            if n_fitting == b:
                apply_panel(workspace, front, panel, pairs)
                n_eliminated += b
                max_pivots = n_pivots
                tape.panel_pivots[first_pivot + n_eliminated - 1] = b
                if keep_panels:
                    panels_end = panel.start + workspace.planes * panel.plane_stride
            elif not front.extended:  # Try again as an extended front, with exponents of zero.
                tape.extended[f] = True
                whole = remaining_front(workspace, plan, tape, f, np.int64(0)).states
                exponents = whole.start + workspace.planes * whole.plane_stride
                clear(workspace.memory, exponents, whole.plane_stride)
            elif n_fitting:
                max_pivots = n_fitting
            else:
                return -1 - (first_pivot + n_eliminated)
    return panels_end
