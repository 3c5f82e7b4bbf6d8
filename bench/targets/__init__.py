"""The speed targets, each measured beside its baseline. `python -m bench.targets` prints them.

`__main__.py` lists the parts. Each part is a function in one of the other files, which yields a
`Row` per target.
"""

from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """One line of the report: a task, its target, the measurement, and whether that meets it."""

    what: str
    target: str
    measured: str
    met: bool


def require_close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> None:
    """Raise unless two answers agree, because a ratio of times counts only for equal answers."""
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not difference <= tolerance:
        raise AssertionError(f"the answers differ by {difference:.3g}, more than {tolerance:.3g}")
