"""Parses numbers as people and spreadsheets write them.

The hard case is a cell such as 1,234, whose mark may be a decimal mark or a thousands separator.
The other numbers of its table decide which it is (`find_marks`).
"""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

# Joins the cells of a batch into one string, which takes a tenth of the memory of a list.
CELL_JOINER = "\0"

_OTHER_MARK = {".": ",", ",": "."}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"\+?(0|[1-9]\d{0,30})([.,]\d{0,30})?([eE][+-]?\d{1,2})?")
_SPACED_THOUSANDS = re.compile(r"[1-9]\d{0,2}( \d{3}){1,5}")
# For each mark, the numbers in which it can only be the decimal mark. For the point these are like
# 0.123, 1234.567, 1.5, 1.2345 or 1,234.567.
_PROVES_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:(?<=\d{{4}}.)|(?<=[{other}]\d{{3}}.)|(?<=(?<!\d)0.)|(?!\d{{3}}(?!\d)))\d"
    )
    for mark, other in _OTHER_MARK.items()
}


class AmbiguousNumberError(ValueError):
    """A number such as 1,234, in a table that does not show which mark is the decimal one."""


def whole_number(cell: str) -> int | None:
    """Return the value of a cell like 3, 3.0, 3,0, 3e0 or 3 000, else None, as for -3 and 003."""
    if " " in cell and _SPACED_THOUSANDS.fullmatch(cell):
        return int(cell.replace(" ", ""))
    if not _WHOLE.fullmatch(cell):
        return None
    if cell.isdecimal():
        return int(cell)
    value = Decimal(cell.replace(",", "."))
    return int(value) if value == int(value) else None


def has_two_readings(cell: str) -> bool:
    """Return whether the cell's mark could be a decimal mark or a thousands separator."""
    return _TWO_READINGS.fullmatch(cell) is not None


class Marks(NamedTuple):
    """The decimal mark and thousands separator of a table. Each is "." or ",", or "" if unknown."""

    decimal: str
    thousands: str


def find_marks(batches: Iterable[str], separator: str) -> Marks:
    """Return the marks that a table's numbers prove.

    If they prove none, the decimal mark is the one that usually goes with the `separator` of the
    columns. If they prove both to be decimal marks, neither is known.
    """
    proven: set[str] = set()
    for batch in batches:
        for mark in ".,":
            if mark not in proven and mark in batch and _PROVES_DECIMAL[mark].search(batch):
                proven.add(mark)
    if len(proven) == 1:
        mark = proven.pop()
        return Marks(mark, _OTHER_MARK[mark])
    if proven:
        return Marks("", "")
    return Marks("," if separator == ";" else ".", "")


def parse_number(cell: str, marks: Marks) -> float:
    """Return the value of a cell like 1234.5, 1.234,5, 1 234,5, 25%, 1/3 or TRUE."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if text.endswith("%") and text.count("%") == 1:
        return parse_number(text[:-1], marks) / 100
    if negative := re.fullmatch(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-", text):  # in accounts: (5) or 5-
        return -parse_number(negative[1] or negative[2], marks)
    if fraction := re.fullmatch(r"([+-]?\d{1,15})/([1-9]\d{0,15})", text):
        return int(fraction[1]) / int(fraction[2])
    if has_two_readings(text):
        if text[-4] == marks.decimal:
            return float(text.replace(",", "."))
        if text[-4] != marks.thousands:
            raise AmbiguousNumberError(cell)
        return float(text.replace(text[-4], ""))
    if grouped := re.fullmatch(r"([+-]?[1-9]\d{0,2}([ ,.'’])\d{3}(?:\2\d{3})*)([.,]\d*)?", text):
        digits, separator, rest = grouped.groups("")
        if not rest.startswith(separator):
            text = digits.replace(separator, "") + rest
    return float(text.replace(",", "."))


def parse_batch(batch: str, marks: Marks) -> np.ndarray | None:
    """Parse all cells of a batch at once. Return None if some need the slower `parse_number`."""
    if any(mark in batch for mark in ".," if mark != marks.decimal):
        return None
    try:
        return np.array(batch.replace(",", ".").split(CELL_JOINER), np.float64)
    except ValueError:
        return None
