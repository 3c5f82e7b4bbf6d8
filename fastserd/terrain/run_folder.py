"""The folder in which an experiment stores its finished runs, so that it can resume."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import FilePath, atomic_write
from .trial import COLUMNS, Row, Trial
from .world import World

# Increase this when a change to the methods or metrics makes stored runs incomparable to new ones.
_PROTOCOL = 1


class RunFolder:
    """A folder with one JSON file per run.

    Each file records the settings of its experiment, so runs of different experiments are never
    mixed.
    """

    def __init__(self, folder: FilePath, trial: Trial) -> None:
        self._folder = Path(folder)
        self._methods = list(trial.methods)
        self._settings = {
            "world": _fingerprint(trial.world),
            "transfer world": _fingerprint(trial.transfer_world),
            "length": trial.length,
            "prior": dataclasses.asdict(trial.prior),
            "seed": trial.seed,
            "protocol": _PROTOCOL,
        }
        self._folder.mkdir(parents=True, exist_ok=True)

    def read(self) -> dict[tuple[int, int], list[Row]]:
        """Return the rows of every stored run, by its (size, repeat)."""
        return dict(map(self._read_run, sorted(self._folder.glob("run-*.json"))))

    def write(self, run: tuple[int, int], rows: list[Row]) -> None:
        """Store the rows of the run (size, repeat)."""
        with atomic_write(self._folder / "run-{:04d}-{:04d}.json".format(*run)) as file:
            file.write(json.dumps({"settings": self._settings, "rows": rows}, indent=1).encode())

    def _read_run(self, path: Path) -> tuple[tuple[int, int], list[Row]]:
        """Return the (size, repeat) and the rows in a file, after checking its settings."""
        try:
            stored: Any = json.loads(path.read_bytes())
            settings = stored["settings"]
            differing = [key for key, value in self._settings.items() if settings[key] != value]
            rows = [{name: kind(row[name]) for name, kind in COLUMNS} for row in stored["rows"]]
            if not differing and [row["method"] for row in rows] != self._methods:
                raise ValueError("a method is missing")
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}): delete it to run it again") from None
        if differing:
            raise ValueError(
                f"{self._folder} holds runs with another {' and '.join(differing)}: choose another "
                "folder, or delete that one"
            )
        return (rows[0]["size"], rows[0]["repeat"]), rows


def _fingerprint(world: World) -> str:
    """Return a short hash of everything in `world` that affects a run."""
    digest = hashlib.sha256(repr(world.shape).encode())
    for array in world.features, world.forest, world.start, world.weights:
        # Round first, because the last bits of a grey value can differ between machines.
        digest.update(np.round(array * 1e6).astype("<i8").tobytes())
    return digest.hexdigest()[:16]
