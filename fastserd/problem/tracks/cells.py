"""The geometry of a grid: square cells over the plane, and the path of a track through them."""

from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ..checks import as_floats, as_numbers
from ..dynamics.layout import expand_runs

_BYTES_PER_CELL = 600
_BYTES_PER_STEP = 150
# Positions are rounded to this many decimals of a cell. Otherwise 0.3 / 0.1 is 2.9999999999999996,
# and a position of 0.3 would miss the cell that starts there.
_DECIMALS = 9
_MEMORY_ADVICE = "Use a larger cell_size, or drop stray positions."


class GridCells(NamedTuple):
    """A rectangle of square cells.

    Cell number `row * columns + column` has its lowest corner at `corner + size * (column, row)`.
    The pair (column, row) is called the cell's indices.
    """

    corner: np.ndarray  # (2,)
    size: float
    columns: int
    rows: int

    @property
    def indices(self) -> np.ndarray:
        """The column and the row of each cell, (S, 2)."""
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return np.column_stack([column, row])

    @property
    def centres(self) -> np.ndarray:
        """The x and y of each cell's centre, (S, 2)."""
        return self.corner + self.size * (self.indices + 0.5)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Return positions relative to the corner, in units of one cell."""
        return np.round((points - self.corner) / self.size, _DECIMALS)

    def indices_at(self, scaled: np.ndarray) -> np.ndarray:
        """Return the indices of the cells at scaled positions. The far borders count as inside."""
        return np.clip(np.floor(scaled), 0, [self.columns - 1, self.rows - 1]).astype(np.int64)

    def number(self, indices: np.ndarray) -> np.ndarray:
        """Return the cell numbers for indices, or the changes of cell number for shifts."""
        return indices[..., 0] + indices[..., 1] * self.columns

    def mask_of(self, area: Any, name: str) -> np.ndarray:
        """Return the mask (S,) of a user's area: rectangles, a mask, or a function of x and y."""
        given = as_numbers(area(*self.centres.T) if callable(area) else area, name)
        shape, n_cells = (self.rows, self.columns), self.rows * self.columns
        if given.dtype == bool and given.shape in (shape, (n_cells,)):
            return given.reshape(-1).copy()
        if not given.size:
            return np.zeros(n_cells, bool)
        if given.dtype == bool or callable(area) or given.shape[-1:] != (4,) or given.ndim > 2:
            raise ValueError(
                f"{name} must be (x_min, x_max, y_min, y_max), a list of those, booleans of shape "
                f"(rows, columns) = {shape}, or a function of x and y that gives booleans; it "
                f"has {given.dtype} of shape {given.shape}"
            )
        mask = np.zeros(shape, bool)
        counts = [self.columns, self.rows]
        for bounds in given.reshape(-1, 4).astype(float):
            minima, maxima = bounds[::2], bounds[1::2]
            if not (minima <= maxima).all():
                raise ValueError(f"{name} has {bounds.tolist()}, not (x_min, x_max, y_min, y_max)")
            low, high = self.scaled(minima), self.scaled(maxima)
            # A line has no area to overlap with, so it takes the cells in which its points lie. On
            # the far border of the grid, these are the last cells.
            high = np.where(low == high, np.floor(high) + 1, np.ceil(high))
            low = np.where(low == counts, low - (minima == maxima), np.floor(low))
            (left, bottom), (right, top) = np.clip([low, high], 0, counts).astype(int)
            mask[bottom:top, left:right] = True
        return mask.reshape(-1)


