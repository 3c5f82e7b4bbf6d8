"""A column of steps that holds numbers, dates or times of day."""

import itertools
import re
from collections.abc import Callable
from datetime import datetime, timezone
from typing import NamedTuple

import numpy as np

from .names import read_texts
from .numbers import JOINT
from .table import Table

_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%Ym%m"),
    *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%m/%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %Y", "%B %Y", ""),
)
_HOURS = "", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"
_FORMATS = [f"{day} {hour}".strip() for day, hour in itertools.product(_DAYS, _HOURS)]
_QUARTER = re.compile(r"^(\d{4})[- ]?[Qq]([1-4])$")
_FRACTION = re.compile(r"(?<=:\d)\d\.\d+")

Parser = Callable[[str], datetime]


class Clock(NamedTuple):
    """A table's steps as numbers."""

    ticks: np.ndarray
    zero: float | None  # the step that the user calls time 0
    unit: str  # "months", "days" or "seconds", if they were dates
    spell: Callable[[int | np.integer], str]  # a row's step, for a message


def read_clock(table: Table) -> Clock:
    place, zero = table.places["step"], table.options.time_zero
    cells = table.cells[place]
    if isinstance(cells, np.ndarray) or not _parsers(cells[0].partition(JOINT)[0].strip()):
        ticks = table.numbers(place)
        return Clock(ticks, _number(zero, table), "", lambda row: f"{ticks[row]:.15g}")
    (codes,), texts = read_texts(table, "step")
    moments = _moments(table, texts, codes)
    if zero is not None:
        try:
            moments = np.append(moments, np.datetime64(_iso(zero), "us"))
        except ValueError:
            raise ValueError(
                f"the steps of {table.source} are dates, and time 0 is {zero!r}; write it as "
                "2024-01-31 or 2024-01-31 08:00"
            ) from None
    ticks, unit = _counted(moments)
    return Clock(ticks[codes], None if zero is None else ticks[-1], unit, lambda i: texts[codes[i]])


def _number(zero: str | None, table: Table) -> float | None:
    try:
        if zero is None or np.isfinite(float(zero)):
            return None if zero is None else float(zero)
    except ValueError:
        pass
    raise ValueError(f"the steps of {table.source} are numbers, and time 0 is {zero!r}")


def _iso(text: str) -> datetime:
    text = _QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}", text)
    # Python 3.10 reads neither Z nor a fraction of a second with other than 3 or 6 digits.
    text = _FRACTION.sub(lambda found: found[0].ljust(8, "0")[:8], text).replace("Z", "+00:00")
    moment = datetime.fromisoformat(f"{text}-01" if len(text) == len("2024-01") else text)
    return moment.astimezone(timezone.utc).replace(tzinfo=None) if moment.tzinfo else moment


def _parsers(text: str) -> list[Parser]:
    """The ways in which `text` can be read as a date or a time."""

    def reads(parse: Parser) -> bool:
        try:
            return bool(parse(text))
        except (ValueError, OverflowError):
            return False

    def by(form: str) -> Parser:
        return lambda cell: datetime.strptime(cell, form)

    if re.fullmatch(r"[-+]?\d*[.,]?\d*", text):
        return []
    return [_iso] if reads(_iso) else list(filter(reads, map(by, _FORMATS)))


def _moments(table: Table, texts: list[str], codes: np.ndarray) -> np.ndarray:
    """The one reading that fits every text."""
    readings, furthest = [], 0
    for parse in _parsers(texts[0]):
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


def _counted(moments: np.ndarray) -> tuple[np.ndarray, str]:
    """Moments in the largest unit that counts them evenly, since months differ in length."""
    months = moments.astype("datetime64[M]")
    if any(np.ptp(moments - edge) == np.timedelta64(0) for edge in (months, months + 1)):
        return months.astype(float), "months"
    seconds = (moments - moments.min()) / np.timedelta64(1, "s")
    return (seconds, "seconds") if (seconds % 86400).any() else (seconds / 86400, "days")
