"""The sparse form in which kernels read the dynamics, and how they cut their work into tasks."""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, uint

# Work is cut into tasks of about this many inner-loop operations, whatever the thread count.
_WORK_PER_TASK = 2**16
# A compiled loop ignores Ctrl-C, so it returns to Python after about this many operations.
WORK_PER_CALL = 10**8


class Rows(NamedTuple):
    """The successors of each state and action, and the indices of their probabilities.

    The successors are stored as lists of any length, end to end, so nothing is padded. The list of
    (s, a) has the number `s` if a state's actions share one list, and `s * A + a` otherwise. With
    `first = starts[list]`, outcome k of (s, a) leads to `successors[first + k]` with probability
    `probabilities[offsets[s, a] + k]`.

    The flat array `probabilities` is passed separately. Pairs with the same distribution point to
    the same part of it, which keeps it small enough to stay in the cache.
    """

    starts: np.ndarray  # (S + 1,) or (S * A + 1,) uint32
    successors: np.ndarray  # uint32
    offsets: np.ndarray  # (S, A) uint32
    shared: bool  # whether each state has one list for all its actions
    ordered: bool  # whether every list of length S is known to be 0, 1, ..., S - 1


def count_outcomes(rows: Rows) -> int:
    """Return the number of (s, a, k) triples, which is the work of one pass over the dynamics."""
    return rows.successors.size * (rows.offsets.shape[1] if rows.shared else 1)


def count_tasks(work: int, items: int) -> int:
    """Return the number of tasks for `items` items that take `work` operations in total."""
    return max(1, min(items, 2 * round(work / (2 * _WORK_PER_TASK))))


@helper
def task_range(task: int, tasks: int, items: int) -> tuple[int, int]:
    """Return the first item of a task and the first item of the next task."""
    return np.int64(task) * items // tasks, (np.int64(task) + 1) * items // tasks  # type: ignore[return-value]


@helper
def outcomes(rows: Rows, s: int, a: int) -> tuple[int, int, int]:
    """Return where the outcomes of (s, a) are stored.

    The result is their first index in `successors`, their first index in the probabilities, and
    their number.
    """
    row = uint(s) if rows.shared else uint(s) * uint(rows.offsets.shape[1]) + uint(a)
    first = uint(rows.starts[row])
    return first, uint(rows.offsets[uint(s), uint(a)]), uint(rows.starts[row + uint(1)]) - first
