"""Searches backwards from the terminal states: who can be sure of ending, and at what cost."""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from .rows import Rows, outcomes


class Incoming(NamedTuple):
    """The entries of `Rows.successors` that name each state. All arrays are uint32."""

    starts: np.ndarray  # (S + 1,)
    lists: np.ndarray  # the list that holds the entry
    ranks: np.ndarray  # its position in that list


@helper
def _owners(rows: Rows, index: int) -> tuple[int, int, int]:
    """The state whose list this is, and the range of the actions that use it."""
    n_actions, row = rows.offsets.shape[1], np.int64(index)
    if rows.shared:
        return row, 0, n_actions  # type: ignore[return-value]
    return row // n_actions, row % n_actions, row % n_actions + 1  # type: ignore[return-value]


@helper
def _leaves(rows: Rows, probabilities: np.ndarray, s: int, a: int) -> bool:
    first, at, count = outcomes(rows, s, a)
    found = False
    for k in range(count):
        found |= probabilities[at + k] > 0.0 and rows.successors[first + k] != s
    return found


@kernel
def prune(
    rows: Rows,
    probabilities: np.ndarray,
    incoming: Incoming,
    terminal: np.ndarray,
    must_end: bool,
    usable: np.ndarray,
    dead: np.ndarray,
    work: np.ndarray,
) -> None:
    """Mark the dead states, and take each action that can lead to one out of `usable` (S, A).

    A state is dead if it has no usable action or, with `must_end`, no way to a terminal state.
    Each finding can lead to others, so the two tests take turns. `work` is int32, (4, S).
    """
    exits, doomed, queue, reached, n = work[0], work[1], work[2], work[3], terminal.size
    for s in range(n):
        exits[s] = 0
        for a in range(usable.shape[1]):
            # Staying put is no exit. Else each state of a long slope would take a search.
            exits[s] += usable[s, a] and (not must_end or _leaves(rows, probabilities, s, a))
        reached[s] = terminal[s] or exits[s] > 0
    done = found = 0
    searched = not must_end
    while True:
        for s in range(n):
            if not (reached[s] or dead[s]):
                dead[s], doomed[found], found = True, s, found + 1
        if done == found and searched:
            return
        while done < found:
            t, done = doomed[done], done + 1
            for e in range(incoming.starts[t], incoming.starts[t + 1]):
                s, low, high = _owners(rows, incoming.lists[e])
                for a in range(low, high):
                    if (
                        usable[s, a]
                        and probabilities[uint(rows.offsets[s, a]) + incoming.ranks[e]] > 0.0
                    ):
                        usable[s, a], exits[s] = False, exits[s] - 1
                if exits[s] <= 0 and not dead[s]:
                    dead[s], doomed[found], found = True, s, found + 1
        head = tail = 0
        for s in range(n if must_end else 0):
            reached[s], queue[tail] = terminal[s], s
            tail += terminal[s]
        while head < tail:
            t, head = queue[head], head + 1
            for e in range(incoming.starts[t], incoming.starts[t + 1]):
                s, low, high = _owners(rows, incoming.lists[e])
                for a in range(low, low if reached[s] else high):
                    if (
                        usable[s, a]
                        and probabilities[uint(rows.offsets[s, a]) + incoming.ranks[e]] > 0.0
                    ):
                        reached[s], queue[tail], tail = 1, s, tail + 1
                        break
        searched = True


@helper
def _rise(heap: np.ndarray, place: np.ndarray, key: np.ndarray, s: int, i: int) -> None:
    """Put state s into a binary heap, at position i or above."""
    while i > 0 and key[heap[(i - 1) // 2]] > key[s]:
        heap[i] = heap[(i - 1) // 2]
        place[heap[i]], i = i, (i - 1) // 2
    heap[i], place[s] = s, i


@kernel
def cheapest_ends(
    rows: Rows,
    probabilities: np.ndarray,
    incoming: Incoming,
    cost: np.ndarray,
    total: np.ndarray,
    work: np.ndarray,
) -> None:
    """Dijkstra's search, where an outcome costs as much as trying until it happens.

    `cost` is positive, (S, A) or (S, 1). `total` comes with a value for each terminal state and
    inf for the rest. `work` is int32, (2, S).
    """
    heap, place, size = work[0], work[1], 0
    for s in range(total.size):
        place[s] = -1
        if total[s] < np.inf:
            _rise(heap, place, total, s, size)
            size += 1
    while size:
        t, size, i = heap[0], size - 1, 0
        while 2 * i + 1 < size:  # the gap at the root sinks to a leaf, where the last one fills it
            child = 2 * i + 1
            child += child + 1 < size and total[heap[child + 1]] < total[heap[child]]
            heap[i] = heap[child]
            place[heap[i]], i = i, child
        _rise(heap, place, total, np.int64(heap[size]), i)
        for e in range(incoming.starts[t], incoming.starts[t + 1]):
            s, low, high = _owners(rows, incoming.lists[e])
            best = total[s]
            for a in range(low, high if best > total[t] else low):
                chance = probabilities[uint(rows.offsets[s, a]) + incoming.ranks[e]]
                if chance > 0.0:
                    best = min(best, total[t] + cost[s, min(a, cost.shape[1] - 1)] / chance)
            if best < total[s]:
                total[s], fresh = best, place[s] < 0
                _rise(heap, place, total, s, size if fresh else np.int64(place[s]))
                size += fresh
