"""Graph algorithms on the sparsity pattern of the dynamics.

The solvers use them to order the states and to predict the cost of a factorisation. The likelihood
uses `match_outcomes` to find the outcomes that explain an observed step.
"""

import numpy as np

from ..jit.compile import compact, kernel, uint
from ..jit.prefetch import prefetch
from .rows import Rows, outcomes, task_range

# A search marks each state with level * COLOURS + colour. A negative mark says that the state has
# not been visited yet, or that the search must skip it.
COLOURS, UNVISITED, SKIPPED = 32, -1, -2
_1, _2, _8, _16 = map(uint, (1, 2, 8, 16))


@kernel
def transpose(matrix: tuple, order: np.ndarray, new_numbers: np.ndarray, out: tuple) -> None:
    """Write the transpose of a CSR pattern to `out`, with sorted rows, by a counting sort.

    Both patterns are (indptr, indices, sources), where `sources` gives each entry's index in some
    array of data. State order[i] gets the number i, and `new_numbers` is the inverse permutation.
    An empty `order`, `new_numbers` or input `sources` stands for 0, 1, 2 and so on. On entry out[0]
    must be S + 2 zeros; its last element is only work space.
    """
    indptr, indices, sources = matrix
    starts, out_indices, out_sources = out
    for e in range(uint(indices.size)):
        starts[uint(new_numbers[uint(indices[e])] if new_numbers.size else indices[e]) + _2] += 1
    for i in range(_2, uint(starts.size)):
        starts[i] += starts[i - _1]
    for i in range(uint(indptr.size - 1)):
        s = uint(order[i]) if order.size else i
        for e in range(uint(indptr[s]), uint(indptr[s + _1])):
            cursor = uint(new_numbers[uint(indices[e])] if new_numbers.size else indices[e]) + _1
            index = uint(starts[cursor])
            out_indices[index] = i
            out_sources[index] = sources[e] if sources.size else e
            starts[cursor] = index + _1


@compact
def count_crossings(
    indptr: np.ndarray, indices: np.ndarray, skipped: np.ndarray, blocks: int
) -> int:
    """Count the entries of a CSR pattern that join different blocks of consecutive states.

    Entries in the row or column of a state in the mask `skipped` are not counted.
    """
    count = 0
    for block in range(blocks):
        low, high = task_range(block, blocks, indptr.size - 1)
        for s in range(low, high):
            for t in indices[indptr[s] : indptr[s + 1]]:
                count += not (low <= t < high or skipped[s] or skipped[t])
    return count


@kernel
def breadth_first_search(
    by_row: tuple, by_column: tuple, first: int, marks: np.ndarray, queue: np.ndarray
) -> tuple:
    """Sort the states into levels by breadth-first search, and colour each level greedily.

    The search follows edges in both directions, so it takes the (indptr, indices) of a pattern and
    of its transpose. It starts from state `first`, and then from each state that is still UNVISITED
    in `marks` (S,). `queue` (S,) receives the states in the order in which they are found.
    Neighbours in the same level get different colours, unless the colours run out at COLOURS - 1.

    Returns the highest colour and an estimate of the size of a separator. The estimate is the size
    of the widest level, but at most one more than the number of edges that close a cycle, because a
    tree has no fill.
    """
    head = tail = uint(0)
    widest, cycles, max_colour = 1, 0, 0
    uncoloured = COLOURS - 1  # the colour of a state that waits in the queue
    for candidate in range(-1, marks.size):
        root = first if candidate < 0 else candidate
        level_mark = 0
        if marks[root] == UNVISITED:
            queue[tail] = root
            marks[root] = uncoloured
            tail += _1
        while head < tail:
            widest = max(widest, int(np.int64(tail - head)))
            end = tail
            for i in range(head, end):
                s = uint(queue[i])
                used_colours = 0  # a bit for each colour of a neighbour in this level
                parent = -1
                for starts, neighbours in by_row, by_column:
                    # A level's states are scattered in memory, so the processor needs hints.
                    if i + _16 < tail:
                        prefetch(starts, queue[i + _16])
                        prefetch(neighbours, starts[uint(queue[i + _8]) + _1])
                    for e in range(uint(starts[s]), uint(starts[s + _1])):
                        t = neighbours[e]
                        mark = marks[uint(t)]
                        if mark == UNVISITED:
                            queue[tail] = t
                            marks[uint(t)] = level_mark + COLOURS + uncoloured
                            tail += _1
                        elif 0 <= mark < level_mark + uncoloured:
                            used_colours |= np.int64(mark >= level_mark) << (mark & uncoloured)
                            parent = t if parent < 0 else parent
                            cycles += t != parent
                colour = 0
                while used_colours >> colour & 1:
                    colour += 1
                marks[s] = level_mark + colour
                max_colour = max(max_colour, colour)
            head = end
            level_mark = min(level_mark + COLOURS, 2**30)
    return max_colour, min(widest, cycles + 1)


@compact
def match_outcomes(
    rows: Rows, pairs: np.ndarray, targets: np.ndarray, owners: np.ndarray, indices: np.ndarray
) -> int:
    """Find the outcomes by which pairs[i] leads to targets[i], and return how many there are.

    A pair is numbered s * A + a. For each match, as long as there is room, `owners` receives i and
    `indices` receives the index of the outcome's probability. A negative target has exactly one
    match, with index -1.
    """
    found, n_actions = 0, rows.offsets.shape[1]
    for i in range(pairs.size):
        first, index, count = outcomes(rows, pairs[i] // n_actions, pairs[i] % n_actions)
        for k in range(count if targets[i] >= 0 else uint(1)):
            if targets[i] < 0 or rows.successors[first + k] == targets[i]:
                if found < owners.size:
                    owners[found] = i
                    indices[found] = np.int64(index + k) if targets[i] >= 0 else -1
                found += 1
    return found
