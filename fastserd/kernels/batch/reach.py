"""Finds the states whose value is -inf, and the moves that avoid them, for eight problems at once.

A state is called lost if its value is -inf, and a move is open if it cannot lead to a lost state.
The search is the usual fixed-point algorithm for almost-sure reachability. It works on flags with
one bit per problem. The other kernels use only the open moves, and so never meet an infinity.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.loops import run
from ..jit.threads import SerialOrParallel
from ..simd.vectors import ALL, above, fetch
from .backup import block_index

_1 = uint(1)


class PredecessorLists(NamedTuple):
    """The outcomes that lead to each state, as ragged lists of uint32."""

    starts: np.ndarray  # (S + 1,): the outcomes starts[t] to starts[t + 1] - 1 lead to state t
    moves: np.ndarray  # (outcomes,): the move that each outcome belongs to
    origins: np.ndarray  # (outcomes,): the state in which that move is taken
    probability_indices: np.ndarray  # (outcomes,): each outcome's row in the probabilities
    first: np.ndarray  # (S + 1,): state s has the moves first[s] to first[s + 1] - 1


@kernel
def _propagate_backwards(
    predecessors: PredecessorLists,
    probabilities: np.ndarray,
    is_open: np.ndarray,
    flags: np.ndarray,
    work: np.ndarray,
    close_moves: bool,
) -> None:
    """Propagate the states' `flags` backwards along open moves, with a work-list algorithm.

    Without `close_moves`, a state is flagged if any of its open moves can lead to a flagged state.
    With `close_moves`, each such move is closed, and the state is flagged once its last move is.
    """
    n = flags.size
    queue, is_queued = work[0], work[1]  # The queue is circular.
    for s in range(n):
        queue[s] = s
        is_queued[s] = 1
    head = tail = 0
    n_queued = n
    while n_queued:
        t = uint(queue[head])
        head = head + 1 if head + 1 < n else 0
        n_queued -= 1
        is_queued[t] = 0
        if not flags[t]:
            continue
        for e in run(predecessors.starts[t], predecessors.starts[t + _1]):
            m, s = predecessors.moves[e], uint(predecessors.origins[e])
            lanes = flags[t] & ~flags[s] & is_open[m]
            if not lanes:
                continue
            lanes &= above(fetch(probabilities, predecessors.probability_indices[e]), 0.0)
            if close_moves:
                is_open[m] &= ~lanes
                for other in run(predecessors.first[s], predecessors.first[s + _1]):
                    lanes &= ~is_open[other]
            flags[s] |= lanes
            if lanes and not is_queued[s]:
                queue[tail] = s
                is_queued[s] = 1
                tail = tail + 1 if tail + 1 < n else 0
                n_queued += 1


@kernel
def _find_lost_states_block(
    predecessors: PredecessorLists,
    probabilities: np.ndarray,
    must_terminate: bool,
    is_terminal: np.ndarray,
    is_open: np.ndarray,
    is_lost: np.ndarray,
    work: np.ndarray,
) -> None:
    """Do `find_lost_states` on the arrays of one block."""
    first = predecessors.first
    n = uint(is_terminal.size)
    for s in run(0, n):
        is_lost[s] = ~is_terminal[s] if first[s] == first[s + _1] else 0
        for m in run(first[s], first[s + _1]):
            is_open[m] = ~is_terminal[s]
    changed = True
    while changed:
        _propagate_backwards(predecessors, probabilities, is_open, is_lost, work, np.bool_(True))
        if not must_terminate:
            return
        # For a moment, `is_lost` holds the opposite: the states that can reach a terminal state.
        for s in run(0, n):
            is_lost[s] = is_terminal[s]
        _propagate_backwards(predecessors, probabilities, is_open, is_lost, work, np.bool_(False))
        changed = False
        for s in run(0, n):
            is_lost[s] ^= ALL
            for m in run(first[s], first[s + _1]):
                changed |= (is_open[m] & is_lost[s]) != 0
                is_open[m] &= ~is_lost[s]


@SerialOrParallel
def find_lost_states(
    predecessors: PredecessorLists,
    probabilities: np.ndarray,
    must_terminate: bool,
    is_terminal: np.ndarray,
    is_open: np.ndarray,
    is_lost: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write the flags `is_lost` (blocks, S) and `is_open` (blocks, moves).

    A state is lost if it is a dead end, or if each of its moves risks a lost state. With
    `must_terminate`, it is also lost if no policy reaches a terminal state from it with
    probability 1. `work` is scratch space, (blocks, 2, S) uint32.
    """
    for b in prange(is_terminal.shape[0]):
        own = probabilities[block_index(probabilities, np.int64(b))]
        _find_lost_states_block(
            predecessors, own, must_terminate, is_terminal[b], is_open[b], is_lost[b], work[b]
        )
