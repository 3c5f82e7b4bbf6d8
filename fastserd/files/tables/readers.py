"""Makes a `Table` from a CSV file, as a person, a spreadsheet or another program saved it.

The reader finds the header and the separator by itself, and skips titles, comments and empty rows.
"""

import csv
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..atomic import FilePath
from ..memory import require_memory
from .formats import read_columnar_file
from .frames import read_frame
from .header import Options, Roles, choose_columns, find_columns
from .numbers import CELL_JOINER
from .spreadsheet import unguard
from .table import BATCH_SIZE, PREVIEW_ROWS, Table
from .text import open_lines, tidy

_SEPARATORS = ",;\t "
_MAX_HEADER_LINE = 1000
_BYTES_PER_ROW = 100  # the peak memory while one row is turned into one step


def read_csv(path: FilePath, roles: Roles, options: Options) -> Table:
    """Read the columns of `roles`, in one pass and without holding an object for each cell.

    A Parquet or Feather file is read as a data frame.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    source = os.fspath(path)
    if (frame := read_columnar_file(path)) is not None:
        return read_frame(frame, roles, options, source)
    with open_lines(path, options.encoding) as whole_text:
        top = list(itertools.islice(whole_text, _MAX_HEADER_LINE))
        text = itertools.chain(top, whole_text)
        header_line, separator, header = _find_header(text, roles, options, source)
        first_lines = list(itertools.islice(text, BATCH_SIZE))
        if _has_row_names(first_lines, header, separator):
            header = ["", *header]
        column_of = choose_columns(header, roles, options, source)
        kept = range(len(header)) if roles.keep_others else column_of.values()
        cells: dict[int, Any] = {column: [] for column in kept}
        previews: dict[int, Any] = {i: [] for i in range(len(header)) if i not in cells}
        key_column = column_of[roles.required[0]]
        lines = []
        n_rows = 0
        for rows, line_numbers in _read_batches(
            itertools.chain(first_lines, text), separator, header_line, source
        ):
            columns = list(zip(*rows, strict=False))
            if not _is_regular(rows, columns, header, key_column):
                rows, line_numbers = _repair(rows, line_numbers, header, separator, source)
                columns = list(zip(*rows, strict=True))
            if rows:
                lines.append(line_numbers)
                wanted = cells | previews if n_rows < PREVIEW_ROWS else cells
                for column, batches in wanted.items():
                    batches.append(CELL_JOINER.join(columns[column]))
                n_rows += len(rows)
            if len(lines) % 1024 == 1023:
                require_memory(
                    _BYTES_PER_ROW * BATCH_SIZE * len(lines),
                    f"{source}, up to line {lines[-1][-1]:,},",
                    "Use fewer rows, or a machine with more memory.",
                )
    if not lines:
        raise ValueError(f"{source} has no rows below its header")
    all_lines = np.concatenate(lines)
    preamble = tuple(top[: header_line - 1])
    return Table(
        source, "line", all_lines, header, column_of, cells, options, separator, preamble, previews
    )


def _find_header(
    text: Iterator[str], roles: Roles, options: Options, source: str
) -> tuple[int, str, list[str]]:
    """Read up to the first line that names the required roles.

    Returns that line's number, its separator and its names. If there is no such line, the error
    is about the line that came closest.
    """
    closest: list[str] = []
    closest_score = 0, 0
    for number, line in enumerate(itertools.islice(text, _MAX_HEADER_LINE), 1):
        line = line.lstrip("\ufeff#")  # NumPy writes its header as a comment
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = [unguard(tidy(cell)) for cell in cells]
            found = find_columns(header, roles, options)
            n_names = sum(map(bool, header))
            # A title may mention the word "state". So a line that is split at spaces is a header
            # only if most of its words are roles, or if all its words are in quotes.
            few_roles = len(found) < 2 or 2 * len(found) <= n_names
            if separator == " " and few_roles and not re.fullmatch(r'("[^"]*"\s+)+', line):
                continue
            if all(role in found for role in roles.required) and n_names > 1:
                return number, separator, header
            if n_names and (len(found), n_names) > closest_score:
                closest, closest_score = header, (len(found), n_names)
    if not closest:
        raise ValueError(f"{source} is empty")
    if all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in closest):
        names = ", ".join(roles.automatic)
        raise ValueError(f"{source} has no header: add a first line with {names}")
    choose_columns(closest, roles, options, source)  # raises if a required role is missing
    raise ValueError(
        f"{source} has only one column; separate columns by commas, semicolons or tabs"
    )


def _read_batches(
    text: Iterator[str], separator: str, line: int, source: str
) -> Iterator[tuple[list[list[str]], np.ndarray]]:
    """Yield batches of the rows after line number `line`, and the line on which each row starts."""
    # The added line comes out as an empty row, unless a quote is still open and swallows it.
    reader = csv.reader(itertools.chain(text, ["\n"]), delimiter=separator, skipinitialspace=True)
    offset = last_line = line
    last_row = [""]
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, BATCH_SIZE))
        except csv.Error as error:
            line += 1 + sum(1 + "".join(row).count("\n") for row in rows)
            raise ValueError(f"{source}, line {line}: is a quote left open? ({error})") from None
        if not rows:
            break
        line_numbers = np.arange(line + 1, line + 1 + len(rows), dtype=np.uint32)
        if offset + reader.line_num > line + len(rows):  # some cell spans several lines
            line_breaks = ["".join(row).count("\n") for row in rows[:-1]]
            line_numbers[1:] += np.cumsum(line_breaks, dtype=np.uint32)
        line = offset + reader.line_num
        last_row, last_line = rows[-1], line_numbers[-1]
        yield rows, line_numbers
    if last_row:
        raise ValueError(f"{source}, line {last_line}: a quote is opened and never closed")


def _is_regular(
    rows: list[list[str]], columns: list[Any], header: list[str], key_column: int
) -> bool:
    """Return whether a batch can be taken as it is, without `_repair`.

    `key_column` is a required column, so an empty cell in it marks a row that needs a closer look.
    """
    if len(columns) != len(header) or max(map(len, rows)) != len(header):
        return False
    key_cells = set(map(str.strip, columns[key_column]))
    return (
        "" not in key_cells
        and header[key_column] not in key_cells
        and "#" not in "".join(columns[0])
    )


def _repair(
    rows: list[list[str]], line_numbers: np.ndarray, header: list[str], separator: str, source: str
) -> tuple[list[list[str]], np.ndarray]:
    """Drop empty rows, comments and repeats of the header, and pad the other rows to its width.

    Returns those rows and their line numbers.
    """
    width = len(header)
    kept, repaired = [], []
    for i, row in enumerate(rows):
        cells = [tidy(cell) for cell in row]
        if not any(cells) or cells == header:
            continue
        if cells[0].startswith("# ") or (cells[0].startswith(("#", "```")) and len(cells) == 1):
            continue
        if any(cells[width:]):
            hint = "; from R, write with row.names = FALSE" if len(row) == width + 1 else ""
            raise ValueError(
                f"{source}, line {line_numbers[i]} has {len(row)} cells and the header has "
                f"{width}; put quotes around a cell with {separator!r} in it{hint}"
            )
        kept.append(i)
        repaired.append(row[:width] + [""] * (width - len(row)))  # Excel may drop empty last cells
    return repaired, line_numbers[kept]


def _has_row_names(lines: list[str], header: list[str], separator: str) -> bool:
    """Return whether each row starts with a name that the header lacks, as in R's `write.table`."""
    try:
        rows = list(filter(None, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return False
    if {len(row) for row in rows} != {len(header) + 1} or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    if lines[0].startswith('"'):
        return len(set(names)) == len(names)
    # With commas as separators, a decimal comma in each row would look the same.
    return separator != "," and names == [str(i + 1) for i in range(len(names))]
