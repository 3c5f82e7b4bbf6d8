"""Decodes a file's bytes into lines, and cleans a cell's text of what the user cannot see."""

import codecs
import contextlib
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from typing import Any

from ..atomic import FilePath
from .formats import describe_format

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]|\x1b\\[[0-9;]*m")  # and terminal colours


def _detect_encoding(start: bytes) -> str | None:
    """Return the Unicode encoding that a file's first bytes show, if they show one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: the digits and separators of a table each bring a zero byte.
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


@contextlib.contextmanager
def open_lines(path: FilePath, encoding: str | None) -> Iterator[Iterator[str]]:
    """Open a text file, which may be gzipped, as an iterator over lines without NUL characters.

    A byte-order mark overrules `encoding`, and UTF-8 is the default. Bytes that do not decode
    are kept as surrogates, since they matter only if they turn up in a label.
    """
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding; try cp1252, cp1251 or gbk") from None
    with open(os.fspath(path), "rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            start = stream.peek(512)[:512]
            if other_format := describe_format(start):
                raise ValueError(f"{path} is {other_format}, not a text table: save it as CSV")
            chosen = _detect_encoding(start) or encoding or "utf-8"
            with io.TextIOWrapper(stream, chosen, "surrogateescape") as text:
                yield (line.replace("\0", "") for line in text)
        except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is damaged, cut short or not text ({error})") from None


def tidy(cell: str) -> str:
    """Return a cell without outer spaces and invisible marks, and with its accents composed."""
    if cell.isascii() and "\x1b" not in cell:
        return cell.strip()
    text = _INVISIBLE.sub("", cell).replace("\xa0", " ").replace("\u202f", " ").strip()
    return unicodedata.normalize("NFKC" if text.isdecimal() else "NFC", text)  # full-width digits


def is_undecoded(cell: str) -> bool:
    """Return whether the cell holds bytes that are invalid in the file's encoding."""
    return not cell.isascii() and _UNDECODED.search(cell) is not None


def as_western(cell: str) -> str | None:
    """Read undecoded bytes as Windows-1252, if that gives a few accents among Latin letters.

    Text in another code page turns into long runs of accents and symbols. The result is then None.
    """

    def decode(run: str) -> str:
        return run.encode("ascii", "surrogateescape").decode("cp1252", "replace")

    runs = [decode(run) for run in _UNDECODED.findall(cell)]
    accents = all(len(run) <= 2 and (run.isalpha() or run in "°’–€£") for run in runs)
    if accents and re.search("[A-Za-z]", cell):
        return _UNDECODED.sub(lambda run: decode(run[0]), cell)
    return None
