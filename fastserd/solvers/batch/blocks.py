"""Arrays with a row for each problem, and the same in blocks of eight lanes."""

import collections
import contextlib
import math
import weakref
from typing import Any

import numpy as np

from ...kernels.simd.vectors import WIDTH

# Fresh pages would cost a quarter of a warm solve, so buffers of these sizes, in floats, are used
# again. So many floats in all may lie idle.
_LEAST_KEPT, _MOST_KEPT = 2**14, 2**24
_idle: collections.deque[memoryview] = collections.deque()


def borrow(size: int) -> np.ndarray:
    """An empty array, whose memory goes back to `_idle` once nothing refers to it."""
    if not _LEAST_KEPT <= size <= _MOST_KEPT:
        return np.empty(size)
    buffer = None
    with contextlib.suppress(IndexError):  # another thread was quicker
        for _ in range(len(_idle)):
            if len(buffer := _idle.popleft()) == size:
                break
            _idle.append(buffer)
    if buffer is None or len(buffer) != size:
        buffer = np.empty(size).data
    array = np.frombuffer(buffer)
    weakref.finalize(array, _give_back, buffer).atexit = False
    return array


def _give_back(buffer: memoryview) -> None:
    _idle.append(buffer)
    with contextlib.suppress(IndexError, RuntimeError):
        while sum(map(len, list(_idle))) > _MOST_KEPT:
            _idle.popleft()


def count_blocks(problems: int) -> int:
    return -(-problems // WIDTH)


def aligned(*shape: int) -> np.ndarray:
    """An empty array (*shape, 8) in which each vector is one cache line."""
    size = math.prod(shape) * WIDTH
    room = borrow(size + WIDTH)
    skip = -room.__array_interface__["data"][0] // 8 % WIDTH
    return room[skip : skip + size].reshape(*shape, WIDTH)


def zeros(*shape: int) -> np.ndarray:
    """The same, filled with zeros."""
    array = aligned(*shape)
    array.fill(0.0)
    return array


def to_lanes(rows: np.ndarray, *, repeat: bool = True) -> np.ndarray:
    """From (..., problems, n) to (..., blocks, n, 8). Spare lanes repeat the last, or are zero."""
    *outer, count, n = rows.shape
    whole, rest = divmod(count, WIDTH)
    out = aligned(*outer, count_blocks(count), n)
    by_lane = out.swapaxes(-1, -2)
    by_lane[..., :whole, :, :] = rows[..., : whole * WIDTH, :].reshape(*outer, whole, WIDTH, n)
    if rest:
        by_lane[..., -1, :rest, :] = rows[..., -rest:, :]
        by_lane[..., -1, rest:, :] = rows[..., -1:, :] if repeat else 0.0
    return out


def from_lanes(blocks: np.ndarray, problems: int) -> np.ndarray:
    """From (..., blocks, n, 8) to a new array (..., problems, n)."""
    *outer, count, n, _ = blocks.shape
    return blocks.swapaxes(-1, -2).copy().reshape(*outer, count * WIDTH, n)[..., :problems, :]


def add_lanes(blocks: np.ndarray) -> np.ndarray:
    """The sum over all problems of (blocks, n, 8), (n,)."""
    return np.einsum("nl->n", blocks.sum(axis=0))


def from_flags(flags: np.ndarray, problems: int) -> np.ndarray:
    """From a bit for each lane, (blocks, n), to booleans (problems, n)."""
    bits = np.unpackbits(flags, axis=0, bitorder="little")
    return bits[:problems].view(bool)


def flags_at(flags: np.ndarray, problems: Any, items: np.ndarray) -> np.ndarray:
    """Whether each problem's bit is set for its item."""
    return (flags[problems // WIDTH, items] >> problems % WIDTH & 1).astype(bool)


def place_of(problems: Any, items: Any, n: int) -> np.ndarray:
    """Where each problem's item is in a flat array of (blocks, n, 8)."""
    return (problems // WIDTH * n + items) * WIDTH + problems % WIDTH
