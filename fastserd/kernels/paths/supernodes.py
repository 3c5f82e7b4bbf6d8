"""The shape of an elimination: its tree, its dense fronts, and where each is stored."""

import numpy as np

from ..jit.compile import kernel, uint

# What a front costs by itself, and what passing on one of its entries does, in multiplications.
_FRONT_COST, _ENTRY_COST = 1000.0, 10.0


@kernel
def elimination_tree(
    starts: np.ndarray, earlier: np.ndarray, parent: np.ndarray, later: np.ndarray, mark: np.ndarray
) -> None:
    """From each state's `earlier` neighbours, its parent or -1, and how many `later` neighbours
    it has at its turn. Those of i lie on the tree's paths from its first ones up to i."""
    for i in range(parent.size):
        parent[i], later[i], mark[i] = -1, 0, i
        for e in range(starts[i], starts[i + 1]):
            j = uint(earlier[uint(e)])
            while mark[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                mark[j] = i
                later[j] += 1
                j = uint(parent[j])


@kernel
def group_states(
    parent: np.ndarray, later: np.ndarray, top: np.ndarray, start: np.ndarray, work: np.ndarray
) -> None:
    """Join states into fronts where the zeros that this adds cost less than it saves.

    `top` gets the last pivot of each state's front. For such a pivot, `start` gets the first turn
    of its subtree, in an order in which every subtree is contiguous. `work` is (3, n) zeros.
    """
    n, pivots, sizes, cursor, free = parent.size, work[0], work[1], work[2], 0
    for i in range(n):
        pivots[i] += 1
        sizes[i] += 1
        up, top[i] = parent[i], i
        if up >= 0:
            sizes[up] += sizes[i]
            front = 1.0 + pivots[up] + later[up]
            added = (
                pivots[i] * (front - later[i]) * (front + later[i] + pivots[i] + 4 * _ENTRY_COST)
            )
            if added <= _FRONT_COST + _ENTRY_COST * later[i] * later[i]:
                top[i] = up
                pivots[up] += pivots[i]
    for i in range(n - 1, -1, -1):
        if top[i] != i:
            top[i] = top[top[i]]
        elif parent[i] < 0:
            start[i] = cursor[i] = free
            free += sizes[i]
        else:
            start[i] = cursor[i] = cursor[top[parent[i]]]
            cursor[top[parent[i]]] += sizes[i]


@kernel
def place_states(
    starts: np.ndarray,
    earlier: np.ndarray,
    front_of: np.ndarray,
    fronts: np.ndarray,
    places: np.ndarray,
    found: np.ndarray,
) -> None:
    """Where each state is in each front that has it.

    The rows of `fronts` are the parent, the first pivot, the number of pivots, the start in
    `places`, and two to work in, of -1 and of the number of pivots. `found` gets the place of the
    state in the front of each of its `earlier` neighbours.
    """
    parent, first, pivots, offset, mark, size = (
        fronts[0],
        fronts[1],
        fronts[2],
        fronts[3],
        fronts[4],
        fronts[5],
    )
    for i in range(front_of.size):
        own = front_of[i]
        for e in range(starts[i], starts[i + 1]):
            f = bottom = front_of[earlier[e]]
            while f != own and mark[f] != i:
                up = parent[f]
                place = i - first[up] if up == own else size[up] - (mark[up] == i)
                places[offset[f] + size[f] - pivots[f]] = place
                mark[f] = i
                size[f] += 1
                f = up
            found[e] = i - first[own] if bottom == own else size[bottom] - 1


@kernel
def meeting_fronts(parent: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Move each front in `low` up to the first that has `high` in its subtree, or else to -1."""
    for q in range(low.size):
        while 0 <= low[q] < high[q]:
            low[q] = parent[low[q]]


@kernel
def stack_fronts(
    lowest: np.ndarray, stack: np.ndarray, sizes: np.ndarray, offsets: np.ndarray, tops: np.ndarray
) -> None:
    """Each front's offset in its stack. It frees those of its children that lie in the other stack
    of its pair. The two rows of `tops`, zeros, get each stack's height: its last, and its most."""
    for f in range(sizes.size):
        own, child = stack[f], f - 1
        offsets[f] = tops[0, own]
        tops[0, own] += sizes[f]
        tops[1, own] = max(tops[1, own], tops[0, own])
        while child >= lowest[f]:
            if stack[child] == own ^ 1:
                tops[0, own ^ 1] = offsets[child]
            child = lowest[child] - 1


@kernel
def alternate_sides(parent: np.ndarray, sides: np.ndarray) -> None:
    """Put each front on the other side, 0 or 1, than its parent."""
    for f in range(parent.size - 1, -1, -1):
        if parent[f] >= 0:
            sides[f] = 1 - sides[parent[f]]


@kernel
def least_cut(
    starts: np.ndarray, others: np.ndarray, edge: int, low: int, high: int, work: np.ndarray
) -> int:
    """The fewest states that separate those below `low` from those from `high` on.

    No edge joins the two, and none leaves the first from below `edge`. Rounds of searches add
    disjoint paths, in which `before` is each state's predecessor. `work` is (7, high), of -1. Its
    first rows get the last round that entered each state, and that left it. Returns the last round:
    the cut is what that entered and could not leave.
    """
    entered, left, before, came, via, root, queue = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    for stamp in range(high):
        tail, found = 0, False
        for v in range(edge, low):
            queue[tail], root[v], via[v], tail = v, v, -1, tail + 1
        for head in range(high):
            if head == tail:
                break
            v = queue[uint(head)]
            if via[root[uint(v)]] == stamp:  # each tree of the search gives one path a round
                continue
            for e in range(starts[uint(v)] - (before[uint(v)] >= 0), starts[uint(v + 1)]):
                u = others[uint(e)] if e >= starts[uint(v)] else v
                if u >= high:
                    via[root[v]], found = stamp, True
                    while v >= low:
                        u = via[v]
                        v = came[u]
                        before[u] = v if v != u else -1
                    break
                if u >= low and entered[uint(u)] != stamp:
                    entered[uint(u)], came[uint(u)] = stamp, v
                    w = u if before[uint(u)] < 0 else before[uint(u)]
                    if w >= low and left[uint(w)] != stamp:
                        left[uint(w)], via[uint(w)], root[uint(w)] = stamp, u, root[uint(v)]
                        queue[uint(tail)], tail = w, tail + 1
        if not found:
            break
    return stamp
