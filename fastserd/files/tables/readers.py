"""Making a `Table` of a file."""

import csv
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..atomic import FilePath
from ..memory import require_memory
from .formats import read_columns
from .frames import read_frame
from .header import Options, Roles, choose_columns, find_columns
from .numbers import JOINT
from .spreadsheet import unguard
from .table import BATCH, Table
from .text import open_lines, tidy

_SEPARATORS = ",;\t "
_HEADER_WITHIN = 1000  # lines
_BYTES_PER_ROW = 100  # the peak of turning one row into one step


def read_csv(path: FilePath, roles: Roles, options: Options) -> Table:
    """Read the columns of `roles`, in one pass and without holding an object for each cell."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    source = os.fspath(path)
    if (frame := read_columns(path)) is not None:
        return read_frame(frame, roles, options, source)
    with open_lines(path, options.encoding) as text:
        start, separator, header = _find_header(text, roles, options, source)
        first = list(itertools.islice(text, BATCH))
        if _has_row_names(first, header, separator):
            header = ["", *header]
        places = choose_columns(header, roles, options, source)
        kept = range(len(header)) if roles.keep_others else places.values()
        cells: dict[int, Any] = {place: [] for place in kept}
        key = places[roles.required[0]]
        lines = []
        for rows, numbers in _batches(itertools.chain(first, text), separator, start, source):
            columns = list(zip(*rows, strict=False))
            if not _regular(rows, columns, header, key):
                rows, numbers = _mended(rows, numbers, header, separator, source)
                columns = list(zip(*rows, strict=True))
            if rows:
                lines.append(numbers)
                for place, batches in cells.items():
                    batches.append(JOINT.join(columns[place]))
            if len(lines) % 1024 == 1023:
                require_memory(
                    _BYTES_PER_ROW * BATCH * len(lines),
                    f"{source}, up to line {lines[-1][-1]:,},",
                    "Use fewer rows, or a machine with more memory.",
                )
    if not lines:
        raise ValueError(f"{source} has no rows below its header")
    return Table(source, "line", np.concatenate(lines), header, places, cells, options, separator)


def _find_header(
    text: Iterator[str], roles: Roles, options: Options, source: str
) -> tuple[int, str, list[str]]:
    """Read up to the first line with the required names: its number, separator and names."""
    nearest: tuple[tuple[int, int], list[str]] = (0, 0), []
    for number, line in enumerate(itertools.islice(text, _HEADER_WITHIN), 1):
        line = line.lstrip("\ufeff#")  # NumPy writes its header as a comment
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = [unguard(tidy(cell)) for cell in cells]
            found = find_columns(header, roles, options)
            named = sum(map(bool, header))
            # A title may mention a state; only several such words make a spaced line a header.
            few = len(found) < 2 or 2 * len(found) <= named
            if separator == " " and few and not re.fullmatch(r'("[^"]*"\s+)+', line):
                continue
            if all(role in found for role in roles.required) and named > 1:
                return number, separator, header
            if named and (len(found), named) > nearest[0]:
                nearest = (len(found), named), header
    if not nearest[1]:
        raise ValueError(f"{source} is empty")
    if all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in nearest[1]):
        raise ValueError(f"{source} has no header: add a first line with {', '.join(roles.all)}")
    choose_columns(nearest[1], roles, options, source)
    raise ValueError(
        f"{source} has only one column; separate columns by commas, semicolons or tabs"
    )


def _batches(
    text: Iterator[str], separator: str, line: int, source: str
) -> Iterator[tuple[list[list[str]], np.ndarray]]:
    """Rows after line number `line`, with the line on which each starts."""
    # The added line comes out as an empty row, unless a quote is still open and swallows it.
    reader = csv.reader(itertools.chain(text, ["\n"]), delimiter=separator, skipinitialspace=True)
    offset, last, last_line = line, [""], line
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, BATCH))
        except csv.Error as error:
            line += 1 + sum(1 + "".join(row).count("\n") for row in rows)
            raise ValueError(f"{source}, line {line}: is a quote left open? ({error})") from None
        if not rows:
            break
        numbers = np.arange(line + 1, line + 1 + len(rows), dtype=np.uint32)
        if offset + reader.line_num > line + len(rows):
            breaks = ["".join(row).count("\n") for row in rows[:-1]]
            numbers[1:] += np.cumsum(breaks, dtype=np.uint32)
        line, last, last_line = offset + reader.line_num, rows[-1], numbers[-1]
        yield rows, numbers
    if last:
        raise ValueError(f"{source}, line {last_line}: a quote is opened and never closed")


def _regular(rows: list[list[str]], columns: list[Any], header: list[str], key: int) -> bool:
    """Whether no row of a batch needs a closer look. Column `key` is never rightly empty."""
    if len(columns) != len(header) or max(map(len, rows)) != len(header):
        return False
    keys = set(map(str.strip, columns[key]))
    return "" not in keys and header[key] not in keys and "#" not in "".join(columns[0])


def _mended(
    rows: list[list[str]], numbers: np.ndarray, header: list[str], separator: str, source: str
) -> tuple[list[list[str]], np.ndarray]:
    """Drop empty rows, comments and repeats of the header, and give the rest its width."""
    width, kept, mended = len(header), [], []
    for i, row in enumerate(rows):
        cells = [tidy(cell) for cell in row]
        if not any(cells) or cells == header:
            continue
        if cells[0].startswith("# ") or (cells[0].startswith(("#", "```")) and len(cells) == 1):
            continue
        if any(cells[width:]):
            raise ValueError(
                f"{source}, line {numbers[i]} has {len(row)} cells and the header has {width}; "
                f"put quotes around a cell with {separator!r} in it"
                + ("; from R, write with row.names = FALSE" if len(row) == width + 1 else "")
            )
        kept.append(i)
        mended.append(row[:width] + [""] * (width - len(row)))  # Excel may drop empty last cells
    return mended, numbers[kept]


def _has_row_names(lines: list[str], header: list[str], separator: str) -> bool:
    """Whether each row starts with a name that the header lacks, as in R's `write.table`."""
    try:
        rows = list(filter(None, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return False
    if {len(row) for row in rows} != {len(header) + 1} or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    if lines[0].startswith('"'):
        return len(set(names)) == len(names)
    # A decimal comma in each row would look just the same.
    return separator != "," and names == [str(i + 1) for i in range(len(names))]
