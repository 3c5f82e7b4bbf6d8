"""Writes CSV files whose labels a spreadsheet does not convert to numbers, dates or formulas."""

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
# The labels that a spreadsheet would convert. Formulas, numbers, dates and times all start with
# something other than a letter, except for the words that are listed here.
_CONVERTED = re.compile(
    rf"[\W\d]|(true|false|nan?|n/a|null|none|inf|infinity)$|({_MONTH})[\W]*\d", re.IGNORECASE
)


def guard(label: str) -> str:
    """Put an apostrophe, which marks text, before a label that a spreadsheet would convert."""
    return f"'{label}" if _CONVERTED.match(label) else label


def unguard(cell: str) -> str:
    """Remove an apostrophe that `guard` would have written. Any other belongs to the label."""
    return cell[1:] if cell.startswith("'") and _CONVERTED.match(cell, 1) else cell


def _as_cell(value: Any) -> Any:
    if isinstance(value, str):
        return guard(value)
    return value.item() if isinstance(value, np.generic) else value


def write_table(path: FilePath, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write equally long columns as CSV, atomically. Strings are labels; None is an empty cell."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        header = [guard(name) for name in columns]
        cells = [list(map(_as_cell, column)) for column in columns.values()]
        # Excel needs the byte-order mark to see UTF-8; other tools work better without one.
        if any(isinstance(c, str) and not c.isascii() for part in [header, *cells] for c in part):
            text.write("\ufeff")
        try:
            writer = csv.writer(text)
            writer.writerow(header)
            writer.writerows(zip(*cells, strict=True))
        finally:
            text.detach()
