"""Moving on a grid of open ground and forest (section 6)."""

import numpy as np

from ..problem.dynamics.boltzmann import BoltzmannDynamics

# Actions and outcomes alike, in turning order so that a neighbour in the list is a side.
MOVES = ("north", "east", "south", "west", "stay")
GROUPS = (*(f"{ground} {move}" for ground in ("open", "forest") for move in MOVES[:4]), "stay")
_OFFSETS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)])


def true_probabilities() -> np.ndarray:
    """The chance of each of MOVES in each of GROUPS, (9, 5)."""
    ahead = np.eye(4, 5)
    sides = np.roll(ahead, 1, axis=0) + np.roll(ahead, -1, axis=0)
    return np.vstack([0.8 * ahead + 0.1 * sides, 0.3 * ahead + 0.175 * (1 - ahead), np.eye(5)[4]])


def grid_dynamics(forest: np.ndarray, energies: np.ndarray) -> BoltzmannDynamics:
    """Dynamics over the cells of `forest`, row by row. A step off the map stays in its cell."""
    height, width = forest.shape
    rows = np.clip(np.arange(height)[:, None, None] + _OFFSETS[:, 0], 0, height - 1)
    columns = np.clip(np.arange(width)[:, None] + _OFFSETS[:, 1], 0, width - 1)
    groups = np.where(forest.reshape(-1, 1), [4, 5, 6, 7, 8], [0, 1, 2, 3, 8])
    return BoltzmannDynamics((rows * width + columns).reshape(-1, 5), groups, energies)
