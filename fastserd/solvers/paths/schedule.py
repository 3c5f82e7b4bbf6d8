"""Divides the fronts of an assembly tree among threads, and lays them out on stacks."""

import numba
import numpy as np

from ...kernels.paths.supernodes import allocate_on_stacks, depth_parities
from ...problem.dynamics.layout import starts_of

# Costs in multiplications: the overheads per entry of a panel and per front, and the least work for
# which another thread is worth starting.
_ENTRY_OVERHEAD, _FRONT_OVERHEAD = 100, 10_000
_MIN_THREAD_COST = 10**7
# At most this many subtrees are given to threads.
_MAX_SUBTREES = 1000


def schedule_fronts(
    parent: np.ndarray,
    first_descendant: np.ndarray,
    sizes: np.ndarray,
    panel_entries: np.ndarray,
    front_entries: np.ndarray,
    threaded: bool = True,
) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Return the fronts of each task, each front's offset in the stacks, and the stacks' size.

    Each argument has one entry per front, in postorder. Task 0 has the fronts near the root. Every
    other task has whole subtrees, which do not depend on any other task. Unless `threaded`, task 0
    has all fronts.
    """
    costs = panel_entries * (sizes + _ENTRY_OVERHEAD) + _FRONT_OVERHEAD
    max_threads = numba.config.NUMBA_NUM_THREADS if threaded else 1
    task_of = _divide_among_threads(parent, first_descendant, costs, max_threads)
    tasks = [np.flatnonzero(task_of == i) for i in range(task_of.max() + 1)]

    # Each task has its own pair of stacks. A front and its parent lie on different ones, so the
    # parent can free its children.
    parities = np.zeros(parent.size, np.int64)
    depth_parities(parent, parities)
    stack_of = 2 * task_of + parities
    offsets = np.empty(task_of.size, np.int64)
    heights = np.zeros((2, 2 * len(tasks)), np.int64)
    allocate_on_stacks(first_descendant, stack_of, front_entries, offsets, heights)
    stack_starts = starts_of(heights[1])
    return tasks, offsets + stack_starts[stack_of], int(stack_starts[-1])


def _divide_among_threads(
    parent: np.ndarray, first_descendant: np.ndarray, costs: np.ndarray, max_threads: int
) -> np.ndarray:
    """Return the task of each front: 0 near the root, or else the one with its whole subtree.

    This is the subtree mapping of Geist and Ng. The subtrees go, most expensive first, to the
    thread with the least work so far. The most expensive subtree is then replaced by its
    children, and the fastest of these divisions is kept. What a front computes does not depend
    on its task.
    """
    n_threads = min(max_threads, int(costs.sum() // _MIN_THREAD_COST))
    task_of = np.zeros(costs.size, np.int64)
    if n_threads <= 1:
        return task_of
    cumulative = starts_of(costs)
    total_cost = cumulative[-1]
    subtree_costs = cumulative[1:] - cumulative[first_descendant]
    roots = np.flatnonzero(parent < 0)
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
        roots = np.append(roots[1:], np.flatnonzero(np.isin(parent, roots[:1])))
    for root, thread in best_division:
        task_of[first_descendant[root] : root + 1] = 1 + thread
    return task_of
