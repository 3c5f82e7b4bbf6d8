"""Writing tables whose labels a spreadsheet leaves alone."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..atomic import FilePath, atomic_write

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
# Formulas, numbers, dates and times all start with something other than a letter, but for these.
_CONVERTED = re.compile(
    rf"[\W\d]|(true|false|nan?|n/a|null|none|inf|infinity)$|({_MONTH})[\W]*\d", re.IGNORECASE
)


def guard(label: str) -> str:
    """Put the spreadsheets' mark for text, an apostrophe, before a label they would convert."""
    return f"'{label}" if _CONVERTED.match(label) else label


def unguard(cell: str) -> str:
    """Undo `guard`. An apostrophe that it would not have written belongs to the label."""
    return cell[1:] if cell.startswith("'") and _CONVERTED.match(cell, 1) else cell


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return guard(value)
    return value.item() if isinstance(value, np.generic) else value


def write_table(path: FilePath, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write equally long columns as CSV, atomically. Strings are labels; None is an empty cell."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        rows = [[guard(name) for name in columns]]
        cells = [list(map(_cell, column)) for column in columns.values()]
        # Excel needs the byte-order mark to see UTF-8; other tools are happier without one.
        if any(isinstance(c, str) and not c.isascii() for part in rows + cells for c in part):
            text.write("\ufeff")
        try:
            writer = csv.writer(text)
            writer.writerows(rows)
            writer.writerows(zip(*cells, strict=True))
        finally:
            text.detach()
