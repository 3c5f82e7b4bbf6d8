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
    points, track_of = positions.points[kept], positions.track_of[kept]
    return Tracks(points, joined[kept[:-1]], track_of, positions, kept), notes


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

    names = positions.names.tolist()
    track_of = positions.track_of[:-1]  # for each interval
    totals = np.bincount(track_of[same_track], minlength=len(names))

    def duration(time: float) -> str:
        return f"{time:.6g} {clock.unit}".strip()

    def list_tracks(counts: np.ndarray) -> str:
        def usual(track: int) -> str:
            own = rises[same_track & (track_of == track)]
            return f"; its usual one is {duration(own[index_of_median(own)])}"

        return list_losses("track", names, counts, totals, "intervals", usual)

    gaps = same_track & (rises > LONGEST_STEP * stride)
    if gaps.any():
        i = np.argmax(gaps)
        options = Options() if positions.table is None else positions.table.options
        notes.append(
            f"{positions.where(i + 1)}: step {clock.format(i + 1)} follows step {clock.format(i)}; "
            f"trajectories are cut at such gaps ({gaps.sum():,} in all), as one step is "
            f"{duration(stride)}. Left out: "
            f"{list_tracks(np.bincount(track_of[gaps], minlength=len(names)))}. To keep a slower "
            "track, resample all tracks to its interval, or give it a grid of its own with the "
            "same extent. To count every interval as one step, however long it is, sort the rows "
            f"by time and use {options.format_column('step', None)}"
        )
    short = np.bincount(
        track_of[same_track & (LONGEST_STEP * rises < stride)], minlength=len(names)
    )
    short[2 * short <= totals] = 0
    if short.any():
        notes.append(
            f"one step is {duration(stride)}, but much shorter intervals count as whole steps too, "
            f"which makes these tracks look slower than they are: {list_tracks(short)}. Resample "
            "all tracks to one interval"
        )
    return gaps, notes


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
        "positions, interpolate the lost ones; a track needs at least two positions"
    ]
