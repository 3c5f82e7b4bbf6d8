"""Recognises the data frames and labelled arrays of pandas, Polars, Arrow and xarray.

None of those libraries is a dependency, so an object is recognised by its attributes and not by
its class. All such tests are in this file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    """Return whether `value` is a data frame of pandas, Polars or Arrow. A dict is not one."""
    return hasattr(value, "columns")


def is_pandas(value: Any) -> bool:
    """Return whether `value` is a pandas Series or DataFrame."""
    return hasattr(value, "axes") and hasattr(value, "index")


def is_xarray(value: Any) -> bool:
    """Return whether `value` is an xarray DataArray."""
    return hasattr(value, "dims") and hasattr(value, "get_index")


def is_keyed(value: Any) -> bool:
    """Return whether `value` maps names to single entries, as a dict or a pandas Series does."""
    return hasattr(value, "keys") and getattr(value, "ndim", 1) == 1


def is_arrow_column(value: Any) -> bool:
    """Return whether `value` is an Arrow array."""
    return hasattr(value, "to_pylist")


def first_entries(column: Any, n: int) -> Any:
    """Return the first `n` entries of a column, whatever its index is."""
    return getattr(column, "iloc", column)[:n]


def geometry_of(frame: Any) -> Any:
    """Return the active geometry column of a GeoDataFrame, or None for any other object."""
    geometry = getattr(frame, "geometry", None) if is_pandas(frame) else None
    return geometry if hasattr(geometry, "geom_type") and hasattr(geometry, "crs") else None


def is_nullable_series(value: Any) -> bool:
    """Return whether `value` is a Series whose dtype is not NumPy's and has its own null value."""
    return hasattr(value, "to_list") and not isinstance(getattr(value, "dtype", None), np.dtype)


def is_default_index(index: Any) -> bool:
    """Return whether `index` is the kind that pandas makes when the user has not chosen one."""
    return type(index).__name__ == "RangeIndex"


def are_default_names(names: list[Any]) -> bool:
    """Return whether `names` are what pandas (0, 1, ...) or Polars (column_0, ...) makes up."""
    numbers = list(range(len(names)))
    return names in (numbers, [f"column_{i}" for i in numbers])


def axis_labels(value: Any) -> list[Any]:
    """Return the labels along each axis of `value`, or an empty list if it carries none.

    The rows of a Polars frame have no labels, so its first entry is None.
    """
    if is_xarray(value):
        return [value.get_index(dimension) for dimension in value.dims]
    if is_pandas(value):
        return list(value.axes)
    if is_frame(value) and hasattr(value, "shape"):
        return [None, value.columns]
    return []


def column_labels(value: Any) -> list[Any]:
    """Return the names that the user gave to a frame's columns or to an xarray's last axis.

    The list is empty for any other object, and for names that the library made up.
    """
    if is_xarray(value):
        names = list(value.get_index(value.dims[-1]))
    else:
        names = list(value.columns) if is_frame(value) else []
    return [] if are_default_names(names) else names


def frame_like(frame: Any, values: np.ndarray, *index_levels: list[Any]) -> Any:
    """Return a data frame of the 2-D `values`, with the library and the columns of `frame`.

    A pandas frame gets the one list in `index_levels` as its index, or the product of several.
    """
    if not is_pandas(frame):  # Polars
        return type(frame)(values, schema=frame.columns, orient="row")
    if len(index_levels) > 1:
        return type(frame)(values, frame.index.from_product(index_levels), frame.columns)
    return type(frame)(values, index_levels[0], frame.columns)


def split_columns(frame: Any) -> tuple[list[Any], list[Any]]:
    """Return the names and the columns of a data frame, a structured array or a dict.

    The named levels of a pandas index count as columns.
    """
    if isinstance(frame, Mapping):
        return list(frame), list(frame.values())
    if hasattr(frame, "column_names"):  # Arrow
        return frame.column_names, frame.columns
    if names := getattr(getattr(frame, "dtype", None), "names", None):  # a structured array
        return list(names), [frame[name] for name in names]
    if hasattr(frame, "reset_index") and is_frame(frame):  # pandas
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        return list(frame.columns), [column for _, column in frame.items()]
    if hasattr(frame, "shape") and is_frame(frame):  # Polars
        return list(frame.columns), [frame[name] for name in frame.columns]
    hint = "; call its collect()" if hasattr(frame, "collect") else ""
    raise TypeError(
        "frame must be a pandas or Polars DataFrame, or a dict of columns, not "
        f"{type(frame).__name__}{hint}"
    )
