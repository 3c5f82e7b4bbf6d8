"""Decides which positions lead to the next one. Tracks are cut at lost positions and long gaps."""

from typing import NamedTuple

import numpy as np

from ...files.tables.dates import Clock
from ...files.tables.header import Options
from ..tables.episodes import LONGEST_STEP, describe_stride, index_of_median, is_evenly_spaced
from ..tables.losses import list_losses
from ..tables.tracks import Positions


class Tracks(NamedTuple):
    """The n positions that were not lost, and the segments that join them."""

    points: np.ndarray  # (n, 2)
    joined: np.ndarray  # (n - 1,): whether each position leads to the next
    track_of: np.ndarray  # (n,): the number of each position's track
    positions: Positions  # all that the user gave
    indices: np.ndarray  # (n,): the index of each of the n among those

    def name(self, position: int | np.integer) -> str:
        """Return how a message names the track to which a position belongs."""
        return f"track {self.positions.names[self.track_of[position]].item()!r}"


def observed_tracks(positions: Positions, kept: np.ndarray) -> Tracks:
    """Return the positions with the indices `kept`, each joined to the next one of its track."""
    track_of = positions.track_of[kept]
    return Tracks(positions.points[kept], np.diff(track_of) == 0, track_of, positions, kept)


def join_positions(positions: Positions) -> tuple[Tracks, list[str]]:
    """Join each position to the next one of its track, unless one is lost or a gap lies between.

    Also returns warnings that name the tracks which lose something.
    """
    same_track = np.diff(positions.track_of) == 0
    gaps, notes = np.zeros_like(same_track), list[str]()
    if positions.clock is not None and same_track.any():
        gaps, notes = _find_gaps(positions, positions.clock, same_track)
    observed = ~positions.lost
    adjacent = same_track & observed[:-1] & observed[1:]
    notes += _note_of_lone_positions(positions, adjacent)
    joined = adjacent & ~gaps
    if not joined.any():
        raise ValueError(
            ". ".join(["there is no step: no track has two positions in a row", *notes])
        )
    kept = np.flatnonzero(observed)
    return observed_tracks(positions, kept)._replace(joined=joined[kept[:-1]]), notes


def _find_gaps(
    positions: Positions, clock: Clock, same_track: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return whether a gap in time follows each position but the last, and warnings.

    One step takes the same time in all tracks, because they share one discount and one reward.
    """
    rises = np.diff(clock.times)
    starts = np.flatnonzero(same_track)
    stride, notes = float(rises[starts].min()), []
    counts_frames = stride == 1 and not (clock.times % 1).any()
    if not ((clock.unit or counts_frames) and is_evenly_spaced(rises[starts])):
        median = starts[index_of_median(rises[starts])]
        stride = float(rises[median])
        notes.append(f"{positions.where(median + 1)}: {describe_stride(stride, clock.unit)}")

    gaps = same_track & (rises > LONGEST_STEP * stride)
    options = Options() if positions.table is None else positions.table.options
    if gaps.any():
        i = np.argmax(gaps)
        notes.append(
            f"{positions.where(i + 1)}: step {clock.format(i + 1)} follows step {clock.format(i)}; "
            f"trajectories are cut at such gaps ({gaps.sum():,} in all), as one step is "
            f"{_duration(stride, clock)}. Left out: {_list_intervals(positions, clock, gaps)}. To "
            f"keep gaps and slower tracks, give {positions.noise_option}, which makes the steps "
            "between positions unseen. To count every interval as one step, however long it is, "
            f"sort the rows by time and use {options.format_column('step', None)}"
        )
    remedy = f"Give {positions.noise_option}, which takes the shortest common interval as one step"
    return gaps, notes + note_of_short_intervals(positions, stride, remedy)


def note_of_short_intervals(positions: Positions, stride: float, remedy: str) -> list[str]:
    """Warn of the tracks most of whose intervals are much shorter than one step."""
    clock, track_of = positions.clock, positions.track_of[:-1]
    assert clock is not None
    same_track = np.diff(positions.track_of) == 0
    short = same_track & (LONGEST_STEP * np.diff(clock.times) < stride)
    short &= (2 * np.bincount(track_of, short) > np.bincount(track_of, same_track))[track_of]
    if not short.any():
        return []
    return [
        f"one step is {_duration(stride, clock)}, but much shorter intervals count as whole steps "
        "too, which makes these tracks look slower than they are: "
        f"{_list_intervals(positions, clock, short)}. {remedy}"
    ]


def _list_intervals(positions: Positions, clock: Clock, chosen: np.ndarray) -> str:
    """Return the tracks that have intervals in a mask, each with its usual interval."""
    track_of, same_track = positions.track_of[:-1], np.diff(positions.track_of) == 0

    def usual(track: int) -> str:
        own = np.diff(clock.times)[same_track & (track_of == track)]
        return f"; its usual one is {_duration(own[index_of_median(own)], clock)}"

    counts, totals = np.bincount(track_of[chosen]), np.bincount(track_of[same_track])
    return list_losses("track", positions.names.tolist(), counts, totals, "intervals", usual)


def _duration(time: float, clock: Clock) -> str:
    return f"{time:.6g} {clock.unit}".strip()


def _note_of_lone_positions(positions: Positions, adjacent: np.ndarray) -> list[str]:
    """Return a warning about positions without a neighbour, and tracks that were wholly lost.

    `adjacent` tells whether each position and the next are of one track, and were both observed.
    """
    if not positions.track_of.size:
        return []
    names, track_of = positions.names.tolist(), positions.track_of
    is_used = np.append(adjacent, False) | np.append(False, adjacent)
    has_step = np.bincount(track_of[is_used], minlength=len(names)) > 0
    unused = ~is_used & ~(positions.lost & has_step[track_of])
    if not unused.any():
        return []
    losses = np.bincount(track_of[unused], minlength=len(names))
    listed = list_losses("track", names, losses, np.bincount(track_of), "positions")
    return [
        f"{positions.where(unused.argmax())}: a position makes no step unless it and the one "
        f"before or after it were observed. Left out: {listed}. To keep those between lost "
        f"positions, give {positions.noise_option}, which makes a lost position an unseen state; a "
        "track needs at least two positions"
    ]
