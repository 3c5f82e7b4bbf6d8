"""`fastserd reproduce`: the paper's evaluation."""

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
from ..terrain.trial import METHODS
from ..terrain.world import World

_FULL = {"size": 32, "seeds": 20, "sizes": SIZES}
_QUICK = {"size": 12, "seeds": 3, "sizes": (2, 8, 32)}
_LEVEL = 0.05


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="run the paper's evaluation: MDCE-SERD against MDCE IRL and REIRL",
        description="Compare MDCE-SERD with MDCE IRL and REIRL on 1 to 128 demonstrations, and "
        "write the curves and Welch's tests as CSV and PNG. The same command resumes.",
    )
    add = parser.add_argument
    add("--image", metavar="FILE", help="the training map (default: a generated landscape)")
    add("--transfer-image", metavar="FILE", help="the second map, which --image needs")
    add("--size", type=int, metavar="N", help="cells on a map's longer side (default 32)")
    add("--seeds", type=int, metavar="N", help="repeats of each set size (default 20)")
    add("--quick", action="store_true", help="a trial of seconds: 12 cells, 3 seeds, 3 set sizes")
    add("--out", default="fastserd-reproduce", metavar="DIR", help="(default %(default)s)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    given = {name: value for name in ("size", "seeds") if (value := vars(args)[name]) is not None}
    plan: dict[str, Any] = (_QUICK if args.quick else _FULL) | given
    matplotlib("figure")  # fail now, and not after the last run
    worlds, out = _worlds(args, plan.pop("size")), Path(args.out)
    print("Training on {}\nTransfer to {}".format(*worlds), flush=True)
    with _executor(args.scheduler) as executor:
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
    print(_report(experiment))
    print(f"Wrote runs.csv, curves.csv, tests.csv and curves.png to {out}")


def _worlds(args: argparse.Namespace, size: int) -> list[World]:
    images = args.image, args.transfer_image
    if images == (None, None):
        return [World.generate(size, seed=2 * args.seed + i) for i in range(2)]
    if None in images:
        raise ValueError("--image and --transfer-image go together: give both or neither")
    return [World.from_image(image, size=size) for image in images]


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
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


def _report(experiment: Experiment) -> str:
    """The means, with a mark where a kind of SERD differs significantly from the baselines."""
    runs, curves, tests, _ = experiment
    lines = []
    for metric, title in METRIC_NAMES.items():
        lines += ["", title, "size" + "".join(f"{method:>14} " for method in METHODS).rstrip()]
        for size in np.unique(runs["size"]):
            cells = []
            for method in METHODS:
                mean, own = (
                    (table["metric"] == metric)
                    & (table["size"] == size)
                    & (table["method"] == method)
                    for table in (curves, tests)
                )
                signs = np.sign(tests["advantage"][own]) * (tests["p_value"][own] < _LEVEL)
                mark = "+" if own.any() and (signs > 0).all() else "-" if (signs < 0).any() else " "
                cells.append(f"{curves['mean'][mean][0]:14.4f}{mark}")
            lines.append(f"{size:4d}{''.join(cells)}".rstrip())
    lines += ["", f"+ ahead of both baselines, - behind one or both (Welch's test, p < {_LEVEL})"]
    for method in METHODS:
        converged = runs["converged"][runs["method"] == method]
        if not converged.all():
            share = f"{(~converged).sum()} of {converged.size}"
            lines.append(
                f"{method}: {share} fits did not converge, and count with their best point"
            )
    return "\n".join(lines)
