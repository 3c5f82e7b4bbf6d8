"""Reads the columns that identify things and do not measure them: states, actions, episodes.

A name is a whole number from 0 or a label. The file also has the rules by which a Python object
becomes a label (`as_text`, `as_identifier`) and by which labels are sorted (`natural_key`).
"""

import itertools
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from .numbers import has_two_readings, whole_number
from .spreadsheet import unguard
from .table import Cells, Table, split_batches
from .text import as_western, is_undecoded, tidy

MISSING = -1

_EMPTY = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"}
_EMPTY_AMONG_NUMBERS = {"None", "null"}  # among words, either may be the name of an action
_YES = {"1", "true", "t", "yes", "y", "x", "wahr", "vrai"}
_NO = {"0", "false", "f", "no", "n", "none", "falsch", "faux"}
_FORMULA_ERROR = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|ERROR!|#{3,})")
_POINT_ZERO = re.compile(r"(\d+)\.00?")


class Names(NamedTuple):
    """Some columns that share one set of names, such as `state` and `next_state`."""

    codes: list[np.ndarray]  # for each column, each row's index into `values`, or MISSING
    values: list[Any]  # the distinct names


def read_names(
    table: Table, *roles: str, optional: tuple[str, ...] = (), advice: str = ""
) -> Names:
    """Read the columns of `roles` as names. Only the `optional` ones may have empty cells.

    The values are sorted. They are ints if all are whole numbers from 0, and otherwise strings.
    `advice` ends the message about an empty cell.
    """
    text_codes, texts = read_texts(table, *roles)
    for code, text in enumerate(texts):
        if text[:1] == "#" and _FORMULA_ERROR.fullmatch(text):
            row = first_row(text_codes, code)
            raise table.error(row, f"{text} is a spreadsheet's error, not a name")
    names: list[Any] | None = _as_numbers(texts)
    if names is not None:
        values = sorted(set(names) - {None})
    else:
        names = _as_labels(texts)
        values = sorted(set(names) - {None}, key=natural_key)
        if typo := _find_likely_typo(texts, names):
            code, reason = typo
            table.warn(first_row(text_codes, code), f"{roles[0]} {reason}")
    index_of = {value: i for i, value in enumerate(values)} | {None: MISSING}
    code_of_text = np.array([index_of[name] for name in names], np.int32)
    codes = [code_of_text[column] for column in text_codes]
    for role, column, text_column in zip(roles, codes, text_codes, strict=True):
        if role not in optional and column.min() == MISSING:
            row = int(np.argmin(column))
            text = texts[text_column[row]]
            hint = f" ({text}); if that is its name, write '{text}" if text else ""
            raise table.error(row, f"the {role} is missing{hint}{advice}")
    return Names(codes, values)


def read_texts(table: Table, *roles: str) -> Names:
    """Read the columns of `roles` as they were written. The values are in order of appearance."""
    code_of: dict[str, int] = defaultdict(itertools.count().__next__)  # a new text gets a new code
    codes = [_encode(table.cells_of(role), code_of, len(table)) for role in roles]
    texts = list(map(tidy, code_of))
    return Names(codes, decode_legacy(table, texts, lambda i: table.where(first_row(codes, i))))


def empty_cells(table: Table, role: str) -> np.ndarray:
    """Return the mask of the rows whose cell in the column of `role` is empty."""
    cells = table.cells_of(role)
    if isinstance(cells, np.ndarray):
        return np.isnan(cells)
    return np.array([text.strip() in _EMPTY for text in split_batches(cells)])


def read_flags(table: Table, role: str) -> np.ndarray:
    """Read a column of yes and no, in any usual spelling, as booleans. An empty cell is no."""
    (codes,), texts = read_texts(table, role)
    words = ["no" if text in _EMPTY else _POINT_ZERO.sub(r"\1", text).lower() for text in texts]
    for code, word in enumerate(words):
        if word not in _YES | _NO:
            raise table.error(
                first_row([codes], code),
                f"{table.header[table.column_of[role]]} is {texts[code][:40]!r}, not true or false",
            )
    return np.array([word in _YES for word in words])[codes]


def first_row(columns: list[np.ndarray], code: int) -> int:
    """Return the first row in which any of `columns` has `code`."""
    return min(int(np.argmax(hits)) for column in columns if (hits := column == code).any())


