"""The numbers of a table's states or actions, and finding another table's names among them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...files.tables.header import list_names
from ...files.tables.names import MISSING, Names, first_row, split_names
from ...files.tables.numbers import whole_number
from ...files.tables.table import Table

# Numbers keep their gaps up to these counts, or while one in _MOST_WASTE is used.
_HARMLESS_COUNT = {"state": 100_000, "action": 1_000}
_MOST_WASTE = 100
_MOST_LISTED = 50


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
        text = values and (isinstance(values[0], str) or values[-1] >= 2**62)
        labelled = text or (values and table.options.labels)
        return cls(kind, table.source, values, tuple(map(str, values)) if labelled else None)

    @classmethod
    def of_all(cls, table: Table, names: Names, kind: str) -> "Numbering":
        """For a table that lists all there are, so that every number in a gap would be wasted."""
        numbering = cls.of(table, names, kind)
        used = len(names.values)
        if numbering.count <= max(_HARMLESS_COUNT[kind], _MOST_WASTE * used):
            return numbering
        table.warn(
            first_row(names.codes, used - 1),
            f"{kind} {names.values[-1]} would imply {numbering.count:,} {kind}s, of which "
            f"{used:,} occur; so they are read as labels, as with {table.options.spell_labels}",
        )
        return replace(numbering, labels=tuple(map(str, names.values)))

    @property
    def used(self) -> np.ndarray:
        """The number of each value."""
        return np.arange(len(self.values)) if self.labels else np.array(self.values, np.int64)

    @property
    def count(self) -> int:
        return len(self.labels) if self.labels else self.values[-1] + 1

    def name(self, number: int | np.integer) -> str:
        return f"{self.kind} {repr(self.labels[number]) if self.labels else number}"

    def name_all(self, mask: np.ndarray) -> str:
        """Those in a mask, for a message."""
        chosen = np.flatnonzero(mask)
        shown = [repr(self.labels[i]) if self.labels else str(i) for i in chosen[:_MOST_LISTED]]
        more = f" and {chosen.size - len(shown):,} more" if chosen.size > len(shown) else ""
        return f"{self.kind}{'s' * (chosen.size > 1)} {', '.join(shown)}{more}"

    def with_one_more(self, label: str) -> "Numbering":
        """With the next number too, under a label that is still free."""
        if not self.labels:
            return replace(self, values=[*self.values, self.count])
        while label in self.labels:
            label += "_"
        return replace(self, values=[*self.values, label], labels=(*self.labels, label))

    def find(self, text: str, what: str) -> np.ndarray:
        """The numbers of what a user typed: one name, or several with commas between."""
        known = dict(zip(map(str, self.values), self.used.tolist(), strict=True))
        names = split_names(text, known)
        for name in names:
            if name not in known:
                raise ValueError(f"{what}: {self._not_among(name)}")
        return np.array([known[name] for name in names])

    def _not_among(self, value: Any) -> str:
        known = list_names([str(value) for value in self.values])
        return f"{self.kind} {value!r} is not in {self.source}, whose {self.kind}s are {known}"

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
            raise table.error(first_row(names.codes, code), self._not_among(names.values[code]))
        return used[np.array([*found, MISSING])]


def _as_number(value: int | str) -> int | None:
    return whole_number(str(value).lstrip("0") or "0")
