"""The order of a table's steps, where its trajectories break, and the time of each row."""

from typing import NamedTuple

import numpy as np

from ...files.tables.dates import Clock, read_clock
from ...files.tables.header import no_column
from ...files.tables.names import read_names
from ...files.tables.table import Table
from ..dynamics.layout import expand_runs


class Order(NamedTuple):
    """Each array follows `rows`. The masks say how a row stands to the next."""

    rows: np.ndarray
    same: np.ndarray  # they are of one episode
    joined: np.ndarray  # and no gap lies between them
    timed: bool  # the trajectories are whole, and start together
    times: np.ndarray | None = None  # unless they are positions, or are not known
    doubt: str | None = None  # about time 0


def find_order(table: Table) -> Order:
    rows = np.arange(len(table), dtype=np.uint32)
    if table.options.time_zero is not None and "step" not in table:
        raise ValueError(no_column(table.source, "step", table.header, table.options))
    if "episode" in table:
        (episodes,) = read_names(table, "episode").codes
    elif "next_state" in table:
        return _single_steps(table, rows)
    else:
        episodes = np.zeros(len(table), np.int32)
    if "step" not in table:
        rows = rows[np.argsort(episodes, kind="stable")]
        same = np.diff(episodes[rows]) == 0
        return Order(rows, same, same, True)

    clock = read_clock(table)
    steps, same = clock.ticks, episodes[1:] == episodes[:-1]
    if (episodes[1:] < episodes[:-1]).any() or (same & (steps[1:] < steps[:-1])).any():
        rows = rows[np.lexsort((steps, episodes))]
        steps, same = steps[rows], np.diff(episodes[rows]) == 0
    rise = np.diff(steps)
    if (twice := same & (rise == 0)).any():
        i = np.argmax(twice)
        raise table.error(
            rows[i + 1],
            f"this episode has step {clock.spell(rows[i])} already, on {table.line(rows[i])}; "
            "delete one, or give each episode its own name",
        )
    stride = _stride(table, clock, rise[same], rows[1:][same])
    gaps = same & (rise > 1.5 * stride)
    if gaps.any():
        i = np.argmax(gaps)
        table.warn(
            rows[i + 1],
            f"step {clock.spell(rows[i + 1])} follows step {clock.spell(rows[i])}; trajectories "
            f"are cut at such gaps ({gaps.sum():,} in all)",
        )
    firsts, joined = steps[np.append(True, ~same)], same & ~gaps
    timed = not gaps.any() and bool((firsts == firsts[0]).all())
    return Order(rows, same, joined, timed, *_times(table, clock, rows, joined, stride))


def _single_steps(table: Table, rows: np.ndarray) -> Order:
    apart = np.zeros(len(table) - 1, bool)
    try:
        clock = read_clock(table) if "step" in table else None
    except ValueError:
        if table.options.time_zero is not None:
            raise
        clock = None  # these rows need no order, and a horizon will ask for their times
    if clock is None or (clock.ticks % 1).any():
        return Order(rows, apart, apart, False)
    rises = np.diff(np.unique(clock.ticks))
    stride = rises.min() if clock.unit and rises.size else 1.0
    times, doubt = _times(table, clock, rows, apart, stride)
    return Order(rows, apart, apart, False, 0 * rows if times is None else times, doubt)


def _stride(table: Table, clock: Clock, rises: np.ndarray, rows: np.ndarray) -> float:
    """By how much the step column rises in one step. It may count frames or seconds."""
    if not rises.size:
        return 1.0
    least = rises.min()
    if clock.unit:
        if 4 * (rises == least).sum() >= rises.size and not (rises % least).any():
            return float(least)
    elif (least == 1 or "next_state" in table) and not (clock.ticks % 1).any():
        return 1.0
    middle = np.argpartition(rises, (rises.size - 1) // 2)[(rises.size - 1) // 2]
    usual = f"{rises[middle]:.6g} {clock.unit}".strip()
    table.warn(rows[middle], f"steps mostly rise by {usual}, which is taken as one step")
    return float(rises[middle])


def _times(
    table: Table, clock: Clock, rows: np.ndarray, joined: np.ndarray, stride: float
) -> tuple[np.ndarray | None, str | None]:
    """Each row's time, unless every trajectory starts at 0, and any doubt about time 0."""
    first, doubt = np.argmin(clock.ticks), None
    zero = clock.ticks[first] if clock.zero is None else clock.zero
    if clock.ticks[first] < zero:
        raise table.error(
            first, f"step {clock.spell(first)} is before time 0, step {table.options.time_zero}"
        )
    if clock.zero is None and (clock.unit or zero not in (0, 1)):
        doubt = (
            f"{table.where(first)}: the smallest step, {clock.spell(first)}, is taken as time 0 of "
            f"the horizon; say which step that is with {table.options.spell_time_zero}"
        )
    heads = np.flatnonzero(np.append(True, ~joined))
    # Within a trajectory the rows count the time, so that an uneven clock cannot repeat one.
    entries = np.rint(np.minimum((clock.ticks[rows[heads]] - zero) / stride, 2**53)).astype(
        np.int64
    )
    if not entries.any():
        return None, doubt
    run, position = expand_runs(np.diff(heads, append=rows.size))
    return entries[run] + position, doubt
