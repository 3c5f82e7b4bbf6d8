"""Counts the steps between noisy positions, of which all but the first start in unseen states."""

import numpy as np

from ..tables.episodes import describe_stride, index_of_median
from ..tables.tracks import Positions
from .segments import Tracks, note_of_short_intervals

# An interval is common if this share of all intervals lie within this factor above it.
_COMMON_SHARE, _SIMILAR = 0.1, 1.25
# A smaller share is enough if all intervals are its multiples, and the median one is not too many.
_COMMON_SHARE_OF_DIVISOR, _MOST_MULTIPLES = 0.02, 16
# A gap of n steps costs about n³. A track may have gaps of twice its usual interval, but its limit
# lies between these numbers of steps.
_LOWEST_LIMIT, _HIGHEST_LIMIT = 32, 100


def count_steps(tracks: Tracks) -> tuple[np.ndarray, list[str]]:
    """Return the steps from each position to the next, or 0 at a track's end, and warnings."""
    positions, same_track = tracks.positions, tracks.joined
    if positions.clock is None:
        return np.diff(tracks.indices) * same_track, []
    stride, notes = _find_stride(positions)
    rises = np.diff(positions.clock.times[tracks.indices]) * same_track
    rises = np.minimum(rises, 1e6 * stride) / stride
    # The time since a track's start is rounded, so that errors of rounding do not add up. A
    # position that falls on the step of the one before it is put off to the next step.
    elapsed = np.append(0, np.cumsum(rises))
    elapsed -= elapsed[np.searchsorted(tracks.track_of, tracks.track_of)]
    rounded = np.append(0, np.cumsum(np.diff(np.rint(elapsed)) * same_track))
    delays = rounded - np.append(0, np.cumsum(same_track))
    delays += tracks.track_of * (delays.size + 1.0)  # so that no delay passes to the next track
    n_steps = np.diff(np.maximum.accumulate(delays)) + 1
    return np.maximum(n_steps, np.floor(rises)).astype(np.int64) * same_track, notes


def _find_stride(positions: Positions) -> tuple[float, list[str]]:
    """Return the time that one step takes, which is the shortest common interval, and warnings."""
    clock, same_track = positions.clock, np.diff(positions.track_of) == 0
    assert clock is not None
    rises = np.diff(clock.times)
    ordered = np.sort(rises[same_track])
    stride = float(ordered[0])
    is_divisor = not (ordered % stride).any() and np.median(ordered) <= _MOST_MULTIPLES * stride
    if is_divisor and (ordered == stride).mean() >= _COMMON_SHARE_OF_DIVISOR:
        if clock.unit or stride == 1:
            return stride, []
    else:
        n_similar = np.searchsorted(ordered, _SIMILAR * ordered, "right") - np.arange(ordered.size)
        is_common = n_similar >= _COMMON_SHARE * ordered.size
        stride = float(ordered[is_common.argmax() if is_common.any() else ordered.size // 4])
        for _ in range(3 * is_common.any()):  # Move to the middle of the similar intervals.
            similar = ordered[(ordered >= stride / _SIMILAR) & (ordered <= stride * _SIMILAR)]
            stride = float(similar[index_of_median(similar)])
    example = np.argmax(same_track & (rises == stride)) + 1
    notes = [f"{positions.where(example)}: {describe_stride(stride, clock.unit, shortest=True)}"]
    remedy = "Leave out some of their positions, or give them a grid of their own"
    return stride, notes + note_of_short_intervals(positions, stride, remedy)


def longest_intervals(tracks: Tracks, n_steps: np.ndarray) -> np.ndarray:
    """Return the most steps that each interval may have, given its track's median interval."""
    track_of, steps = tracks.track_of[1:][tracks.joined], n_steps[tracks.joined]
    counts = np.bincount(track_of, minlength=tracks.positions.names.size)
    middles = np.cumsum(counts) - 1 - counts // 2
    medians = steps[np.lexsort((steps, track_of))][middles]
    return np.clip(2 * medians, _LOWEST_LIMIT, _HIGHEST_LIMIT)[tracks.track_of[1:]]
