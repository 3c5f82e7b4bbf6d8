"""The output folder of `fastserd fit`: the names of its files, and how they are written."""

import itertools
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from ...files.atomic import atomic_write
from ...files.tables.spreadsheet import write_table
from ...plots.estimates import draw_estimates
from ...results.result import Result, load
from .report import Report

CHECKPOINT, RESULT = "checkpoint.zip", "result.zip"
_SUMMARY, _PICTURE, _MAP = "summary.txt", "estimates.png", "flows.png"
_TABLES = tuple(
    f"{name}.csv"
    for name in ("estimates", "weights", "states", "policy", "dynamics", "outcomes", "membership")
)
_OUTPUTS = RESULT, _SUMMARY, *_TABLES, _PICTURE, _MAP


def load_result(path: Path) -> Result:
    """Load a saved result from its file, or from an output folder of `fastserd fit`."""
    return load(path / RESULT if path.is_dir() else path)


def prepare(folder: Path, inputs: Iterable[Path]) -> None:
    """Create the folder, after checking that no output would replace one of the `inputs`."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    for given, name in itertools.product(inputs, _OUTPUTS):
        if (folder / name).exists() and given.samefile(folder / name):
            raise ValueError(f"{given} is an input and would be an output too; use another --out")
    folder.mkdir(parents=True, exist_ok=True)


def save(folder: Path, result: Result) -> None:
    """Save the result, after moving the files of an earlier fit to a new subfolder earlier-N."""
    if earlier := [name for name in _OUTPUTS if (folder / name).exists()]:
        candidates = (folder / f"earlier-{n}" for n in itertools.count(1))
        subfolder = next(subfolder for subfolder in candidates if not subfolder.exists())
        subfolder.mkdir()
        for name in earlier:
            (folder / name).rename(subfolder / name)
        print(f"Moved the earlier results to {subfolder}\n")
    result.save(folder / RESULT)


def write_report(
    folder: Path, report: Report, text: str, draw_map: Callable[[Result, Path], None] | None
) -> list[str]:
    """Write the summary `text`, the tables and the figures.

    Returns the names of all output files that are now in the folder.
    """
    with atomic_write(folder / _SUMMARY) as file:
        file.write(f"{text}\n".encode())
    for name, columns in report.tables().items():
        write_table(folder / name, columns)
    if not report.result.interrupted:  # after Ctrl-C, do not keep the user waiting for figures
        try:
            states = report.states
            rewards = states[0].rewards if len(states) == 1 else None
            probabilities = states[0].probabilities if states else None
            draw_estimates(folder / _PICTURE, report.weights, rewards, probabilities)
            if draw_map:
                draw_map(report.result, folder / _MAP)
        except ImportError as error:
            warnings.warn(f"{_PICTURE} was not drawn: {error}", stacklevel=2)
    return [name for name in _OUTPUTS if (folder / name).exists()]
