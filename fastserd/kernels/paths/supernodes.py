"""The symbolic phase of the multifrontal method: supernodes, index maps and storage of the fronts.

`solvers/paths/assembly` calls these kernels. States are numbered by their step of elimination. In
shapes, S is the number of states and F the number of fronts.
"""

import numpy as np

from ..jit.compile import compact

# Costs in multiplications: the overhead of one front, and the extend-add of one entry.
_FRONT_COST, _ENTRY_COST = 1000.0, 10.0


@compact
def amalgamate(
    parent: np.ndarray,
    column_counts: np.ndarray,
    last_pivot: np.ndarray,
    subtree_start: np.ndarray,
    work: np.ndarray,
) -> None:
    """Merge the states of an elimination tree into supernodes, by relaxed amalgamation.

    A supernode is merged into its parent if the explicit zeros that this adds cost less than a
    front of its own. `last_pivot` (S,) receives the last pivot of each state's supernode.

    The other results are valid at those last pivots. `subtree_start` (S,) receives the first step
    of the supernode's subtree, in a postorder. `work` is (3, S) zeros. Its first row receives the
    number of pivots, and its second row the number of states in the subtree.
    """
    n = parent.size
    n_pivots, subtree_sizes, next_free = work[0], work[1], work[2]
    for i in range(n):
        n_pivots[i] += 1
        subtree_sizes[i] += 1
        last_pivot[i] = i
        p = parent[i]
        if p >= 0:
            subtree_sizes[p] += subtree_sizes[i]
            boundary = column_counts[i]
            parent_size = 1.0 + n_pivots[p] + column_counts[p]
            added_zeros = n_pivots[i] * (parent_size - boundary)
            added_cost = added_zeros * (parent_size + boundary + n_pivots[i] + 4 * _ENTRY_COST)
            if added_cost <= _FRONT_COST + _ENTRY_COST * boundary * boundary:
                last_pivot[i] = p
                n_pivots[p] += n_pivots[i]
    next_free_for_roots = 0
    for i in range(n - 1, -1, -1):
        if last_pivot[i] != i:
            last_pivot[i] = last_pivot[last_pivot[i]]
        elif parent[i] < 0:
            subtree_start[i] = next_free[i] = next_free_for_roots
            next_free_for_roots += subtree_sizes[i]
        else:
            subtree_start[i] = next_free[i] = next_free[last_pivot[parent[i]]]
            next_free[last_pivot[parent[i]]] += subtree_sizes[i]


@compact
def find_relative_indices(
    starts: np.ndarray,
    earlier: np.ndarray,
    front_of: np.ndarray,
    fronts: np.ndarray,
    relative_indices: np.ndarray,
    edge_indices: np.ndarray,
) -> None:
    """Compute the index of each state within each front that contains it.

    State i has the earlier neighbours `earlier[starts[i] : starts[i + 1]]`, and is a pivot of the
    front `front_of[i]`. `fronts` is (6, F). Its rows are the parent, the first pivot, the number of
    pivots, the start in `relative_indices`, and two scratch rows that must hold -1 and the number
    of pivots.

    `relative_indices` receives, for the boundary of each front, the indices in the parent's front.
    These drive the extend-add. `edge_indices[e]` receives the index of i in the front of its
    neighbour `earlier[e]`.
    """
    parent, first_pivot, n_pivots, offset = fronts[0], fronts[1], fronts[2], fronts[3]
    last_added, size = fronts[4], fronts[5]  # the last state of each front so far, and its size
    for i in range(front_of.size):
        own = front_of[i]
        for e in range(starts[i], starts[i + 1]):
            # Append i to each front on the tree's path from the neighbour's front up to its own.
            f = neighbour_front = front_of[earlier[e]]
            while f != own and last_added[f] != i:
                p = parent[f]
                index = i - first_pivot[p] if p == own else size[p] - (last_added[p] == i)
                relative_indices[offset[f] + size[f] - n_pivots[f]] = index
                last_added[f] = i
                size[f] += 1
                f = p
            if neighbour_front == own:
                edge_indices[e] = i - first_pivot[own]
            else:
                edge_indices[e] = size[neighbour_front] - 1


@compact
def lowest_common_ancestors(parent: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Replace each front `low[q]` by its lowest common ancestor with the front `high[q]`.

    The fronts must be in postorder, with low <= high. The result is -1 for different trees.
    """
    for q in range(low.size):
        while 0 <= low[q] < high[q]:
            low[q] = parent[low[q]]


@compact
def allocate_on_stacks(
    first_descendant: np.ndarray,
    stack_of: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Write the offset of each front f, of `sizes[f]` entries, in the stack `stack_of[f]`.

    Stacks 2k and 2k + 1 form a pair. Once a front is assembled, it frees those of its children that
    lie on the other stack of its pair. `heights` is (2, stacks) zeros. Its rows receive the final
    and the greatest height of each stack.
    """
    for f in range(sizes.size):
        stack = stack_of[f]
        offsets[f] = heights[0, stack]
        heights[0, stack] += sizes[f]
        heights[1, stack] = max(heights[1, stack], heights[0, stack])
        other_stack = stack ^ 1
        child = f - 1
        while child >= first_descendant[f]:
            if stack_of[child] == other_stack:
                heights[0, other_stack] = offsets[child]
            child = first_descendant[child] - 1


@compact
def depth_parities(parent: np.ndarray, parities: np.ndarray) -> None:
    """Write the depth of each front in the tree, modulo 2, to `parities`, which is (F,) zeros."""
    for f in range(parent.size - 1, -1, -1):
        if parent[f] >= 0:
            parities[f] = 1 - parities[parent[f]]
