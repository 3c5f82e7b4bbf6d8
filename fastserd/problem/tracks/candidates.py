"""The cells in which an agent can have been, given a position with normal noise."""

import math
from dataclasses import replace

import numpy as np

from ...files.memory import require_memory
from ..demonstrations.readings import Readings
from ..dynamics.layout import starts_of
from .cells import GridCells

# A cell is a candidate if d² - d_min² is at most the square of this many standard deviations. The
# second leaves room for an estimate of the noise that is larger than its starting value.
_RADIUS, _RADIUS_IF_LEARNED = 5.0, 6.5
_ENTRIES_PER_BLOCK = 2**18
_BYTES_PER_CANDIDATE = 40


def margin_of(noise: float, cell_size: float) -> float:
    """Return how many cells a position may lie from the nearest free cell's centre."""
    return 1 + _RADIUS_IF_LEARNED * noise / cell_size


def find_candidates(
    cells: GridCells,
    points: np.ndarray,
    is_wall: np.ndarray,
    noise: float,
    cell_size: float,
    learned: bool,
) -> Readings:
    """Return one reading for each point, with log-densities in the units of `cell_size`.

    A point has no candidates if no free cell lies within `margin_of` it.
    """
    deviation, margin = noise / cell_size, margin_of(noise, cell_size)  # in cells
    radius = deviation * (_RADIUS_IF_LEARNED if learned else _RADIUS)
    require_memory(
        _BYTES_PER_CANDIDATE * len(points) * min(math.pi * (radius + 0.5) ** 2, is_wall.size),
        f"the candidate cells of {len(points):,} positions with a noise of {deviation:.3g} cells",
        "Use larger cells, and check that noise is in the units of cell_size.",
    )
    scaled = cells.scaled(points)
    # A point in a free cell is at most half a cell from its nearest centre along each axis. The few
    # others need a wider search.
    is_inside = ((scaled >= 0) & (scaled <= (cells.columns, cells.rows))).all(axis=1)
    is_free = is_inside & ~is_wall[cells.number(cells.indices_at(scaled))]
    sizes, states, squares = [np.empty(0, np.int64)], [np.empty(0, np.int32)], [np.empty(0)]
    for chosen, nearest in (is_free, 0.5), (~is_free, margin):
        reach = int(math.hypot(radius, nearest) + 0.5)
        window = np.minimum(2 * reach + 1, (cells.columns, cells.rows))
        own, n = scaled[chosen], max(_ENTRIES_PER_BLOCK // int(window.prod()), 1)
        for first in range(0, len(own), n):
            numbers, distances = _cells_around(cells, own[first : first + n], reach, window)
            if is_wall.any():
                distances[is_wall[numbers]] = np.inf
            least = distances.min(axis=1, keepdims=True)
            kept = distances <= np.where(least <= margin**2, least + radius**2, -1)
            sizes.append(kept.sum(axis=1))
            states.append(numbers[kept])
            squares.append(distances[kept])
    log_densities = np.concatenate(squares)
    log_densities *= -0.5 / deviation**2
    log_densities -= math.log(2 * math.pi) + 2 * math.log(noise)
    readings = Readings(starts_of(np.concatenate(sizes)), np.concatenate(states), log_densities)
    if not is_free.all():
        readings = readings.take(np.argsort(np.argsort(~is_free, kind="stable")))
    return replace(readings, n_states=is_wall.size, learned_noise=noise if learned else None)


def _cells_around(
    cells: GridCells, scaled: np.ndarray, reach: int, window: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of a window around each of n points, and their squared distances, (n, k).

    At the border the window is moved, so that it lies wholly in the grid.
    """
    corners = np.clip(cells.indices_at(scaled) - reach, 0, (cells.columns, cells.rows) - window)
    x, y = (corners[:, [axis]] + np.arange(window[axis]) for axis in (0, 1))
    dx, dy = x + 0.5 - scaled[:, :1], y + 0.5 - scaled[:, 1:]
    numbers = (y * cells.columns).astype(np.int32)[:, :, None] + x.astype(np.int32)[:, None]
    distances = (dy**2)[:, :, None] + (dx**2)[:, None]
    return numbers.reshape(len(scaled), -1), distances.reshape(len(scaled), -1)


def only_candidates(readings: Readings, kept: np.ndarray) -> Readings:
    """Return the readings with only the candidates in a mask."""
    return replace(
        readings,
        starts=starts_of(kept)[readings.starts],
        states=readings.states[kept],
        log_likelihoods=readings.log_likelihoods[kept],
    )


def best_candidates(readings: Readings, allowed: np.ndarray | bool = True) -> np.ndarray:
    """Return the index of each reading's best `allowed` candidate, or of its first if none is."""
    values, firsts = np.where(allowed, readings.log_likelihoods, -np.inf), readings.starts[:-1]
    best = np.flatnonzero(values == np.maximum.reduceat(values, firsts).repeat(readings.sizes))
    return best[np.searchsorted(best, firsts)]


def nearest_cells(readings: Readings) -> np.ndarray:
    """Return the best candidate of each reading that has any."""
    return readings.states[best_candidates(replace(readings, starts=np.unique(readings.starts)))]
