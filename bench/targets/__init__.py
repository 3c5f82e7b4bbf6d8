"""The speed targets, each measured beside its baseline. `python -m bench.targets` prints them."""

from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    what: str
    target: str
    measured: str
    met: bool


def require_close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> None:
    """A ratio counts only between equal answers."""
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not difference <= tolerance:
        raise AssertionError(f"the answers differ by {difference:.3g}, more than {tolerance:.3g}")
