"""The input of `fastserd fit --cell-size`: tracks on a grid, with features of motion and cells."""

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
from ...problem.tables.degrees import DEGREE_NAMES
from ...problem.tables.features import feature_columns
from ...problem.tables.steps import check_mapping
from ...problem.tables.tracks import TRACK_ROLES, read_positions
from ...problem.tracks.candidates import nearest_cells
from ...problem.tracks.grid import Grid, grid_from_tracks
from ...problem.tracks.motion import motion_features

_CELL_ROLES = Roles(("x", "y"), keep_others=True, synonyms=DEGREE_NAMES)


class TrackProblem(NamedTuple):
    """A model and its demonstrations on a grid, and how they relate to the tracks."""

    model: Model
    demos: Demonstrations
    tracks: np.ndarray  # the track that each trajectory is a part of
    centres: np.ndarray  # the centre of each state's cell


def read_problem(args: argparse.Namespace, discount: float, options: Options) -> TrackProblem:
    """Read the tracks, lay a grid over them and build the model."""
    table = read_csv(args.demos, TRACK_ROLES, options)
    check_mapping(table)
    grid = grid_from_tracks(
        read_positions(table),
        args.cell_size,
        discount=discount,
        extent=args.extent,
        neighbours=args.neighbours or 4,
        walls=args.wall or None,
        goals=_parse_exits(args.exit) or args.goals,
        noise=args.noise,
        learn_noise=args.learn_noise,
    )
    labels = tuple(f"({x:.12g}, {y:.12g})" for x, y in grid.centres.tolist())
    mdp = wrap(MDP, replace(record_of(grid.mdp), states=Axis("state", len(labels), labels)))
    memory = None if args.no_memory else Memory(mdp, of="action")
    cells = memory.current if memory else np.arange(mdp.n_states)
    motion, names = motion_features(grid, memory)
    features: Any = motion
    # Without goals, only the rewards of the cells can explain where the agents go.
    if args.features or not mdp.goals:
        if args.features:
            by_cell, cell_names = _cell_features(
                read_csv(args.features, _CELL_ROLES, options), grid
            )
        else:
            by_cell, cell_names = _one_feature_per_cell(grid, labels)
        if duplicates := sorted({*names} & {*cell_names}):
            raise ValueError(
                f"{args.features}: rename {duplicates[0]!r}, which is a feature of motion"
            )
        parts = sp.csr_array(motion.reshape(-1, len(names))), by_cell[cells.repeat(mdp.n_actions)]
        features = sp.hstack(parts, format="csr")
        names = names + cell_names
    model = Model(
        memory.mdp if memory else mdp,
        features,
        feature_names=names,
        learn_discount=args.learn_discount,
    )
    demos = memory.demonstrations(grid.demos) if memory else grid.demos
    return TrackProblem(model, demos, grid.tracks, grid.centres[cells])


def _parse_exits(given: list[list[str]]) -> dict[str, list[list[float]]]:
    """Return the rectangles of the --exit flags, by the name of the exit."""
    exits: dict[str, list[list[float]]] = {}
    for name, *sides in given:
        try:
            exits.setdefault(name, []).append(list(map(float, sides)))
        except ValueError:
            raise ValueError(f"--exit takes a name and four numbers, not {name} {sides}") from None
    return exits


def _cell_features(table: Table, grid: Grid) -> tuple[sp.csr_array, list[str]]:
    """Return the features of each cell, (cells, d), from a table of points, and their names.

    A cell gets the mean of the rows that lie in it, or 0 if there are none.
    """
    columns, names = feature_columns(table)
    points = np.column_stack([table.numbers(table.column_of[role]) for role in "xy"])
    low, high = np.reshape(grid.extent, (2, 2)).T
    inside = ((points >= low) & (points <= high)).all(axis=1)
    if not inside.any():
        raise ValueError(
            f"no row of {table.source} lies in the grid's extent, {grid.extent}; its positions "
            "must be in the coordinates of the tracks"
        )
    if not inside.all():
        table.warn(np.argmin(inside), f"rows outside the grid are ignored ({(~inside).sum():,})")
    cells = grid.cell_of(points[inside])
    size = grid.mdp.n_states
    sums = [np.bincount(cells, table.numbers(column)[inside], size) for column in columns]
    counts = np.maximum(np.bincount(cells, minlength=size), 1)
    return sp.csr_array(np.transpose(sums) / counts[:, None]), names


def _one_feature_per_cell(grid: Grid, labels: tuple[str, ...]) -> tuple[sp.csr_array, list[str]]:
    """Return an indicator feature for each cell that is not a wall, and their names.

    Only differences between rewards matter, so the most visited cell has no feature either.
    """
    has_feature = grid.mdp.allowed[:, 1:].sum(axis=1) > 0
    readings = record_of(grid.demos).readings
    visited = grid.demos.states if readings is None else nearest_cells(readings)
    has_feature[np.bincount(visited).argmax()] = False
    cells = np.flatnonzero(has_feature)
    return sp.eye_array(has_feature.size, format="csr")[:, cells], [labels[i] for i in cells]
