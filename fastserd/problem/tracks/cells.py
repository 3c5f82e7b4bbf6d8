"""Square cells laid over the plane, and the walks from cell to cell that tracks make."""

from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ..checks import as_floats, as_numbers
from ..dynamics.layout import expand_runs

_BYTES_PER_CELL, _BYTES_PER_STEP = 600, 150
# 0.3 / 0.1 is 2.9999999999999996, and a position of 0.3 belongs to the cell that starts there.
_DECIMALS = 9
_WAY_OUT = "Use a larger cell_size, or drop stray positions."


class Cells(NamedTuple):
    """Cell `row * columns + column` has its lowest corner at `corner + size * (column, row)`."""

    corner: np.ndarray
    size: float
    columns: int
    rows: int

    @property
    def places(self) -> np.ndarray:
        """The column and row of each cell, (S, 2)."""
        return np.column_stack(np.divmod(np.arange(self.rows * self.columns), self.columns)[::-1])

    @property
    def centres(self) -> np.ndarray:
        return self.corner + self.size * (self.places + 0.5)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Positions in cells from the corner."""
        return np.round((points - self.corner) / self.size, _DECIMALS)

    def holding(self, scaled: np.ndarray) -> np.ndarray:
        """The column and row of scaled positions. The far borders belong to the last cells."""
        return np.clip(np.floor(scaled), 0, [self.columns - 1, self.rows - 1]).astype(np.int64)

    def number(self, places: np.ndarray) -> np.ndarray:
        return places[..., 0] + places[..., 1] * self.columns

    def within(self, area: Any, name: str) -> np.ndarray:
        """The mask (S,) of a user's area: rectangles, a mask, or a function of x and y."""
        given = as_numbers(area(*self.centres.T) if callable(area) else area, name)
        shapes = (self.rows, self.columns), (self.rows * self.columns,)
        if given.dtype == bool and given.shape in shapes:
            return given.reshape(-1).copy()
        if not given.size:
            return np.zeros(shapes[1], bool)
        if given.dtype == bool or callable(area) or given.shape[-1:] != (4,) or given.ndim > 2:
            raise ValueError(
                f"{name} must be (x_min, x_max, y_min, y_max), a list of those, booleans of shape "
                f"(rows, columns) = {shapes[0]}, or a function of x and y that gives booleans; it "
                f"has {given.dtype} of shape {given.shape}"
            )
        mask, counts = np.zeros(shapes[0], bool), [self.columns, self.rows]
        for bounds in given.reshape(-1, 4).astype(float):
            if not (bounds[::2] <= bounds[1::2]).all():
                raise ValueError(f"{name} has {bounds.tolist()}, not (x_min, x_max, y_min, y_max)")
            low, high = self.scaled(bounds[::2]), self.scaled(bounds[1::2])
            # A line has no area to overlap with, and takes the cells in which its points lie.
            high = np.where(low == high, np.floor(high) + 1, np.ceil(high))
            low = np.where(low == counts, low - (bounds[::2] == bounds[1::2]), np.floor(low))
            (left, bottom), (right, top) = np.clip([low, high], 0, counts).astype(int)
            mask[bottom:top, left:right] = True
        return mask.reshape(-1)


def cover(points: np.ndarray, size: float, extent: Any) -> Cells:
    """The cells that fill `extent`, or else the fewest that hold the points."""
    with np.errstate(over="ignore", invalid="ignore"):
        if extent is None:
            corner = size * np.floor(np.round(points.min(axis=0) / size, _DECIMALS))
            far = np.round((points.max(axis=0) - corner) / size, _DECIMALS)
            counts = np.floor(np.maximum(far, 0)) + 1
        else:
            corner, far = _corners(extent, points)
            counts = np.maximum(np.ceil(np.round((far - corner) / size, _DECIMALS)), 1)
        counts = np.where(np.isfinite(corner + counts), counts, np.inf)
    what = f"a grid of {counts[1]:,.0f} x {counts[0]:,.0f} cells"
    require_memory(_BYTES_PER_CELL * float(counts[0]) * float(counts[1]), what, _WAY_OUT)
    return Cells(corner, size, int(counts[0]), int(counts[1]))


def _corners(extent: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bounds = as_floats(extent, "extent")
    if bounds.shape != (4,) or (bounds[::2] >= bounds[1::2]).any():
        raise ValueError(f"extent must be (x_min, x_max, y_min, y_max), not {bounds.tolist()}")
    low, high = bounds[::2], bounds[1::2]
    if (outside := ((points < low) | (points > high)).any(axis=1)).any():
        raise ValueError(
            f"the position {points[np.argmax(outside)].tolist()} is outside the extent "
            f"{bounds.tolist()}; widen it, or set such positions to NaN"
        )
    return low, high


class Walk(NamedTuple):
    """Steps between neighbouring cells, in order."""

    segments: np.ndarray  # the position from which the track was going to the next
    shifts: np.ndarray  # (n, 2), each from -1 to 1
    states: np.ndarray


def walk(cells: Cells, points: np.ndarray, joined: np.ndarray, diagonal: bool) -> Walk:
    """The steps along the straight line between joined positions, or one that stays."""
    scaled = np.maximum(cells.scaled(points), 0)
    places, starts = cells.holding(scaled), np.flatnonzero(joined)
    whole = places[starts + 1] - places[starts]
    totals = np.maximum(np.abs(whole).max(axis=1) if diagonal else np.abs(whole).sum(axis=1), 1)
    what = f"walking the tracks in {totals.sum():,} steps"
    require_memory(_BYTES_PER_STEP * int(totals.sum()), what, _WAY_OUT)
    segment, k = expand_runs(totals)
    if diagonal:
        share, twice = whole[segment], 2 * totals[segment, None]
        done = [(2 * share * (k[:, None] + i) + twice // 2) // twice for i in (0, 1)]
        shifts = done[1] - done[0]
    else:
        shifts = _crossings(scaled, places, starts, whole)
    before = np.cumsum(changes := cells.number(shifts)) - changes
    firsts = cells.number(places[starts]) - before[k == 0]
    return Walk(starts[segment], shifts, before + firsts[segment])


def _crossings(
    scaled: np.ndarray, places: np.ndarray, starts: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """One shift for each cell border that a segment crosses, in order."""
    counts = np.column_stack([np.abs(whole), ~whole.any(axis=1)])  # along x, along y, staying
    run, k = expand_runs(counts.reshape(-1))
    segment, axis = np.divmod(run, 3)
    moving, axis = axis < 2, axis % 2
    start, sign = starts[segment], np.sign(whole[segment, axis])
    origin = scaled[start, axis]
    border = places[start, axis] + (sign > 0) + sign * k
    when = (border - origin) / np.where(moving, scaled[start + 1, axis] - origin, 1)
    return (sign[:, None] * np.eye(2, dtype=np.int64)[axis])[np.lexsort((when, segment))]
