"""Backward searches from the terminal states.

`prune` finds the states from which some policy terminates with probability 1 (almost-sure
reachability). `cost_to_terminate` estimates what terminating costs, which gives Newton's method its
starting values at discount 1.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from .rows import Rows, outcomes


class Incoming(NamedTuple):
    """For each state, the entries of `Rows.successors` that lead to it. All arrays are uint32."""

    starts: np.ndarray  # (S + 1,) where each state's entries start in the next two arrays
    lists: np.ndarray  # the list that holds the entry
    ranks: np.ndarray  # its position in that list


@helper
def _owners(rows: Rows, index: int) -> tuple[int, int, int]:
    """Return the state that owns list `index`, and the range of the actions that use the list."""
    n_actions, row = rows.offsets.shape[1], np.int64(index)
    if rows.shared:
        return row, 0, n_actions  # type: ignore[return-value]
    return row // n_actions, row % n_actions, row % n_actions + 1  # type: ignore[return-value]


@helper
def _can_leave(rows: Rows, probabilities: np.ndarray, s: int, a: int) -> bool:
    """Return whether action a can lead from state s to a different state."""
    first, index, count = outcomes(rows, s, a)
    found = False
    for k in range(count):
        found |= probabilities[index + k] > 0.0 and rows.successors[first + k] != s
    return found


@kernel
def prune(
    rows: Rows,
    probabilities: np.ndarray,
    incoming: Incoming,
    terminal: np.ndarray,
    must_terminate: bool,
    usable: np.ndarray,
    dead: np.ndarray,
    work: np.ndarray,
) -> None:
    """Mark the dead states in `dead` (S,), and remove actions that risk one from `usable` (S, A).

    A state is dead if it has no usable action. With `must_terminate`, it is also dead if usable
    actions cannot lead from it to a terminal state. A state that one test finds dead can make
    others fail the other test, so the two alternate until nothing changes. `terminal` is a mask
    (S,), and `work` is int32 work space (4, S).
    """
    n_exits, dead_queue, queue, reached = work[0], work[1], work[2], work[3]
    n = terminal.size
    for s in range(n):
        n_exits[s] = 0
        for a in range(usable.shape[1]):
            # An action that only stays is not an exit. If it were, each state of a long chain
            # into a dead end would need a search of its own.
            n_exits[s] += usable[s, a] and (
                not must_terminate or _can_leave(rows, probabilities, s, a)
            )
        reached[s] = terminal[s] or n_exits[s] > 0
    n_handled = n_dead = 0
    searched = not must_terminate
    while True:
        for s in range(n):
            if not (reached[s] or dead[s]):
                dead[s] = True
                dead_queue[n_dead] = s
                n_dead += 1
        if n_handled == n_dead and searched:
            return
        # Remove the actions that can lead to a dead state, and find the states left without any.
        while n_handled < n_dead:
            t = dead_queue[n_handled]
            n_handled += 1
            for e in range(incoming.starts[t], incoming.starts[t + 1]):
                s, low, high = _owners(rows, incoming.lists[e])
                for a in range(low, high):
                    index = uint(rows.offsets[s, a]) + incoming.ranks[e]
                    if usable[s, a] and probabilities[index] > 0.0:
                        usable[s, a] = False
                        n_exits[s] -= 1
                if n_exits[s] <= 0 and not dead[s]:
                    dead[s] = True
                    dead_queue[n_dead] = s
                    n_dead += 1
        # Search backwards from the terminal states, breadth first, along the usable actions.
        head = tail = 0
        for s in range(n if must_terminate else 0):
            reached[s] = terminal[s]
            queue[tail] = s
            tail += terminal[s]
        while head < tail:
            t = queue[head]
            head += 1
            for e in range(incoming.starts[t], incoming.starts[t + 1]):
                s, low, high = _owners(rows, incoming.lists[e])
                if reached[s]:
                    continue
                for a in range(low, high):
                    index = uint(rows.offsets[s, a]) + incoming.ranks[e]
                    if usable[s, a] and probabilities[index] > 0.0:
                        reached[s] = 1
                        queue[tail] = s
                        tail += 1
                        break
        searched = True


@helper
def _sift_up(heap: np.ndarray, position: np.ndarray, key: np.ndarray, s: int, i: int) -> None:
    """Put state s into a binary min-heap at position i, and move it up as far as its key asks."""
    while i > 0 and key[heap[(i - 1) // 2]] > key[s]:
        heap[i] = heap[(i - 1) // 2]
        position[heap[i]] = i
        i = (i - 1) // 2
    heap[i], position[s] = s, i


@kernel
def cost_to_terminate(
    rows: Rows,
    probabilities: np.ndarray,
    incoming: Incoming,
    cost: np.ndarray,
    total: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write each state's least cost of reaching a terminal state to `total`, by Dijkstra's method.

    An outcome costs as much as repeating its action until it happens: the action's cost divided by
    the outcome's probability. `cost` is positive, (S, A) or (S, 1). On entry `total` (S,) holds a
    cost for each terminal state and inf for the others. `work` is int32 work space (2, S).
    """
    heap, position = work[0], work[1]
    size = 0
    for s in range(total.size):
        position[s] = -1
        if total[s] < np.inf:
            _sift_up(heap, position, total, s, size)
            size += 1
    while size:
        # Pop the root. The hole that it leaves sinks to a leaf, where the last element fills it.
        t = heap[0]
        size -= 1
        i = 0
        while 2 * i + 1 < size:
            child = 2 * i + 1
            child += child + 1 < size and total[heap[child + 1]] < total[heap[child]]
            heap[i] = heap[child]
            position[heap[i]] = i
            i = child
        _sift_up(heap, position, total, np.int64(heap[size]), i)
        for e in range(incoming.starts[t], incoming.starts[t + 1]):
            s, low, high = _owners(rows, incoming.lists[e])
            best = total[s]
            for a in range(low, high if best > total[t] else low):
                probability = probabilities[uint(rows.offsets[s, a]) + incoming.ranks[e]]
                if probability > 0.0:
                    best = min(best, total[t] + cost[s, min(a, cost.shape[1] - 1)] / probability)
            if best < total[s]:
                total[s] = best
                is_new = position[s] < 0
                _sift_up(heap, position, total, s, size if is_new else np.int64(position[s]))
                size += is_new
