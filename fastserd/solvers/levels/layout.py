"""Building the storage format of `kernels/levels/layout.py` from a breadth-first search.

`order_by_level` gives each state a position, and `LevelOrder.arrange` then stores a pattern in that
order. Both return None if most SIMD lanes would be unused.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.levels.layout import MAX_ROW_LENGTH, PADDING, Levels, assign_positions, fill_windows
from ...kernels.simd.singles import LANES
from ...kernels.structure.graph import COLOURS
from ...problem.dynamics.layout import starts_of

# With more lanes than this per state, or per entry of M, scalar code is just as fast.
_MAX_LANES_PER_STATE, _MAX_LANES_PER_ENTRY = 2, 4


class SearchResult(NamedTuple):
    """The result of `breadth_first_search`."""

    queue: np.ndarray  # (S,) the states in the order in which they were found
    marks: np.ndarray  # (S,) each state's level * COLOURS + colour
    colours: int  # how many colours were used
    width: int  # the estimated size of a separator


class LevelOrder(NamedTuple):
    """The order in which the float32 kernels store the states."""

    states: np.ndarray  # the state at each position, or PADDING
    positions: np.ndarray  # (S,) the position of each state
    blocks: int

    def arrange(self, matrix: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Levels | None:
        """Return a CSR pattern (indptr, indices, sources) as `Levels`, or None if unsuitable."""
        if np.diff(matrix[0]).max() > MAX_ROW_LENGTH:
            return None
        blocks, slices = self.blocks, self.states.size // LANES
        max_windows = _MAX_LANES_PER_ENTRY * matrix[1].size // LANES

        # The number of windows is not known yet, so each of the 2 * blocks parts gets ample room.
        # Room that stays unused is never touched, and so costs no memory.
        parts, capacity = 2 * blocks, max_windows // blocks + 1
        outer, lower, upper = np.empty((3, slices + 1), np.uint32)
        bases = np.empty(parts * capacity, np.uint32)
        offsets = np.empty((bases.size, LANES), np.uint8)
        sources = np.empty((bases.size, LANES), np.uint32)
        unpacked = Levels(self.states, outer, lower, upper, bases, offsets, sources, blocks)
        scratch = np.empty((blocks, 3, LANES, MAX_ROW_LENGTH + 1), np.int64)
        firsts, ends = capacity * np.arange(parts), np.full(parts, -1)
        fill_windows(16 * matrix[1].size, matrix, self.positions, unpacked, scratch, ends)
        packed_starts = starts_of(ends - firsts)
        if ends.min() < 0 or packed_starts[-1] > max_windows:
            return None

        # Remove the unused room between the parts. Half 0 holds E and L, and half 1 holds U.
        slices_per_block = np.diff(np.arange(blocks + 1) * slices // blocks)
        shifts = (firsts - packed_starts[:-1]).reshape(2, blocks).astype(np.uint32)
        shifts = np.repeat(shifts, slices_per_block, axis=1)
        for starts, half in (outer, 0), (lower, 0), (upper, 1):
            starts[:-1] -= shifts[half]
            starts[-1] = packed_starts[(half + 1) * blocks]

        def pack(array: np.ndarray) -> np.ndarray:
            return np.concatenate([array[a:b] for a, b in zip(firsts, ends, strict=True)])

        return unpacked._replace(bases=pack(bases), offsets=pack(offsets), sources=pack(sources))


def order_by_level(found: SearchResult, blocks: int) -> LevelOrder | None:
    """Give each colour of each level its own slices, or return None if that wastes many lanes."""
    n_states = found.queue.size
    max_lanes = _MAX_LANES_PER_STATE * n_states
    marks = found.marks[found.queue]
    last_level = int(marks.max() // COLOURS)
    if found.colours >= COLOURS or LANES * last_level > max_lanes:
        return None
    sizes = -(-np.bincount(marks) // LANES) * LANES  # rounded up to whole slices
    ends = np.cumsum(sizes)
    if ends[-1] > max_lanes:
        return None
    states, positions = np.full(ends[-1], PADDING, np.uint32), np.empty(n_states, np.uint32)
    assign_positions(found.queue, marks, ends - sizes, states, positions)
    return LevelOrder(states, positions, blocks)
