"""The symbolic phase of the multifrontal method, which depends only on a graph's edges.

`Assembly` orders the states, groups them into supernodes and maps the edges to frontal matrices.
For given pairs of an origin and a goal, it then lays out the memory and divides the tree among
threads. `kernels/paths` defines the terms.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.paths import fronts, supernodes
from ...kernels.paths.fronts import AssemblyPlan
from ...kernels.paths.tree import elimination_tree
from ...problem.dynamics.layout import starts_of
from .ordering import fill_reducing_order, symmetric_pattern
from .schedule import schedule_fronts


class PairGroup(NamedTuple):
    """The (origin, goal) pairs that one elimination carries along, and its layout in memory.

    Numbers of entries are those of one plane.
    """

    plan: AssemblyPlan
    pairs: np.ndarray  # the indices of the pairs, in the plan's order
    # The fronts of each task. Task 0 has those near the root. Every other task has whole subtrees,
    # which do not depend on any other task.
    tasks: list[np.ndarray]
    panel_entries: np.ndarray  # (tasks,): the number of entries in each task's panels
    stack_entries: int  # the number of entries in the fronts that exist at the same time
    max_panel_columns: int


class Assembly:
    """The assembly tree of a graph with n states: its supernodes and their frontal matrices.

    Attributes
    ----------
    step_of
        The step at which each state is eliminated, (n,).
    front_of
        The front whose pivot is eliminated at each step, (n,).
    parent, first_descendant
        For each front, its parent or -1, and the first front of its subtree.
    n_pivots, sizes
        For each front, its number of pivots and its number of states.
    edge_order
        The edges, sorted by the front that they are assembled into.
    factor_entries
        The number of entries in all panels, without the columns of origins and goals.
    """

    def __init__(self, n: int, sources: np.ndarray, targets: np.ndarray) -> None:
        step_of = _inverse_permutation(fill_reducing_order(symmetric_pattern(n, sources, targets)))
        starts, earlier, _ = _earlier_neighbours(step_of, sources, targets)
        tree = elimination_tree(starts, earlier)
        parent, column_counts = tree.parent.astype(np.int64), tree.column_counts.astype(np.int64)

        # Form the supernodes, and number them in postorder. Each is known by its last pivot.
        last_pivot_of, subtree_start = np.empty((2, n), np.int64)
        work = np.zeros((3, n), np.int64)
        supernodes.amalgamate(parent, column_counts, last_pivot_of, subtree_start, work)
        n_pivots, subtree_sizes = work[0], work[1]
        last_pivots = np.flatnonzero(last_pivot_of == np.arange(n))
        subtree_ends = subtree_start[last_pivots] + subtree_sizes[last_pivots]
        last_pivots = last_pivots[np.argsort(subtree_ends)]
        n_fronts = last_pivots.size
        front_of_last_pivot = np.empty(n, np.int64)
        front_of_last_pivot[last_pivots] = np.arange(n_fronts)
        front_of = front_of_last_pivot[last_pivot_of]
        self.parent = np.where(parent[last_pivots] < 0, -1, front_of[parent[last_pivots]])

        # Renumber the steps front by front. Within a front, sort the pivots by the first front that
        # they have an edge to. Pivots that share such a front are close in the graph, so a panel of
        # them is likely to fit one exponent per column.
        first_adjacent = front_of.copy()
        np.minimum.at(first_adjacent, np.repeat(np.arange(n), np.diff(starts)), front_of[earlier])
        order = np.argsort(front_of * n_fronts + first_adjacent, kind="stable")
        self.step_of = _inverse_permutation(order)[step_of]
        self.front_of = front_of[order]

        boundary_sizes = column_counts[last_pivots]
        self.n_pivots = n_pivots[last_pivots]
        self.sizes = self.n_pivots + boundary_sizes
        self.first_descendant = self.front_of[subtree_start[last_pivots]]
        self.factor_entries = int(self.n_pivots @ (self.sizes + boundary_sizes))
        # The columns of `AssemblyPlan.fronts` that do not depend on the pairs.
        self._layout = np.zeros((n_fronts + 1, fronts.N_COLUMNS), np.int64)
        self._layout[:-1, fronts.N_PIVOTS] = self.n_pivots
        self._layout[:-1, fronts.SIZE] = self.sizes
        self._layout[:-1, fronts.FIRST_DESCENDANT] = self.first_descendant
        self._layout[:, fronts.FIRST_PIVOT] = starts_of(self.n_pivots)
        self._layout[:, fronts.FIRST_INDEX] = starts_of(boundary_sizes)
        self._map_indices(sources, targets)

    def _map_indices(self, sources: np.ndarray, targets: np.ndarray) -> None:
        """Compute the relative indices for the extend-add, and the entry of each edge.

        An edge is assembled into the front of whichever of its two states is eliminated first.
        """
        layout = self._layout
        first_pivot, first_index = layout[:-1, fronts.FIRST_PIVOT], layout[:-1, fronts.FIRST_INDEX]
        n_fronts = first_pivot.size
        starts, earlier, order = _earlier_neighbours(self.step_of, sources, targets)
        scratch = np.full(n_fronts, -1), self.n_pivots
        per_front = np.stack([self.parent, first_pivot, self.n_pivots, first_index, *scratch])
        self._relative_indices = np.empty(layout[-1, fronts.FIRST_INDEX], np.int32)
        later_index = np.empty(earlier.size, np.int32)
        supernodes.find_relative_indices(
            starts, earlier, self.front_of, per_front, self._relative_indices, later_index
        )
        front = self.front_of[earlier]
        by_front = _stable_order(front)
        self.edge_order = order[by_front]
        earlier_index = (earlier - first_pivot[front]).astype(np.int32)[by_front]
        later_index = later_index[by_front]
        source_is_earlier = (self.step_of[sources] < self.step_of[targets])[self.edge_order]
        self._edge_rows = np.where(source_is_earlier, earlier_index, later_index)
        self._edge_columns = np.where(source_is_earlier, later_index, earlier_index)
        layout[:, fronts.FIRST_EDGE] = starts_of(np.bincount(front, minlength=n_fronts))

    def plan_pairs(
        self, origins: np.ndarray, goals: np.ndarray, chosen: np.ndarray, threaded: bool = True
    ) -> PairGroup:
        """Plan one elimination for the pairs (origins[i], goals[i]), with i in `chosen`.

        A pair whose states lie in different trees has no path, and is left out.
        """
        layout = self._layout.copy()
        steps = self.step_of[np.stack([origins[chosen], goals[chosen]])]
        meeting_front, later_front = np.sort(self.front_of[steps], axis=0)
        supernodes.lowest_common_ancestors(self.parent, meeting_front, later_front)
        n_disconnected = np.count_nonzero(meeting_front < 0)
        order = np.argsort(meeting_front, kind="stable")[n_disconnected:]
        layout[:, fronts.FIRST_PAIR] = np.searchsorted(meeting_front[order], np.arange(len(layout)))

        # A front has an extra column for each distinct origin and goal in its subtree.
        origin_steps, pair_origins = np.unique(steps[0, order], return_inverse=True)
        goal_steps, pair_goals = np.unique(steps[1, order], return_inverse=True)
        extra_columns = np.zeros(self.sizes.size, np.int64)
        for distinct, column in (
            (origin_steps, fronts.FIRST_ORIGIN),
            (goal_steps, fronts.FIRST_GOAL),
        ):
            layout[:, column] = np.searchsorted(distinct, layout[:, fronts.FIRST_PIVOT])
            extra_columns += layout[1:, column] - layout[self.first_descendant, column]

        panel_entries = self.n_pivots * (2 * self.sizes - self.n_pivots + extra_columns)
        front_entries = self.sizes * (self.sizes + extra_columns)
        tasks, layout[:-1, fronts.OFFSET], stack_entries = schedule_fronts(
            self.parent, self.first_descendant, self.sizes, panel_entries, front_entries, threaded
        )

        plan = AssemblyPlan(
            layout,
            self._relative_indices,
            self._edge_rows,
            self._edge_columns,
            origin_steps,
            goal_steps,
            pair_origins,
            pair_goals,
        )
        return PairGroup(
            plan,
            chosen[order],
            tasks,
            panel_entries=np.array([panel_entries[task].sum() for task in tasks]),
            stack_entries=stack_entries,
            max_panel_columns=int((2 * self.sizes + extra_columns).max()),
        )


def _inverse_permutation(order: np.ndarray) -> np.ndarray:
    inverse = np.empty(order.size, np.int64)
    inverse[order] = np.arange(order.size)
    return inverse


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """Return the stable argsort of int64 keys below 2³¹. Sorting values is far faster in NumPy."""
    return np.sort(keys << 32 | np.arange(keys.size)) & (2**32 - 1)


def _earlier_neighbours(
    step_of: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges as a lower triangular CSR pattern over the steps.

    Each edge is listed in the row of its later state. The results are the starts of the rows, the
    step of each entry's earlier state, and the edge that each entry comes from.
    """
    earlier = np.minimum(step_of[sources], step_of[targets])
    later = np.maximum(step_of[sources], step_of[targets])
    order = _stable_order(later)
    return starts_of(np.bincount(later, minlength=step_of.size)), earlier[order], order
