"""Reads the `step` column, which holds numbers, dates or times of day, as numbers."""

import contextlib
import itertools
import re
from collections.abc import Callable
from datetime import datetime, timezone
from typing import NamedTuple

import numpy as np

from .names import read_texts
from .table import Table, split_batches

_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%Ym%m"),  # the last is Stata's 2024m1
    *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%m/%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y", ""),
)
_TIME_FORMATS = "", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"
_FORMATS = [" ".join(parts).strip() for parts in itertools.product(_DATE_FORMATS, _TIME_FORMATS)]
_QUARTER = re.compile(r"^(\d{4})[- ]?[Qq]([1-4])$")
_FRACTION = re.compile(r"(?<=:\d)\d\.\d+")
_PART_OF_A_DATE = re.compile(r"\b\d{4}-\d\d-\d\d|\d:\d\d:\d\d\b")

Parser = Callable[[str], datetime]


class Clock(NamedTuple):
    """The `step` column of a table, as numbers."""

    times: np.ndarray  # (rows,): the step of each row, from an arbitrary origin
    zero: float | None  # the step that the user calls time 0, if one was given
    unit: str  # "months", "days" or "seconds" if the steps were dates, and otherwise ""
    format: Callable[[int | np.integer], str]  # gives a row's step as text, for a message


def read_clock(table: Table) -> Clock:
    """Read the `step` column. Its first cell decides whether it holds numbers or dates."""
    cells, zero = table.cells_of("step"), table.options.time_zero
    if isinstance(cells, np.ndarray) or not _parsers_for(next(split_batches(cells)).strip()):
        times = table.numbers(table.column_of["step"])
        return Clock(times, _zero_as_number(zero, table), "", lambda row: f"{times[row]:.15g}")
    (codes,), texts = read_texts(table, "step")
    timestamps = _parse_timestamps(table, texts, codes)
    if zero is not None:
        try:
            timestamps = np.append(timestamps, np.datetime64(_parse_iso(zero), "us"))
        except ValueError:
            raise ValueError(
                f"the steps of {table.source} are dates, and time 0 is {zero!r}; write it as "
                "2024-01-31 or 2024-01-31 08:00"
            ) from None
    times, unit = _as_times(timestamps)
    return Clock(times[codes], None if zero is None else times[-1], unit, lambda i: texts[codes[i]])


def looks_like_a_date(text: str) -> bool:
    """Return whether a cell holds a date or a time, even in a format that cannot be read."""
    if not re.search(r"\d{4}|\d\D+\d", text):  # this saves trying each format on a label
        return False
    return bool(_PART_OF_A_DATE.search(text) or _parsers_for(text))


def _zero_as_number(zero: str | None, table: Table) -> float | None:
    """Return the user's time 0, for a table whose steps are numbers."""
    if zero is None:
        return None
    with contextlib.suppress(ValueError):
        if np.isfinite(float(zero)):
            return float(zero)
    raise ValueError(f"the steps of {table.source} are numbers, and time 0 is {zero!r}")


def _parse_iso(text: str) -> datetime:
    """Parse an ISO 8601 date, a month (2024-01) or a quarter (2024Q1). A zone becomes UTC."""
    text = _QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}", text)
    # Python 3.10 reads neither Z nor a fraction of a second with other than 3 or 6 digits.
    text = _FRACTION.sub(lambda found: found[0].ljust(8, "0")[:8], text).replace("Z", "+00:00")
    timestamp = datetime.fromisoformat(f"{text}-01" if len(text) == len("2024-01") else text)
    return (
        timestamp.astimezone(timezone.utc).replace(tzinfo=None) if timestamp.tzinfo else timestamp
    )


def _parsers_for(text: str) -> list[Parser]:
    """Return the parsers that can read `text` as a date or a time. A plain number has none."""

    def accepts(parse: Parser) -> bool:
        try:
            parse(text)
        except (ValueError, OverflowError):
            return False
        return True

    def parser_of(date_format: str) -> Parser:
        return lambda cell: datetime.strptime(cell, date_format)

    if re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return []
    return [_parse_iso] if accepts(_parse_iso) else list(filter(accepts, map(parser_of, _FORMATS)))


def _parse_timestamps(table: Table, texts: list[str], codes: np.ndarray) -> np.ndarray:
    """Return the distinct `texts` of a column as datetime64, all read in one format.

    `codes` gives each row's index in `texts`, so that an error can name its line.
    Raises ValueError if no format fits them all, or if two that fit give different dates.
    """
    readings = []
    furthest = 0  # the most texts that a format read before it failed
    for parse in _parsers_for(texts[0]):
        reading: list[datetime] = []
        try:
            reading.extend(map(parse, texts))
            readings.append(reading)
        except (ValueError, OverflowError):
            furthest = max(furthest, len(reading))
    if not readings:
        raise table.error(
            np.argmax(codes == furthest),
            f"step is {texts[furthest][:40]!r}, not a date or time written like {texts[0]!r}",
        )
    for i, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            raise table.error(
                np.argmax(codes == i),
                f"step {texts[i]!r} could have the day or the month first; write dates as "
                "2024-01-31",
            )
    return np.array(readings[0], "datetime64[us]")


def _as_times(timestamps: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the timestamps in months, days or seconds, whichever fits first, and the unit.

    Months differ in length, so they are the unit if all timestamps lie equally far from the start
    of their month, or from its end.
    """
    months = timestamps.astype("datetime64[M]")
    if any(np.ptp(timestamps - edge) == np.timedelta64(0) for edge in (months, months + 1)):
        return months.astype(float), "months"
    seconds = (timestamps - timestamps.min()) / np.timedelta64(1, "s")
    return (seconds, "seconds") if (seconds % 86400).any() else (seconds / 86400, "days")
