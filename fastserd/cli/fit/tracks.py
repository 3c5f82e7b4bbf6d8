"""What `fastserd fit --cell-size` reads: tracks, and a model of how and where their agents move."""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...files.tables.header import Options, Roles
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ...models.model import Model
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.labels import Axis
from ...problem.mdp.mdp import MDP
from ...problem.memory import Memory
from ...problem.records import record_of, wrap
from ...problem.tables.features import feature_columns
from ...problem.tables.steps import check_mapping
from ...problem.tables.tracks import TRACK_ROLES, read_tracks
from ...problem.tracks.grid import Grid, grid_from_tracks
from ...problem.tracks.motion import motion_features

_CELL_ROLES = Roles(("x", "y"), keep_others=True)


class TrackProblem(NamedTuple):
    model: Model
    demos: Demonstrations
    tracks: np.ndarray  # of each trajectory
    centres: np.ndarray  # of each state's cell


def read_problem(args: argparse.Namespace, discount: float, options: Options) -> TrackProblem:
    table = read_csv(args.demos, TRACK_ROLES, options)
    check_mapping(table)
    grid = grid_from_tracks(
        read_tracks(table),
        args.cell_size,
        discount=discount,
        extent=args.extent,
        neighbours=args.neighbours or 4,
        walls=args.wall or None,
        goals=_exits(args.exit) or args.goals,
    )
    labels = tuple(f"({x:.12g}, {y:.12g})" for x, y in grid.centres.tolist())
    mdp = wrap(MDP, replace(record_of(grid.mdp), states=Axis("state", len(labels), labels)))
    memory = None if args.no_memory else Memory(mdp, of="action")
    cells = memory.current if memory else np.arange(mdp.n_states)
    motion, names = motion_features(grid, memory)
    features: Any = motion
    if args.features or not mdp.goals:  # something has to say where the agents go
        places, more = (
            _cell_features(read_csv(args.features, _CELL_ROLES, options), grid)
            if args.features
            else _one_a_cell(grid, labels)
        )
        if twice := sorted({*names} & {*more}):
            raise ValueError(f"{args.features}: rename {twice[0]!r}, which is a feature of motion")
        parts = sp.csr_array(motion.reshape(-1, len(names))), places[cells.repeat(mdp.n_actions)]
        features, names = sp.hstack(parts, format="csr"), names + more
    model = Model(
        memory.mdp if memory else mdp,
        features,
        feature_names=names,
        learn_discount=args.learn_discount,
    )
    demos = memory.demonstrations(grid.demos) if memory else grid.demos
    return TrackProblem(model, demos, grid.tracks, grid.centres[cells])


def _exits(given: list[list[str]]) -> dict[str, list[list[float]]]:
    """The rectangles of each exit."""
    exits: dict[str, list[list[float]]] = {}
    for name, *sides in given:
        try:
            exits.setdefault(name, []).append(list(map(float, sides)))
        except ValueError:
            raise ValueError(f"--exit takes a name and four numbers, not {name} {sides}") from None
    return exits


def _cell_features(table: Table, grid: Grid) -> tuple[sp.csr_array, list[str]]:
    """A cell has the mean of the rows that lie in it, or 0 if there are none."""
    places, names = feature_columns(table)
    points = np.column_stack([table.numbers(table.places[role]) for role in "xy"])
    low, high = np.reshape(grid.extent, (2, 2)).T
    if not (inside := ((points >= low) & (points <= high)).all(axis=1)).any():
        raise ValueError(f"no row of {table.source} lies in the grid's extent, {grid.extent}")
    if not inside.all():
        table.warn(np.argmin(inside), f"rows outside the grid are ignored ({(~inside).sum():,})")
    cells, size = grid.cell_of(points[inside]), grid.mdp.n_states
    sums = [np.bincount(cells, table.numbers(place)[inside], size) for place in places]
    counts = np.maximum(np.bincount(cells, minlength=size), 1)
    return sp.csr_array(np.transpose(sums) / counts[:, None]), names


def _one_a_cell(grid: Grid, labels: tuple[str, ...]) -> tuple[sp.csr_array, list[str]]:
    """Only differences matter, so the most visited cell has no weight. Nor has a wall."""
    open_ = grid.mdp.allowed[:, 1:].sum(axis=1) > 0
    open_[np.bincount(grid.demos.states).argmax()] = False
    cells = np.flatnonzero(open_)
    return sp.eye_array(open_.size, format="csr")[:, cells], [labels[i] for i in cells]
