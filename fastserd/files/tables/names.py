"""Columns of things that are told apart but not measured: states, actions, episodes."""

import itertools
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from .numbers import JOINT, has_two_readings, whole_number
from .spreadsheet import unguard
from .table import Cells, Table
from .text import as_western, is_undecoded, tidy

MISSING = -1

_EMPTY = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"}
_EMPTY_AMONG_NUMBERS = {"None", "null"}  # among words, either may well be an action
_YES = {"1", "true", "t", "yes", "y", "x", "wahr", "vrai"}
_NO = {"0", "false", "f", "no", "n", "none", "falsch", "faux"}
_FORMULA_ERROR = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|ERROR!|#{3,})")
_POINT_ZERO = re.compile(r"(\d+)\.00?")


class Names(NamedTuple):
    """Some columns that share one set of names."""

    codes: list[np.ndarray]  # for each column, positions in `values`, or MISSING
    values: list[Any]  # in order; int if all are whole numbers from 0, else str


def read_names(table: Table, *roles: str, optional: tuple[str, ...] = ()) -> Names:
    """Read the columns of `roles`. Only the `optional` ones may have empty cells."""
    raw, texts = read_texts(table, *roles)
    for code, text in enumerate(texts):
        if text[:1] == "#" and _FORMULA_ERROR.fullmatch(text):
            raise table.error(first_row(raw, code), f"{text} is a spreadsheet's error, not a name")
    meant: list[Any] | None = _as_numbers(texts)
    if meant is not None:
        values = sorted(set(meant) - {None})
    else:
        meant = _as_labels(texts)
        values = sorted(set(meant) - {None}, key=natural_key)
        if doubt := _doubt(texts, meant):
            table.warn(first_row(raw, doubt[0]), f"{roles[0]} {doubt[1]}")
    position = {value: i for i, value in enumerate(values)} | {None: MISSING}
    lookup = np.array([position[value] for value in meant], np.int32)
    codes = [lookup[column] for column in raw]
    for role, column, given in zip(roles, codes, raw, strict=True):
        if role not in optional and column.min() == MISSING:
            row = np.argmin(column)
            text = texts[given[row]]
            hint = f" ({text}); if that is its name, write '{text}" if text else ""
            raise table.error(row, f"the {role} is missing{hint}")
    return Names(codes, values)


def read_texts(table: Table, *roles: str) -> Names:
    """The columns of `roles` as they were written, with the values in order of appearance."""
    seen: dict[str, int] = defaultdict(itertools.count().__next__)
    raw = [_codes(table.cells[table.places[role]], seen, len(table)) for role in roles]
    texts = decoded(table, list(map(tidy, seen)), lambda code: table.where(first_row(raw, code)))
    return Names(raw, texts)


def empty_cells(table: Table, role: str) -> np.ndarray:
    """The mask of the rows that have nothing in a column."""
    if isinstance(cells := table.cells[table.places[role]], np.ndarray):
        return np.isnan(cells)
    return np.array([text.strip() in _EMPTY for batch in cells for text in batch.split(JOINT)])


def read_flags(table: Table, role: str) -> np.ndarray:
    """A column of yes and no, in any usual spelling. An empty cell is no."""
    (codes,), texts = read_texts(table, role)
    words = [_POINT_ZERO.sub(r"\1", text).lower() if text not in _EMPTY else "no" for text in texts]
    for code, word in enumerate(words):
        if word not in _YES | _NO:
            raise table.error(
                first_row([codes], code),
                f"{table.header[table.places[role]]} is {texts[code][:40]!r}, not true or false",
            )
    return np.array([word in _YES for word in words])[codes]


def first_row(columns: list[np.ndarray], code: int) -> int:
    """The first row in which any of `columns` has `code`."""
    return min(int(np.argmax(hits)) for column in columns if (hits := column == code).any())


