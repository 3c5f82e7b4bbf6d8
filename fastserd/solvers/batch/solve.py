"""Solves a batch of any size one chunk after another, so that memory does not grow with it.

A caller loops over `chunks_of(batch)`, calls `solve_chunk` on each chunk, and reads its results
before asking for the next one.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ...files.memory import require_memory
from ...kernels.batch.linear import N_VECTORS
from ...kernels.batch.lu import UpperTriangle
from ...kernels.simd.vectors import WIDTH
from ...problem.mdp.moves import Moves
from ..errors import ConvergenceError, InfiniteValuesError
from ..wide_range import moderate_limit
from .blocks import count_blocks, to_lanes
from .by_state import WideChunk
from .chunk import Chunk, ProblemBatch
from .newton import BatchNewton
from .pattern import pattern_of
from .systems import BatchSystems, choose_factors

# A chunk usually takes about the first number of bytes. It may take up to the second in order to
# have a block for each of four threads. The actual number of threads is not consulted, so that
# results do not depend on it.
_CHUNK_BYTES, _MAX_CHUNK_BYTES = 2**26, 2**30
# An exact step changes no value by more than this, and at most this many steps are tried.
_MAX_CHANGE, _MAX_EXACT_STEPS = 600.0, 8


def chunks_of(batch: ProblemBatch, solves: int = 1) -> Iterator[Chunk]:
    """Yield the batch as chunks that are not yet solved.

    `solves` is the expected number of linear solves for derivatives per chunk, which guides the
    choice of a preconditioner. A chunk is emptied when the next one is requested, so that the next
    one can reuse its memory.
    """
    factor_pattern = _factor_pattern(batch, solves)
    block_bytes = _bytes_per_block(batch, factor_pattern)
    usual_blocks = _CHUNK_BYTES // block_bytes // 4 * 4  # a multiple of 4
    blocks_for_threads = min(4, _MAX_CHUNK_BYTES // block_bytes // 2 * 2)  # 0, 2 or 4
    blocks = max(1, min(count_blocks(batch.size), max(usual_blocks, blocks_for_threads)))
    size = blocks * WIDTH
    require_memory(
        blocks * block_bytes,
        f"solving {min(batch.size, size)} problems of {batch.moves.n_states:,} states at once",
        "Solve them one by one, or shorten the horizon.",
    )
    for first in range(0, batch.size, size):
        chunk = Chunk(batch, range(first, min(first + size, batch.size)), factor_pattern)
        yield chunk
        chunk.release()


def _factor_pattern(batch: ProblemBatch, solves: int) -> UpperTriangle | None:
    """Return the pattern of the preconditioner, or None with a horizon, which needs no solves."""
    if batch.horizon:
        return None
    return choose_factors(pattern_of(batch.moves), 1 - batch.discount, solves, batch.is_linear)


def _bytes_per_block(batch: ProblemBatch, factor_pattern: UpperTriangle | None) -> int:
    """Estimate the memory that one block of a chunk takes."""
    n_states, n_moves = batch.moves.n_states, batch.moves.n_moves
    vectors = (batch.horizon or 1) * (3 * n_moves + 2 * n_states) + 6 * n_states
    vectors += batch.reward.shape[1] + batch.probabilities.shape[1]
    if factor_pattern is not None:
        vectors += pattern_of(batch.moves).n_entries + factor_pattern.matrix_indices.size
        vectors += N_VECTORS * n_states
    return 8 * WIDTH * vectors


def solve_chunk(chunk: Chunk, tol: float, start: np.ndarray | None = None) -> int:
    """Solve a chunk's problems, and return the number of Newton steps or of time steps.

    `start` (problems, S) holds optional values to start from.
    """
    if chunk.systems is None:
        _sweep_once(chunk)
        return len(chunk.v)
    if start is not None:
        np.clip(to_lanes(start), -1e120, 1e120, out=chunk.start)
    if (limit := _moderate_limit(chunk)) is not None:
        return WideChunk(chunk).run(limit, tol, warm=start is not None)
    if chunk.batch.is_linear and chunk.systems.complete:
        with contextlib.suppress(ConvergenceError, InfiniteValuesError):
            if _solve_in_exponentials(chunk, chunk.systems):
                return BatchNewton(chunk, chunk.systems, tol).run(from_solution=True)
        chunk.start[:] = 0.0  # Newton's method finds the loop that makes values infinite.
    elif start is not None:
        try:
            return BatchNewton(chunk, chunk.systems, tol).run()
        except (ConvergenceError, InfiniteValuesError):
            # A warm start must not change the outcome, so only a cold start may fail.
            chunk.start[:] = 0.0
    return BatchNewton(chunk, chunk.systems, tol).run()


def _solve_in_exponentials(chunk: Chunk, systems: BatchSystems) -> bool:
    """Move `chunk.start` to the solution of a linear problem, and return whether that succeeded.

    A step cannot change a value by more than exp can hold, so very low values take several.
    """
    is_final, ratios = chunk.is_terminal | chunk.is_lost, chunk.residuals
    for _ in range(_MAX_EXACT_STEPS):
        chunk.back_up(np.arange(chunk.blocks))
        np.exp(-np.clip(ratios, -_MAX_CHANGE, _MAX_CHANGE, out=ratios), out=ratios)
        if not (systems.exact_step(is_final, ratios) and ratios.max() < np.inf):
            break
        is_in_range = ratios.min() > math.exp(-_MAX_CHANGE)
        chunk.start += np.log(np.maximum(ratios, math.exp(-_MAX_CHANGE), out=ratios), out=ratios)
        if is_in_range:
            return True
    return False


def resume_chunk(chunk: Chunk, start: np.ndarray) -> None:
    """Restore the results of an earlier solve from its final `chunk.start`, (problems, S)."""
    chunk.start[:] = to_lanes(start)
    _sweep_once(chunk)


def _moderate_limit(chunk: Chunk) -> float | None:
    """Return the size above which a reward of the chunk is huge, or None if none is."""
    return moderate_limit(chunk.inputs.reward, chunk.inputs.terminal_reward)


def _sweep_once(chunk: Chunk) -> None:
    """Make one sweep for each time."""
    (chunk if _moderate_limit(chunk) is None else WideChunk(chunk)).backward_induction()


def with_other_dynamics(chunk: Chunk, moves: Moves, probabilities: np.ndarray) -> Chunk:
    """Return a chunk that follows a solved chunk's policy under other dynamics.

    `moves` must number the same (state, action) pairs, but may give them other outcomes.
    """
    batch = chunk.batch._replace(moves=moves, probabilities=probabilities[None])
    follower = Chunk(batch, chunk.span, _factor_pattern(batch, solves=1))
    follower.copy_policy(chunk)
    return follower
