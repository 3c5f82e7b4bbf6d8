"""Columns that play no role: those that look as if they should, and those that number the rows."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from .header import list_names, plain
from .table import Table

# For each kind of column: words that may be part of its name, and names that must be all of it.
_KINDS = {
    "weight": ("weight weights count counts freq frequency multiplicity", "n w wt nobs num times"),
    "reward": ("reward rewards rew rews cost costs payoff utility return", "r"),
    "done": ("done dones terminated terminal terminals truncated timeouts absorbing", "end islast"),
    "time": ("time timestamp timestep date datetime period frame tick year month week day", "t"),
    "goal": ("goals destination dest", "target"),
    "allowed": ("allowed valid legal feasible available forbidden blocked mask", ""),
}
# What pandas, Polars, Arrow and R call the row numbers that they write or read back.
_WRITTEN = re.compile(r"Unnamed: \d+(\.\d+)?|level_0|__index_level_\d+__|\.\.\.\d+")
_COUNTERS = {"index", "idx", "id", "rownr", "rowid", "rownum", "rownumber", "rownames", "rowindex"}
_SHORT_COUNTERS = re.compile(r"X(\.\d+)?|V1|#|(?i:no\.?|nr\.?)")


def _kind(name: str) -> str | None:
    words = {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}
    for kind, (parts, wholes) in _KINDS.items():
        if words & set(parts.split()) or plain(name) in parts.split() + wholes.split():
            return kind
    return None


def warn_of_ignored(table: Table, advice: Mapping[str, str]) -> list[int]:
    """Point out the unused columns of the kinds that `advice` has. Returns the rest."""
    found: dict[str, list[int]] = {}
    for place in table.others:
        name = table.header[place]
        left_out = any(plain(name) == plain(role) for role in table.options.columns)
        if (kind := _kind(name)) in advice and not left_out:
            found.setdefault(str(kind), []).append(place)
    for kind, places in found.items():
        names = list_names([table.header[place] for place in places])
        which = f"columns {names} are" if len(places) > 1 else f"column {names} is"
        warnings.warn(f"{table.source}: {which} ignored; {advice[kind]}", stacklevel=2)
    return [place for place in table.others if not any(place in x for x in found.values())]


def numbers_the_rows(table: Table, place: int) -> bool:
    """Whether a column is row numbers, by its name and its values together.

    The values alone cannot tell: a bus's mileage bin also counts the rows of its table.
    """
    name = table.header[place]
    written, counter = _WRITTEN.fullmatch(name), plain(name) in _COUNTERS
    if not (written or counter or (place == 0 and _SHORT_COUNTERS.fullmatch(name))):
        return False
    if not (written or counter):
        return counts_the_rows(table, place)
    # The rows may since have been sorted, filtered or stacked.
    values = _whole_numbers(table, place)
    return values.size > 0 and (bool(written) or np.unique(values).size == values.size)


def counts_the_rows(table: Table, place: int) -> bool:
    """Whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    values = _whole_numbers(table, place)
    return values.size > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _whole_numbers(table: Table, place: int) -> np.ndarray:
    """A column if it is all whole numbers from 0, and else nothing."""
    try:
        values = table.numbers(place)
    except ValueError:
        return np.zeros(0)
    return values if values.min() >= 0 and not (values % 1).any() else np.zeros(0)
