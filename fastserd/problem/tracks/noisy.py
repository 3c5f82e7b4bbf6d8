"""Turns noisy positions into trajectories whose states are hidden.

Each position becomes a reading. An *interval* leads from one position to the next of its track.
The array `n_steps` has the number of steps in each interval, or 0 where a trajectory ends.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...files.memory import require_memory
from ...kernels.structure.follow import follow_readings
from ..demonstrations.likelihoods import steps_of_readings
from ..demonstrations.readings import Readings
from ..demonstrations.steps import UNOBSERVED, Steps
from ..dynamics.layout import expand_runs, starts_of
from ..tables.tracks import Positions
from .candidates import best_candidates, find_candidates, only_candidates
from .cells import GridCells
from .notes import COMES_BACK, IN_GOAL, NO_EXIT, note_of_intervals, note_of_positions
from .segments import Tracks, observed_tracks
from .timing import count_steps, longest_intervals

# A possible goal is at least this likely, relative to the best one. Each costs a solution.
_LOG_LEAST_GOAL = math.log(1e-3)
_BYTES_PER_STEP = 120
_NO_GOAL = -2  # differs from the goal of every cell


class NoisyGrid(NamedTuple):
    """What is needed of a grid to follow noisy tracks on it."""

    cells: GridCells
    cell_size: float
    is_wall: np.ndarray  # (S,)
    successors: np.ndarray  # (S, A): the cell to which each action leads
    goal_at: np.ndarray | None  # (S,): the goal that each cell is a part of, or UNOBSERVED
    has_exits: bool


class _Goals(NamedTuple):
    """The goal of each track."""

    best: np.ndarray  # the most likely one, or UNOBSERVED if the track ends in no exit
    is_uncertain: np.ndarray  # whether its last reading leaves the choice to a fit


def noisy_steps(
    grid: NoisyGrid, positions: Positions, noise: float, learned: bool, notes: list[str]
) -> tuple[Steps, np.ndarray]:
    """Return the trajectories and the track of each. Warnings are added to `notes`."""
    tracks, readings = _read_positions(grid, positions, noise, learned, notes)
    timed, more_notes = count_steps(tracks)
    limits = longest_intervals(tracks, timed)
    notes += more_notes + note_of_intervals(
        tracks,
        timed > limits,
        lambda i: f"has a gap of {timed[i]:,} steps, and is cut there, as {limits[i]} is its limit",
        "The positions on both sides are kept, and only the moves across such gaps are not used",
    )
    planned = np.where(timed > limits, 0, timed)
    follow = _Follower(grid, tracks, limits)
    goals, at_rest = None, np.zeros(tracks.track_of.size, bool)
    if grid.goal_at is None:
        n_steps = follow(readings, planned)[0]
    elif grid.has_exits:
        goals = _choose_exits(grid.goal_at, tracks, readings)
        at_rest = _past_arrival(grid.goal_at, tracks, readings, goals, notes)
        planned = planned * ~at_rest[:-1]
        readings = _ending_in_exits(grid.goal_at, tracks, readings, goals, at_rest)
        n_steps = follow(readings, planned, goals.best)[0]
    else:
        readings, to_best, goals = _choose_last_cells(
            tracks, readings, follow(readings, planned)[1]
        )
        n_steps = follow(to_best, planned, goals.best)[0]
    notes += _notes_of_jumps(tracks, planned, n_steps, goals is not None)
    is_used = np.append(n_steps > 0, False) | np.append(False, n_steps > 0)
    notes += _notes_of_unused(tracks, is_used, at_rest)
    if not is_used.any():
        raise ValueError(". ".join(["there is no step: no position leads to another", *notes]))
    return _as_steps(tracks, readings, n_steps, is_used, goals)


def _read_positions(
    grid: NoisyGrid, positions: Positions, noise: float, learned: bool, notes: list[str]
) -> tuple[Tracks, Readings]:
    """Return the positions that have candidates, and their readings."""
    kept = np.flatnonzero(~positions.lost)
    points = positions.points[kept]
    readings = find_candidates(grid.cells, points, grid.is_wall, noise, grid.cell_size, learned)
    if not readings.sizes.all():
        notes += note_of_positions(
            positions,
            kept[readings.sizes == 0],
            "this position lies further from every free cell than the noise explains, so it counts "
            "as lost",
            "make the walls smaller, or the extent or the noise larger",
        )
        kept = kept[readings.sizes > 0]
        readings = replace(readings, starts=np.unique(readings.starts))
    tracks = observed_tracks(positions, kept)
    if not tracks.joined.any():
        raise ValueError(". ".join(["there is no step: no track has two positions", *notes]))
    # Half the squared distance from the true cell, in standard deviations, is 1 on average.
    nearest = np.maximum.reduceat(readings.log_likelihoods, readings.starts[:-1])
    ratio = -nearest.mean() - math.log(2 * math.pi) - 2 * math.log(noise)
    if ratio > 1.5 + 5 / math.sqrt(kept.size):
        notes.append(
            f"noise={noise:g} is too small: the positions lie {noise * math.sqrt(ratio):.3g} from "
            "the nearest centres of cells, as a root mean square per axis. The noise includes the "
            "spread within a cell, which is 0.29 cells for real tracks"
        )
    return tracks, readings


class _Follower(NamedTuple):
    """Finds the steps that the tracks need to get from each reading to the next."""

    grid: NoisyGrid
    tracks: Tracks
    limits: np.ndarray  # the most steps of each interval

    def __call__(
        self, readings: Readings, planned: np.ndarray, goals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `n_steps`, and whether each candidate is reachable. No path leaves its goal."""
        grid, track_of, has_actions = self.grid, self.tracks.track_of, self.tracks.positions.acted
        # Actions say how many steps were made, and they may be those of another MDP.
        is_given = (
            np.zeros(planned.size, bool) if has_actions is None else has_actions[track_of[1:]]
        )
        n_steps, n_cells = np.append(0, planned * ~is_given), grid.is_wall.size
        reachable = np.empty(readings.states.size, bool)
        follow_readings(
            grid.successors,
            readings.starts,
            readings.states,
            np.zeros(n_cells, np.int64) if grid.goal_at is None else grid.goal_at,
            np.full(track_of.size, _NO_GOAL) if goals is None else goals[track_of],
            np.append(0, self.limits),
            n_steps,
            reachable,
            np.full((3, n_cells), -1),
        )
        return np.where(is_given, planned, n_steps[1:]), reachable


