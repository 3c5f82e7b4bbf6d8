"""Numbers the states or actions of a table, and finds another table's names among them.

Whole numbers keep their values, so 0, 1 and 5 mean six states. Ids with large gaps would waste
memory in that way, so above a limit they are read as labels (`Numbering.of`).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...files.tables.header import list_names
from ...files.tables.names import MISSING, Names, first_row, split_names
from ...files.tables.table import Table
from ..checks import MAX_INDEX
from ..labels import NOT_FOUND, Axis

# In a table of transitions, whole numbers may imply this many states or actions, or _MAX_SPREAD
# times as many as occur.
_HARMLESS_SIZE = {"state": 100_000, "action": 1_000}
_MAX_SPREAD = 100
# In a network, their gaps may add this many states, or as many as occur.
_HARMLESS_GAPS = 1000
_MAX_LISTED = 50


@dataclass(frozen=True, eq=False)
class Numbering(Axis):
    """An `Axis` that was read from a table, and that remembers which names occur there."""

    source: str = field(kw_only=True)  # what messages call the table
    values: list[Any] = field(kw_only=True)  # the names that occur, as in `Names.values`

    @classmethod
    def of(cls, table: Table, names: Names, kind: str, max_size: int = MAX_INDEX) -> "Numbering":
        """Number the given names of a table.

        Whole numbers stand for themselves, unless the user asked for labels or they would imply
        more than `max_size` entries. Labels are numbered in their sorted order.
        """
        values = names.values
        if not values:
            return cls(kind, 0, None, source=table.source, values=values)
        if table.options.labels or isinstance(values[0], str) or values[-1] >= max_size:
            labels = tuple(map(str, values))
            return cls(kind, len(labels), labels, source=table.source, values=values)
        return cls(kind, values[-1] + 1, None, source=table.source, values=values)

    @classmethod
    def of_transitions(cls, table: Table, names: Names, kind: str) -> "Numbering":
        """Number the states or actions of a table of transitions. Large ids give a warning."""
        n_used, largest = len(names.values), names.values[-1]
        numbering = cls.of(table, names, kind, max(_HARMLESS_SIZE[kind], _MAX_SPREAD * n_used))
        if numbering.labels and not cls.of(table, names, kind).labels:
            table.warn(
                first_row(names.codes, n_used - 1),
                f"{kind} {largest} would imply {largest + 1:,} {kind}s, of which {n_used:,} "
                f"occur; so they are read as labels, as with {table.options.format_labels}",
            )
        return numbering

    @classmethod
    def of_network(cls, table: Table, names: Names, kind: str = "state") -> "Numbering":
        """Number a network's states or actions. Large ids, as in OpenStreetMap, are usual there."""
        n_used = len(names.values)
        return cls.of(table, names, kind, n_used + max(_HARMLESS_GAPS, n_used))

    @property
    def used(self) -> np.ndarray:
        """The number of each of `values`."""
        return np.arange(len(self.values)) if self.labels else np.array(self.values, np.int64)

    @cached_property
    def _occurring(self) -> Axis:
        """The names that occur, without the numbers in their gaps. Entry i is `values[i]`."""
        return Axis(self.kind, len(self.values), tuple(map(str, self.values)))

    def name_all(self, mask: np.ndarray) -> str:
        """Return how a message names the entries in a mask, as in "states 3, 4 and 9 more"."""
        chosen = np.flatnonzero(mask)
        shown = [repr(self.labels[i]) if self.labels else str(i) for i in chosen[:_MAX_LISTED]]
        more = f" and {chosen.size - len(shown):,} more" if chosen.size > len(shown) else ""
        noun = f"{self.kind}s" if chosen.size > 1 else self.kind
        return f"{noun} {', '.join(shown)}{more}"

    def with_one_more(self, label: str) -> "Numbering":
        """Return the numbering with one more entry. Underscores make `label` unique if need be."""
        if not self.labels:
            return replace(self, size=self.size + 1, values=[*self.values, self.size])
        while label in self.labels:
            label += "_"
        labels = *self.labels, label
        return replace(self, size=self.size + 1, labels=labels, values=[*self.values, label])

    def find_typed(self, text: str, flag: str) -> np.ndarray:
        """Return the numbers of the names that a user typed after `flag`, with commas between."""
        names = split_names(text, self._occurring.numbers)
        found = self._occurring.by_label(names)
        if found.min() == NOT_FOUND:
            raise ValueError(f"{flag}: {self._describe_absent(names[found.argmin()])}")
        return self.used[found]

    def translate(self, table: Table, names: Names) -> np.ndarray:
        """Return the number of each of `names.values`, which may come from another `table`.

        A last entry is added, so that indexing the result with MISSING gives MISSING.
        """
        if names.values is self.values:
            return np.append(self.used, MISSING)
        # One of the two tables may have been through a spreadsheet.
        found = self._occurring.by_label(names.values, loosely=True)
        if (found == NOT_FOUND).any():
            code = int(found.argmin())
            row = first_row(names.codes, code)
            raise table.error(row, self._describe_absent(names.values[code]))
        return np.append(self.used[found], MISSING)

    def _describe_absent(self, name: Any) -> str:
        known = list_names(self._occurring.labels or ())
        return f"{self.kind} {name!r} is not in {self.source}, whose {self.kind}s are {known}"