def decode_legacy(table: Table, texts: list[str], where: Callable[[int], str]) -> list[str]:
    """Return `texts` with the Western accents of a legacy code page restored, with a warning.

    Raises ValueError for other bytes that did not decode. `where(i)` says where text i stands.
    """
    undecoded = [i for i, text in enumerate(texts) if is_undecoded(text)]
    encoding = table.options.encoding
    advice = (
        "save the file as UTF-8, or give its code page (cp1250, cp1251, gbk, cp932, ...) with "
        + table.options.format_encoding
    )
    texts = texts.copy()
    for i in undecoded:
        western = None if encoding else as_western(texts[i])
        if not western:
            given = texts[i].encode("utf-8", "surrogateescape")[:40]
            raise ValueError(
                f"{where(i)}: {given!r} is not in the encoding {encoding or 'UTF-8'}; {advice}"
            )
        texts[i] = western
    if undecoded:
        first = undecoded[0]
        warnings.warn(
            f"{where(first)} is not UTF-8, so {texts[first]!r} was read in the encoding "
            f"cp1252; if it looks wrong, {advice}",
            stacklevel=2,
        )
    return texts


def _encode(cells: Cells, code_of: dict[str, int], size: int) -> np.ndarray:
    """Return the code of each cell's text. `code_of` adds the texts that it does not have yet."""
    if isinstance(cells, np.ndarray):
        distinct, inverse = np.unique(cells, return_inverse=True)
        return np.array([code_of[str(x)] for x in distinct.tolist()], np.int32)[inverse]
    return np.fromiter(map(code_of.__getitem__, split_batches(cells)), np.int32, size)


def _as_numbers(texts: list[str]) -> list[int | None] | None:
    """Return the texts as whole numbers, with None for an empty one. Return None if any is not."""
    some_are_digits = any(map(str.isdecimal, texts))
    numbers = []
    for text in texts:
        # In a column that also has 999, 1.000 is as likely to be a thousand as to be one.
        number = None if some_are_digits and has_two_readings(text) else whole_number(text)
        if number is None and text not in _EMPTY and text not in _EMPTY_AMONG_NUMBERS:
            return None
        numbers.append(number)
    return numbers


def _as_labels(texts: list[str]) -> list[str | None]:
    """Return the texts as labels, with None for an empty one. 3.0 becomes 3 where both occur."""
    known = set(texts)

    def as_label(text: str) -> str:
        number = _POINT_ZERO.fullmatch(text)
        return number[1] if number and number[1] in known else unguard(text)

    return [None if text in _EMPTY else as_label(text) for text in texts]


def _find_likely_typo(texts: list[str], labels: list[Any]) -> tuple[int, str] | None:
    """Return the index of the first label that looks like a typing mistake, and the reason.

    That is a word among mostly numbers, or a second spelling of another label.
    """
    present = [i for i, label in enumerate(labels) if label is not None]
    words = [i for i in present if not texts[i].isdecimal() and not _POINT_ZERO.fullmatch(texts[i])]
    if 0 < 2 * len(words) < len(present):
        return words[0], f"{labels[words[0]]!r} is not a number from 0, so all are read as labels"
    first_spelling: dict[str, str] = {}
    for i in present:
        if labels[i] != texts[i] or (len(texts[i]) == 1 and texts[i].isalpha()):
            continue  # it was marked as text on purpose, or is one letter, whose case may matter
        key = unicodedata.normalize("NFKC", labels[i]).casefold().rstrip(".").lstrip("0")
        first = first_spelling.setdefault(key, labels[i])
        if first != labels[i]:
            return i, f"{labels[i]!r} and {first!r} differ only in spelling, and are kept apart"
    return None


def split_names(text: str, known: Container[str]) -> list[str]:
    """Split a list of names that was typed with commas, such as `(0, 1),hall`.

    A name may contain commas too, so the longest `known` name is taken at each point.
    """
    names, parts = [], text.split(",")
    while parts:
        candidates = [tidy(",".join(parts[:n])) for n in range(1, min(len(parts), 20) + 1)]
        n_parts = max((n for n, name in enumerate(candidates, 1) if name in known), default=1)
        names.append(candidates[n_parts - 1])
        del parts[:n_parts]
    return names


def as_text(label: Any) -> str:
    """Return a label as text. A tuple gives the same text with NumPy's scalars as with Python's."""
    return str(_with_python_scalars(label) if type(label) is tuple else label)


def _with_python_scalars(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_with_python_scalars, value))
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def as_identifier(label: Any) -> str:
    """Return `as_text(label)`, except that a whole number has no decimal point: 7.0 gives "7".

    A column of integers turns into floats easily, as when pandas meets an empty cell.
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return as_text(label)


def natural_key(label: str) -> tuple[list[str], str]:
    """Return a sort key that orders the numbers within labels by value, so s2 comes before s10."""
    parts = re.split(r"(\d+)", label)
    parts[1::2] = [digits.zfill(20) for digits in parts[1::2]]
    return parts, label
