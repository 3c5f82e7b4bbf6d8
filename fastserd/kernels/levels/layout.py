"""Arranging a sparse matrix so that sixteen rows can be worked on at once.

States that are equally far from a root, and not joined to each other, do not wait for each other
in a triangular solve. Sixteen of them make a chunk. On any map, whatever its walls and moves,
their neighbours lie in a few short runs of the fronts before and after. A slot is one such run:
a window on a vector, from which each lane picks at most one entry.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import Twins
from ..simd.singles import LANES, WINDOW, following
from ..structure.rows import task_range

PADDING = 2**32 - 1
LONGEST_ROW = 96
_OUTER, _LOWER, _UPPER = range(3)
_END = 2**40
_1, _LANES = uint(1), uint(LANES)


class Fronts(NamedTuple):
    """The off-diagonal pattern of M or of Mᵀ. All arrays but `offsets` are uint32.

    Chunk c has slots that join it to other blocks from outer[c], then L's from lower[c] up to
    outer[c + 1]; U's are from upper[c] to upper[c + 1]. So each pass reads one stream.
    """

    states: np.ndarray  # (16 chunks,) the state in each lane, or PADDING
    outer: np.ndarray  # (chunks + 1,)
    lower: np.ndarray
    upper: np.ndarray
    bases: np.ndarray  # (slots,) where each window begins
    offsets: np.ndarray  # (slots, 16) uint8, each lane's place in the window
    sources: np.ndarray  # (slots, 16) each entry's place in M's data; 0 where a lane has none
    blocks: int


@helper
def chunks_of(fronts: Fronts, block: int) -> tuple[int, int]:
    """The first chunk of a block, and the first of the next."""
    low, high = task_range(block, fronts.blocks, fronts.outer.size - 1)
    return uint(low), uint(high)


@helper
def later_state(fronts: Fronts, i: int, chunks: int) -> int:
    """The state so many chunks after lane i, to prefetch for; PADDING if there is none."""
    lane = i + uint(chunks * LANES)
    return uint(fronts.states[lane] if lane < uint(fronts.states.size) else np.uint32(PADDING))


@kernel
def place_states(
    order: np.ndarray, groups: np.ndarray, ends: np.ndarray, states: np.ndarray, places: np.ndarray
) -> None:
    """Note the state in each lane and the lane of each state. A group begins at its `ends`."""
    for i in range(uint(order.size)):
        s, group = uint(order[i]), uint(groups[i])
        states[uint(ends[group])], places[s] = s, ends[group]
        ends[group] += 1


@helper
def _sort_row(
    matrix: tuple, places: np.ndarray, s: int, bounds: tuple, keys: np.ndarray, sources: np.ndarray
) -> None:
    """A row's columns in order, with their kind of slot in their high bits, and then _END."""
    (indptr, indices, numbers), (low, own, high), n = matrix, bounds, uint(0)
    e, end = uint(indptr[s]), uint(indptr[s + _1])
    while e < end:
        if uint(indices[e]) != s:
            key, k = np.int64(places[uint(indices[e])]), n
            key += (np.int64(low <= key < high) + np.int64(own < key < high)) << 33
            while k and keys[k - _1] > key:
                keys[k], sources[k], k = keys[k - _1], sources[k - _1], k - _1
            keys[k], sources[k], n = key, numbers[e] if numbers.size else e, n + _1
        e = following(e)
    keys[n] = _END


@kernel
def _fill_block(
    matrix: tuple,
    places: np.ndarray,
    out: Fronts,
    scratch: np.ndarray,
    ends: np.ndarray,
    block: int,
) -> None:
    keys, sources, heads = scratch[block, 0], scratch[block, 1], scratch[block, 2, 0]
    (low, high), room = chunks_of(out, block), out.bases.size // (2 * out.blocks)
    lower, upper = block * room, (out.blocks + block) * room
    for c in range(low, high):
        bounds, base = (np.int64(low) * LANES, np.int64(c) * LANES, np.int64(high) * LANES), _END
        for lane in range(_LANES):
            i = c * _LANES + lane
            prefetch(matrix[0], later_state(out, i, 2))
            near = later_state(out, i, 1)
            if near != PADDING:
                prefetch(matrix[1], matrix[0][near + _1])
                prefetch(matrix[2], matrix[0][near + _1] * (matrix[2].size > 0))
            heads[lane], keys[lane, 0] = 0, _END
            if out.states[i] != PADDING:
                _sort_row(matrix, places, uint(out.states[i]), bounds, keys[lane], sources[lane])
            base = min(base, keys[lane, 0])
        out.outer[c], out.lower[c], out.upper[c] = lower, lower, upper
        while base != _END:
            if lower == (block + 1) * room or upper == (out.blocks + block + 1) * room:
                return
            kind, nearest = base >> 33, _END
            slot = uint(upper if kind == _UPPER else lower)
            lower, upper = lower + (kind != _UPPER), upper + (kind == _UPPER)
            out.lower[c] += kind == _OUTER
            out.bases[slot] = base & PADDING
            for lane in range(_LANES):
                k = uint(heads[lane])
                taken = keys[lane, k] - base < WINDOW
                out.offsets[slot, lane] = keys[lane, k] - base if taken else np.int64(lane)
                out.sources[slot, lane] = sources[lane, k] * taken
                heads[lane] = k = k + uint(taken)
                nearest = min(nearest, keys[lane, k])
            base = nearest
    ends[block], ends[out.blocks + block] = lower, upper


@Twins
def fill_slots(
    matrix: tuple, places: np.ndarray, out: Fronts, scratch: np.ndarray, ends: np.ndarray
) -> None:
    """Fill `out` from a CSR matrix of places in M's data, which if empty are 0, 1, 2 and so on.

    The slots are in equal stretches: one for each block, and then one for each block's U. `ends`
    gets where those were filled to, except for a block that ran out of room.
    """
    for block in prange(out.blocks):
        _fill_block(matrix, places, out, scratch, ends, np.int64(block))
