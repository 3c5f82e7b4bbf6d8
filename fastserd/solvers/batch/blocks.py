"""Allocates arrays in the layout of the batch kernels, and converts from and to that layout.

Callers hold one row per problem, (problems, n). The kernels take blocks of eight problems with one
problem in each lane, (blocks, n, 8). Flags are (blocks, n) uint8, with one bit per problem.
"""

from typing import Any

import numpy as np

from ...kernels.simd.vectors import WIDTH
from ..buffers import aligned


def count_blocks(n_problems: int) -> int:
    """Return the number of blocks that hold `n_problems` problems."""
    return -(-n_problems // WIDTH)


def zeros(*shape: int) -> np.ndarray:
    """Return an array of zeros (*shape, 8) in which each vector is one cache line."""
    array = aligned(*shape)
    array.fill(0.0)
    return array


def aligned_copy(blocks: np.ndarray) -> np.ndarray:
    """Return a copy of an array (..., 8) in which each vector is one cache line."""
    array = aligned(*blocks.shape[:-1])
    array[:] = blocks
    return array


def to_lanes(rows: np.ndarray, *, repeat: bool = True) -> np.ndarray:
    """Convert (..., problems, n) to (..., blocks, n, 8).

    The unused lanes of the last block repeat the last problem. Without `repeat`, they are zero.
    """
    *outer, n_problems, n = rows.shape
    full_blocks, rest = divmod(n_problems, WIDTH)
    out = aligned(*outer, count_blocks(n_problems), n)
    by_lane = out.swapaxes(-1, -2)
    full_rows = rows[..., : full_blocks * WIDTH, :]
    by_lane[..., :full_blocks, :, :] = full_rows.reshape(*outer, full_blocks, WIDTH, n)
    if rest:
        by_lane[..., -1, :rest, :] = rows[..., -rest:, :]
        by_lane[..., -1, rest:, :] = rows[..., -1:, :] if repeat else 0.0
    return out


def from_lanes(blocks: np.ndarray, n_problems: int) -> np.ndarray:
    """Convert (..., blocks, n, 8) to a new array (..., problems, n)."""
    *outer, n_blocks, n, _ = blocks.shape
    return blocks.swapaxes(-1, -2).copy().reshape(*outer, n_blocks * WIDTH, n)[..., :n_problems, :]


def sum_over_problems(blocks: np.ndarray) -> np.ndarray:
    """Return the sum of an array (blocks, n, 8) over all blocks and lanes, (n,)."""
    return np.einsum("nl->n", blocks.sum(axis=0))


def from_flags(flags: np.ndarray, n_problems: int) -> np.ndarray:
    """Convert flags (blocks, n) to booleans (problems, n)."""
    bits = np.unpackbits(flags, axis=0, bitorder="little")
    return bits[:n_problems].view(bool)


def flags_at(flags: np.ndarray, problems: Any, items: np.ndarray) -> np.ndarray:
    """Return, for each i, whether problem `problems[i]` has its flag set for item `items[i]`."""
    return ((flags[problems // WIDTH, items] >> (problems % WIDTH)) & 1).astype(bool)


def flat_index(problems: Any, items: Any, n: int) -> np.ndarray:
    """Return the flat index of each (problem, item) in an array (blocks, n, 8)."""
    return (problems // WIDTH * n + items) * WIDTH + problems % WIDTH
