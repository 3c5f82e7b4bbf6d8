"""Warns of a column that holds times and does not order the rows, whatever its name is.

A column is judged by the first rows of its table, and only by how it changes within episodes. So a
date of birth gets no warning.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ...files.tables.dates import looks_like_a_date, read_clock
from ...files.tables.ignored import holds_row_numbers, kind_of_column
from ...files.tables.names import empty_cells
from ...files.tables.table import PREVIEW_ROWS, Table, split_batches
from .episodes import LONGEST_STEP, RowOrder

# Unix times from 1990 to 2050, in seconds.
_EARLIEST, _LATEST = 6.3e8, 2.5e9
# Fewer rises than this may be even by chance.
_MIN_RISES = 3


class _Column(NamedTuple):
    """The numbers in an unused column, and an order of the n rows that have one."""

    rows: np.ndarray  # (n,): indices into the table
    episodes: np.ndarray  # (n,): the episode of each of those rows, ascending
    values: np.ndarray  # one for each row of the preview

    @property
    def rises(self) -> np.ndarray:
        """The change from each row to the next one of its episode."""
        return np.diff(self.values[self.rows])[np.diff(self.episodes) == 0]

    @property
    def is_in_order(self) -> bool:
        return bool((self.rises >= 0).all())

    def sorted(self) -> "_Column":
        """Return the column with each episode's rows in the order of their values."""
        return self._replace(rows=self.rows[np.lexsort((self.values[self.rows], self.episodes))])

    def length_of(self, points: np.ndarray) -> float:
        """Return the total length of the tracks that visit the rows' `points` in this order."""
        moves = np.diff(points[self.rows], axis=0)[np.diff(self.episodes) == 0]
        return float(np.nansum(np.hypot(*moves.T)))


def warn_of_unused_times(table: Table, order: RowOrder, points: np.ndarray | None = None) -> None:
    """Warn of each unused column that holds times. `points` are the rows' positions, if any.

    Beside a `step` column, only dates that contradict its order get a warning. There is none if the
    user named that column or left it out.
    """
    if "step" in table.options.columns or not order.same_episode.any():
        return
    in_preview = order.rows < PREVIEW_ROWS
    if order.is_unseen is not None:
        in_preview &= ~order.is_unseen
    rows = order.rows[in_preview]
    episodes = np.cumsum(np.append(0, ~order.same_episode))[in_preview]
    for column in table.unused_columns:
        name = table.header[column]
        if "step" not in table and kind_of_column(name) == "time":
            continue  # its name has drawn a warning already
        preview = table.preview(column, "step")
        if preview is None or (found := _read_times(preview, "step" in table)) is None:
            continue
        times, are_dates = found
        known = ~np.isnan(times[rows])
        with np.errstate(over="ignore", invalid="ignore"):
            values = _Column(rows[known], episodes[known], times)
            if "step" in table:
                problem = _describe_conflict(table, name, values)
            else:
                is_clock = _orders_the_rows(preview, values, are_dates, points)
                problem = _describe_effect(table, preview, values) if is_clock else None
        if problem:
            warnings.warn(f"{table.source}: column {name!r} {problem}", stacklevel=2)


def _orders_the_rows(
    preview: Table, column: _Column, are_dates: bool, points: np.ndarray | None
) -> bool:
    """Return whether a column is a clock, which would reorder the rows or might show gaps."""
    if not column.rises.any():
        return False
    if are_dates or _are_unix_times(column.values[column.rows]):
        return True
    by_time = column.sorted()
    if column.is_in_order:
        is_index = holds_row_numbers(preview, preview.column_of["step"])
        return _is_even(column.rises) and _has_gaps(column.rises) and not is_index
    if _is_even(by_time.rises):
        return True
    # Uneven numbers are times if sorting by them makes the tracks much shorter.
    if points is None or column.rises.size < _MIN_RISES:
        return False
    return 2 * by_time.length_of(points) < column.length_of(points)


def _describe_effect(table: Table, preview: Table, column: _Column) -> str:
    """Return the end of the warning about a clock in a table without a `step` column."""
    index = preview.column_of["step"]
    name = table.header[index]
    content = "row numbers" if holds_row_numbers(preview, index) else "times"
    effect = "gaps in time are not seen" if column.is_in_order else "the rows are not in its order"
    return (
        f"seems to hold {content}, and is ignored, so {effect}; to order the rows by it, use "
        f"{table.options.format_column('step', name)}, or to keep the table's order, use "
        f"{table.options.format_column('step', None)}"
    )


def _describe_conflict(table: Table, name: str, column: _Column) -> str | None:
    """Return the end of the warning about dates that contradict the `step` column, if they do."""
    if column.is_in_order:
        return None
    step = table.header[table.column_of["step"]]
    return (
        f"holds times, and is ignored. Its order is not that of {step!r}, which orders the rows; "
        f"use {table.options.format_column('step', name)}, or join a date and a time of day in one "
        "column"
    )


def _read_times(preview: Table, only_dates: bool) -> tuple[np.ndarray, bool] | None:
    """Return the `step` column as numbers with NaN for empty cells, and whether it holds dates.

    Returns None if it holds neither dates nor numbers. With `only_dates`, the dates must be
    readable. Otherwise those that are not are numbered in the order of their texts.
    """
    texts = _texts_of(preview)
    are_dates = looks_like_a_date(next((x for x in texts if any(map(str.isdigit, x))), ""))
    if only_dates and not are_dates:
        return None
    present = ~empty_cells(preview, "step")
    if not present.any():
        return None
    times = np.full(len(preview), np.nan)
    try:
        times[present] = read_clock(preview.only(present)).times
    except ValueError:
        if only_dates or not are_dates:
            return None
        times[present] = np.unique(np.array(texts, object)[present], return_inverse=True)[1]
    return times, are_dates


def _texts_of(preview: Table) -> list[str]:
    """Return the cells of the `step` column. A frame's column of numbers has none."""
    cells = preview.cells_of("step")
    return [] if isinstance(cells, np.ndarray) else [x.strip() for x in split_batches(cells)]


def _are_unix_times(values: np.ndarray) -> bool:
    """Return whether all values are recent Unix times in seconds, or in ms, µs or ns."""
    low, high = values.min(), values.max()
    return any(_EARLIEST * unit < low and high < _LATEST * unit for unit in (1, 1e3, 1e6, 1e9))


def _is_even(rises: np.ndarray) -> bool:
    """Return whether sorted values rise as a clock does: hardly ever by 0, and mostly alike."""
    if rises.size < _MIN_RISES or (rises == 0).mean() > 0.1:
        return False
    usual = np.median(rises)
    return bool((np.abs(rises - usual) <= 0.1 * usual).mean() > 2 / 3)


def _has_gaps(rises: np.ndarray) -> bool:
    """Return whether some rise of a clock is a gap."""
    return bool(rises.max() > LONGEST_STEP * np.median(rises))