def decoded(table: Table, texts: list[str], where: Callable[[int], str]) -> list[str]:
    """`texts`, with Western accents of a legacy code page restored. Other bytes are refused."""
    legacy = [i for i, text in enumerate(texts) if is_undecoded(text)]
    encoding = table.options.encoding
    way_out = (
        "save the file as UTF-8, or give its code page (cp1250, cp1251, gbk, cp932, ...) with "
        + table.options.spell_encoding
    )
    texts = texts.copy()
    for i in legacy:
        if encoding or not (western := as_western(texts[i])):
            given = texts[i].encode("utf-8", "surrogateescape")[:40]
            raise ValueError(
                f"{where(i)}: {given!r} is not in the encoding {encoding or 'UTF-8'}; {way_out}"
            )
        texts[i] = western
    if legacy:
        warnings.warn(
            f"{where(legacy[0])} is not UTF-8, so {texts[legacy[0]]!r} was read in the encoding "
            f"cp1252; if it looks wrong, {way_out}",
            stacklevel=2,
        )
    return texts


def _codes(cells: Cells, seen: dict[str, int], size: int) -> np.ndarray:
    """For each cell, the number that `seen` has, or now gets, for its text."""
    if isinstance(cells, np.ndarray):
        distinct, inverse = np.unique(cells, return_inverse=True)
        return np.array([seen[str(x)] for x in distinct.tolist()], np.int32)[inverse]
    texts = itertools.chain.from_iterable(batch.split(JOINT) for batch in cells)
    return np.fromiter(map(seen.__getitem__, texts), np.int32, size)


def _as_numbers(texts: list[str]) -> list[int | None] | None:
    """The texts as whole numbers, if all that are not empty are."""
    some_plain = any(map(str.isdecimal, texts))
    numbers = []
    for text in texts:
        # Beside 999, 1.000 is as likely a thousand as one.
        number = None if some_plain and has_two_readings(text) else whole_number(text)
        if number is None and text not in _EMPTY and text not in _EMPTY_AMONG_NUMBERS:
            return None
        numbers.append(number)
    return numbers


def _as_labels(texts: list[str]) -> list[str | None]:
    """The texts as they were written, but 3.0 is 3 where both occur."""
    known = set(texts)

    def label(text: str) -> str:
        number = _POINT_ZERO.fullmatch(text)
        return number[1] if number and number[1] in known else unguard(text)

    return [None if text in _EMPTY else label(text) for text in texts]


def _doubt(texts: list[str], labels: list[Any]) -> tuple[int, str] | None:
    """The first label that looks like a slip of the hand, and why."""
    present = [i for i, label in enumerate(labels) if label is not None]
    words = [i for i in present if not texts[i].isdecimal() and not _POINT_ZERO.fullmatch(texts[i])]
    if 0 < 2 * len(words) < len(present):
        return words[0], f"{labels[words[0]]!r} is not a number from 0, so all are read as labels"
    spellings: dict[str, str] = {}
    for i in present:
        if labels[i] != texts[i] or (len(texts[i]) == 1 and texts[i].isalpha()):
            continue  # marked as text on purpose, or a letter, whose case may well matter
        key = unicodedata.normalize("NFKC", labels[i]).casefold().rstrip(".").lstrip("0")
        if (first := spellings.setdefault(key, labels[i])) != labels[i]:
            return i, f"{labels[i]!r} and {first!r} differ only in spelling, and are kept apart"
    return None


def split_names(text: str, known: Container[str]) -> list[str]:
    """The names in a list that was typed with commas, which a name may have too: `(0, 1),hall`."""
    names, parts = [], text.split(",")
    while parts:
        joined = [tidy(",".join(parts[:n])) for n in range(1, min(len(parts), 20) + 1)]
        size = max((n for n, name in enumerate(joined, 1) if name in known), default=1)
        names.append(joined[size - 1])
        del parts[:size]
    return names


def as_text(label: Any) -> str:
    """A label as text, the same whether it holds NumPy's scalars or Python's."""

    def unboxed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(unboxed, value))
        return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value

    return str(unboxed(label) if type(label) is tuple else label)


def as_identifier(label: Any) -> str:
    """Return `as_text(label)`, except that a whole number has no decimal point: 7.0 gives "7".

    A column of integers turns into floats easily, as when pandas meets an empty cell.
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return as_text(label)


def natural_key(label: str) -> tuple[list[str], str]:
    """A key that sorts s2 before s10."""
    parts = re.split(r"(\d+)", label)
    parts[1::2] = [digits.zfill(20) for digits in parts[1::2]]
    return parts, label
