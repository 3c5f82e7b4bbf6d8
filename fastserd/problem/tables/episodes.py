"""Sorts a table's rows into episodes, and reads what belongs to an episode as a whole.

`find_order` sorts the rows, cuts episodes or adds unseen steps where the `step` column skips, and
gives each row its time. The `read_` functions return one goal, weight or person per episode. Tables
of steps and tables of tracks both use this file.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ...files.tables.dates import Clock, read_clock
from ...files.tables.names import MISSING, read_names
from ...files.tables.table import Table
from ..checks import MAX_INDEX
from ..demonstrations.steps import MAX_WEIGHT, Labels
from ..dynamics.layout import expand_runs
from .losses import list_losses

# These roles are read only if the user names their columns, as `weight` may be a body weight.
ROLES_ON_REQUEST = "weight", "person"
# A rise of the `step` column by more than this multiple of its usual rise is a gap.
LONGEST_STEP = 1.5
# Whole numbers that always rise by this much may be times, and not counts of steps.
_SUSPECT_RISE = 10
_BYTES_PER_STEP = 120


class RowOrder(NamedTuple):
    """The n rows of a table, sorted by episode and step. The other arrays follow that order."""

    rows: np.ndarray  # (n,): indices into the table
    same_episode: np.ndarray  # (n - 1,): whether each row is of the same episode as the next
    joined: np.ndarray  # (n - 1,): whether, in addition, no step is skipped between the two
    timed: bool  # as in `Steps`, like the next two
    times: np.ndarray | None = None
    time_zero_warning: str | None = None
    # (n,): whether each row stands for an unseen step. It then repeats the row before its gap.
    is_unseen: np.ndarray | None = None


def run_starts(continues: np.ndarray) -> np.ndarray:
    """Return the first index of each run, given whether each item continues into the next."""
    return np.flatnonzero(np.append(True, ~continues))


def find_order(table: Table) -> RowOrder:
    """Sort the rows by episode and step, and treat skips of the step as `Options.gaps` says.

    Without an `episode` column, each row stands alone if there is a `next_state` column, and
    otherwise all rows are one episode.
    """
    if table.options.time_zero is not None and "step" not in table:
        raise ValueError(table.describe_missing("step"))
    if "episode" not in table and "next_state" in table:
        return _order_of_single_steps(table, np.arange(len(table), dtype=np.uint32))
    order, clock = sort_rows(table)
    if clock is None or table.options.gaps == "ignored":
        return order._replace(timed=True)
    rows, same_episode = order.rows, order.same_episode
    rises = np.diff(clock.times[rows])
    stride = _find_stride(table, clock, rises[same_episode], rows[1:][same_episode])
    gaps = same_episode & (rises > LONGEST_STEP * stride)
    is_unseen = None
    if gaps.any() and table.options.gaps == "unseen":
        row, is_unseen = _fill_gaps(table, clock, rows, np.where(gaps, np.rint(rises / stride), 1))
        rows, same_episode = rows[row], same_episode[row[:-1]]
        gaps = np.zeros_like(same_episode)
    elif gaps.any():
        _warn_of_gaps(table, clock, order, gaps)
    joined = same_episode & ~gaps
    first_times = clock.times[rows[run_starts(same_episode)]]
    timed = not gaps.any() and bool((first_times == first_times[0]).all())
    times, time_zero_warning = _find_times(table, clock, rows, joined, stride)
    return RowOrder(rows, same_episode, joined, timed, times, time_zero_warning, is_unseen)


def _fill_gaps(
    table: Table, clock: Clock, rows: np.ndarray, n_steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each of the sorted rows for the `n_steps` that lead to the next.

    Returns indices into `rows`, and whether each is a repeat.
    """
    i = np.argmax(n_steps)
    require_memory(
        _BYTES_PER_STEP * n_steps.sum(),
        f"{table.where(rows[i + 1])}: step {clock.format(rows[i + 1])} follows step "
        f"{clock.format(rows[i])}, and filling such gaps with unseen steps",
        "Correct that step, or start a new episode there.",
    )
    row, k = expand_runs(np.append(n_steps, 1).astype(np.int64))
    return row, k > 0


