"""Turns the path of exact positions through the cells into trajectories."""

import numpy as np

from ..demonstrations.steps import UNOBSERVED, Steps
from ..tables.episodes import run_starts
from .cells import SHIFTS, CellPath, GridCells
from .notes import COMES_BACK, IN_GOAL, NO_EXIT, note_of_dropped_steps
from .segments import Tracks


def exact_steps(
    allowed: np.ndarray,
    goal_at: np.ndarray | None,
    cells: GridCells,
    tracks: Tracks,
    path: CellPath,
    is_wall: np.ndarray,
) -> tuple[Steps, np.ndarray, list[str]]:
    """Return the steps of the tracks that are `allowed`. Each unbroken run is a trajectory.

    `goal_at` has the goal that each cell is a part of, if there are goals.
    Also returns the track of each trajectory, and warnings about what was left out.
    """
    positions = tracks.positions
    action_of_shift = np.zeros((3, 3), np.int64)  # a shift of -1 indexes from the end
    action_of_shift[tuple(SHIFTS.T)] = np.arange(len(SHIFTS))
    kept = allowed[path.states, action_of_shift[tuple(path.shifts.T)]] & ~is_wall[path.states]
    notes = note_of_dropped_steps(
        tracks,
        path,
        ~kept,
        "touches a wall, and is cut there",
        "make the walls or the cells smaller",
    )
    goals = None
    if goal_at is not None:
        visited = cells.number(cells.indices_at(cells.scaled(tracks.points)))
        free = ~is_wall[visited]
        last_cells = np.zeros(positions.names.size, np.int64)
        last_cells[tracks.track_of[free]] = visited[free]  # a track's last assignment stays
        goals, kept, more_notes = _apply_goals(goal_at, tracks, path, last_cells, kept)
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
    )
    return steps, track_of, notes


def _apply_goals(
    goal_at: np.ndarray, tracks: Tracks, path: CellPath, last_cells: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Give each track its last cell as its goal, or the exit that holds that cell.

    Returns the goals, the mask `kept` without the steps that start in their goal or have none, and
    warnings.
    """
    track_of = tracks.track_of[path.segments]  # for each step
    goals = goal_at[last_cells]
    has_no_exit = goals[track_of] == UNOBSERVED
    notes = note_of_dropped_steps(tracks, path, kept & has_no_exit, *NO_EXIT)
    kept = kept & ~has_no_exit
    in_goal = kept & (goal_at[path.states] == goals[track_of])
    kept = kept & ~in_goal
    leaves_goal = np.append(in_goal[:-1] & kept[1:] & (np.diff(track_of) == 0), False)
    comes_back = np.isin(track_of, track_of[leaves_goal])
    notes += note_of_dropped_steps(tracks, path, in_goal & comes_back, *COMES_BACK)
    # A few stays after the arrival are no part of the trip, so they need no warning.
    mostly_in_goal = 2 * np.bincount(track_of, in_goal) >= np.bincount(track_of)
    notes += note_of_dropped_steps(
        tracks, path, in_goal & ~comes_back & mostly_in_goal[track_of], *IN_GOAL
    )
    return goals, kept, notes
