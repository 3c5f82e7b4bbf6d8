"""From (x, y) tracks to a problem on a grid."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_floats, as_positive, first_place, read_only
from ..demonstrations.demonstrations import Demonstrations
from ..demonstrations.steps import UNOBSERVED, Steps
from ..dynamics.transitions import Transitions
from ..mdp.mdp import MDP
from ..records import record_of, wrap
from ..tables.tracks import Tracks, as_tracks
from .cells import Cells, Walk, cover, walk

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


class _Fields(NamedTuple):
    mdp: MDP
    demos: Demonstrations
    centres: np.ndarray
    shape: tuple[int, int]
    extent: tuple[float, float, float, float]


class Grid(_Fields):
    """What `grid_from_tracks` returns. It unpacks into its first five attributes."""

    tracks: np.ndarray

    @property
    def moves(self) -> np.ndarray:
        """How many cells each action goes along x and y, (A, 2)."""
        return np.array(list(_MOVES.values())[: self.mdp.n_actions])

    def cell_of(self, positions: ArrayLike) -> np.ndarray:
        """The state that holds each position (..., 2). `centres[state]` leads back."""
        points, (left, right, bottom, _) = as_floats(positions, "positions"), self.extent
        if points.shape[-1:] != (2,):
            raise ValueError(f"positions has shape {points.shape}; it must be (..., 2)")
        cells = Cells(np.array([left, bottom]), (right - left) / self.shape[1], *self.shape[::-1])
        scaled = cells.scaled(points)
        if (outside := ((scaled < 0) | (scaled > self.shape[::-1])).any(axis=-1)).any():
            point = points[first_place(outside)].tolist()
            raise ValueError(f"the position {point} is outside the extent {self.extent}")
        return cells.number(cells.holding(scaled))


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
    between the two positions; with four neighbours, one for each cell that it enters.

    Parameters
    ----------
    tracks : iterable of array_like, each (n, 2), or a dict of them; or a table's path or frame
        Positions (x, y) at regular times. NaN is a lost position, at which the track is cut.
        A table has the columns `x`, `y`, `track` and, to order its rows, `frame` or `time`.
    cell_size : float
        The side of a cell, in the units of x and y.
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
        A table's own names for `x`, `y`, `episode` (the track) and `step` (the time).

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
    seen = as_tracks(tracks, columns)
    cells = cover(seen.points, size, extent)
    blocked = cells.within([] if walls is None else walls, "walls")
    if isinstance(goals, Mapping):
        goals = {name: cells.within(x, f"goals[{name!r}]") & ~blocked for name, x in goals.items()}
    mdp = _world(cells, dict(list(_MOVES.items())[: neighbours + 1]), blocked, discount, goals)
    steps, owners, notes = _demonstrations(mdp, cells, seen, blocked)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    left, bottom = cells.corner.tolist()
    bounds = left, left + size * cells.columns, bottom, bottom + size * cells.rows
    shape = cells.rows, cells.columns
    grid = Grid(mdp, wrap(Demonstrations, steps), read_only(cells.centres), shape, bounds)
    grid.tracks = read_only(seen.names[owners])
    return grid


def _world(
    cells: Cells,
    moves: dict[str, tuple[int, int]],
    blocked: np.ndarray,
    discount: float,
    goals: Any,
) -> MDP:
    free = np.pad(~blocked.reshape(cells.rows, cells.columns), 1)
    (x, y), (dx, dy) = cells.places.T[:, :, None] + 1, np.array(list(moves.values())).T
    # A diagonal move may cut one corner, but not squeeze between two.
    allowed = free[y, x] & free[y + dy, x + dx] & (free[y, x + dx] | free[y + dy, x])
    allowed[:, 0] = True
    states = np.arange(blocked.size)[:, None]
    targets = (states + allowed * (dy * cells.columns + dx))[:, :, None]
    dynamics = Transitions.from_neighbours(targets, np.ones(targets.shape))
    return MDP(dynamics, discount, allowed=allowed, action_labels=moves, goals=goals)


def _demonstrations(
    mdp: MDP, cells: Cells, seen: Tracks, blocked: np.ndarray
) -> tuple[Steps, np.ndarray, list[str]]:
    """The steps that the MDP allows, in pieces; the track of each piece; and what was left out."""
    held = cells.number(cells.holding(cells.scaled(seen.points)))
    path = walk(cells, seen.points, seen.joined, mdp.n_actions > 5)
    targets, owners = path.states + cells.number(path.shifts), seen.owners[path.segments]
    action_of = np.zeros((3, 3), np.int64)
    action_of[tuple(np.array(list(_MOVES.values())).T)] = np.arange(len(_MOVES))
    kept = mdp.allowed[path.states, action_of[tuple(path.shifts.T)]] & ~blocked[path.states]
    goals, notes = None, _note(seen, path, ~kept, "touches a wall, and is cut there")
    if mdp.goals is not None:
        ends = np.zeros(seen.names.size, np.int64)
        ends[seen.owners[~blocked[held]]] = held[~blocked[held]]  # the last one stays
        goals, kept, more = _towards_goals(mdp, seen, path, ends, kept)
        notes += more
    if not kept.any():
        raise ValueError("there is no step: all lie in walls or in their goals, or have no exit")
    rows = np.flatnonzero(kept)
    # The segments of one unbroken run start at consecutive positions.
    firsts = np.append(True, (np.diff(rows) > 1) | (np.diff(path.segments[rows]) > 1))
    pieces, bounds = owners[rows[firsts]], np.append(np.flatnonzero(firsts), rows.size)
    steps = Steps(
        path.states[rows],
        np.full(rows.size, UNOBSERVED),
        targets[rows],
        bounds,
        goals=None if goals is None else goals[pieces],
        goal_labels=tuple(mdp.goals) if isinstance(mdp.goals, dict) else None,
    )
    return steps, pieces, notes


def _towards_goals(
    mdp: MDP, seen: Tracks, path: Walk, ends: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each track's goal; the steps that are left once those in it are taken away; and notes."""
    owners, goals, exits = seen.owners[path.segments], ends, record_of(mdp).goals
    goal_at, notes = np.arange(mdp.n_states), []
    if exits and exits.names:
        goal_at[:] = UNOBSERVED
        for i, region in enumerate(exits.regions):
            if (other := goal_at[region].max()) != UNOBSERVED:
                raise ValueError(
                    f"the goals {exits.names[other]!r} and {exits.names[i]!r} share a cell, so "
                    "where a track ends does not tell which it went to"
                )
            goal_at[region] = i
        goals = goal_at[ends]
        lost = goals[owners] == UNOBSERVED
        notes, kept = (
            _note(seen, path, kept & lost, "ends in no exit, and is left out"),
            kept & ~lost,
        )
    arrived = kept & (goal_at[path.states] == goals[owners])
    leaves = np.append(arrived[:-1] & (kept & ~arrived)[1:] & (np.diff(owners) == 0), False)
    notes += _note(
        seen, path, leaves, "leaves its goal and comes back, so it counts as several trips"
    )
    return goals, kept & ~arrived, notes


def _note(seen: Tracks, path: Walk, steps: np.ndarray, what: str) -> list[str]:
    if not steps.any():
        return []
    position = path.segments[steps.argmax()]
    others = np.unique(seen.owners[path.segments[steps]]).size - 1
    more = f"; the same goes for {others:,} more" if others else ""
    x, y = seen.points[position]
    return [f"{seen.name(position)}, at [{x:.8g}, {y:.8g}], {what}{more}"]