def _last_positions(tracks: Tracks) -> np.ndarray:
    return np.flatnonzero(np.append(~tracks.joined, True))


def _choose_last_cells(
    tracks: Tracks, readings: Readings, reachable: np.ndarray
) -> tuple[Readings, Readings, _Goals]:
    """Make the likely and reachable cells of each track's last reading its possible goals.

    Returns the readings with only those cells at the ends, and with only the best of them.
    """
    last = _last_positions(tracks)
    ends = readings.take(last)
    owner, k = expand_runs(ends.sizes)
    entries = readings.starts[last][owner] + k
    best = best_candidates(ends, reachable[entries])
    is_likely, is_best = np.ones((2, reachable.size), bool)
    least = ends.log_likelihoods[best][owner] + _LOG_LEAST_GOAL
    is_likely[entries] = reachable[entries] & (ends.log_likelihoods >= least)
    is_best[entries] = np.arange(entries.size) == best[owner]
    goals = np.full(tracks.positions.names.size, UNOBSERVED)
    goals[tracks.track_of[last]] = ends.states[best]
    likely, to_best = only_candidates(readings, is_likely), only_candidates(readings, is_best)
    return likely, to_best, _Goals(goals, np.ones(goals.size, bool))


def _choose_exits(goal_at: np.ndarray, tracks: Tracks, readings: Readings) -> _Goals:
    """Give each track the exit with its last reading's best candidate, unless others are close."""
    last, n_tracks = _last_positions(tracks), tracks.positions.names.size
    ends = readings.take(last)
    exits, owner = goal_at[ends.states], expand_runs(ends.sizes)[0]
    best = best_candidates(ends, exits != UNOBSERVED)
    is_rival = (exits != UNOBSERVED) & (exits != exits[best][owner])
    is_rival &= ends.log_likelihoods >= ends.log_likelihoods[best][owner] + _LOG_LEAST_GOAL
    goals = _Goals(np.full(n_tracks, UNOBSERVED), np.zeros(n_tracks, bool))
    goals.best[tracks.track_of[last]] = exits[best]
    goals.is_uncertain[tracks.track_of[last[owner[is_rival]]]] = True
    return goals


def _past_arrival(
    goal_at: np.ndarray, tracks: Tracks, readings: Readings, goals: _Goals, notes: list[str]
) -> np.ndarray:
    """Return the positions from which no step starts, as they are in their exit or have none."""
    track_of, own_goals = tracks.track_of, goals.best[tracks.track_of]
    in_goal = goal_at[readings.states] == own_goals.repeat(readings.sizes)
    seems_in_goal = in_goal[best_candidates(readings)]
    n_outside, last = np.cumsum(~seems_in_goal), np.searchsorted(track_of, track_of, "right") - 1
    has_arrived = seems_in_goal & (n_outside == n_outside[last])
    passes = np.logical_and.reduceat(in_goal, readings.starts[:-1]) & ~has_arrived
    has_no_exit = own_goals == UNOBSERVED
    # A few stays after the arrival are no part of the trip, so they need no warning.
    mostly_in_goal = 2 * np.bincount(track_of, has_arrived) > np.bincount(track_of)
    for dropped, (what, remedy) in (
        (has_no_exit, NO_EXIT),
        (passes & ~has_no_exit, COMES_BACK),
        (has_arrived & mostly_in_goal[track_of] & ~has_no_exit, IN_GOAL),
    ):
        advice = f"To keep these intervals, {remedy}"
        notes += note_of_intervals(tracks, dropped[:-1] & tracks.joined, what, advice)
    return has_no_exit | passes | has_arrived


