"""Features of how an agent moves on a grid, for a fit that is given none."""

import numpy as np

from ..memory import Memory
from .grid import Grid


def motion_features(grid: Grid, memory: Memory | None) -> tuple[np.ndarray, list[str]]:
    """Features (S, A, d) of the grid's MDP, or of a memory of its previous action, and names."""
    lengths = np.hypot(*grid.moves.T)
    columns = {"distance": lengths}
    if grid.mdp.goals is not None:  # where nothing ends, a cost of time changes no choice
        columns["time"] = np.ones(lengths.size)
    if memory is not None:
        headings = grid.moves / np.maximum(lengths, 1)[:, None]
        cosine = headings[np.maximum(memory.previous, 0)] @ headings.T
        stood, stands = (memory.previous == 0)[:, None], lengths == 0
        columns |= {
            "ahead": np.maximum(cosine, 0),
            "back": np.maximum(-cosine, 0),
            "stands on": stood & stands,
        }
    shape = (memory or grid).mdp.allowed.shape
    return np.stack([np.broadcast_to(x, shape) for x in columns.values()], axis=-1), list(columns)
