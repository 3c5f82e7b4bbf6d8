"""Nested dissection of a graph, with separators from breadth-first searches or minimum cuts.

Each part of the graph is copied in the order of a breadth-first search before it is cut. So the
work on a part reads contiguous memory, however the states were numbered at first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..jit.compile import compact, helper, kernel, uint
from ..jit.loops import run
from .separator import ENTRY_ROUND, EXIT_ROUND, N_WORK_ROWS, minimum_vertex_cut

UNVISITED, IN_SEPARATOR = -1, -2
# The rows of the work array that follow those of `minimum_vertex_cut`, and its number of rows.
NUMBERS, _QUEUE, _N_FOUND, _STACK, N_ROWS = range(N_WORK_ROWS, N_WORK_ROWS + 5)
# A separator is sought after this fraction of a search's states, and before as many at its end.
_MIN_SIDE_FRACTION = 0.27


class Subgraphs(NamedTuple):
    """A symmetric CSR pattern over renumbered states. All arrays are int32."""

    starts: np.ndarray  # (S + 1,)
    neighbours: np.ndarray
    states: np.ndarray  # (S,): the original number of each state


@kernel
def _copy_component(
    source: Subgraphs, root: int, target: Subgraphs, first: int, work: np.ndarray
) -> int:
    """Copy the unvisited states that `root` reaches, in breadth-first order, and return their end.

    They get the numbers from `first` on, which are written to the row `NUMBERS` of `work`. Entry i
    of the row `_N_FOUND` receives the end of the states that are found by those before i.
    """
    numbers, queue, n_found = work[NUMBERS], work[_QUEUE], work[_N_FOUND]
    queue[uint(first)], numbers[uint(root)] = root, first
    head, tail = first, first + 1
    end = np.int64(target.starts[uint(first)])
    while head < tail:
        v = queue[uint(head)]
        target.states[uint(head)] = source.states[uint(v)]
        for e in run(source.starts[uint(v)], source.starts[uint(v + 1)]):
            u = source.neighbours[e]
            number: Any = np.int64(numbers[uint(u)])
            if number == UNVISITED:
                numbers[uint(u)] = number = tail
                queue[uint(tail)] = u
                tail += 1
            if number != IN_SEPARATOR and u != v:
                target.neighbours[uint(end)] = number
                end += 1
        head += 1
        target.starts[uint(head)], n_found[uint(head)] = end, tail
    return tail


@helper
def _mark_separator(part: Subgraphs, n: int, use_cuts: bool, work: np.ndarray) -> bool:
    """Mark a separator in the row `NUMBERS`, and return whether it is as small as a planar map's.

    `part` has n states, and `_copy_component` has just written it.
    """
    numbers, n_found = work[NUMBERS], work[_N_FOUND]
    low = max(1, int(_MIN_SIDE_FRACTION * n))
    high = max(n - low, int(n_found[uint(low)]))
    if high == n or n_found[uint(low)] - low > 20 * math.sqrt(n):
        return False
    size = 0
    if use_cuts:
        for row in run(0, N_WORK_ROWS):
            for v in range(high):
                work[row, uint(v)] = -1
        border = np.int64(0)
        while n_found[uint(border + 1)] <= low:
            border += 1
        last = minimum_vertex_cut(part.starts, part.neighbours, border, low, high, work)
        for v in run(low, high):
            if work[ENTRY_ROUND, v] == last and work[EXIT_ROUND, v] != last:
                numbers[v] = IN_SEPARATOR
                size += 1
    else:
        # At any time, the search's queue is a separator. Take the smallest for the sides it leaves.
        best, best_ratio = low, 0.0
        for head in range(low, high):
            tail = n_found[uint(head)]
            ratio = head * (n - tail) / (tail - head)
            if ratio > best_ratio:
                best, best_ratio = head, ratio
        for v in run(best, n_found[uint(best)]):
            numbers[v] = IN_SEPARATOR
            size += 1
    return size < 10 * math.sqrt(n)


@compact
def dissect(
    part: Subgraphs,
    parts: Subgraphs,
    max_leaf_size: int,
    use_cuts: bool,
    work: np.ndarray,
    nodes: np.ndarray,
) -> int:
    """Write a nested dissection order to `parts.states`, and return the number of its tree's nodes.

    `part` holds the graph, and is overwritten. `parts` has the same sizes, and starts as zeros.
    `work` is (N_ROWS, S + 1). Its row `NUMBERS` must hold `IN_SEPARATOR` for the states of the root
    node, which may have none, and `UNVISITED` for the others.

    Every other node is a separator, or a leaf: a connected part that is small or has no small
    separator. `nodes` (S + 1, 2) receives them in reverse postorder, each as the position in the
    order at which its subtree starts, and that at which its own states start.
    """
    numbers, stack = work[NUMBERS], work[_STACK]
    first: Any = np.int64(0)  # For a literal 0, Numba would compile its callees a second time.
    n = part.states.size
    n_nodes = n_waiting = 0
    has_separator = True
    while True:
        end = first
        if has_separator:  # Each component that it leaves becomes a part, and waits on the stack.
            for v in range(n):
                if numbers[uint(v)] == UNVISITED:
                    stack[uint(n_waiting)] = end
                    n_waiting += 1
                    end = _copy_component(part, v, parts, end, work)
            position = end
            for v in range(n):
                if numbers[uint(v)] == IN_SEPARATOR:
                    parts.states[uint(position)] = part.states[uint(v)]
                    position += 1
        nodes[uint(n_nodes), 0], nodes[uint(n_nodes), 1] = first, end
        n_nodes += 1
        if n_waiting == 0:
            return n_nodes

        n_waiting -= 1
        first = np.int64(stack[uint(n_waiting)])
        n = end - first
        has_separator = False
        if n > max_leaf_size:
            # Search again from the last state found, which lies at one end of the part.
            for v in range(first, end):
                numbers[uint(v)] = UNVISITED
            _copy_component(parts, end - 1, part, np.int64(0), work)
            for v in range(n):
                numbers[uint(v)] = UNVISITED
            has_separator = _mark_separator(part, n, use_cuts, work)
