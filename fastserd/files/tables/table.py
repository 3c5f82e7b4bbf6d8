"""A table's cells, and errors that give the line."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .header import Options
from .numbers import JOINT, AmbiguousNumberError, Marks, find_marks, parse_number, parse_plain

# Batches of cells joined by JOINT, or a frame's numbers as they are.
Cells = list[str] | np.ndarray

# Small batches stay in the processor's cache and out of the garbage collector's older generations.
BATCH = 512

_NUMERIC_ROLES = ("step", "probability")


def in_batches(texts: Iterator[str]) -> list[str]:
    """Cells, joined into batches."""
    return [JOINT.join(batch) for batch in iter(lambda: list(itertools.islice(texts, BATCH)), [])]


@dataclass(frozen=True)
class Table:
    """The columns of a file or frame that were asked for, by role."""

    source: str
    unit: str  # "line" or "row"
    lines: np.ndarray
    header: list[str]
    places: dict[str, int]  # the position in `header` of each role
    cells: dict[int, Cells]
    options: Options
    separator: str = ","

    def __len__(self) -> int:
        return self.lines.size

    def __contains__(self, role: str) -> bool:
        return role in self.places

    @property
    def others(self) -> list[int]:
        """The positions of the named columns that play no role."""
        return [i for i, name in enumerate(self.header) if name and i not in self.places.values()]

    def only(self, kept: np.ndarray) -> "Table":
        """The rows in a mask."""

        def part(cells: Cells) -> Cells:
            if isinstance(cells, np.ndarray):
                return cells[kept]
            texts = itertools.chain.from_iterable(batch.split(JOINT) for batch in cells)
            return in_batches(itertools.compress(texts, kept))

        if kept.all():
            return self
        cells = {place: part(column) for place, column in self.cells.items()}
        return replace(self, lines=self.lines[kept], cells=cells)

    def line(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def where(self, row: int | np.integer) -> str:
        return f"{self.source}, {self.line(row)}"

    def error(self, row: int | np.integer, message: str) -> ValueError:
        return ValueError(f"{self.where(row)}: {message}")

    def warn(self, row: int | np.integer, message: str) -> None:
        warnings.warn(f"{self.where(row)}: {message}", stacklevel=2)

    @cached_property
    def _marks(self) -> Marks:
        places = [self.places[role] for role in _NUMERIC_ROLES if role in self] + self.others
        columns = [cells for i in places if isinstance(cells := self.cells.get(i), list)]
        return find_marks(itertools.chain(*columns), self.separator)

    def numbers(self, place: int) -> np.ndarray:
        """The column at `place` as finite float64."""
        cells, name = self.cells[place], self.header[place]
        values = np.empty(len(self))
        if isinstance(cells, np.ndarray):
            values[:] = cells
        else:
            row = 0
            for batch in cells:
                part = parse_plain(batch, self._marks)
                if part is None:
                    texts = enumerate(batch.split(JOINT), row)
                    part = np.array([self._number(text, name, i) for i, text in texts])
                values[row : row + part.size] = part
                row += part.size
        if not (finite := np.isfinite(values)).all():
            bad = np.argmin(finite)
            raise self.error(bad, f"{name} is {values[bad]}; it must be a finite number")
        return values

    def _number(self, cell: str, name: str, row: int) -> float:
        try:
            return parse_number(cell, self._marks)
        except AmbiguousNumberError:
            problem = (
                f"{cell!r}, whose mark could be a decimal mark or a thousands separator; write it "
                "without a thousands separator, or with a fourth decimal"
            )
        except ValueError:
            problem = f"{cell[:40]!r}, not a number" if cell.strip() else "empty; it needs a number"
        raise self.error(row, f"{name} is {problem}")

    def has_numbers(self, place: int) -> bool:
        """Whether any cell of the column at `place` starts like a number."""
        cells = self.cells[place]
        start = re.compile(rf"(?i)(^|{JOINT})\s*([-+−]?[.,]?\d|(true|false)\s*($|{JOINT}))")
        return isinstance(cells, np.ndarray) or any(map(start.search, cells))
