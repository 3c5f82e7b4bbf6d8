"""A minimum vertex cut, with which `dissection` splits a graph.

By Menger's theorem, the smallest number of states that separate two sets equals the largest number
of vertex-disjoint paths between them. These paths are found as a maximum flow, by augmenting paths.
Each state has capacity 1. As usual, it is thought of as an entry and an exit, joined by one edge.
"""

import numpy as np

from ..jit.compile import kernel, uint

# The rows of the work array that hold the result, and its number of rows.
ENTRY_ROUND, EXIT_ROUND = 0, 1
N_WORK_ROWS = 7


@kernel
def minimum_vertex_cut(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_border: int,
    low: int,
    high: int,
    work: np.ndarray,
) -> int:
    """Find the fewest states that separate the sources (below `low`) from the sinks (`high` on).

    The graph is a symmetric CSR pattern, of which the first `high` rows are needed. No edge may
    join a source to a sink, and sources below `first_border` may have only sources as neighbours.

    Each round is one breadth-first search from all border sources, and adds disjoint paths. `work`
    is (N_WORK_ROWS, high), filled with -1. Its rows `ENTRY_ROUND` and `EXIT_ROUND` receive the last
    round that reached each state's entry and its exit. The function returns the final round, which
    finds no path. The cut consists of the states whose entry that round reached, but not the exit.
    """
    entry_round, exit_round = work[ENTRY_ROUND], work[EXIT_ROUND]
    predecessor = work[2]  # the state before this one on its path, or -1 if it is on no path
    entered_from = work[3]  # the state from whose exit the search reached this state's entry
    # The state from whose entry the search reached this state's exit. For a source, it is instead
    # the last round in which the source found a path.
    exited_via = work[4]
    root = work[5]  # the source from which the search reached this state's exit
    queue = work[6]
    for this_round in range(high):
        tail = 0
        found_path = False
        for v in range(first_border, low):
            queue[tail] = v
            root[v] = v
            exited_via[v] = -1
            tail += 1
        for head in range(high):
            if head == tail:
                break
            v = queue[uint(head)]
            if exited_via[root[uint(v)]] == this_round:  # A source adds one path per round.
                continue
            # If v is on a path, one extra iteration goes back from its exit to its own entry.
            for e in range(indptr[uint(v)] - (predecessor[uint(v)] >= 0), indptr[uint(v + 1)]):
                u = indices[uint(e)] if e >= indptr[uint(v)] else v
                if u >= high:  # A sink is reached, so augment along the search's path.
                    exited_via[root[v]] = this_round
                    found_path = True
                    while v >= low:
                        u = exited_via[v]
                        v = entered_from[u]
                        predecessor[u] = v if v != u else -1
                    break
                if u >= low and entry_round[uint(u)] != this_round:
                    entry_round[uint(u)] = this_round
                    entered_from[uint(u)] = v
                    # Pass through u if it is free. Otherwise, go one step back along its path.
                    w = u if predecessor[uint(u)] < 0 else predecessor[uint(u)]
                    if w >= low and exit_round[uint(w)] != this_round:
                        exit_round[uint(w)] = this_round
                        exited_via[uint(w)] = u
                        root[uint(w)] = root[uint(v)]
                        queue[uint(tail)] = w
                        tail += 1
        if not found_path:
            break
    return this_round
