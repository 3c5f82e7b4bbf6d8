"""Looks at the columns that play no role.

It warns of those whose names suggest that the user expects them to matter, and recognises those
that only number the rows.
"""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from .header import list_names, normalise_name, words_of_name
from .table import Table

# For each kind of column: words that may be part of its name, and words that must be all of it.
_KINDS = {
    "weight": ("weight weights count counts freq frequency multiplicity", "n w wt nobs num times"),
    "reward": ("reward rewards rew rews cost costs payoff utility return", "r"),
    "done": ("done dones terminated terminal terminals truncated timeouts absorbing", "end islast"),
    "time": ("time timestamp timestep date datetime period frame tick year month week day", "t"),
    "goal": ("goals destination dest", "target"),
    "allowed": ("allowed valid legal feasible available forbidden blocked mask", ""),
}
# What pandas, Polars, Arrow and R call the row numbers that they write or read back.
_GENERATED_NAMES = re.compile(r"Unnamed: \d+(\.\d+)?|level_0|__index_level_\d+__|\.\.\.\d+")
_COUNTERS = {"index", "idx", "id", "rownr", "rowid", "rownum", "rownumber", "rownames", "rowindex"}
_SHORT_COUNTERS = re.compile(r"X(\.\d+)?|V1|#|(?i:no\.?|nr\.?)")


def kind_of_column(name: str) -> str | None:
    """Return the key of `_KINDS` that a column's name suggests, if there is one."""
    words = words_of_name(name)
    for kind, (parts, wholes) in _KINDS.items():
        if words & set(parts.split()) or normalise_name(name) in parts.split() + wholes.split():
            return kind
    return None


def warn_of_ignored(table: Table, advice: Mapping[str, str]) -> list[int]:
    """Warn of the unused columns of each kind in `advice`, and return the other unused columns.

    `advice` maps a key of `_KINDS` to the end of its warning. There is no warning for a column
    that is named like a role which the user has mapped or left out.
    """
    mapped_roles = set(map(normalise_name, table.options.columns))
    columns_of_kind: dict[str, list[int]] = {}
    others = []
    for column in table.unused_columns:
        name = table.header[column]
        kind = kind_of_column(name)
        if kind is not None and kind in advice and normalise_name(name) not in mapped_roles:
            columns_of_kind.setdefault(kind, []).append(column)
        else:
            others.append(column)
    for kind, columns in columns_of_kind.items():
        names = list_names([table.header[column] for column in columns])
        subject = f"columns {names} are" if len(columns) > 1 else f"column {names} is"
        warnings.warn(f"{table.source}: {subject} ignored; {advice[kind]}", stacklevel=2)
    return others


def holds_row_numbers(table: Table, column: int) -> bool:
    """Return whether a column only numbers the rows, judging by its name and its values together.

    The values alone cannot tell: the mileage bin of a bus also counts the rows of its table.
    """
    name = table.header[column]
    is_generated = _GENERATED_NAMES.fullmatch(name) is not None
    if is_generated or normalise_name(name) in _COUNTERS:
        # The rows may have been sorted, filtered or stacked since they were numbered.
        values = _whole_numbers(table, column)
        return values.size > 0 and (is_generated or np.unique(values).size == values.size)
    if column == 0 and _SHORT_COUNTERS.fullmatch(name):
        return counts_upwards(table, column)
    return False


def counts_upwards(table: Table, column: int) -> bool:
    """Return whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    values = _whole_numbers(table, column)
    return values.size > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _whole_numbers(table: Table, column: int) -> np.ndarray:
    """Return a column if it holds only whole numbers from 0, and otherwise an empty array."""
    try:
        values = table.numbers(column)
    except ValueError:
        return np.zeros(0)
    return values if values.min() >= 0 and not (values % 1).any() else np.zeros(0)
