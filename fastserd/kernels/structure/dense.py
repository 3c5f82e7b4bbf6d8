"""Finding the nonzeros of a dense matrix while reading it from memory only once."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import reduction, uint
from ..jit.threads import Twins
from .rows import count_tasks, task_range

_BITS = 64


class Survey(NamedTuple):
    """What one pass over a matrix finds."""

    masks: np.ndarray  # (rows, words) uint64: bit k of word j says that column 64 j + k is nonzero
    lengths: np.ndarray  # (rows,) the number of nonzeros
    sums: np.ndarray  # (rows,) NaN where a row has a negative entry


@reduction
def _survey_some(matrix: np.ndarray, found: Survey, span: tuple[int, int]) -> None:
    masks, lengths, sums = found
    for row in range(uint(span[0]), uint(span[1])):
        length, total = 0, 0.0
        for word in range(uint(masks.shape[1])):
            low, count, mask = word * uint(_BITS), 0, uint(0)
            n = min(uint(_BITS), uint(matrix.shape[1]) - low)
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


@Twins
def _survey(matrix: np.ndarray, found: Survey, tasks: int) -> None:
    for task in prange(tasks):
        _survey_some(matrix, found, task_range(task, tasks, matrix.shape[0]))


def survey(matrix: np.ndarray) -> Survey:
    """Mark, count and add up the nonzeros of each row."""
    n_rows, width = matrix.shape
    masks = np.empty((n_rows, -(-width // _BITS)), np.uint64)
    found = Survey(masks, np.empty(n_rows, np.int64), np.empty(n_rows))
    work = matrix.size // 4  # vectorised
    _survey(work, matrix, found, count_tasks(work, n_rows))
    return found


def marked(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of every bit that is set in `Survey.masks`, row after row."""
    rows, words = np.divmod(np.flatnonzero(masks != 0), masks.shape[1])
    bits = np.unpackbits(masks[rows, words].astype("<u8").view(np.uint8), bitorder="little")
    which, bit = np.divmod(np.flatnonzero(bits.view(bool)), _BITS)
    return rows[which], words[which] * _BITS + bit
