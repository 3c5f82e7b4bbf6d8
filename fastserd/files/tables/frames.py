"""Making a `Table` of a data frame."""

from typing import Any

import numpy as np

from .frame_types import is_arrow_column, split_columns
from .header import Options, Roles, choose_columns
from .names import as_text
from .numbers import JOINT
from .table import Cells, Table, in_batches
from .text import tidy


def read_frame(frame: Any, roles: Roles, options: Options, source: str = "the frame") -> Table:
    """Read the columns of `roles` from a pandas, Polars or Arrow table, or a dict of columns."""
    keys, columns = split_columns(frame)
    header = [tidy(str(key)) for key in keys]
    places = choose_columns(header, roles, options, source)
    kept = range(len(header)) if roles.keep_others else places.values()
    for place in kept:
        if isinstance(columns[place], str) or not hasattr(columns[place], "__len__"):
            raise TypeError(f"{source}: {header[place]!r} must be a column, with one entry a row")
    sizes = {header[place]: len(columns[place]) for place in kept}
    size = max(sizes.values())
    if not size or min(sizes.values()) != size:
        raise ValueError(f"{source} needs one or more rows, equally many a column; it has {sizes}")
    cells = {place: _cells(columns[place]) for place in kept}
    return Table(source, "row", np.arange(size, dtype=np.uint32), header, places, cells, options)


def _cells(column: Any) -> Cells:
    arrow = is_arrow_column(column)
    if (hasattr(column, "dtype") or arrow) and not np.ma.is_masked(column):
        array = np.asarray(column)
        if array.dtype.kind == "m":
            return array / np.timedelta64(1, "s")
        # Whole numbers with gaps arrive as floats, which would merge long identifiers.
        exact = array.dtype.kind != "f" or not (np.abs(array) > 2**53).any()
        if array.dtype.kind in "biuf" and array.ndim == 1 and exact:
            return array.astype(np.uint8) if array.dtype == bool else array
    texts = (
        ""
        if value is None or value is np.ma.masked
        else as_text(int(value) if isinstance(value, bool) else value)
        for value in (column.to_pylist() if arrow else column)
    )
    return in_batches(text.replace(JOINT, "") for text in texts)
