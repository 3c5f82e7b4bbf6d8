"""From the flags of `fastserd fit` to a model and its demonstrations.

The possible moves come from one of three sources, and each source has its own reader:
`transitions.py`, `network.py` or `tracks.py`. This file checks the flags and chooses the reader.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.tables.header import Options
from ...models.model import Model
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.tables.transitions import TransitionTable
from ...results.result import Result
from . import network, tracks, transitions

# The flag of each source, and the flags that it accepts among those that not every source accepts.
_SOURCES = {
    "transitions": (
        "features",
        "terminal",
        "horizon",
        "regions",
        "learn_discount",
        "memory",
        "gaps",
        "detection",
    ),
    "network": ("coordinates", "gaps", "detection"),
    "cell_size": (
        "features",
        "learn_discount",
        "neighbours",
        "extent",
        "wall",
        "exit",
        "no_memory",
        "noise",
        "learn_noise",
    ),
}


class FitInput(NamedTuple):
    """A model and its demonstrations, with the extras that only one of the sources provides."""

    model: Model
    demos: Demonstrations
    transitions: TransitionTable | None = None  # --transitions: the parsed table
    draw_map: Callable[[Result, Path], None] | None = None  # --network: draws a result's flows
    tracks: np.ndarray | None = None  # --cell-size: the track that each trajectory is a part of
    centres: np.ndarray | None = None  # --cell-size: the centre of each state's cell


def read_problem(args: argparse.Namespace) -> FitInput:
    """Read the tables that the arguments name."""
    source = _choose_source(args)
    if args.time_zero is not None and args.horizon is None:
        raise ValueError("--time-zero says where a horizon starts, so it needs --horizon")
    if args.learn_noise and args.noise is None:
        raise ValueError("--learn-noise needs a first guess of the noise; give --noise too")
    options = Options(
        dict(args.columns),
        args.encoding,
        args.labels,
        flags=True,
        time_zero=args.time_zero,
        gaps=_gaps(args),
    )
    discount = _default_discount(args, source) if args.discount is None else args.discount
    if source == "cell_size":
        on_grid = tracks.read_problem(args, discount, options)
        return FitInput(
            on_grid.model, on_grid.demos, tracks=on_grid.tracks, centres=on_grid.centres
        )
    if source == "network":
        found = network.read_problem(args, discount, options)
        return FitInput(found.model, found.demos, draw_map=found.draw)
    return FitInput(*transitions.read_problem(args, discount, options))


def _gaps(args: argparse.Namespace) -> str:
    """Return what a skip in the step column means. With detection, that column only orders rows."""
    if args.detection is None or args.detection == 1:
        return args.gaps or "cut"
    if args.gaps:
        raise ValueError(
            "give --gaps if the step column says how many steps were missed, or --detection if "
            "that is unknown, not both"
        )
    return "ignored"


def _default_discount(args: argparse.Namespace, source: str) -> float:
    """Return 1 for a network, or for tracks with goals and a fixed discount; otherwise 0.99."""
    tracks_with_goals = source == "cell_size" and (args.goals or args.exit)
    if source == "network" or (tracks_with_goals and not args.learn_discount):
        return 1.0
    return 0.99


def _choose_source(args: argparse.Namespace) -> str:
    """Return the one source of moves that was given, and reject any flag that it would ignore."""

    def is_given(name: str) -> bool:
        value = getattr(args, name)
        return value is not None and value is not False and value != []  # 0 counts as given

    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    sources = list(filter(is_given, _SOURCES))
    if len(sources) != 1:
        raise ValueError(
            f"say which moves exist, with one of {', '.join(map(flag, _SOURCES))} (see fastserd "
            "fit --help)"
        )
    (source,) = sources
    for names in _SOURCES.values():
        for name in filter(is_given, names):
            if name not in _SOURCES[source]:
                others = " or ".join(flag(x) for x in _SOURCES if name in _SOURCES[x])
                raise ValueError(f"{flag(name)} goes with {others}, not {flag(source)}")
    return source
