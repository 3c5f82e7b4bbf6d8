"""Warnings about the steps that a grid invents or leaves out.

Each function returns a list with one warning, or an empty list if there is nothing to say.
"""

from collections.abc import Callable

import numpy as np

from ..tables.losses import list_losses
from ..tables.tracks import Positions
from .cells import CellPath, GridCells
from .segments import Tracks

# A jump is a segment of at least this many steps, and this many times the median segment's.
_JUMP_STEPS, _JUMP_FACTOR = 10, 5
# The cells are too small if the other segments have this many steps on average.
_MANY_STEPS = 4

# What a track does that loses steps because of its goal, and how to keep them.
NO_EXIT = (
    "ends in no exit, and is left out",
    "add an exit where the track ends, or make each track's last cell its goal",
)
COMES_BACK = (
    "leaves its goal and comes back, so it counts as several trips",
    "split the track into trips that each end on arrival, or use no goals",
)
IN_GOAL = (
    "is in its goal already, where steps do not count",
    "use smaller cells or exits, or no goals",
)


def note_of_large_cells(tracks: Tracks, cells: GridCells) -> list[str]:
    """Warn if all positions lie within half a cell, as degrees do under a size in metres."""
    spans = np.ptp(tracks.points, axis=0)
    if not spans.any() or (2 * spans >= cells.size).any():
        return []
    note = (
        f"all positions lie within {spans[0]:.3g} along x and {spans[1]:.3g} along y, which is "
        "less than half a cell, so the tracks hardly move on the grid; use a smaller cell size"
    )
    if not tracks.positions.in_degrees and (np.abs(tracks.points) <= (360, 90)).all():
        note += ". If they are degrees, give them as a table with the columns lon and lat"
    return [note]


def note_of_jumps(tracks: Tracks, path: CellPath) -> list[str]:
    """Warn of segments that become many steps, which all count as observed."""
    starts = np.flatnonzero(tracks.joined)
    n_steps = np.bincount(path.segments)[starts]
    is_jump = n_steps >= max(_JUMP_STEPS, _JUMP_FACTOR * np.median(n_steps))
    others = n_steps[~is_jump]
    cells_are_small = others.mean() >= _MANY_STEPS and others.sum() >= _JUMP_STEPS
    if not (is_jump.any() or cells_are_small):
        return []
    longest = starts[n_steps.argmax()]
    note = (
        f"{tracks.positions.where(tracks.indices[longest + 1])}: {tracks.name(longest)} jumps from "
        f"{_format_point(tracks.points[longest])} to {_format_point(tracks.points[longest + 1])}, "
        f"which invents {n_steps.max():,} steps that count as observed"
    )
    if is_jump.any():
        listed = _list_steps(tracks, path, np.isin(path.segments, starts[is_jump]))
        note += (
            f". Such jumps ({is_jump.sum():,} in all) make up: {listed}. "
            "If a position is wrong, set it to NaN or leave its cells empty; if a track pauses or "
            "starts anew there, split it"
        )
    if cells_are_small:
        note += (
            f". In all, {starts.size:,} intervals between positions become {n_steps.sum():,} "
            "steps; use cells about as large as a typical move, and check the order of the rows"
        )
    return [note]


def note_of_dropped_steps(
    tracks: Tracks, path: CellPath, dropped: np.ndarray, what: str, remedy: str
) -> list[str]:
    """Warn that the steps in a mask are left out. `what` says what the track does at the first."""
    if not dropped.any():
        return []
    position = path.segments[dropped.argmax()]
    return [
        f"{tracks.name(position)}, at {_format_point(tracks.points[position])}, {what}. Left out: "
        f"{_list_steps(tracks, path, dropped)}. To keep these steps, {remedy}"
    ]


def note_of_intervals(
    tracks: Tracks, chosen: np.ndarray, what: str | Callable[[int], str], advice: str
) -> list[str]:
    """Warn of the intervals in a mask. `what` says what the track does in the first of them."""
    if not chosen.any():
        return []
    i, track_of = int(chosen.argmax()), tracks.track_of[1:]
    counts, totals = np.bincount(track_of[chosen]), np.bincount(track_of[tracks.joined])
    listed = list_losses("track", tracks.positions.names.tolist(), counts, totals, "intervals")
    return [
        f"{tracks.positions.where(tracks.indices[i + 1])}: {tracks.name(i)}, from "
        f"{_format_point(tracks.points[i])} to {_format_point(tracks.points[i + 1])}, "
        f"{what if isinstance(what, str) else what(i)}. In all: {listed}. {advice}"
    ]


def note_of_positions(positions: Positions, unused: np.ndarray, why: str, remedy: str) -> list[str]:
    """Warn that the positions with the indices `unused` are left out."""
    if not unused.size:
        return []
    losses, totals = np.bincount(positions.track_of[unused]), np.bincount(positions.track_of)
    listed = list_losses("track", positions.names.tolist(), losses, totals, "positions")
    return [f"{positions.where(unused[0])}: {why}. Left out: {listed}. To keep them, {remedy}"]


def _list_steps(tracks: Tracks, path: CellPath, steps: np.ndarray) -> str:
    """Return the tracks that have steps in a mask, each with the number of those steps."""
    track_of = tracks.track_of[path.segments]
    counts, names = np.bincount(track_of[steps]), tracks.positions.names.tolist()
    return list_losses("track", names, counts, np.bincount(track_of), "steps")


def _format_point(point: np.ndarray) -> str:
    return f"[{point[0]:.8g}, {point[1]:.8g}]"
