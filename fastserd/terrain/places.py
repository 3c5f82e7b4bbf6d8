"""Where the agent starts and where it is going."""

from typing import Any

import numpy as np
import scipy  # loads a submodule on first use, which keeps `import fastserd` quick

from ..problem.checks import as_indices

# At discount 0.99 a goal much further away than this is not worth leaving a bright spot for.
_REACH = 48
# Multiples of these, modulo 1, spread points evenly over a square (the R2 sequence).
_SPREAD = 1.324717957244746 ** -np.arange(1.0, 3.0)


def as_cells(given: Any, name: str, shape: tuple[int, ...], *, many: bool) -> np.ndarray:
    """One (row, column) or a list of them, checked against the grid, (n, 2)."""
    cells = as_indices(given, name)
    if not cells.size or cells.shape[-1:] != (2,) or cells.ndim > 1 + many:
        wanted = "a list of (row, column)" if many else "one (row, column)"
        raise ValueError(f"{name} has shape {cells.shape}; it must be {wanted}")
    cells = cells.reshape(-1, 2)
    if (outside := (cells >= shape).any(axis=1)).any():
        raise ValueError(
            f"{name}: cell {tuple(cells[outside][0].tolist())} is outside the grid of {shape[0]} "
            f"rows and {shape[1]} columns (count cells from 0, not pixels)"
        )
    return cells


def default_goal(grey: np.ndarray, forest: np.ndarray) -> np.ndarray:
    """A bright open cell in bright surroundings, away from the border: as a rule, on a road."""
    rows, columns = (np.abs(np.linspace(-1, 1, side)) for side in grey.shape)
    border = np.maximum(rows[:, None], columns) > 0.7
    score = (
        grey + scipy.ndimage.gaussian_filter(grey, max(grey.shape) / 64) - 2 * forest - 4 * border
    )
    return np.array(np.unravel_index(np.argmax(score), grey.shape))


def default_starts(shape: tuple[int, ...], goal: np.ndarray) -> np.ndarray:
    """Cells spread over the map, some within reach of the goal and none beside it."""
    points = (0.5 + np.arange(1, 257)[:, None] * _SPREAD) % 1
    low, high = np.maximum(goal - _REACH, 0), np.minimum(goal + _REACH + 1, shape)
    near, anywhere = (low + points * (high - low)).astype(int), (points * shape).astype(int)
    least = max(1, min(_REACH, max(shape)) // 3)
    far = int(np.clip(np.prod(shape) // 2048, 8, 128))
    close = max(8, far // 4)
    starts: dict[tuple[int, ...], None] = {}
    for cells, most, total in (near, _REACH, close), (anywhere, np.inf, close + far):
        steps = np.abs(cells - goal).sum(axis=1)
        for cell in cells[(least <= steps) & (steps <= most)]:
            if len(starts) < total:
                starts[tuple(cell)] = None
    return np.array(list(starts))
