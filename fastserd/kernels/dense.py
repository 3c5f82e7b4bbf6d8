"""Finding the nonzeros of a dense matrix while reading it from memory only once.

The first pass counts them block by block, and the second visits only the blocks that have any.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .compile import Twins, kernel, reduction, uint
from .rows import count_tasks, task_range

_BLOCK = 64


class Survey(NamedTuple):
    """What one pass over a matrix finds."""

    blocks: np.ndarray  # (rows, blocks) uint8: the nonzeros of each block of a row
    lengths: np.ndarray  # (rows,) the nonzeros of each row
    sums: np.ndarray  # (rows,) NaN where a row has a negative entry


@reduction
def _survey_some(matrix: np.ndarray, found: Survey, span: tuple[int, int]) -> None:
    blocks, lengths, sums = found
    width, size = uint(matrix.shape[1]), uint(_BLOCK)
    for row in range(uint(span[0]), uint(span[1])):
        length, total = 0, 0.0
        for block in range(uint(blocks.shape[1])):
            low, count = block * size, 0
            n = min(size, width - low)
            for k in range(n):
                count += matrix[row, low + k] != 0
            blocks[row, block] = count
            if count:
                length += count
                for k in range(n):
                    value = np.float64(matrix[row, low + k])
                    total += value if value >= 0.0 else np.nan
        lengths[row], sums[row] = length, total


@Twins
def _survey(matrix: np.ndarray, found: Survey, tasks: int) -> None:
    for task in prange(tasks):
        _survey_some(matrix, found, task_range(task, tasks, matrix.shape[0]))


def survey(matrix: np.ndarray) -> Survey:
    """Count and add up the nonzeros of each row."""
    n_rows, width = matrix.shape
    blocks = np.empty((n_rows, -(-width // _BLOCK)), np.uint8)
    found = Survey(blocks, np.empty(n_rows, np.int64), np.empty(n_rows))
    work = matrix.size // 4  # vectorised
    _survey(work, matrix, found, count_tasks(work, n_rows))
    return found


@kernel
def gather(matrix: np.ndarray, blocks: np.ndarray, columns: np.ndarray, data: np.ndarray) -> None:
    """Write the nonzeros that `survey` counted, and their columns, row after row."""
    used = uint(0)
    for row in range(uint(blocks.shape[0])):
        for block in range(uint(blocks.shape[1])):
            end, column = used + uint(blocks[row, block]), block * uint(_BLOCK)
            # Each entry is written and only nonzeros are kept, so no branch has to be predicted.
            while used < end and column < uint(matrix.shape[1]):
                columns[used], data[used] = column, matrix[row, column]
                used += uint(matrix[row, column] != 0)
                column += uint(1)
