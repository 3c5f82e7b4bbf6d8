"""Features of how an agent moves on a grid, which `fastserd fit` uses for tracks."""

import numpy as np

from ..memory import Memory
from .grid import Grid


def motion_features(grid: Grid, memory: Memory | None) -> tuple[np.ndarray, list[str]]:
    """Return features (S, A, d) of how the agent moves, and their names.

    They are for the grid's MDP or, if it is given, for a `memory` of its previous action. The
    memory adds how far a move goes ahead or back, and whether the agent keeps standing.
    """
    lengths = np.hypot(*grid.moves.T)
    columns = {"distance": lengths}
    if grid.mdp.goals is not None:  # if nothing terminates, a cost per step changes no choice
        columns["time"] = np.ones(lengths.size)
    if memory is not None:
        headings = grid.moves / np.maximum(lengths, 1)[:, None]
        # Action 0 stays, and has no heading. It also stands in where nothing is remembered.
        cosine = headings[np.maximum(memory.previous, 0)] @ headings.T
        columns["ahead"] = np.maximum(cosine, 0)
        columns["back"] = np.maximum(-cosine, 0)
        columns["stands on"] = (memory.previous == 0)[:, None] & (lengths == 0)
    shape = (grid if memory is None else memory).mdp.allowed.shape
    return np.stack([np.broadcast_to(x, shape) for x in columns.values()], axis=-1), list(columns)
