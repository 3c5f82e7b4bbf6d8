"""Makes a `Table` from a data frame. `readers.py` does the same for a file."""

import contextlib
from typing import Any

import numpy as np

from .frame_types import first_entries, is_arrow_column, split_columns
from .header import Options, Roles, choose_columns
from .names import as_text
from .numbers import CELL_JOINER
from .table import PREVIEW_ROWS, Cells, Table, join_into_batches
from .text import tidy


def read_frame(frame: Any, roles: Roles, options: Options, source: str = "the frame") -> Table:
    """Read the columns of `roles` from a pandas, Polars or Arrow table, or a dict of columns."""
    keys, columns = split_columns(frame)
    header = [tidy(str(key)) for key in keys]
    column_of = choose_columns(header, roles, options, source)
    kept = range(len(header)) if roles.keep_others else column_of.values()
    for i in kept:
        if isinstance(columns[i], str) or not hasattr(columns[i], "__len__"):
            raise TypeError(f"{source}: {header[i]!r} must be a column, with one entry per row")
    sizes = {header[i]: len(columns[i]) for i in kept}
    n_rows = max(sizes.values())
    if not n_rows or min(sizes.values()) != n_rows:
        raise ValueError(f"{source} needs one or more rows, in every column alike; it has {sizes}")
    cells = {i: _as_cells(columns[i]) for i in kept}
    previews = {}
    for i, column in enumerate(columns):
        with contextlib.suppress(Exception):  # a column that is not used may hold anything
            if i not in cells and len(column) == n_rows:
                previews[i] = _as_cells(first_entries(column, PREVIEW_ROWS))
    rows = np.arange(n_rows, dtype=np.uint32)
    return Table(source, "row", rows, header, column_of, cells, options, previews=previews)


def _as_cells(column: Any) -> Cells:
    """Return a frame's column as a numeric array if that loses nothing, and otherwise as text."""
    is_arrow = is_arrow_column(column)
    if (hasattr(column, "dtype") or is_arrow) and not np.ma.is_masked(column):
        array = np.asarray(column)
        if array.dtype.kind == "m":  # durations
            return array / np.timedelta64(1, "s")
        # Integers with missing entries arrive as floats, which would merge long identifiers.
        exact = array.dtype.kind != "f" or not (np.abs(array) > 2**53).any()
        if array.dtype.kind in "biuf" and array.ndim == 1 and exact:
            return array.astype(np.uint8) if array.dtype == bool else array
    return join_into_batches(map(_as_cell, column.to_pylist() if is_arrow else column))


def _as_cell(value: Any) -> str:
    """Return the text that a CSV file would have for one entry."""
    if value is None or value is np.ma.masked:
        return ""
    return as_text(int(value) if isinstance(value, bool) else value).replace(CELL_JOINER, "")
