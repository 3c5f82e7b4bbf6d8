"""The file from which a long fit resumes."""

import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..files.archive import read_archive, write_archive
from ..models.seam.likelihood import Likelihood
from .prior import Prior

_KIND, _VERSION = "checkpoint", 1
_SECONDS_BETWEEN_SAVES = 5.0


class Checkpoint:
    """The best point of one fit so far, in a file. With `path=None` nothing is saved.

    A file that belongs to another fit is refused, and so is never overwritten.
    """

    def __init__(
        self,
        path: Path | None,
        likelihood: Likelihood,
        prior: Prior | None,
        free: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self._path = path
        self._parameters = likelihood.parameters
        self._start = start
        self._free = free
        self._next_save = 0.0
        if path is not None:
            meta = {"prior": asdict(prior) if prior else None}
            self._fingerprint = likelihood.fingerprint(meta, {"free": free})

    def resume(self) -> tuple[np.ndarray, int]:
        """Return the theta to continue from, and the number of iterations that led to it."""
        if self._path is None or not self._path.exists():
            self.save(self._start, 0)  # a path that cannot be written fails now, not in an hour
            return self._start, 0
        meta, arrays = read_archive(self._path, _KIND, _VERSION)
        if meta.get("fit") == self._fingerprint and "theta" in arrays:
            theta = self._parameters.check(arrays["theta"], f"theta in {self._path}")
            if np.array_equal(theta[~self._free], self._start[~self._free]):
                return theta, int(meta.get("iterations", 0))
        raise ValueError(
            f"{self._path} is the checkpoint of a fit with another model, other demonstrations, "
            "another prior or other fixed values; remove it or choose another path"
        )

    def save(self, theta: np.ndarray, iterations: int) -> None:
        """Write the file atomically."""
        if self._path is not None:
            meta = {"fit": self._fingerprint, "iterations": iterations}
            write_archive(self._path, _KIND, _VERSION, meta, {"theta": theta})

    def save_if_due(self, theta: np.ndarray, iterations: int) -> None:
        """Write the file, unless that was done within the last few seconds."""
        if time.monotonic() >= self._next_save:
            self.save(theta, iterations)
            self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
