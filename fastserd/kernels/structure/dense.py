"""Finding the nonzeros of a dense matrix while reading it from memory only once.

The adapters use this to turn a dense transition array into sparse dynamics.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import reduction, uint
from ..jit.threads import SerialOrParallel
from .rows import count_tasks, task_range

_BITS_PER_WORD = 64


class RowSummary(NamedTuple):
    """The nonzeros and the sum of each row of a matrix."""

    masks: np.ndarray  # (rows, words) uint64: bit k of word j says that column 64 j + k is nonzero
    lengths: np.ndarray  # (rows,) the number of nonzeros
    sums: np.ndarray  # (rows,) NaN where a row has a negative entry


@reduction
def _summarise_range(matrix: np.ndarray, summary: RowSummary, span: tuple[int, int]) -> None:
    """Fill `summary` for the rows in the range `span`."""
    masks, lengths, sums = summary
    for row in range(uint(span[0]), uint(span[1])):
        length, total = 0, 0.0
        for word in range(uint(masks.shape[1])):
            low = word * uint(_BITS_PER_WORD)
            count, mask = 0, uint(0)
            n = min(uint(_BITS_PER_WORD), uint(matrix.shape[1]) - low)
            for k in range(n):
                count += matrix[row, low + k] != 0
            if count:
                for k in range(n):
                    value = np.float64(matrix[row, low + k])
                    total += value if value >= 0.0 else np.nan
                    mask |= uint(value != 0.0) << k
            masks[row, word] = mask
            length += count
        lengths[row], sums[row] = length, total


@SerialOrParallel
def _summarise_all(matrix: np.ndarray, summary: RowSummary, tasks: int) -> None:
    for task in prange(tasks):
        _summarise_range(matrix, summary, task_range(task, tasks, matrix.shape[0]))


def summarise_rows(matrix: np.ndarray) -> RowSummary:
    """Mark, count and sum the nonzeros of each row of a matrix."""
    n_rows, width = matrix.shape
    masks = np.empty((n_rows, -(-width // _BITS_PER_WORD)), np.uint64)
    summary = RowSummary(masks, np.empty(n_rows, np.int64), np.empty(n_rows))
    work = matrix.size // 4  # the loops are vectorised
    _summarise_all(work, matrix, summary, count_tasks(work, n_rows))
    return summary


def nonzero_indices(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of every bit set in `RowSummary.masks`, in row-major order."""
    rows, words = np.divmod(np.flatnonzero(masks != 0), masks.shape[1])
    bits = np.unpackbits(masks[rows, words].astype("<u8").view(np.uint8), bitorder="little")
    word_index, bit = np.divmod(np.flatnonzero(bits.view(bool)), _BITS_PER_WORD)
    return rows[word_index], words[word_index] * _BITS_PER_WORD + bit
