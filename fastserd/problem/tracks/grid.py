"""`grid_from_tracks`, which turns (x, y) tracks into an MDP on a grid and demonstrations in it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_floats, as_positive, first_index, read_only
from ..demonstrations.demonstrations import Demonstrations
from ..demonstrations.steps import UNOBSERVED, Steps, check_total_weight
from ..dynamics.transitions import Transitions
from ..mdp.mdp import MDP
from ..records import record_of, wrap
from ..tables.tracks import Positions, as_positions
from .candidates import margin_of
from .cells import (
    MOVES,
    SHIFTS,
    GridCells,
    cells_covering,
    cells_covering_degrees,
    size_is_in_degrees,
    trace_path,
)
from .exact import exact_steps
from .noisy import NoisyGrid, noisy_steps
from .notes import note_of_jumps, note_of_large_cells
from .segments import Tracks, join_positions, observed_tracks


class _GridFields(NamedTuple):
    """The five attributes into which a `Grid` unpacks. A subclass can have more."""

    mdp: MDP
    demos: Demonstrations
    centres: np.ndarray
    shape: tuple[int, int]
    extent: tuple[float, float, float, float]


class Grid(_GridFields):
    """The result of `grid_from_tracks`, which describes its attributes."""

    tracks: np.ndarray  # the name or index of each trajectory's track

    @property
    def moves(self) -> np.ndarray:
        """How many cells each action goes along x and y, (A, 2)."""
        return SHIFTS[: self.mdp.n_actions].copy()

    def cell_of(self, positions: ArrayLike) -> np.ndarray:
        """Return the state whose cell holds each position. `centres[state]` leads back.

        Parameters
        ----------
        positions : array_like, (..., 2)
            In the coordinates of the tracks: x and y, or longitude and latitude.

        Examples
        --------
        >>> import fastserd as fs
        >>> grid = fs.grid_from_tracks([[(0.5, 0.5), (2.5, 1.2)]], cell_size=1)
        >>> grid.cell_of([(0.1, 0.1), (1.5, 1.5)]).tolist()
        [0, 4]
        """
        points = as_floats(positions, "positions")
        if points.shape[-1:] != (2,):
            raise ValueError(f"positions has shape {points.shape}; it must be (..., 2)")
        low, high = np.reshape(self.extent, (2, 2)).T
        rows, columns = self.shape
        cells = GridCells(low, (high - low) / (columns, rows), columns, rows)
        scaled = cells.scaled(points)
        outside = ((scaled < 0) | (scaled > (columns, rows))).any(axis=-1)
        if outside.any():
            point = points[first_index(outside)].tolist()
            raise ValueError(f"the position {point} is outside the extent {self.extent}")
        return cells.number(cells.indices_at(scaled))


def grid_from_tracks(
    tracks: Any,
    cell_size: float,
    *,
    discount: float = 0.99,
    extent: ArrayLike | None = None,
    neighbours: int = 4,
    walls: Any = None,
    goals: bool | Mapping[Any, Any] | None = None,
    columns: Mapping[str, str | None] | None = None,
    noise: float | None = None,
    learn_noise: bool = False,
) -> Grid:
    """Lay a grid over tracks of positions, and turn them into demonstrations on it.

    State `row * columns + column` is a cell; row 0 has the lowest y and column 0 the lowest x.
    The actions are stay, north (+y), east (+x), south and west, and with eight neighbours also
    northeast, southeast, southwest and northwest. They always work, and those that would leave the
    grid or meet a wall are not allowed. The demonstrations have no actions: a fit sums over them.

    Two positions in one cell are a step that stays. A jump becomes steps along the straight line
    between the two positions; with four neighbours, one for each cell that it enters. A
    warning names the jumps that invent many steps, and the tracks that lose positions or steps.

    With `noise`, the cells are hidden, and a fit sums over all paths that can explain the
    positions. A lost position is then an unseen state. One step takes the shortest common
    interval, and a longer interval has unseen steps, so tracks may have different rates. A track
    is cut only at a gap of more than 32 steps and twice its usual interval, or more than 100.

    Positions are degrees if their columns are named like `lon` and `lat`, or if the CRS of a
    GeoDataFrame says so. Then `cell_size` is in metres, and the cells are square on the ground.
    Everything else stays in longitude and latitude: `extent`, areas, `centres` and `cell_of`.

    Parameters
    ----------
    tracks : iterable of array_like, each (n, 2), or a dict of them; or a table's path or frame
        Positions (x, y) at regular times. NaN is a lost position, at which the track is cut.
        With `noise`, a track may also be a pair (positions, actions) with one action fewer than
        positions. They are numbers or labels of the MDP that will be fitted, or None if unseen.
        A table has the columns `x`, `y`, `track` and, to order its rows, `frame` or `time`.
        A GeoDataFrame of points needs no `x` and `y`.
    cell_size : float
        The side of a cell, in the units of x and y, or in metres if those are degrees.
    discount : float
    extent : (x_min, x_max, y_min, y_max), optional
        The area to cover, as for aligning with a map. By default the smallest that holds the
        tracks with cell borders at multiples of `cell_size`.
    neighbours : {4, 8}
    walls : area, optional
        An area is the cells that a rectangle (x_min, x_max, y_min, y_max) or a list of them
        overlaps, a boolean mask (rows, columns), or a function of the centres' x and y that gives
        booleans. A track is cut where it touches a wall, with a warning.
    goals : True, or a dict from names to areas, optional
        Each track's goal is its last cell, or the named exit that holds it. Steps that start in
        the goal are left out, and so, with a warning, is a track that ends in no exit.
    columns : dict, optional
        A table's own names for `x`, `y`, `episode` (the track) and `step` (the time). It may
        also name a column for each track's `weight` and `person`, which are not read otherwise.
    noise : float, optional
        The standard deviation of a position about its cell's centre, per axis, in the units of
        `cell_size`. For real tracks it includes the spread within a cell, which is 0.29 cells. A
        position may then lie a little outside `extent` or in a wall, and a goal is uncertain too.
    learn_noise : bool
        Estimate the noise in a fit, as `result.noise`. `noise` then only decides which cells are
        considered, so it should not be much too small.

    Returns
    -------
    grid
        With `.mdp`, `.demos`, `.centres` (S, 2), `.shape` (rows, columns) and `.extent`. Draw a
        value for each state with `imshow(v.reshape(grid.shape), origin="lower",
        extent=grid.extent)`. `.tracks` has the track of each demonstration: its index or its
        name. `.moves` (A, 2) has each action's shift, and `.cell_of(positions)` gives states.

    Examples
    --------
    >>> import fastserd as fs
    >>> grid = fs.grid_from_tracks([[], [(0.5, 0.5), (0.7, 0.4), (2.5, 1.2)]], cell_size=1)
    >>> grid.shape, grid.demos[0][0].tolist(), grid.tracks.tolist()
    ((2, 3), [0, 0, 1, 2, 5], [1])
    >>> lost = float("nan"), float("nan")
    >>> fs.grid_from_tracks([[(0.5, 0.5), lost, (2.4, 0.7)]], cell_size=1, noise=0.4).demos
    Demonstrations(1 trajectories, 2 steps)
    """
    size = as_positive(cell_size, "cell_size")
    if not isinstance(neighbours, int | np.integer) or neighbours not in (4, 8):
        raise ValueError(f"neighbours must be 4 or 8, not {neighbours!r}")
    noise = _checked_noise(noise, learn_noise, size)
    observed, notes = _observed(as_positions(tracks, columns), noise)
    cover: Callable[..., GridCells] = cells_covering
    if observed.positions.in_degrees and size_is_in_degrees(observed.points, size, extent):
        notes.append(
            f"the positions are longitude and latitude, and cell_size={size:g} is far too small "
            "for metres, so it is taken as degrees. Such cells are not square on the ground, which "
            "distorts the steps; give cell_size in metres"
        )
    elif observed.positions.in_degrees:
        cover = cells_covering_degrees
    cells = cover(observed.points, size, extent, 0 if noise is None else margin_of(noise, size))
    _warn(notes + note_of_large_cells(observed, cells))
    is_wall = cells.mask_of([] if walls is None else walls, "walls")
    has_walls = walls is not None and np.size(walls) > 0
    if observed.positions.in_degrees and has_walls and not is_wall.any():
        _warn([f"no wall covers a cell; walls are in degrees, like the extent {cells.extent}"])
    if isinstance(goals, Mapping):
        goals = {name: cells.mask_of(x, f"goals[{name!r}]") & ~is_wall for name, x in goals.items()}
    mdp, successors = _grid_mdp(cells, neighbours + 1, is_wall, discount, goals)
    exits = tuple(mdp.goals) if isinstance(mdp.goals, dict) else None
    goal_at = None if mdp.goals is None else _goal_of_each_cell(mdp)
    if noise is None:
        path = trace_path(cells, observed.points, observed.joined, diagonal=neighbours == 8)
        _warn(note_of_jumps(observed, path))
        steps, track_of, notes = exact_steps(mdp.allowed, goal_at, cells, observed, path, is_wall)
    else:
        noisy, notes = NoisyGrid(cells, size, is_wall, successors, goal_at, bool(exits)), []
        steps, track_of = noisy_steps(noisy, observed.positions, noise, learn_noise, notes)
    steps = _with_track_data(replace(steps, goal_labels=exits), observed.positions, track_of)
    _warn(notes)
    shape = cells.rows, cells.columns
    grid = Grid(mdp, wrap(Demonstrations, steps), read_only(cells.centres), shape, cells.extent)
    grid.tracks = read_only(observed.positions.names[track_of])
    return grid


def _checked_noise(noise: Any, learn_noise: Any, cell_size: float) -> float | None:
    """Return the noise as a number, or None if the positions are exact."""
    if not isinstance(learn_noise, bool | np.bool_):
        raise TypeError(f"learn_noise must be True or False, not {learn_noise!r}")
    if noise is None:
        if learn_noise:
            raise ValueError("learn_noise needs a first guess of the noise; give noise= too")
        return None
    deviation = as_positive(noise, "noise")
    if not 1e-6 <= deviation / cell_size <= 1e6:
        raise ValueError(
            f"noise={deviation:g} is {deviation / cell_size:g} cells; it must be from 1e-6 to 1e6 "
            "cells, in the units of cell_size"
        )
    return deviation


def _observed(positions: Positions, noise: float | None) -> tuple[Tracks, list[str]]:
    """Return the positions that were not lost, and warnings about where tracks are cut."""
    if noise is not None:
        tracks = observed_tracks(positions, np.flatnonzero(~positions.lost))
        if not tracks.joined.any():
            raise ValueError("there is no step: no track has two positions")
        return tracks, []
    if positions.actions is not None:
        raise ValueError(
            "tracks can have actions only with noise=. For exact positions, lay the grid without "
            "the actions, and pass (grid.cell_of(positions), actions) to Demonstrations"
        )
    return join_positions(positions)


def _with_track_data(steps: Steps, positions: Positions, track_of: np.ndarray) -> Steps:
    """Give each trajectory the weight and the person of its track."""
    if positions.weights is not None:
        check_total_weight(positions.weights[track_of], "the weights of the tracks that have steps")
        steps = replace(steps, weights=positions.weights[track_of])
    if positions.persons is not None:
        steps = replace(steps, persons=positions.persons[track_of])
    return steps


def _warn(notes: list[str]) -> None:
    """Give each note as a warning, at the call of `grid_from_tracks`."""
    for note in notes:
        warnings.warn(note, stacklevel=3)


def _grid_mdp(
    cells: GridCells, n_actions: int, is_wall: np.ndarray, discount: float, goals: Any
) -> tuple[MDP, np.ndarray]:
    """Return the MDP of the cells and the first `MOVES`, and where each action leads, (S, A)."""
    free = np.pad(~is_wall.reshape(cells.rows, cells.columns), 1)  # with a wall around the grid
    x, y = cells.indices.T[:, :, None] + 1
    dx, dy = SHIFTS[:n_actions].T
    # A diagonal move may cut the corner of one wall, but may not pass between two.
    allowed = free[y, x] & free[y + dy, x + dx] & (free[y, x + dx] | free[y + dy, x])
    allowed[:, 0] = True  # staying, so that a wall has an action too
    states = np.arange(is_wall.size)[:, None]
    targets = (states + allowed * (dy * cells.columns + dx))[:, :, None]
    dynamics = Transitions.from_neighbours(targets, np.ones(targets.shape))
    labels = list(MOVES)[:n_actions]
    mdp = MDP(dynamics, discount, allowed=allowed, action_labels=labels, goals=goals)
    return mdp, targets.reshape(allowed.shape)


def _goal_of_each_cell(mdp: MDP) -> np.ndarray:
    """Return each cell's own number or, with named exits, the number of its exit or UNOBSERVED."""
    exits = record_of(mdp).goals
    if exits is None or not exits.names:
        return np.arange(mdp.n_states)
    goal_at = np.full(mdp.n_states, UNOBSERVED)
    for i, region in enumerate(exits.regions):
        other = goal_at[region].max()
        if other != UNOBSERVED:
            raise ValueError(
                f"the goals {exits.names[other]!r} and {exits.names[i]!r} share a cell, so "
                "where a track ends does not tell which it went to"
            )
        goal_at[region] = i
    return goal_at
