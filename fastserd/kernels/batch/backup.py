"""One sweep of soft value iteration (the soft Bellman backup, Eq. 3 to 5), eight problems at once.

Besides the new values T(v) and the policy, a sweep computes what Newton's method needs: the
residual T(v) - v, some statistics of it, and the entries of the matrix γ P_π.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.loops import run
from ..jit.threads import SerialOrParallel
from ..simd.elementary import exp_nonpositive, log1p_nonnegative
from ..simd.vectors import WIDTH, Vector, above, absolute, fetch, load, maximum, splat, store, where

# The first rows of a sweep's statistics: max|T(v) - v|, max(T(v) - v), max|T(v)| and Σ v.
MAX_RESIDUAL, MAX_INCREASE, MAX_VALUE, VALUE_SUM = range(4)
_FIRST_SCRATCH_ROW = 4
# A sweep takes this many states at a time, so that they stay in the L1 cache between its passes.
# Each of them needs one scratch row after the statistics.
_TILE_STATES = 16
N_STATISTICS_ROWS = _FIRST_SCRATCH_ROW + _TILE_STATES
_1, _WIDTH = uint(1), uint(WIDTH)


class MoveLists(NamedTuple):
    """The moves of each state and the outcomes of each move, as ragged lists of uint32."""

    first: np.ndarray  # (S + 1,): state s has the moves first[s] to first[s + 1] - 1
    starts: np.ndarray  # (moves + 1,): move m has the outcomes starts[m] to starts[m + 1] - 1
    successors: np.ndarray  # (outcomes,): the state that each outcome leads to
    probability_indices: np.ndarray  # (outcomes,): each outcome's row in the probabilities


class ProblemInputs(NamedTuple):
    """The numbers that define the problems, or a direction or a gradient of the same shape."""

    reward: np.ndarray  # (blocks, moves, 8) if `by_move`, and otherwise (blocks, S, 8)
    terminal_reward: np.ndarray  # (blocks, S, 8): the value of each state if it is terminal
    probabilities: np.ndarray  # (blocks, n, 8): the transition probabilities
    by_move: bool


class SweepArrays(NamedTuple):
    """The arrays that one sweep reads and writes.

    A state that is not terminal and has no open move has the value -inf, which is stored as 0.
    """

    is_terminal: np.ndarray  # (blocks, S) flags
    is_open: np.ndarray  # (blocks, moves) flags: whether the move may be taken
    v_next: np.ndarray  # (blocks, S, 8), read: the successors' values
    v: np.ndarray  # (blocks, S, 8), written: T(v_next)
    policy: np.ndarray  # (blocks, moves, 8), written
    log_policy: np.ndarray  # (blocks, moves, 8), written


@helper
def block_index(array: np.ndarray, block: int) -> int:
    """Return the index of a block in an input array, which is 0 if all blocks share the array."""
    return min(block, array.shape[0] - 1)


@helper
def expected_value(lists: MoveLists, probabilities: np.ndarray, v: np.ndarray, m: int) -> Vector:
    """Return Σ P(s'|m) v(s') over the outcomes s' of move m, for one block."""
    total = splat(0.0)
    for e in run(lists.starts[m], lists.starts[m + _1]):
        total += fetch(probabilities, lists.probability_indices[e]) * load(v, lists.successors[e])
    return total


