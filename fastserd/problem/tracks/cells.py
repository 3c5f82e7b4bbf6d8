"""The geometry of a grid: square cells on a plane or the Earth, and a track's path through them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...files.memory import require_memory
from ..checks import as_floats, as_numbers
from ..coordinates import LocalProjection
from ..dynamics.layout import expand_runs

# The label of each action, and its shift along x and y.
MOVES = {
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
SHIFTS = np.array(list(MOVES.values()))

_BYTES_PER_CELL = 600
_BYTES_PER_STEP = 150
# Positions are rounded to this many decimals of a cell. Otherwise 0.3 / 0.1 is 2.9999999999999996,
# and a position of 0.3 would miss the cell that starts there.
_DECIMALS = 9
_MEMORY_ADVICE = "Use a larger cell_size, or drop stray positions."
_DEGREES_ADVICE = (
    "The positions are longitude and latitude, so cell_size is in metres. " + _MEMORY_ADVICE
)
# The sides of a cell are multiples of this many degrees. Sums of them then have no rounding error,
# so the extent of a grid gives exactly that grid again.
_DEGREE_QUANTUM = 2.0**-43
# A warning is given if the width of a cell on the ground is off by more than this share.
_MAX_DISTORTION = 0.05


class GridCells(NamedTuple):
    """A rectangle of square cells.

    Cell number `row * columns + column` has its lowest corner at `corner + size * (column, row)`.
    The pair (column, row) is called the cell's indices. In longitude and latitude the cells are
    square on the ground, so their two sides differ in degrees.
    """

    corner: np.ndarray  # (2,)
    size: np.ndarray  # (2,): the sides of a cell along x and y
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

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The area that the cells cover, as (x_min, x_max, y_min, y_max)."""
        left, bottom = self.corner.tolist()
        right, top = (self.corner + self.size * (self.columns, self.rows)).tolist()
        return left, right, bottom, top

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


def cells_covering(points: np.ndarray, size: float, extent: Any, margin: float = 0) -> GridCells:
    """Return the cells that fill `extent`, or without one the fewest that hold the points.

    A point may lie up to `margin` cells outside the extent.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if extent is None:
            corner = size * np.floor(np.round(points.min(axis=0) / size, _DECIMALS))
            farthest = np.round((points.max(axis=0) - corner) / size, _DECIMALS)
            counts = np.floor(np.maximum(farthest, 0)) + 1
        else:
            corner, far_corner = _corners_of(extent, points, margin * size)
            counts = _cells_to_span(far_corner - corner, size)
        counts = np.where(np.isfinite(corner + counts), counts, np.inf)
    return _checked_cells(corner, np.full(2, size), counts, points, _MEMORY_ADVICE)


def size_is_in_degrees(points: np.ndarray, size: float, extent: Any) -> bool:
    """Return whether a cell size for longitudes and latitudes can only be meant in degrees.

    That is so if the area is at least a third of `size` degrees wide. Read as metres, such a size
    would need tens of thousands of cells along one side.
    """
    corners = points if extent is None else np.array(_corners_of(extent, points, np.inf))
    return bool(size <= 10 and 3 * np.ptp(corners, axis=0).max() >= size)


def cells_covering_degrees(
    points: np.ndarray, metres: float, extent: Any, margin: float = 0
) -> GridCells:
    """Return cells of this many `metres` that cover `extent`, or the longitudes and latitudes.

    Their borders are meridians and parallels, so a rectangle in degrees is a rectangle of cells.
    They are square at the grid's middle latitude. Without an extent, the westernmost and the
    southernmost position lie in the middle of their cells. `margin` is as for `cells_covering`.
    """
    if extent is None:
        low, high = points.min(axis=0), points.max(axis=0)
        half_cell = _sides_in_degrees(metres, low[1]) / 2
        low = np.floor((low - half_cell) / _DEGREE_QUANTUM) * _DEGREE_QUANTUM
    else:
        sides = _sides_in_degrees(metres, np.median(points[:, 1])) if margin else 0
        low, high = _corners_of(extent, points, margin * sides)
    height = _sides_in_degrees(metres, low[1])[1]
    top = low[1] + height * _cells_to_span(high[1] - low[1], height)
    width = _sides_in_degrees(metres, (low[1] + top) / 2)[0]
    size = np.array([width, height])
    cells = _checked_cells(low, size, _cells_to_span(high - low, size), points, _DEGREES_ADVICE)
    widths = [metres * width / _sides_in_degrees(metres, y)[0] for y in (low[1], top)]
    if max(abs(x / metres - 1) for x in widths) > _MAX_DISTORTION:
        warnings.warn(
            f"the grid reaches from latitude {low[1]:.4g} to {top:.4g}, so its cells are not all "
            f"square: they are {widths[0]:.4g} m wide in the south and {widths[1]:.4g} m in the "
            "north. Project the positions first, as GeoDataFrame.to_crs does",
            stacklevel=3,
        )
    return cells


def _sides_in_degrees(metres: float, latitude: float) -> np.ndarray:
    """Return the degrees of longitude and of latitude that span this many metres at a latitude."""
    if not abs(latitude) < 89.9:
        raise ValueError(
            f"a grid of longitude and latitude with cells of {metres:g} m would reach latitude "
            f"{latitude:.6g}, at or beyond a pole. Give the extent in degrees and cell_size in "
            "metres, or project the positions first, as GeoDataFrame.to_crs does"
        )
    shift = 1e-4
    nearby = [[shift, latitude], [0, latitude + shift]]
    metres_per_degree = LocalProjection(0.0, float(latitude)).to_metres(nearby).diagonal() / shift
    return np.maximum(np.round(metres / metres_per_degree / _DEGREE_QUANTUM), 1) * _DEGREE_QUANTUM


def _cells_to_span(length: Any, size: Any) -> Any:
    """Return how many cells cover a length. It is at least one."""
    return np.maximum(np.ceil(np.round(length / size, _DECIMALS)), 1)


def _checked_cells(
    corner: np.ndarray, size: np.ndarray, counts: np.ndarray, points: np.ndarray, advice: str
) -> GridCells:
    """Return a grid with these `counts` of columns and rows, if it fits in memory."""
    with np.errstate(over="ignore", invalid="ignore"):
        distances = np.abs(points - np.median(points, axis=0)).max(axis=1)
    advice += f" The one farthest from the others is {points[distances.argmax()].tolist()}."
    what = f"a grid of {counts[1]:,.0f} x {counts[0]:,.0f} cells"
    require_memory(_BYTES_PER_CELL * float(counts[0]) * float(counts[1]), what, advice)
    return GridCells(corner, size, int(counts[0]), int(counts[1]))


def _corners_of(extent: Any, points: np.ndarray, margin: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest corner of an extent. Points may be `margin` outside of it."""
    bounds = as_floats(extent, "extent")
    if bounds.shape != (4,) or (bounds[::2] >= bounds[1::2]).any():
        raise ValueError(f"extent must be (x_min, x_max, y_min, y_max), not {bounds.tolist()}")
    low, high = bounds[::2], bounds[1::2]
    outside = ((points < low - margin) | (points > high + margin)).any(axis=1)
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
