"""A batch of any size, solved wave after wave, so that memory does not grow with it."""

from collections.abc import Iterator

import numpy as np

from ...files.memory import require_memory
from ...kernels.batch.linear import N_VECTORS
from ...kernels.simd.vectors import WIDTH
from ...problem.mdp.moves import Moves
from ..errors import ConvergenceError
from ..newton.undiscounted import InfiniteValuesError
from .blocks import count_blocks, to_lanes
from .chunk import Chunk, ProblemBatch
from .newton import Newton
from .pattern import pattern_of
from .systems import choose_factors

# A wave takes about the first of these, in bytes, or up to the second to have blocks for four
# threads. The number of threads has no say, so that results do not depend on it.
_SMALL, _LARGE = 2**26, 2**30


def chunks_of(batch: ProblemBatch, solves: int = 1) -> Iterator[Chunk]:
    """The batch in waves that are not yet solved, each to serve so many derivatives.

    A wave is emptied when the next is asked for, which so can have its memory.
    """
    moves, pattern = batch.moves, pattern_of(batch.moves)
    vectors = (batch.horizon or 1) * (3 * moves.n_moves + 2 * moves.n_states) + 6 * moves.n_states
    vectors += batch.reward.shape[1] + batch.probabilities.shape[1]
    part = None if batch.horizon else choose_factors(pattern, 1 - batch.discount, solves)
    if part is not None:
        vectors += pattern.n_entries + N_VECTORS * moves.n_states + part.sources.size
    size, needed = 8 * WIDTH * vectors, count_blocks(batch.size)
    blocks = max(min(needed, max(_SMALL // size // 4 * 4, min(4, _LARGE // size // 2 * 2))), 1)
    what = (
        f"solving {min(batch.size, WIDTH * blocks)} problems of {moves.n_states:,} states at once"
    )
    require_memory(blocks * size, what, "Take them one by one, or shorten the horizon.")
    for first in range(0, batch.size, blocks * WIDTH):
        chunk = Chunk(batch, range(first, min(first + blocks * WIDTH, batch.size)), part)
        yield chunk
        vars(chunk).clear()


def solve_chunk(chunk: Chunk, tol: float, start: np.ndarray | None = None) -> int:
    """Solve a wave's problems, perhaps from values (problems, S). Returns the number of steps."""
    if chunk.systems is None:
        chunk.induct()
        return len(chunk.v)
    if start is not None:
        np.clip(to_lanes(start), -1e120, 1e120, out=chunk.start)
        try:
            return Newton(chunk, chunk.systems, tol).run()
        except (ConvergenceError, InfiniteValuesError):
            chunk.start[:] = 0.0  # a start must not change the outcome, so only a cold one may fail
    return Newton(chunk, chunk.systems, tol).run()


def resume_chunk(chunk: Chunk, start: np.ndarray) -> None:
    """Bring back a solved wave from what its `start` was in the end, (problems, S)."""
    chunk.start[:] = to_lanes(start)
    chunk.induct()


def follower_of(chunk: Chunk, moves: Moves, probabilities: np.ndarray) -> Chunk:
    """A solved wave's policy under other dynamics, with the same moves."""
    batch = chunk.batch._replace(moves=moves, probabilities=probabilities[None])
    part = None if batch.horizon else choose_factors(pattern_of(moves), 1 - batch.discount, 1)
    follower = Chunk(batch, chunk.span, part)
    follower.follow(chunk)
    return follower