def _ending_in_exits(
    goal_at: np.ndarray, tracks: Tracks, readings: Readings, goals: _Goals, at_rest: np.ndarray
) -> Readings:
    """Return the readings with only cells of an exit where a trip ends, since it has arrived."""
    own_goals, is_uncertain = (x[tracks.track_of].repeat(readings.sizes) for x in goals)
    is_end = (at_rest | np.append(~tracks.joined, True)).repeat(readings.sizes)
    exits = goal_at[readings.states]
    is_allowed = (exits == own_goals) | (is_uncertain & (exits != UNOBSERVED))
    return only_candidates(readings, is_allowed | ~is_end | (own_goals == UNOBSERVED))


def _notes_of_jumps(
    tracks: Tracks, planned: np.ndarray, n_steps: np.ndarray, has_goals: bool
) -> list[str]:
    """Warn of the intervals that got more steps than their time allows, or were cut."""
    added = np.maximum(n_steps - planned, 0)
    obstacle = "a wall or its own goal" if has_goals else "a wall"
    return note_of_intervals(
        tracks,
        added > 0,
        lambda i: (
            f"moves further than its time allows, even with the noise, so it gets {n_steps[i]} "
            f"steps in place of {planned[i]}"
        ),
        f"This invents {added.sum():,} of all {n_steps.sum():,} steps. If a position is wrong, set "
        "it to NaN or leave its cells empty; if such moves are usual, use larger cells",
    ) + note_of_intervals(
        tracks,
        n_steps < planned,
        f"jumps too far, or across {obstacle}, and is cut there",
        "If a position is wrong, set it to NaN or leave its cells empty",
    )


def _notes_of_unused(tracks: Tracks, is_used: np.ndarray, at_rest: np.ndarray) -> list[str]:
    """Warn of the positions that are in no trajectory, unless a goal is the reason."""
    positions = tracks.positions
    n_observed = np.bincount(tracks.track_of, minlength=positions.names.size)
    unused = n_observed[positions.track_of] < 2
    unused[tracks.indices[~is_used & ~at_rest]] = True
    notes = note_of_positions(
        positions,
        np.flatnonzero(unused),
        "a position makes no step unless it is joined to another one of its track",
        "give each track at least two positions between its cuts",
    )
    if positions.actions is None:
        return notes
    # The actions between two positions are used or named with their interval. Others are lost.
    following = np.searchsorted(tracks.indices, np.arange(unused.size), "right")
    is_between = np.concatenate([[False], tracks.joined, [False]])[following]
    return notes + note_of_positions(
        positions,
        np.flatnonzero((positions.actions != UNOBSERVED) & ~is_between & ~unused),
        "a track starts and ends with an observed position, so the action here is not used",
        "pass a row of ones for each lost position to Demonstrations.from_likelihoods",
    )


def _as_steps(
    tracks: Tracks,
    readings: Readings,
    n_steps: np.ndarray,
    is_used: np.ndarray,
    goals: _Goals | None,
) -> tuple[Steps, np.ndarray]:
    """Return the trajectories, with an empty reading for each unseen state, and their tracks."""
    what = f"walking the tracks in {n_steps.sum():,} steps"
    require_memory(_BYTES_PER_STEP * int(n_steps.sum()), what, "Use fewer tracks.")
    used = np.flatnonzero(is_used)
    after = np.append(n_steps, 0)[used]  # the steps that follow each position
    if not is_used.all():
        readings = readings.take(used)
    # A position's reading is followed by one empty reading for each further step.
    places = starts_of(np.maximum(after, 1))
    sizes = np.zeros(places[-1], np.int64)
    sizes[places[:-1]] = readings.sizes
    last = np.flatnonzero(after == 0)
    lengths = np.diff(np.cumsum(after)[last], prepend=0)
    positions, actions = tracks.positions, None
    if positions.actions is not None and positions.acted is not None:
        position, k = expand_runs(after)
        is_given = positions.acted[tracks.track_of[used]][position]
        actions = positions.actions[tracks.indices[used][position] + k * is_given]
    steps = steps_of_readings(replace(readings, starts=starts_of(sizes)), lengths, actions)
    steps = replace(steps, action_labels=positions.action_labels)
    track_of = tracks.track_of[used[last]]
    if goals is not None:
        ends_track = np.append(~tracks.joined, True)[used[last]]
        is_open = ends_track & goals.is_uncertain[track_of]
        steps = replace(steps, goals=np.where(is_open, UNOBSERVED, goals.best[track_of]))
    return steps, track_of