def sort_rows(table: Table) -> tuple[RowOrder, Clock | None]:
    """Sort the rows by episode and step, and cut nothing. Also return the `step` column.

    Without that column, the table's own order counts.
    """
    rows = np.arange(len(table), dtype=np.uint32)
    if "episode" in table:
        (episodes,) = read_names(table, "episode").codes
    else:
        episodes = np.zeros(len(table), np.int32)
    if "step" not in table:
        rows = rows[np.argsort(episodes, kind="stable")]
        same_episode = np.diff(episodes[rows]) == 0
        return RowOrder(rows, same_episode, same_episode, timed=True), None

    clock = read_clock(table)
    row_times = clock.times
    same_episode = episodes[1:] == episodes[:-1]
    if (episodes[1:] < episodes[:-1]).any() or (
        same_episode & (row_times[1:] < row_times[:-1])
    ).any():
        rows = rows[np.lexsort((row_times, episodes))]
        row_times = row_times[rows]
        same_episode = np.diff(episodes[rows]) == 0
    repeated = same_episode & (row_times[1:] == row_times[:-1])
    if repeated.any():
        i = np.argmax(repeated)
        raise table.error(
            rows[i + 1],
            f"this episode has step {clock.format(rows[i])} already, on {table.line(rows[i])}; "
            "delete one, or give each episode its own name",
        )
    return RowOrder(rows, same_episode, same_episode, timed=False), clock


def _warn_of_gaps(table: Table, clock: Clock, order: RowOrder, gaps: np.ndarray) -> None:
    """Warn that episodes are cut at `gaps`, and say how much each of them loses."""
    i = np.argmax(gaps)
    message = (
        f"step {clock.format(order.rows[i + 1])} follows step {clock.format(order.rows[i])}; "
        f"trajectories are cut at such gaps ({gaps.sum():,} in all)"
    )
    if "next_state" not in table:  # otherwise each row is a whole step, and a cut loses nothing
        episode_of = np.cumsum(~order.same_episode)
        totals = np.bincount(episode_of[order.same_episode])
        cuts = np.bincount(episode_of[gaps], minlength=totals.size)
        names = read_names(table, "episode").values if "episode" in table else [0]
        listed = list_losses("episode", names, cuts, totals, "steps")
        message += f". These steps lose their next states: {listed}"
    message += f". To keep the gaps as steps that were not seen, use {table.options.format_unseen}"
    if "next_state" not in table:
        message += (
            ". If no step is missing, sort the rows and use "
            f"{table.options.format_column('step', None)}"
        )
    table.warn(order.rows[i + 1], message)


def _order_of_single_steps(table: Table, rows: np.ndarray) -> RowOrder:
    """Return the order in which each row stands alone. It has times if `step` can give them."""
    never = np.zeros(len(table) - 1, bool)
    try:
        clock = read_clock(table) if "step" in table else None
    except ValueError:
        if table.options.time_zero is not None:
            raise
        clock = None  # these rows need no order, and only a horizon would need their times
    if clock is None or (clock.times % 1).any():
        return RowOrder(rows, never, never, timed=False)
    rises = np.diff(np.unique(clock.times))
    stride = rises.min() if clock.unit and rises.size else 1.0
    times, time_zero_warning = _find_times(table, clock, rows, never, stride)
    if times is None:
        times = np.zeros_like(rows)
    return RowOrder(rows, never, never, False, times, time_zero_warning)


def _find_stride(table: Table, clock: Clock, rises: np.ndarray, rows: np.ndarray) -> float:
    """Return by how much the `step` column rises in one step. It may count frames or seconds.

    `rises` are the differences within episodes, and `rows` the rows at which they end.
    """
    if not rises.size:
        return 1.0
    if table.options.gaps == "unseen":  # Most rises may then be gaps.
        smallest = float(rises.min())
        if not clock.unit and not (clock.times % 1).any():
            if smallest >= _SUSPECT_RISE:
                table.warn(
                    rows[rises.argmin()],
                    f"steps rise by at least {smallest:g}, and every number between them counts as "
                    "an unseen step; if they are times or frames, divide them by one step's length",
                )
            return 1.0
        if clock.unit and not (rises % smallest).any():
            return smallest
    if clock.unit:
        if is_evenly_spaced(rises):
            return float(rises.min())
    elif (rises.min() == 1 or "next_state" in table) and not (clock.times % 1).any():
        return 1.0
    median = index_of_median(rises)
    table.warn(rows[median], describe_stride(rises[median], clock.unit))
    return float(rises[median])


def is_evenly_spaced(rises: np.ndarray) -> bool:
    """Return whether the smallest rise of a clock is common, and all others are its multiples."""
    smallest = rises.min()
    return bool(4 * (rises == smallest).sum() >= rises.size and not (rises % smallest).any())


def index_of_median(values: np.ndarray) -> int:
    """Return the index of the median, or of the lower of two middle values."""
    middle = (values.size - 1) // 2
    return int(np.argpartition(values, middle)[middle])


def describe_stride(stride: float, unit: str, shortest: bool = False) -> str:
    """Return the warning that a clock's median rise, or its shortest common one, is one step."""
    usual = f"{stride:.6g} {unit}".strip()
    if shortest:
        return f"the shortest common interval is {usual}, which is taken as one step"
    return f"steps mostly rise by {usual}, which is taken as one step"


