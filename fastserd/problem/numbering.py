"""The numbers of a table's states or actions, and finding another table's names among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.header import list_names
from ..files.memory import require_memory
from ..files.names import MISSING, Names, first_row
from ..files.numbers import whole_number
from ..files.table import Table

_BYTES_PER_NUMBER = 100  # well below what any solve needs for a state


@dataclass(frozen=True)
class Numbering:
    """Whole numbers stand for themselves, gaps included. Labels are numbered in order."""

    kind: str  # "state" or "action"
    source: str
    values: list[Any]
    labels: tuple[str, ...] | None

    @classmethod
    def of(cls, table: Table, names: Names, kind: str) -> "Numbering":
        values = names.values
        if values and (table.options.labels or isinstance(values[0], str)):
            return cls(kind, table.source, values, tuple(map(str, values)))
        if values and values[-1] >= len(values):
            where = table.where(first_row(names.codes, len(values) - 1))
            require_memory(
                _BYTES_PER_NUMBER * values[-1],
                f"{where}: {kind} {values[-1]} implies {values[-1] + 1:,} {kind}s, which",
                f"Number the {kind}s from 0, or read numbers as names with "
                f"{table.options.spell_labels}.",
            )
        return cls(kind, table.source, values, None)

    @property
    def used(self) -> np.ndarray:
        """The number of each value."""
        return np.arange(len(self.values)) if self.labels else np.array(self.values, np.int64)

    @property
    def count(self) -> int:
        return len(self.labels) if self.labels else self.values[-1] + 1

    def name(self, number: int | np.integer) -> str:
        return f"{self.kind} {repr(self.labels[number]) if self.labels else number}"

    def numbers(self, table: Table, names: Names) -> np.ndarray:
        """The number for each of `names.values`, and a last entry that keeps MISSING as it is."""
        used = np.append(self.used, MISSING)
        if names.values is self.values:
            return used
        exact = {str(value): i for i, value in enumerate(self.values)}
        found = [exact.get(str(value)) for value in names.values]
        if None in found:
            # One table may have been through a spreadsheet, which turns 007 and 7.0 into 7.
            loose: dict[int | None, int | None] = {}
            for i, key in enumerate(map(_as_number, self.values)):
                loose[key] = None if key in loose or key is None else i
            pairs = zip(found, names.values, strict=True)
            found = [loose.get(_as_number(value)) if i is None else i for i, value in pairs]
        if None in found:
            code = found.index(None)
            raise table.error(
                first_row(names.codes, code),
                f"{self.kind} {names.values[code]!r} is not in {self.source}, whose {self.kind}s "
                f"are {list_names(list(map(str, self.values)))}",
            )
        return used[np.array([*found, MISSING])]


def _as_number(value: int | str) -> int | None:
    return whole_number(str(value).lstrip("0") or "0")
