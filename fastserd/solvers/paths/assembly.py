"""The symbolic phase of the multifrontal method, which depends only on a graph's edges.

`Assembly` orders the states, groups them into supernodes and maps the edges to frontal matrices.
For given pairs of an origin and a goal, it then lays out the memory and divides the tree among
threads. `kernels/paths` defines the terms.
"""

from typing import NamedTuple

import numba
import numpy as np

from ...kernels.paths import fronts, supernodes
from ...kernels.paths.fronts import AssemblyPlan
from ...kernels.paths.tree import elimination_tree
from ...problem.dynamics.layout import starts_of
from .ordering import fill_reducing_order, symmetric_pattern

# Costs in multiplications: the overheads per entry of a panel and per front, and the least work for
# which another thread is worth starting.
_ENTRY_OVERHEAD, _FRONT_OVERHEAD = 100, 10_000
_MIN_THREAD_COST = 10**7
# At most this many subtrees are given to threads.
_MAX_SUBTREES = 1000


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
        # A front and its parent lie on different stacks, so the parent can free its children.
        self._depth_parities = np.zeros(n_fronts, np.int64)
        supernodes.depth_parities(self.parent, self._depth_parities)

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
        by_front = np.argsort(front, kind="stable")
        self.edge_order = order[by_front]
        earlier_index = (earlier - first_pivot[front]).astype(np.int32)[by_front]
        later_index = later_index[by_front]
        source_is_earlier = (self.step_of[sources] < self.step_of[targets])[self.edge_order]
        self._edge_rows = np.where(source_is_earlier, earlier_index, later_index)
        self._edge_columns = np.where(source_is_earlier, later_index, earlier_index)
        layout[:, fronts.FIRST_EDGE] = starts_of(np.bincount(front, minlength=n_fronts))

    def plan_pairs(self, origins: np.ndarray, goals: np.ndarray, chosen: np.ndarray) -> PairGroup:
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
        costs = panel_entries * (self.sizes + _ENTRY_OVERHEAD) + _FRONT_OVERHEAD
        task_of = self._divide_among_threads(costs)
        tasks = [np.flatnonzero(task_of == i) for i in range(task_of.max() + 1)]

        # Each task has its own pair of stacks.
        stack_of = 2 * task_of + self._depth_parities
        front_entries = self.sizes * (self.sizes + extra_columns)
        offsets = np.empty(task_of.size, np.int64)
        heights = np.zeros((2, 2 * len(tasks)), np.int64)
        supernodes.allocate_on_stacks(
            self.first_descendant, stack_of, front_entries, offsets, heights
        )
        max_heights = heights[1]
        layout[:-1, fronts.OFFSET] = offsets + starts_of(max_heights)[stack_of]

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
            stack_entries=int(max_heights.sum()),
            max_panel_columns=int((2 * self.sizes + extra_columns).max()),
        )

    def _divide_among_threads(self, costs: np.ndarray) -> np.ndarray:
        """Return the task of each front: 0 near the root, or else the one with its whole subtree.

        This is the subtree mapping of Geist and Ng. The subtrees go, most expensive first, to the
        thread with the least work so far. The most expensive subtree is then replaced by its
        children, and the fastest of these divisions is kept. What a front computes does not depend
        on its task.
        """
        n_threads = min(numba.config.NUMBA_NUM_THREADS, int(costs.sum() // _MIN_THREAD_COST))
        task_of = np.zeros(costs.size, np.int64)
        if n_threads <= 1:
            return task_of
        cumulative = starts_of(costs)
        total_cost = cumulative[-1]
        subtree_costs = cumulative[1:] - cumulative[self.first_descendant]
        roots = np.flatnonzero(self.parent < 0)
        best_time = total_cost
        best_division: list[tuple[int, int]] = []  # (root of a subtree, thread)
        for _ in range(4 * n_threads):
            roots = roots[np.argsort(-subtree_costs[roots], kind="stable")[:_MAX_SUBTREES]]
            loads = [0] * n_threads
            division = []
            for root, cost in zip(roots.tolist(), subtree_costs[roots].tolist(), strict=True):
                thread = loads.index(min(loads))
                loads[thread] += cost
                division.append((root, thread))
            time = total_cost - sum(loads) + max(loads)  # The fronts near the root run serially.
            if time < best_time:
                best_time, best_division = time, division
            roots = np.append(roots[1:], np.flatnonzero(np.isin(self.parent, roots[:1])))
        for root, thread in best_division:
            task_of[self.first_descendant[root] : root + 1] = 1 + thread
        return task_of


def _inverse_permutation(order: np.ndarray) -> np.ndarray:
    inverse = np.empty(order.size, np.int64)
    inverse[order] = np.arange(order.size)
    return inverse


def _earlier_neighbours(
    step_of: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges as a lower triangular CSR pattern over the steps.

    Each edge is listed in the row of its later state. The results are the starts of the rows, the
    step of each entry's earlier state, and the edge that each entry comes from.
    """
    earlier = np.minimum(step_of[sources], step_of[targets])
    later = np.maximum(step_of[sources], step_of[targets])
    order = np.argsort(later, kind="stable")
    return starts_of(np.bincount(later, minlength=step_of.size)), earlier[order], order
