"""`fastserd reproduce`: run the paper's experiment, and write its tables and its figure."""

import argparse
import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ..files.extras import import_extra
from ..files.tables.spreadsheet import write_table
from ..plots.canvas import matplotlib, save
from ..plots.curves import METRIC_NAMES, draw_curves
from ..terrain.experiment import SIZES, Experiment, run_experiment
from ..terrain.statistics import Columns
from ..terrain.trial import METHODS
from ..terrain.world import World

_FULL = {"size": 32, "seeds": 20, "sizes": SIZES}
_QUICK = {"size": 12, "seeds": 3, "sizes": (2, 8, 32)}
_SIGNIFICANCE_LEVEL = 0.05


def register(subparsers: Any) -> None:
    """Add the parser of `fastserd reproduce`."""
    parser = subparsers.add_parser(
        "reproduce",
        help="run the paper's evaluation: MDCE-SERD against MDCE IRL and REIRL",
        description="Compare MDCE-SERD with MDCE IRL and REIRL on 1 to 128 demonstrations, and "
        "write the curves and Welch's tests as CSV and PNG. Run the same command again to resume.",
    )
    add = parser.add_argument
    add("--image", metavar="FILE", help="the training map (default: a generated landscape)")
    add("--transfer-image", metavar="FILE", help="the map to transfer to; required with --image")
    add("--size", type=int, metavar="N", help="cells on a map's longer side (default 32)")
    add("--seeds", type=int, metavar="N", help="repeats per number of demonstrations (default 20)")
    add(
        "--quick",
        action="store_true",
        help="a small run that takes seconds: 12 cells, 3 seeds, 3 numbers of demonstrations",
    )
    add(
        "--out",
        default="fastserd-reproduce",
        metavar="DIR",
        help="the folder for the results (default %(default)s)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Run or resume the experiment, write its files and print a summary."""
    plan: dict[str, Any] = dict(_QUICK if args.quick else _FULL)
    if args.size is not None:
        plan["size"] = args.size
    if args.seeds is not None:
        plan["seeds"] = args.seeds
    matplotlib("figure")  # if Matplotlib is missing, fail now and not after the last run
    worlds = _make_worlds(args, plan.pop("size"))
    out = Path(args.out)
    print("Training on {}\nTransfer to {}".format(*worlds), flush=True)
    with _dask_executor(args.scheduler) as executor:
        experiment = run_experiment(
            *worlds,
            **plan,
            seed=args.seed,
            folder=out / "runs",
            executor=executor,
            progress=False if args.quiet else None,
        )
    for name in "runs", "curves", "tests":
        write_table(out / f"{name}.csv", getattr(experiment, name))
    save(draw_curves(experiment), out / "curves.png")
    print(_format_summary(experiment))
    print(f"Wrote runs.csv, curves.csv, tests.csv and curves.png to {out}")


def _make_worlds(args: argparse.Namespace, size: int) -> list[World]:
    """Return the training world and the transfer world."""
    images = args.image, args.transfer_image
    if images == (None, None):
        return [World.generate(size, seed=2 * args.seed + i) for i in range(2)]
    if None in images:
        raise ValueError("--image and --transfer-image go together: give both or neither")
    return [World.from_image(image, size=size) for image in images]


@contextlib.contextmanager
def _dask_executor(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor for the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own, with a dashboard
        raise ValueError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    distributed = import_extra("distributed", "cluster")
    with distributed.Client(address, set_as_default=False) as client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", flush=True)
        yield client.get_executor(pure=False)


def _format_summary(experiment: Experiment) -> str:
    """Return the mean of each metric by size and method, with marks for significant differences."""
    runs, curves, tests, _ = experiment
    lines = []
    for metric, title in METRIC_NAMES.items():
        lines += ["", title, "size" + "".join(f"{method:>14} " for method in METHODS).rstrip()]
        for size in np.unique(runs["size"]):
            cells = []
            for method in METHODS:
                (mean,) = _select(curves, metric, size, method)["mean"]
                mark = _significance_mark(_select(tests, metric, size, method))
                cells.append(f"{mean:14.4f}{mark}")
            lines.append(f"{size:4d}{''.join(cells)}".rstrip())
    legend = "+ better than both baselines, - worse than one or both"
    lines += ["", f"{legend} (Welch's test, p < {_SIGNIFICANCE_LEVEL})"]
    for method in METHODS:
        converged = runs["converged"][runs["method"] == method]
        if not converged.all():
            share = f"{(~converged).sum()} of {converged.size}"
            lines.append(f"{method}: {share} fits did not converge; their best points are used")
    return "\n".join(lines)


def _select(table: Columns, metric: str, size: int, method: str) -> Columns:
    """Return the rows of `table` that belong to one metric, size and method."""
    rows = (table["metric"] == metric) & (table["size"] == size) & (table["method"] == method)
    return {name: column[rows] for name, column in table.items()}


def _significance_mark(tests: Columns) -> str:
    """Return "+" if a method is significantly better in all `tests`, and "-" if worse in any."""
    signs = np.sign(tests["advantage"]) * (tests["p_value"] < _SIGNIFICANCE_LEVEL)
    if signs.size and (signs > 0).all():  # a baseline has no tests of its own
        return "+"
    return "-" if (signs < 0).any() else " "
