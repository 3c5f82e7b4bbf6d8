"""`grid_from_tracks`, which turns (x, y) tracks into an MDP on a grid and demonstrations in it."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_floats, as_positive, first_index, read_only
from ..demonstrations.demonstrations import Demonstrations
from ..demonstrations.steps import UNOBSERVED, Steps, check_total_weight
from ..dynamics.transitions import Transitions
from ..mdp.mdp import MDP
from ..records import record_of, wrap
from ..tables.episodes import run_starts
from ..tables.tracks import as_positions
from .cells import (
    CellPath,
    GridCells,
    cells_covering,
    cells_covering_degrees,
    size_is_in_degrees,
    trace_path,
)
from .notes import note_of_dropped_steps, note_of_jumps, note_of_large_cells
from .segments import Tracks, join_positions

# The label of each action, and its shift along x and y.
_MOVES = {
    "stay": (0, 0),
    "north": (0, 1),
    "east": (1, 0),
    "south": (0, -1),
    "west": (-1, 0),
    "northeast": (1, 1),
    "southeast": (1, -1),
    "southwest": (-1, -1),
    "northwest": (-1, 1),
}
_SHIFTS = np.array(list(_MOVES.values()))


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
        return _SHIFTS[: self.mdp.n_actions].copy()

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
) -> Grid:
    """Lay a grid over tracks of positions, and turn them into demonstrations on it.

    State `row * columns + column` is a cell; row 0 has the lowest y and column 0 the lowest x.
    The actions are stay, north (+y), east (+x), south and west, and with eight neighbours also
    northeast, southeast, southwest and northwest. They always work, and those that would leave the
    grid or meet a wall are not allowed. The demonstrations have no actions: a fit sums over them.

    Two positions in one cell are a step that stays. A jump becomes steps along the straight line
    between the two positions; with four neighbours, one for each cell that it enters. A
    warning names the jumps that invent many steps, and the tracks that lose positions or steps.

    Positions are degrees if their columns are named like `lon` and `lat`, or if the CRS of a
    GeoDataFrame says so. Then `cell_size` is in metres, and the cells are square on the ground.
    Everything else stays in longitude and latitude: `extent`, areas, `centres` and `cell_of`.

    Parameters
    ----------
    tracks : iterable of array_like, each (n, 2), or a dict of them; or a table's path or frame
        Positions (x, y) at regular times. NaN is a lost position, at which the track is cut.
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
    """
    size = as_positive(cell_size, "cell_size")
    if not isinstance(neighbours, int | np.integer) or neighbours not in (4, 8):
        raise ValueError(f"neighbours must be 4 or 8, not {neighbours!r}")
    observed, notes = join_positions(as_positions(tracks, columns))
    cover: Callable[..., GridCells] = cells_covering
    if observed.positions.in_degrees and size_is_in_degrees(observed.points, size, extent):
        notes.append(
            f"the positions are longitude and latitude, and cell_size={size:g} is far too small "
            "for metres, so it is taken as degrees. Such cells are not square on the ground, which "
            "distorts the steps; give cell_size in metres"
        )
    elif observed.positions.in_degrees:
        cover = cells_covering_degrees
    cells = cover(observed.points, size, extent)
    path = trace_path(cells, observed.points, observed.joined, diagonal=neighbours == 8)
    _warn(notes + note_of_large_cells(observed, cells) + note_of_jumps(observed, path))
    is_wall = cells.mask_of([] if walls is None else walls, "walls")
    has_walls = walls is not None and np.size(walls) > 0
    if observed.positions.in_degrees and has_walls and not is_wall.any():
        _warn([f"no wall covers a cell; walls are in degrees, like the extent {cells.extent}"])
    if isinstance(goals, Mapping):
        goals = {name: cells.mask_of(x, f"goals[{name!r}]") & ~is_wall for name, x in goals.items()}
    mdp = _grid_mdp(cells, neighbours + 1, is_wall, discount, goals)
    steps, track_of, notes = _steps_on_grid(mdp, cells, observed, path, is_wall)
    _warn(notes)
    shape = cells.rows, cells.columns
    grid = Grid(mdp, wrap(Demonstrations, steps), read_only(cells.centres), shape, cells.extent)
    grid.tracks = read_only(observed.positions.names[track_of])
    return grid


def _warn(notes: list[str]) -> None:
    """Give each note as a warning, at the call of `grid_from_tracks`."""
    for note in notes:
        warnings.warn(note, stacklevel=3)


def _grid_mdp(
    cells: GridCells, n_actions: int, is_wall: np.ndarray, discount: float, goals: Any
) -> MDP:
    """Return the MDP whose states are the cells, and whose actions are the first of `_MOVES`."""
    free = np.pad(~is_wall.reshape(cells.rows, cells.columns), 1)  # with a wall around the grid
    x, y = cells.indices.T[:, :, None] + 1
    dx, dy = _SHIFTS[:n_actions].T
    # A diagonal move may cut the corner of one wall, but may not pass between two.
    allowed = free[y, x] & free[y + dy, x + dx] & (free[y, x + dx] | free[y + dy, x])
    allowed[:, 0] = True  # staying, so that a wall has an action too
    states = np.arange(is_wall.size)[:, None]
    targets = (states + allowed * (dy * cells.columns + dx))[:, :, None]
    dynamics = Transitions.from_neighbours(targets, np.ones(targets.shape))
    labels = list(_MOVES)[:n_actions]
    return MDP(dynamics, discount, allowed=allowed, action_labels=labels, goals=goals)


def _steps_on_grid(
    mdp: MDP, cells: GridCells, tracks: Tracks, path: CellPath, is_wall: np.ndarray
) -> tuple[Steps, np.ndarray, list[str]]:
    """Return the steps of the tracks that the MDP allows. Each unbroken run is a trajectory.

    Also returns the track of each trajectory, and warnings about what was left out.
    """
    positions = tracks.positions
    action_of_shift = np.zeros((3, 3), np.int64)  # a shift of -1 indexes from the end
    action_of_shift[tuple(_SHIFTS.T)] = np.arange(len(_SHIFTS))
    kept = mdp.allowed[path.states, action_of_shift[tuple(path.shifts.T)]] & ~is_wall[path.states]
    notes = note_of_dropped_steps(
        tracks,
        path,
        ~kept,
        "touches a wall, and is cut there",
        "make the walls or the cells smaller",
    )
    goals = None
    if mdp.goals is not None:
        visited = cells.number(cells.indices_at(cells.scaled(tracks.points)))
        free = ~is_wall[visited]
        last_cells = np.zeros(positions.names.size, np.int64)
        last_cells[tracks.track_of[free]] = visited[free]  # a track's last assignment stays
        goals, kept, more_notes = _apply_goals(mdp, tracks, path, last_cells, kept)
        notes += more_notes
    if not kept.any():
        raise ValueError("there is no step: all lie in walls or in their goals, or have no exit")

    chosen = np.flatnonzero(kept)
    segments = path.segments[chosen]
    # In an unbroken run no step was dropped, and the segments start at consecutive positions.
    starts = run_starts((np.diff(chosen) <= 1) & (np.diff(segments) <= 1))
    track_of = tracks.track_of[segments[starts]]
    steps = Steps(
        states=path.states[chosen],
        actions=np.full(chosen.size, UNOBSERVED),
        next_states=path.states[chosen] + cells.number(path.shifts[chosen]),
        bounds=np.append(starts, chosen.size),
        goals=None if goals is None else goals[track_of],
        goal_labels=tuple(mdp.goals) if isinstance(mdp.goals, dict) else None,
        weights=None if positions.weights is None else positions.weights[track_of],
        persons=None if positions.persons is None else positions.persons[track_of],
    )
    if steps.weights is not None:
        check_total_weight(steps.weights, "the weights of the tracks that have steps")
    return steps, track_of, notes


def _apply_goals(
    mdp: MDP, tracks: Tracks, path: CellPath, last_cells: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Give each track its last cell as its goal, or the exit that holds that cell.

    Returns the goals, the mask `kept` without the steps that start in their goal or have none, and
    warnings.
    """
    track_of = tracks.track_of[path.segments]  # for each step
    goal_at = _goal_of_each_cell(mdp)
    goals = goal_at[last_cells]
    has_no_exit = goals[track_of] == UNOBSERVED
    notes = note_of_dropped_steps(
        tracks,
        path,
        kept & has_no_exit,
        "ends in no exit, and is left out",
        "add an exit where the track ends, or make each track's last cell its goal",
    )
    kept = kept & ~has_no_exit
    in_goal = kept & (goal_at[path.states] == goals[track_of])
    kept = kept & ~in_goal
    leaves_goal = np.append(in_goal[:-1] & kept[1:] & (np.diff(track_of) == 0), False)
    comes_back = np.isin(track_of, track_of[leaves_goal])
    notes += note_of_dropped_steps(
        tracks,
        path,
        in_goal & comes_back,
        "leaves its goal and comes back, so it counts as several trips",
        "split the track into trips that each end on arrival, or use no goals",
    )
    # A few stays after the arrival are no part of the trip, so they need no warning.
    mostly_in_goal = 2 * np.bincount(track_of, in_goal) >= np.bincount(track_of)
    notes += note_of_dropped_steps(
        tracks,
        path,
        in_goal & ~comes_back & mostly_in_goal[track_of],
        "is in its goal already, where steps do not count",
        "use smaller cells or exits, or no goals",
    )
    return goals, kept, notes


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
