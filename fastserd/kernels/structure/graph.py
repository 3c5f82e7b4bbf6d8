"""Questions about the graph of the dynamics: its shape, and which outcomes lead where."""

import numpy as np

from ..jit.compile import allocating, kernel, uint
from ..jit.prefetch import prefetch
from .rows import Rows, outcomes, task_range

# A state's mark in a search: its distance times COLOURS, plus its colour; or one of the negatives.
COLOURS, UNOBSERVED, SKIPPED = 32, -1, -2
_1, _2, _8, _16 = map(uint, (1, 2, 8, 16))


@kernel
def transpose(matrix: tuple, order: np.ndarray, names: np.ndarray, out: tuple) -> None:
    """Fill the CSR matrix `out` with another of places transposed, and with sorted rows.

    State order[i] is renamed i, and `names` is the reverse. Each of these two, and the given
    places, may be empty for 0, 1, 2 and so on. out[0] must be S + 2 zeros, of which one is spare.
    """
    (indptr, indices, places), (starts, rows, moved) = matrix, out
    for e in range(uint(indices.size)):
        starts[uint(names[uint(indices[e])] if names.size else indices[e]) + _2] += 1
    for i in range(_2, uint(starts.size)):
        starts[i] += starts[i - _1]
    for i in range(uint(indptr.size - 1)):
        s = uint(order[i]) if order.size else i
        for e in range(uint(indptr[s]), uint(indptr[s + _1])):
            cursor = uint(names[uint(indices[e])] if names.size else indices[e]) + _1
            at = uint(starts[cursor])
            rows[at], moved[at], starts[cursor] = i, places[e] if places.size else e, at + _1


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


@kernel
def search(
    by_row: tuple, by_column: tuple, first: int, marks: np.ndarray, queue: np.ndarray
) -> tuple:
    """Search breadth first, in both directions, from `first` and then from whatever is UNSEEN.

    `queue` gets the states in the order found. Neighbours in one front get different colours,
    unless these run out at COLOURS - 1. Returns the highest colour and the size of a separator:
    the widest front, but at most one more than the edges that close a cycle, as a tree has no fill.
    """
    head = tail = uint(0)
    widest, cycles, highest, waiting = 1, 0, 0, COLOURS - 1
    for candidate in range(-1, marks.size):
        root, level = first if candidate < 0 else candidate, 0
        if marks[root] == UNOBSERVED:
            queue[tail], marks[root], tail = root, waiting, tail + _1
        while head < tail:
            widest, end = max(widest, int(np.int64(tail - head))), tail
            for i in range(head, end):
                s, taken, parent = uint(queue[i]), 0, -1
                for starts, others in by_row, by_column:
                    if i + _16 < tail:  # a front crosses the numbering, so reads are not foreseen
                        prefetch(starts, queue[i + _16])
                        prefetch(others, starts[uint(queue[i + _8]) + _1])
                    for e in range(uint(starts[s]), uint(starts[s + _1])):
                        t = others[e]
                        mark = marks[uint(t)]
                        if mark == UNOBSERVED:
                            queue[tail], marks[uint(t)], tail = (
                                t,
                                level + COLOURS + waiting,
                                tail + _1,
                            )
                        elif 0 <= mark < level + waiting:
                            taken |= np.int64(mark >= level) << (mark & waiting)
                            parent = t if parent < 0 else parent
                            cycles += t != parent
                colour = 0
                while taken >> colour & 1:
                    colour += 1
                marks[s], highest = level + colour, max(highest, colour)
            head, level = end, min(level + COLOURS, 2**30)
    return highest, min(widest, cycles + 1)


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