def _find_times(
    table: Table, clock: Clock, rows: np.ndarray, joined: np.ndarray, stride: float
) -> tuple[np.ndarray | None, str | None]:
    """Return the time of each of `rows`, and a warning to give if time 0 had to be guessed.

    The times are None if every trajectory starts at time 0.
    """
    earliest = np.argmin(clock.times)
    zero = clock.times[earliest] if clock.zero is None else clock.zero
    if clock.times[earliest] < zero:
        raise table.error(
            earliest,
            f"step {clock.format(earliest)} is before time 0, step {table.options.time_zero}",
        )
    time_zero_warning = None
    if clock.zero is None and (clock.unit or zero not in (0, 1)):
        time_zero_warning = (
            f"{table.where(earliest)}: the smallest step, {clock.format(earliest)}, is taken as "
            f"time 0 of the horizon; say which step that is with {table.options.format_time_zero}"
        )
    # The clock gives only the start of a trajectory. After that each row adds 1, so that an uneven
    # clock cannot give two rows the same time.
    starts = run_starts(joined)
    elapsed = (clock.times[rows[starts]] - zero) / stride
    start_times = np.rint(np.minimum(elapsed, 2**53)).astype(np.int64)
    if not start_times.any():
        return None, time_zero_warning
    trajectory, position = expand_runs(np.diff(starts, append=rows.size))
    return start_times[trajectory] + position, time_zero_warning


def read_goals(table: Table, order: RowOrder, labelled: bool) -> tuple[np.ndarray | None, Labels]:
    """Return each episode's goal, which any of its rows may give, and the labels of the goals.

    The goals are None if the column is empty. With `labelled`, whole numbers are labels too.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a misspelt goal raises when it is matched to a problem
        (codes,), values = read_names(table, "goal", optional=("goal",))
    if not values:
        return None, None
    codes = codes[order.rows]
    starts = run_starts(order.same_episode)
    goals = np.maximum.reduceat(codes, starts).astype(np.int64)
    goal_of_row = np.repeat(goals, np.diff(starts, append=codes.size))
    differs = (codes != MISSING) & (codes != goal_of_row)
    if differs.any():
        i = np.argmax(differs)
        raise table.error(
            order.rows[i],
            f"the goal is {values[codes[i]]!r} here and {values[goal_of_row[i]]!r} elsewhere in "
            "this episode; give each leg of a journey an episode of its own, or leave the column "
            f"out with {table.options.format_column('goal', None)}",
        )
    if labelled or isinstance(values[0], str) or values[-1] >= MAX_INDEX:
        return goals, tuple(map(str, values))
    return np.array([*values, MISSING])[goals], None


def read_weights(table: Table, order: RowOrder) -> np.ndarray | None:
    """Return the weight of each episode, or None if the user named no column for it."""
    if not _is_requested(table, "weight"):
        return None
    weights = table.numbers(table.column_of["weight"])
    invalid = (weights < 0) | (weights > MAX_WEIGHT)
    if invalid.any():
        row = np.argmax(invalid)
        raise table.error(
            row, f"the weight is {weights[row]:g}; it must be from 0 to {MAX_WEIGHT:g}"
        )
    return _one_per_episode(table, order, "weight", weights, float)


def read_persons(table: Table, order: RowOrder) -> np.ndarray | None:
    """Return the person of each episode as text, or None if the user named no column for it."""
    if not _is_requested(table, "person"):
        return None
    (codes,), values = read_names(table, "person")
    identifiers = np.array(list(map(str, values)))
    return identifiers[_one_per_episode(table, order, "person", codes, values.__getitem__)]


def _is_requested(table: Table, role: str) -> bool:
    """Return whether the user named a column for `role`. Raises ValueError if it is not there."""
    if role not in table and table.options.columns.get(role):
        raise ValueError(table.describe_missing(role))
    return role in table


def _one_per_episode(
    table: Table, order: RowOrder, role: str, column: np.ndarray, show: Callable[[Any], Any]
) -> np.ndarray:
    """Return each episode's value in a column that must be constant within an episode.

    `show` turns an entry of `column` into what the error message prints.
    """
    values = column[order.rows]
    changes = order.same_episode & (values[1:] != values[:-1])
    if changes.any():
        i = np.argmax(changes)
        raise table.error(
            order.rows[i + 1],
            f"the {role} is {show(values[i + 1])!r} here and {show(values[i])!r} on "
            f"{table.line(order.rows[i])}; all rows of an episode must have the same {role}",
        )
    return values[run_starts(order.same_episode)]
