"""The file from which a long fit resumes."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ..files.archive import read_archive, write_archive
from ..models.seam.likelihood import Likelihood
from .prior import Prior

_KIND, _VERSION = "checkpoint", 1
_SECONDS_BETWEEN_SAVES = 5.0


@dataclass
class Checkpoint:
    """Where one run continues from, and how it saves its best point. It can be sent to a worker."""

    theta: np.ndarray
    iterations: int  # the number that led to theta
    write: Callable[[Sequence[float], int], None]  # takes a theta and its iterations
    _next_save: float = 0.0

    @classmethod
    def open(
        cls,
        path: Path,
        likelihood: Likelihood,
        prior: Prior | None,
        free: np.ndarray,
        start: np.ndarray,
    ) -> "Checkpoint":
        """Read the file, or create it. That of another fit is refused, and never overwritten."""
        fit = likelihood.fingerprint({"prior": asdict(prior) if prior else None}, {"free": free})
        write = functools.partial(_write, path.absolute(), fit)
        if not path.exists():
            write(start.tolist(), 0)  # a path that cannot be written fails now, not in an hour
            return cls(start, 0, write)
        meta, arrays = read_archive(path, _KIND, _VERSION)
        if meta.get("fit") == fit and "theta" in arrays:
            theta = likelihood.parameters.check(arrays["theta"], f"theta in {path}")
            if np.array_equal(theta[~free], start[~free]):
                return cls(theta, int(meta.get("iterations", 0)), write)
        raise ValueError(
            f"{path} is the checkpoint of a fit with another model, other demonstrations, "
            "another prior or other fixed values; remove it or choose another path"
        )

    def save(self, theta: np.ndarray, iterations: int) -> None:
        """Write the file atomically."""
        self.write(theta.tolist(), iterations)

    def save_if_due(self, theta: np.ndarray, iterations: int) -> None:
        """Write the file, unless that was done within the last few seconds."""
        if time.monotonic() >= self._next_save:
            self.save(theta, iterations)
            self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES


def checkpoint_paths(path: str | os.PathLike[str], starts: int) -> list[Path]:
    """Return a file for each start: `path` itself, and then `path` with .1, .2, ... appended."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
    return [Path(f"{os.fspath(path)}.{i}" if i else path) for i in range(starts)]


def _write(path: Path, fit: str, theta: Sequence[float], iterations: int) -> None:
    meta = {"fit": fit, "iterations": iterations}
    write_archive(path, _KIND, _VERSION, meta, {"theta": np.array(theta, float)})
