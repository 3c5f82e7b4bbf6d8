"""Which states can be sure of ending, and which moves are safe, for eight goals at once."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.threads import Twins
from ..simd.vectors import ALL, above, fetch, run
from .backup import own_block

_1 = uint(1)


class Arrivals(NamedTuple):
    """The outcomes that lead to each state. All arrays are uint32."""

    starts: np.ndarray  # (S + 1,)
    moves: np.ndarray
    origins: np.ndarray  # the states of those moves
    places: np.ndarray
    first: np.ndarray  # (S + 1,), of each state's own moves


@kernel
def _spread(
    arrivals: Arrivals,
    probabilities: np.ndarray,
    opened: np.ndarray,
    flags: np.ndarray,
    work: np.ndarray,
    closing: bool,
) -> None:
    """Pass flags back along open moves, to every state that has such a move.

    If `closing`, close those moves, and pass a flag on only when the last one closes.
    """
    queue, waiting, n = work[0], work[1], flags.size
    for s in range(n):
        queue[s], waiting[s] = s, 1
    head, tail, count = 0, 0, n
    while count:
        t = uint(queue[head])
        head, count, waiting[t] = (head + 1 if head + 1 < n else 0), count - 1, 0
        if not flags[t]:
            continue
        for e in run(arrivals.starts[t], arrivals.starts[t + _1]):
            m, s = arrivals.moves[e], uint(arrivals.origins[e])
            lanes = flags[t] & ~flags[s] & opened[m]
            if not lanes:
                continue
            lanes &= above(fetch(probabilities, arrivals.places[e]), 0.0)
            if closing:
                opened[m] &= ~lanes
                for other in run(arrivals.first[s], arrivals.first[s + _1]):
                    lanes &= ~opened[other]
            flags[s] |= lanes
            if lanes and not waiting[s]:
                queue[tail], waiting[s] = s, 1
                tail, count = (tail + 1 if tail + 1 < n else 0), count + 1


@kernel
def _search(
    arrivals: Arrivals,
    probabilities: np.ndarray,
    must_end: bool,
    ends: np.ndarray,
    opened: np.ndarray,
    lost: np.ndarray,
    work: np.ndarray,
) -> None:
    first, n = arrivals.first, uint(ends.size)
    for s in run(0, n):
        lost[s] = ~ends[s] if first[s] == first[s + _1] else 0
        for m in run(first[s], first[s + _1]):
            opened[m] = ~ends[s]
    changed = True
    while changed:
        _spread(arrivals, probabilities, opened, lost, work, np.bool_(True))
        if not must_end:
            return
        for s in run(0, n):
            lost[s] = ends[s]
        _spread(arrivals, probabilities, opened, lost, work, np.bool_(False))
        changed = False
        for s in run(0, n):
            lost[s] ^= ALL
            for m in run(first[s], first[s + _1]):
                changed |= (opened[m] & lost[s]) != 0
                opened[m] &= ~lost[s]


@Twins
def search(
    arrivals: Arrivals,
    probabilities: np.ndarray,
    must_end: bool,
    ends: np.ndarray,
    opened: np.ndarray,
    lost: np.ndarray,
    work: np.ndarray,
) -> None:
    """Flag the states whose value is -inf in `lost`, and the moves that avoid them in `opened`.

    Those are dead ends and, with `must_end`, states that have no way to end.
    `work` is (blocks, 2, S) uint32.
    """
    for b in prange(ends.shape[0]):
        own = probabilities[own_block(probabilities, np.int64(b))]
        _search(arrivals, own, must_end, ends[b], opened[b], lost[b], work[b])
