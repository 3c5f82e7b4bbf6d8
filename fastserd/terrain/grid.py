"""The grid of the terrain task: how the agent moves, where it starts and where its goal is.

Every cell is either open ground or forest. The dynamics are those of the paper's section 6.
"""

from typing import Any

import numpy as np
import scipy  # loads each submodule on first use, which keeps `import fastserd` fast

from ..problem.checks import as_indices
from ..problem.dynamics.boltzmann import BoltzmannDynamics

# The names of both the actions and the outcomes. The directions are in clockwise order, so the two
# next to a direction in this list are its left and its right.
MOVES = ("north", "east", "south", "west", "stay")
# All (state, action) pairs of one group share their outcome probabilities.
GROUPS = (*(f"{ground} {move}" for ground in ("open", "forest") for move in MOVES[:4]), "stay")
_OFFSETS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)])  # (row, column) of each move

# At discount 0.99, a goal much more than this many steps away is not worth leaving a bright cell.
_REACH = 48
# The multiples of this vector, modulo 1, cover a square evenly (the R2 low-discrepancy sequence).
_R2_STEP = 1.324717957244746 ** -np.arange(1.0, 3.0)


def true_probabilities() -> np.ndarray:
    """Return the true probability of each outcome in MOVES for each of the GROUPS, (9, 5)."""
    ahead = np.eye(4, 5)
    sides = np.roll(ahead, 1, axis=0) + np.roll(ahead, -1, axis=0)
    on_open_ground = 0.8 * ahead + 0.1 * sides
    in_forest = 0.3 * ahead + 0.175 * (1 - ahead)
    return np.vstack([on_open_ground, in_forest, np.eye(5)[4]])


def grid_dynamics(forest: np.ndarray, energies: np.ndarray) -> BoltzmannDynamics:
    """Return the dynamics on the cells of the mask `forest`, with these `energies`, (9, 5).

    States number the cells row by row. A move that would leave the map stays in its cell.
    """
    height, width = forest.shape
    rows = np.clip(np.arange(height)[:, None, None] + _OFFSETS[:, 0], 0, height - 1)
    columns = np.clip(np.arange(width)[:, None] + _OFFSETS[:, 1], 0, width - 1)
    groups = np.where(forest.reshape(-1, 1), [4, 5, 6, 7, 8], [0, 1, 2, 3, 8])
    return BoltzmannDynamics((rows * width + columns).reshape(-1, 5), groups, energies)


def as_cells(given: Any, name: str, shape: tuple[int, ...], *, many: bool) -> np.ndarray:
    """Check one (row, column), or a list of them if `many`, and return the cells as (n, 2)."""
    cells = as_indices(given, name)
    if not cells.size or cells.shape[-1:] != (2,) or cells.ndim > (2 if many else 1):
        expected = "a list of (row, column)" if many else "one (row, column)"
        raise ValueError(f"{name} has shape {cells.shape}; it must be {expected}")
    cells = cells.reshape(-1, 2)
    outside = (cells >= shape).any(axis=1)
    if outside.any():
        raise ValueError(
            f"{name}: cell {tuple(cells[outside][0].tolist())} is outside the grid of {shape[0]} "
            f"rows and {shape[1]} columns (count cells from 0, not pixels)"
        )
    return cells


def default_goal(grey: np.ndarray, forest: np.ndarray) -> np.ndarray:
    """Return the (row, column) of a bright open cell in bright surroundings, away from the border.

    Such a cell is usually on a road.
    """
    rows, columns = (np.abs(np.linspace(-1, 1, side)) for side in grey.shape)
    border = np.maximum(rows[:, None], columns) > 0.7
    surroundings = scipy.ndimage.gaussian_filter(grey, max(grey.shape) / 64)
    score = grey + surroundings - 2 * forest - 4 * border
    return np.array(np.unravel_index(np.argmax(score), grey.shape))


def default_starts(shape: tuple[int, ...], goal: np.ndarray) -> np.ndarray:
    """Return distinct start cells that are spread over the map, (n, 2).

    The first ones are within `_REACH` steps of the goal, and none is very close to it.
    """
    points = (0.5 + np.arange(1, 257)[:, None] * _R2_STEP) % 1
    low, high = np.maximum(goal - _REACH, 0), np.minimum(goal + _REACH + 1, shape)
    near = (low + points * (high - low)).astype(int)
    anywhere = (points * shape).astype(int)
    n_anywhere = int(np.clip(np.prod(shape) // 2048, 8, 128))
    n_near = max(8, n_anywhere // 4)
    min_distance = max(1, min(_REACH, max(shape)) // 3)

    starts: dict[tuple[int, ...], None] = {}  # an ordered set
    stages = (near, _REACH, n_near), (anywhere, np.inf, n_near + n_anywhere)
    for candidates, max_distance, total in stages:
        distances = np.abs(candidates - goal).sum(axis=1)
        for cell in candidates[(min_distance <= distances) & (distances <= max_distance)]:
            if len(starts) < total:
                starts[tuple(cell)] = None
    return np.array(list(starts))
