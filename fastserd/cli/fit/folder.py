"""The folder that `fastserd fit` fills."""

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
_TABLES = "estimates.csv", "weights.csv", "states.csv", "policy.csv", "dynamics.csv", "outcomes.csv"
_OUTPUTS = RESULT, _SUMMARY, *_TABLES, _PICTURE, _MAP


def load_result(path: Path) -> Result:
    """A saved result, from its file or from a folder that `fit` filled."""
    return load(path / RESULT if path.is_dir() else path)


def prepare(folder: Path, inputs: Iterable[Path]) -> None:
    """Make the folder, unless writing to it would displace an input."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    for given, name in itertools.product(inputs, _OUTPUTS):
        if (folder / name).exists() and given.samefile(folder / name):
            raise ValueError(f"{given} is an input and would be an output too; use another --out")
    folder.mkdir(parents=True, exist_ok=True)


def save(folder: Path, result: Result) -> None:
    """Write the result, after moving an earlier fit's files aside."""
    if earlier := [name for name in _OUTPUTS if (folder / name).exists()]:
        shelves = (folder / f"earlier-{n}" for n in itertools.count(1))
        shelf = next(shelf for shelf in shelves if not shelf.exists())
        shelf.mkdir()
        for name in earlier:
            (folder / name).rename(shelf / name)
        print(f"Moved the earlier results to {shelf}\n")
    result.save(folder / RESULT)


def describe(
    folder: Path, report: Report, text: str, draw_map: Callable[[Result, Path], None] | None
) -> list[str]:
    """Write the summary, tables and pictures. Returns the names of the fit's files."""
    with atomic_write(folder / _SUMMARY) as file:
        file.write(f"{text}\n".encode())
    for name, columns in report.tables().items():
        write_table(folder / name, columns)
    if not report.result.interrupted:  # whoever pressed Ctrl-C is waiting
        try:
            states = report.states
            more = (states.rewards, states.probabilities) if states else (None, None)
            draw_estimates(folder / _PICTURE, report.weights, *more)
            if draw_map:
                draw_map(report.result, folder / _MAP)
        except ImportError as error:
            warnings.warn(f"{_PICTURE} was not drawn: {error}", stacklevel=2)
    return [name for name in _OUTPUTS if (folder / name).exists()]
