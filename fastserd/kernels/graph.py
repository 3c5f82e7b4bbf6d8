"""Questions about the graph of the dynamics: its shape, and which outcomes lead where."""

import numpy as np

from .compile import allocating, kernel, uint
from .rows import Rows, outcomes, task_range


@allocating
def transpose(
    indptr: np.ndarray, indices: np.ndarray, places: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A CSR matrix of `places` transposed, with sorted rows, and with state order[i] renamed i."""
    n = order.size
    name, starts = np.empty(n, np.int32), np.empty(n + 2, np.int32)
    rows, moved = np.empty(indices.size, np.int32), np.empty(indices.size, np.uint32)
    starts[0] = starts[1] = 0
    for i in range(n):
        name[order[i]], starts[i + 2] = i, 0
    for j in indices:
        starts[name[uint(j)] + 2] += 1
    for i in range(n):
        starts[i + 2] += starts[i + 1]
    for i in range(n):
        for e in range(uint(indptr[order[i]]), uint(indptr[order[i] + 1])):
            cursor = uint(name[uint(indices[e])] + 1)
            rows[uint(starts[cursor])], moved[uint(starts[cursor])] = i, places[e]
            starts[cursor] += 1
    return starts[: n + 1], rows, moved


@kernel
def count_crossings(
    indptr: np.ndarray, indices: np.ndarray, skipped: np.ndarray, blocks: int
) -> int:
    """How many entries join different blocks of consecutive states, `skipped` ones aside."""
    count = 0
    for block in range(blocks):
        low, high = task_range(block, blocks, indptr.size - 1)
        for s in range(low, high):
            for t in indices[indptr[s] : indptr[s + 1]]:
                count += not (low <= t < high or skipped[s] or skipped[t])
    return count


@allocating
def widest_front(
    row_starts: np.ndarray,
    columns: np.ndarray,
    column_starts: np.ndarray,
    rows: np.ndarray,
    skipped: np.ndarray,
) -> int:
    """The size of a separator: the widest front of a breadth-first search, in both directions.

    A tree has wide fronts and yet no fill, so the answer is at most the number of edges that
    close a cycle, plus one.
    """
    queue, parent = np.empty(skipped.size, np.int32), np.empty(skipped.size, np.int32)
    for s in range(skipped.size):
        parent[s] = -1
    head = tail = cycles = 0
    widest = 1
    for root in range(skipped.size):
        if parent[root] >= 0 or skipped[root]:
            continue
        queue[tail], parent[root] = root, root
        tail += 1
        while head < tail:
            widest, front_end = max(widest, tail - head), tail
            for s in queue[head:front_end]:
                for starts, others in ((row_starts, columns), (column_starts, rows)):
                    for t in others[starts[s] : starts[s + 1]]:
                        if skipped[t]:
                            continue
                        if parent[t] < 0:
                            queue[tail], parent[t] = t, s
                            tail += 1
                        elif t > s and parent[t] != s and parent[s] != t:
                            cycles += 1
            head = front_end
    return min(widest, cycles + 1)


@allocating
def count_fill(indptr: np.ndarray, indices: np.ndarray, limit: int) -> int:
    """The entries of L and U for a symmetric CSR pattern, or more than `limit`.

    Row i of L holds the states on the elimination tree's paths from i's neighbours up to i.
    """
    n = indptr.size - 1
    parent, visitor, count = np.empty(n, np.int32), np.empty(n, np.int32), 2 * n
    for i in range(n):
        parent[i], visitor[i] = -1, i
        for j in indices[indptr[i] : indptr[i + 1]]:
            while j < i and visitor[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                visitor[j], j, count = i, parent[j], count + 2
        if count > limit:
            break
    return count


@kernel
def match_outcomes(
    rows: Rows, pairs: np.ndarray, targets: np.ndarray, owners: np.ndarray, places: np.ndarray
) -> int:
    """Find the outcomes by which pair i (s * A + a) reaches target i. Returns how many there are.

    As far as there is room, `owners` gets each one's i and `places` its place in the table.
    A negative target has one match, at place -1.
    """
    found, n_actions = 0, rows.offsets.shape[1]
    for i in range(pairs.size):
        first, at, count = outcomes(rows, pairs[i] // n_actions, pairs[i] % n_actions)
        for k in range(count if targets[i] >= 0 else uint(1)):
            if targets[i] < 0 or rows.successors[first + k] == targets[i]:
                if found < owners.size:
                    owners[found], places[found] = i, np.int64(at + k) if targets[i] >= 0 else -1
                found += 1
    return found
