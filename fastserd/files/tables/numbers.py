"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

# Joins the cells of a batch into one string, a tenth of their size as a list.
JOINT = "\0"

_OTHER = {".": ",", ",": "."}
_TRUTH = {"true": 1.0, "false": 0.0}
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"\+?(0|[1-9]\d{0,30})([.,]\d{0,30})?([eE][+-]?\d{1,2})?")
_SPACED = re.compile(r"[1-9]\d{0,2}( \d{3}){1,5}")
# A mark that can only be the decimal one: 0.123, 1234.567, 1.5, 1.2345 or 1,234.567.
_PROOF = {
    mark: re.compile(
        rf"[{mark}](?:(?<=\d{{4}}.)|(?<=[{other}]\d{{3}}.)|(?<=(?<!\d)0.)|(?!\d{{3}}(?!\d)))\d"
    )
    for mark, other in _OTHER.items()
}


class AmbiguousNumberError(ValueError):
    """A number such as 1,234, in a table that does not show which mark is the decimal one."""


def whole_number(cell: str) -> int | None:
    """The value of 3, 3.0, 3,0, 3e0 or 3 000. None for anything else, -3 and 003 included."""
    if " " in cell and _SPACED.fullmatch(cell):
        return int(cell.replace(" ", ""))
    if not _WHOLE.fullmatch(cell):
        return None
    if cell.isdecimal():
        return int(cell)
    value = Decimal(cell.replace(",", "."))
    return int(value) if value == int(value) else None


def has_two_readings(cell: str) -> bool:
    """Whether the cell's mark could be a decimal mark or a thousands separator."""
    return _TWO_READINGS.fullmatch(cell) is not None


class Marks(NamedTuple):
    """How to take a cell with two readings. Each is ".", "," or "" for not known."""

    decimal: str
    thousands: str


def find_marks(batches: Iterable[str], separator: str) -> Marks:
    """The marks that a table's numbers prove; failing that, the decimal one of its separator."""
    proven: set[str] = set()
    for batch in batches:
        proven.update(m for m in ".," if m not in proven and m in batch and _PROOF[m].search(batch))
    if len(proven) == 1:
        mark = proven.pop()
        return Marks(mark, _OTHER[mark])
    return Marks("" if proven else "," if separator == ";" else ".", "")


def parse_number(cell: str, marks: Marks) -> float:
    """Read 1234.5, 1.234,5, 1 234,5, 25%, 1/3 or TRUE."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.endswith("%") and text.count("%") == 1:
        return parse_number(text[:-1], marks) / 100
    if owed := re.fullmatch(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-", text):  # as accountants write it
        return -parse_number(owed[1] or owed[2], marks)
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


def parse_plain(batch: str, marks: Marks) -> np.ndarray | None:
    """All cells of a batch at once, or None if some need `parse_number`."""
    if any(mark in batch for mark in ".," if mark != marks.decimal):
        return None
    try:
        return np.array(batch.replace(",", ".").split(JOINT), np.float64)
    except ValueError:
        return None