@kernel
def _exp_of_rows(x: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Set out[start:stop] = exp(x[start:stop]), for arrays (n, 8) and x <= 0."""
    flat, flat_out = x.reshape(x.size), out.reshape(out.size)
    for i in range(uint(start) * _WIDTH, uint(stop) * _WIDTH):
        flat_out[i] = exp_nonpositive(flat[i])


@kernel
def _log_of_rows(x: np.ndarray, start: int, stop: int) -> None:
    """Replace x[start:stop] by its logarithm, for an array (n, 8) and x >= 1."""
    flat = x.reshape(x.size)
    for i in range(uint(start) * _WIDTH, uint(stop) * _WIDTH):
        flat[i] = log1p_nonnegative(flat[i] - 1.0)


@kernel
def _back_up_block(
    lists: MoveLists,
    inputs: ProblemInputs,
    discount: float,
    sweep: SweepArrays,
    matrix_indices: np.ndarray,
    backwards: bool,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    b: int,
) -> None:
    """Do `back_up` for block b. `outputs` holds its residuals, matrix and statistics."""
    reward = inputs.reward[block_index(inputs.reward, b)]
    terminal_reward = inputs.terminal_reward[block_index(inputs.terminal_reward, b)]
    probabilities = inputs.probabilities[block_index(inputs.probabilities, b)]
    v_next, v = sweep.v_next[b], sweep.v[b]
    policy, log_policy = sweep.policy[b], sweep.log_policy[b]
    residuals, matrix, statistics = outputs[0][b], outputs[1][b], outputs[2][b]
    first = lists.first
    for e in run(0, matrix.shape[0]):
        store(matrix, e, 0.0)
    max_residual = max_increase = max_value = value_sum = splat(0.0)
    shifts = statistics[_FIRST_SCRATCH_ROW:]
    normalisers = residuals  # A row holds Σ exp(Q - max Q) until its residual is known.
    n_tiles = (v.shape[0] + _TILE_STATES - 1) // _TILE_STATES
    for tile in range(n_tiles):
        first_state = _TILE_STATES * (n_tiles - 1 - tile if backwards else tile)
        start, stop = uint(first_state), uint(min(first_state + _TILE_STATES, v.shape[0]))

        # First pass: `log_policy` gets Q - max Q, and `shifts` gets max Q or the terminal reward.
        for s in run(start, stop):
            max_q = splat(-1e300)
            for m in run(first[s], first[s + _1]):
                r = fetch(reward, m if inputs.by_move else s)
                q = where(
                    sweep.is_open[b, m],
                    r + discount * expected_value(lists, probabilities, v_next, m),  # Eq. 4
                    -np.inf,
                )
                store(log_policy, m, q)
                max_q = maximum(q, max_q)
            for m in run(first[s], first[s + _1]):
                store(log_policy, m, load(log_policy, m) - max_q)
            max_q = where(above(max_q, -1e300), max_q, 0.0)
            shift = where(sweep.is_terminal[b, s], fetch(terminal_reward, s), max_q)
            store(shifts, s - start, shift)
        _exp_of_rows(log_policy, policy, first[start], first[stop])

        # Second pass: normalise the policy, and add its transitions to the matrix.
        for s in run(start, stop):
            total = splat(0.0)
            for m in run(first[s], first[s + _1]):
                total += load(policy, m)
            store(normalisers, s, maximum(total, 1.0))
            scale = 1.0 / load(normalisers, s)
            for m in run(first[s], first[s + _1]):
                probability = load(policy, m) * scale
                store(policy, m, probability)  # Eq. 5
                # Tiny weights are far below rounding errors, and would lead to slow subnormals.
                weight = where(above(probability, 1e-30), discount * probability, 0.0)
                first_outcome = lists.starts[m]
                end_outcome = lists.starts[m + _1] if matrix_indices.size else uint(0)
                for e in run(first_outcome, end_outcome):
                    i = matrix_indices[e]
                    entry = load(matrix, i)
                    transition = fetch(probabilities, lists.probability_indices[e])
                    store(matrix, i, entry + weight * transition)
        _log_of_rows(normalisers, start, stop)

        # Third pass: log π, the values and the residuals.
        for s in run(start, stop):
            log_normaliser = load(normalisers, s)
            for m in run(first[s], first[s + _1]):
                store(log_policy, m, load(log_policy, m) - log_normaliser)
            value = load(shifts, s - start) + log_normaliser  # Eq. 3
            residual = value - load(v_next, s)
            store(v, s, value)
            store(residuals, s, residual)
            max_residual = maximum(absolute(residual), max_residual)
            max_increase = maximum(residual, max_increase)
            max_value = maximum(absolute(value), max_value)
            value_sum += load(v_next, s)
    store(statistics, MAX_RESIDUAL, max_residual)
    store(statistics, MAX_INCREASE, max_increase)
    store(statistics, MAX_VALUE, max_value)
    store(statistics, VALUE_SUM, value_sum)


@SerialOrParallel
def back_up(
    blocks: np.ndarray,
    lists: MoveLists,
    inputs: ProblemInputs,
    discount: float,
    sweep: SweepArrays,
    matrix_indices: np.ndarray,
    backwards: bool,
    residuals: np.ndarray,
    matrix: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Apply the soft Bellman backup T once, in the blocks whose indices are listed in `blocks`.

    Besides the arrays of `sweep`, it writes T(v) - v to `residuals` (blocks, S, 8) and a summary to
    `statistics` (blocks, N_STATISTICS_ROWS, 8). It writes γ P_π to `matrix` (blocks, entries, 8),
    where outcome e adds to entry `matrix_indices[e]`. If the matrix is not wanted, both are empty.

    If `sweep.v` is `sweep.v_next`, later states see the new values of earlier ones, as in the
    Gauss-Seidel method. With `backwards`, the sweep begins at the last states.
    """
    for i in prange(blocks.size):
        outputs = residuals, matrix, statistics
        _back_up_block(
            lists, inputs, discount, sweep, matrix_indices, backwards, outputs, blocks[i]
        )
