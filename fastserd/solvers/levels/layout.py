"""Putting the states of a large problem into vector lanes, front by front."""

from typing import NamedTuple

import numpy as np

from ...kernels.levels.layout import LONGEST_ROW, PADDING, Fronts, fill_slots, place_states
from ...kernels.simd.singles import LANES
from ...kernels.structure.graph import COLOURS
from ...problem.dynamics.layout import starts_of

# With more lanes than this for each state, or for each entry of M, scalar code is as quick.
_LANES_A_STATE, _LANES_AN_ENTRY = 2, 4


class Search(NamedTuple):
    """What `kernels.graph.search` finds."""

    queue: np.ndarray
    marks: np.ndarray
    colours: int
    width: int


class Lanes(NamedTuple):
    """Which state is in which lane."""

    states: np.ndarray
    places: np.ndarray
    blocks: int

    def arrange(self, matrix: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Fronts | None:
        """A CSR matrix of places in M's data as `Fronts`, unless most lanes would be idle."""
        if np.diff(matrix[0]).max() > LONGEST_ROW:
            return None
        blocks, chunks = self.blocks, self.states.size // LANES
        most = _LANES_AN_ENTRY * matrix[1].size // LANES
        room, ends = most // blocks + 1, np.full(2 * blocks, -1)  # what is not used is not touched
        outer, lower, upper = np.empty((3, chunks + 1), np.uint32)
        offsets, sources = (np.empty((ends.size * room, LANES), x) for x in (np.uint8, np.uint32))
        bases = np.empty(len(offsets), np.uint32)
        roomy = Fronts(self.states, outer, lower, upper, bases, offsets, sources, blocks)
        scratch = np.empty((blocks, 3, LANES, LONGEST_ROW + 1), np.int64)
        fill_slots(16 * matrix[1].size, matrix, self.places, roomy, scratch, ends)
        firsts = room * np.arange(ends.size)
        if ends.min() < 0 or (packed := starts_of(ends - firsts))[-1] > most:
            return None
        lengths = np.diff(np.arange(blocks + 1) * chunks // blocks)
        gaps = np.repeat((firsts - packed[:-1]).reshape(2, -1).astype(np.uint32), lengths, axis=1)
        for starts, part in (outer, 0), (lower, 0), (upper, 1):
            starts[:-1] -= gaps[part]
            starts[-1] = packed[(part + 1) * blocks]
        used = [
            np.concatenate([x[a:b] for a, b in zip(firsts, ends, strict=True)]) for x in roomy[4:7]
        ]
        return roomy._replace(bases=used[0], offsets=used[1], sources=used[2])


def arrange_states(found: Search, blocks: int) -> Lanes | None:
    """Give each colour of each front whole chunks, unless most lanes would be idle."""
    n_states, marks = found.queue.size, found.marks[found.queue]
    if found.colours >= COLOURS or LANES * int(marks.max() // COLOURS) > _LANES_A_STATE * n_states:
        return None
    sizes = -(-np.bincount(marks) // LANES) * LANES
    ends = np.cumsum(sizes)
    if ends[-1] > _LANES_A_STATE * n_states:
        return None
    states, places = np.full(ends[-1], PADDING, np.uint32), np.empty(n_states, np.uint32)
    place_states(found.queue, marks, ends - sizes, states, places)
    return Lanes(states, places, blocks)
