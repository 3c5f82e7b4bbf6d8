"""`Table`, the cells that were read from a file or a frame, and messages that name their line."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .header import Options, describe_missing_column
from .numbers import CELL_JOINER, AmbiguousNumberError, Marks, find_marks, parse_batch, parse_number

# One column: batches of cells that are joined by CELL_JOINER, or the numeric array of a frame.
Cells = list[str] | np.ndarray

# Small batches stay in the processor's cache and out of the garbage collector's older generations.
BATCH_SIZE = 512
# So many rows are kept of a column that is not read, to judge what it holds.
PREVIEW_ROWS = 40 * BATCH_SIZE

_NUMERIC_ROLES = ("step", "probability", "weight")
_STARTS_LIKE_A_NUMBER = re.compile(
    rf"(?i)(^|{CELL_JOINER})\s*([-+−]?[.,]?\d|(true|false)\s*($|{CELL_JOINER}))"
)


def join_into_batches(texts: Iterator[str]) -> list[str]:
    """Return the cells of a column as batches, each of which is one string."""
    batches = []
    while batch := list(itertools.islice(texts, BATCH_SIZE)):
        batches.append(CELL_JOINER.join(batch))
    return batches


def split_batches(batches: list[str]) -> Iterator[str]:
    """Return an iterator over the single cells in the given batches."""
    return itertools.chain.from_iterable(batch.split(CELL_JOINER) for batch in batches)


@dataclass(frozen=True)
class Table:
    """The columns that were read from a file or a frame, still unparsed.

    `len(table)` is the number of rows, and `role in table` tells whether a column plays that role.
    A column is identified by its index in `header`.
    """

    source: str  # what messages call the table, such as its file's name
    unit: str  # what they call a row: "line" or "row"
    lines: np.ndarray  # the number by which they name each row
    header: list[str]
    column_of: dict[str, int]  # the column of each role
    cells: dict[int, Cells]  # of each column that was read
    options: Options
    separator: str = ","
    preamble: tuple[str, ...] = ()  # the lines of a file above its header
    previews: dict[int, Cells] = field(default_factory=dict)  # the first cells of the other columns

    def __len__(self) -> int:
        return self.lines.size

    def __contains__(self, role: str) -> bool:
        return role in self.column_of

    @property
    def unused_columns(self) -> list[int]:
        """The columns that have a name and play no role."""
        return [
            i for i, name in enumerate(self.header) if name and i not in self.column_of.values()
        ]

    def cells_of(self, role: str) -> Cells:
        """Return the cells of the column that plays `role`."""
        return self.cells[self.column_of[role]]

    def only(self, kept: np.ndarray) -> "Table":
        """Return the table of the rows in the mask `kept`."""

        def select(cells: Cells) -> Cells:
            if isinstance(cells, np.ndarray):
                return cells[kept]
            return join_into_batches(itertools.compress(split_batches(cells), kept))

        if kept.all():
            return self
        cells = {column: select(cells) for column, cells in self.cells.items()}
        return replace(self, lines=self.lines[kept], cells=cells, previews={})

    def preview(self, column: int, role: str) -> "Table | None":
        """Return a table of one column's first `PREVIEW_ROWS` rows, in which it plays `role`.

        The result is None if the reader kept nothing of that column.
        """
        cells = self.cells.get(column, self.previews.get(column))
        if cells is None:
            return None
        lines = self.lines[:PREVIEW_ROWS]
        if isinstance(cells, np.ndarray):
            cells = cells[: lines.size]
        else:
            cells = join_into_batches(itertools.islice(split_batches(cells), lines.size))
        options = replace(self.options, time_zero=None)
        return replace(
            self, lines=lines, column_of={role: column}, cells={column: cells}, options=options
        )

    def line(self, row: int | np.integer) -> str:
        """Return how a message names a row, as in "line 7"."""
        return f"{self.unit} {self.lines[row]}"

    def where(self, row: int | np.integer) -> str:
        """Return how a message names the table and a row, as in "steps.csv, line 7"."""
        return f"{self.source}, {self.line(row)}"

    def error(self, row: int | np.integer, message: str) -> ValueError:
        """Return an error that names a row, for the caller to raise."""
        return ValueError(f"{self.where(row)}: {message}")

    def warn(self, row: int | np.integer, message: str) -> None:
        """Give a warning that names a row."""
        warnings.warn(f"{self.where(row)}: {message}", stacklevel=2)

    def describe_missing(self, role: str) -> str:
        """Return the error message for a role that no column of this table plays."""
        return describe_missing_column(self.source, role, self.header, self.options)

    @cached_property
    def _marks(self) -> Marks:
        """The decimal and thousands marks, found from all the columns that may hold numbers."""
        columns = [self.column_of[role] for role in _NUMERIC_ROLES if role in self]
        candidates = (self.cells.get(column) for column in columns + self.unused_columns)
        texts = [cells for cells in candidates if isinstance(cells, list)]
        return find_marks(itertools.chain(*texts), self.separator)

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as finite float64. Raises ValueError, naming the line, for a bad cell."""
        cells, name = self.cells[column], self.header[column]
        values = np.empty(len(self))
        if isinstance(cells, np.ndarray):
            values[:] = cells
        else:
            row = 0
            for batch in cells:
                parsed = parse_batch(batch, self._marks)
                if parsed is None:
                    texts = enumerate(batch.split(CELL_JOINER), row)
                    parsed = np.array([self._parse_cell(text, name, i) for i, text in texts])
                values[row : row + parsed.size] = parsed
                row += parsed.size
        finite = np.isfinite(values)
        if not finite.all():
            bad = np.argmin(finite)
            raise self.error(bad, f"{name} is {values[bad]}; it must be a finite number")
        return values

    def _parse_cell(self, cell: str, name: str, row: int) -> float:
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

    def has_numbers(self, column: int) -> bool:
        """Return whether any cell of a column starts like a number."""
        cells = self.cells[column]
        return isinstance(cells, np.ndarray) or any(map(_STARTS_LIKE_A_NUMBER.search, cells))
