"""The sparse form in which every kernel sees the dynamics."""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, uint

# Work is cut into tasks of about this many inner-loop operations, whatever the thread count.
_TASK_WORK = 2**16
# A compiled loop ignores Ctrl-C, so it returns to Python after about this many.
WORK_A_CALL = 10**8


class Rows(NamedTuple):
    """Where each state and action can lead, and where the probabilities of that are kept.

    Outcome k of (s, a) leads to `successors[first + k]` with probability
    `table[offsets[s, a] + k]`, where `first = starts[list]` and the list is `s` when a state's
    actions share one and `s * A + a` otherwise. Lists differ in length, so nothing is padded,
    and pairs that share a distribution share its place in the table, which so stays in cache.
    """

    starts: np.ndarray  # (S + 1,) or (S * A + 1,) uint32
    successors: np.ndarray  # uint32
    offsets: np.ndarray  # (S, A) uint32
    shared: bool
    ordered: bool  # a list of length S is 0, 1, ..., S - 1


def count_outcomes(rows: Rows) -> int:
    """The number of (s, a, k) triples: the work of one pass over the dynamics."""
    return rows.successors.size * (rows.offsets.shape[1] if rows.shared else 1)


def count_tasks(work: int, items: int) -> int:
    """Into how many tasks to cut `items` things that take `work` operations together."""
    return max(1, min(items, 2 * round(work / (2 * _TASK_WORK))))


@helper
def task_range(task: int, tasks: int, items: int) -> tuple[int, int]:
    """The items of one task."""
    return np.int64(task) * items // tasks, (np.int64(task) + 1) * items // tasks  # type: ignore[return-value]


@helper
def outcomes(rows: Rows, s: int, a: int) -> tuple[int, int, int]:
    """For (s, a): its first place in `successors`, its first in the table, and their length."""
    row = uint(s) if rows.shared else uint(s) * uint(rows.offsets.shape[1]) + uint(a)
    first = uint(rows.starts[row])
    return first, uint(rows.offsets[uint(s), uint(a)]), uint(rows.starts[row + uint(1)]) - first