def cells_covering(points: np.ndarray, size: float, extent: Any) -> GridCells:
    """Return the cells that fill `extent`, or without one the fewest that hold the points."""
    with np.errstate(over="ignore", invalid="ignore"):
        if extent is None:
            corner = size * np.floor(np.round(points.min(axis=0) / size, _DECIMALS))
            farthest = np.round((points.max(axis=0) - corner) / size, _DECIMALS)
            counts = np.floor(np.maximum(farthest, 0)) + 1
        else:
            corner, far_corner = _corners_of(extent, points)
            counts = np.maximum(np.ceil(np.round((far_corner - corner) / size, _DECIMALS)), 1)
        counts = np.where(np.isfinite(corner + counts), counts, np.inf)
    what = f"a grid of {counts[1]:,.0f} x {counts[0]:,.0f} cells"
    require_memory(_BYTES_PER_CELL * float(counts[0]) * float(counts[1]), what, _MEMORY_ADVICE)
    return GridCells(corner, size, int(counts[0]), int(counts[1]))


def _corners_of(extent: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest corner of a user's extent, which must hold the points."""
    bounds = as_floats(extent, "extent")
    if bounds.shape != (4,) or (bounds[::2] >= bounds[1::2]).any():
        raise ValueError(f"extent must be (x_min, x_max, y_min, y_max), not {bounds.tolist()}")
    low, high = bounds[::2], bounds[1::2]
    outside = ((points < low) | (points > high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"the position {points[np.argmax(outside)].tolist()} is outside the extent "
            f"{bounds.tolist()}; widen it, or set such positions to NaN"
        )
    return low, high


class CellPath(NamedTuple):
    """The n steps that tracks make between neighbouring cells, in order.

    A segment is the straight line from one position to the next. It gives one or more steps.
    """

    segments: np.ndarray  # (n,): the index of the position at which each step's segment starts
    shifts: np.ndarray  # (n, 2): the change of column and of row, each from -1 to 1
    states: np.ndarray  # (n,): the cell in which each step starts


def trace_path(
    cells: GridCells, points: np.ndarray, joined: np.ndarray, diagonal: bool
) -> CellPath:
    """Return the steps along the segment from each point that is `joined` to the next point.

    A segment within one cell is one step that stays. With `diagonal` moves the steps follow the
    line between the centres of the two cells, and otherwise they visit each cell that it enters.
    """
    scaled = np.maximum(cells.scaled(points), 0)
    indices = cells.indices_at(scaled)
    starts = np.flatnonzero(joined)
    spans = indices[starts + 1] - indices[starts]  # the total shift of each segment
    n_steps = np.maximum(np.abs(spans).max(axis=1) if diagonal else np.abs(spans).sum(axis=1), 1)
    what = f"walking the tracks in {n_steps.sum():,} steps"
    require_memory(_BYTES_PER_STEP * int(n_steps.sum()), what, _MEMORY_ADVICE)
    segment, k = expand_runs(n_steps)
    if diagonal:
        # After k of n steps the shift so far is span * k / n, rounded in integer arithmetic.
        span, n = spans[segment], n_steps[segment, None]
        before, after = ((2 * span * (k[:, None] + i) + n) // (2 * n) for i in (0, 1))
        shifts = after - before
    else:
        shifts = _border_crossings(scaled, indices, starts, spans)
    changes = cells.number(shifts)
    earlier_changes = np.cumsum(changes) - changes
    offsets = cells.number(indices[starts]) - earlier_changes[k == 0]
    return CellPath(starts[segment], shifts, earlier_changes + offsets[segment])


def _border_crossings(
    scaled: np.ndarray, indices: np.ndarray, starts: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Return one shift for each cell border that a segment crosses, in the order of crossing."""
    # Each segment has three runs of steps: along x, along y, and one step if it stays.
    counts = np.column_stack([np.abs(spans), ~spans.any(axis=1)])
    run, k = expand_runs(counts.reshape(-1))
    segment, kind = np.divmod(run, 3)
    is_moving = kind < 2
    axis = kind % 2
    start = starts[segment]
    sign = np.sign(spans[segment, axis])
    origin = scaled[start, axis]
    border = indices[start, axis] + (sign > 0) + sign * k
    fraction = (border - origin) / np.where(is_moving, scaled[start + 1, axis] - origin, 1)
    shifts = sign[:, None] * np.eye(2, dtype=np.int64)[axis]
    return shifts[np.lexsort((fraction, segment))]
