"""The linearisation for Newton's method, in float32 on `Levels`.

`linearise` computes the soft backup (Eq. 3 to 5), assembles M and factorises it, all in one pass.
`convert_problem` first copies the problem into the layout that this pass reads.

To keep its digits in float32, the pass computes the advantage in place of Q:

    Q(s, a) - V(s) = r(s, a) - leak(s) V(s) + γ Σ P(s'|s, a) (V(s') - V(s)).

The leak is 1 - γ, or 1 at a terminal state. These terms are far smaller than V, and so are their
rounding errors. V itself is kept as `split_values` (2, positions), the sum of a large and a small
part.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.loops import following
from ..jit.prefetch import prefetch
from ..jit.threads import SerialOrParallel
from ..simd.singles import (
    AHEAD,
    LANES,
    Singles,
    absolute,
    exp,
    lane_max,
    lane_sum,
    load,
    log,
    maximum,
    pick,
    splat,
    store,
    stream,
)
from ..structure.rows import Rows, outcomes
from .krylov import LevelFactors, factor_slice
from .layout import PADDING, Levels, slices_of, state_ahead

_0, _1, _LANES = uint(0), uint(1), uint(LANES)


class LevelProblem(NamedTuple):
    """A decision problem with a state in each lane. Each array is a sequence of vectors."""

    # γ P, indexed by slice, then window, then action. The probability of staying is left out,
    # because its term V(s) - V(s) is zero.
    probabilities: np.ndarray
    rewards: np.ndarray  # indexed by slice, and then by action unless all actions share a reward
    leaks: np.ndarray  # indexed by slice
    n_actions: int


class ProblemArrays(NamedTuple):
    """The float64 arrays from which `convert_problem` builds a `LevelProblem`."""

    probabilities: np.ndarray
    reward: np.ndarray  # (S, A) or (S, 1)
    discount: float
    indptr: np.ndarray  # from `merge_successors`
    slots: np.ndarray  # from `merge_successors`
    v: np.ndarray  # (S,) the values to start from


@helper
def _count_windows(levels: Levels, c: int) -> tuple[int, int, int]:
    """Count the windows before slice c, its windows of E and L, and all its windows."""
    lower = uint(levels.outer[c + _1] - levels.outer[c])
    before = uint(levels.outer[c]) + uint(levels.upper[c] - levels.upper[0])
    return before, lower, lower + uint(levels.upper[c + _1] - levels.upper[c])


@helper
def _window_number(levels: Levels, c: int, lower: int, j: int) -> int:
    """Return the number of window j of slice c, which has `lower` windows of E and L."""
    return uint(levels.outer[c]) + j if j < lower else levels.upper[c] + (j - lower)


@helper
def _add_outcomes(
    rows: Rows, arrays: ProblemArrays, s: int, destinations: np.ndarray, sums: np.ndarray
) -> bool:
    """Add each P(s'|s, a) of state s to `sums`, and return whether the state has any outcome.

    If s' is entry k of row s of M, the probability goes to sums[destinations[k] + 16 a].
    """
    probabilities, slots = arrays.probabilities, arrays.slots
    row_start = uint(arrays.indptr[s])
    n_actions = uint(rows.offsets.shape[1])
    has_outcomes = False
    a = _0
    while a < n_actions:
        first, _, count = outcomes(rows, s, a)
        has_outcomes = has_outcomes or count > 0
        end = n_actions if rows.shared else following(a)  # actions a to end - 1 use this list
        k = _0
        while k < count:
            destination = destinations[slots[first + k] - row_start]
            b = a
            while b < end:
                sums[destination + b * _LANES] += np.float32(probabilities[rows.offsets[s, b] + k])
                b = following(b)
            k = following(k)
        a = end
    return has_outcomes


@helper
def _prefetch_state(levels: Levels, rows: Rows, arrays: ProblemArrays, i: int) -> None:
    """Prefetch the data of the states that are one and two slices after position i.

    A level's states are scattered in the user's numbering, so the processor cannot predict these
    reads.
    """
    far, near = state_ahead(levels, i, 2), state_ahead(levels, i, 1)
    n_actions = uint(rows.offsets.shape[1])
    prefetch(rows.starts, far if rows.shared else far * n_actions)
    prefetch(rows.offsets, far * n_actions + n_actions)
    prefetch(arrays.indptr, far)
    prefetch(arrays.reward, far * uint(arrays.reward.shape[1]))
    prefetch(arrays.v, far)
    if near != PADDING:
        first, index, count = outcomes(rows, near, n_actions - _1)
        prefetch(arrays.slots, first + count)
        prefetch(arrays.probabilities, index + count)
        prefetch(arrays.probabilities, rows.offsets[near, n_actions // uint(2)])


@kernel
def _convert_block(
    levels: Levels,
    rows: Rows,
    arrays: ProblemArrays,
    out: LevelProblem,
    split_values: np.ndarray,
    scratch: tuple,
    block: int,
) -> None:
    """Do the work of `convert_problem` for one block."""
    low, high = slices_of(levels, block)
    reward, discount = arrays.reward, arrays.discount
    n_actions, width = uint(out.n_actions), uint(reward.shape[1])
    padding_reward = -np.log(out.n_actions)  # makes an unused lane a terminal state of value 0
    sums, destinations = scratch[0][block], scratch[1][block]
    for c in range(low, high):
        before, lower, count = _count_windows(levels, c)
        for i in range((count + _1) * n_actions):
            store(sums, i, 0.0)
        for lane in range(_LANES):
            i = c * _LANES + lane
            s = uint(levels.states[i])
            out.leaks[i] = 1.0
            _prefetch_state(levels, rows, arrays, i)
            a = _0
            while a < width:
                value = padding_reward if s == PADDING else reward[s, a]
                out.rewards[(c * width + a) * _LANES + lane] = value
                a = following(a)
            if s == PADDING:
                continue
            j = _0
            while j < count:
                source = uint(levels.sources[_window_number(levels, c, lower, j), lane])
                entry = source - uint(arrays.indptr[s]) if source else _0
                destinations[entry] = j * n_actions * _LANES + lane
                j = following(j)
            destinations[0] = count * n_actions * _LANES + lane  # the diagonal, which is not kept
            if _add_outcomes(rows, arrays, s, destinations, sums):
                out.leaks[i] = 1 - discount
            split_values[0, i] = arrays.v[s]
            split_values[1, i] = arrays.v[s] - split_values[0, i]
        for i in range(count * n_actions):
            # Adding and subtracting 1e-5 rounds a probability below about 1e-12 to zero.
            rounded = (load(sums, i) * discount + 1e-5) - 1e-5
            store(out.probabilities, before * n_actions + i, rounded)


@SerialOrParallel
def convert_problem(
    levels: Levels,
    rows: Rows,
    arrays: ProblemArrays,
    out: LevelProblem,
    split_values: np.ndarray,
    scratch: tuple,
) -> None:
    """Copy a problem into `out`, and its starting values into `split_values`.

    `scratch` holds two arrays with a row per block. The first is float32, with (windows + 1) * A
    vectors for the slice with the most windows. The second is uint64, with room for the longest row
    of M.
    """
    for block in prange(levels.blocks):
        _convert_block(levels, rows, arrays, out, split_values, scratch, np.int64(block))


@helper
def _dot(
    total: Singles, x: np.ndarray, index: int, stride: int, y: np.ndarray, first: int, end: int
) -> Singles:
    """Return total + Σ_k x[index + k * stride] * y[first + k], for k below end - first."""
    while first < end:
        total = total + stream(x, index, 4 * AHEAD) * load(y, first)
        index += stride
        first = following(first)
    return total


@helper
def _value_differences(
    levels: Levels, split_values: np.ndarray, c: int, out: np.ndarray, index: int
) -> int:
    """Write V(s') - V(s) for each window of slice c to `out`, from vector `index` on.

    Returns the index after the last vector written.
    """
    large, small = split_values[0], split_values[1]
    for starts in levels.outer, levels.upper:
        window, end = uint(starts[c]), starts[c + _1]
        while window < end:
            base = levels.bases[window]
            large_difference = pick(large, base, levels.offsets, window) - load(large, c)
            small_difference = pick(small, base, levels.offsets, window) - load(small, c)
            store(out, index, large_difference + small_difference)
            window = following(window)
            index += _1
    return index


@kernel
def _linearise_block(
    levels: Levels,
    problem: LevelProblem,
    split_values: np.ndarray,
    factors: LevelFactors,
    residual: np.ndarray,
    scratch: np.ndarray,
    block: int,
) -> tuple[float, float, float]:
    """Do the work of `linearise` for one block, and return its row of the statistics."""
    probabilities, rewards, leaks, _ = problem
    n_actions = uint(problem.n_actions)
    shared_reward = rewards.size == leaks.size
    low, high = slices_of(levels, block)
    work = scratch[block]  # a vector for each action, followed by one for each window
    max_residual = max_terms = partial_sum = splat(0.0)
    v_sum = 0.0
    index = _count_windows(levels, low)[0] * n_actions
    for c in range(low, high):
        # Eq. 4, without the terms that are the same for all actions.
        end = _value_differences(levels, split_values, c, work, n_actions)
        max_q = splat(-np.inf)
        a = _0
        while a < n_actions:
            q = splat(0.0) if shared_reward else load(rewards, c * n_actions + a)
            q = _dot(q, probabilities, index + a, n_actions, work, n_actions, end)
            store(work, a, q)
            max_q = maximum(q, max_q)
            a = following(a)

        # Eq. 5. The policy is weight * scale.
        total = splat(0.0)
        a = _0
        while a < n_actions:
            weight = exp(load(work, a) - max_q)
            store(work, a, weight)
            total = total + weight
            a = following(a)
        scale = 1.0 / total

        # Eq. 3, minus V.
        leak, v = stream(leaks, c, AHEAD), load(split_values[0], c)
        stream(residual, c, AHEAD)
        leaked = leak * v
        reward = stream(rewards, c, AHEAD) if shared_reward else splat(0.0)
        change = max_q + (reward - leaked) + log(total)
        store(residual, c, change)
        max_residual = maximum(absolute(change), max_residual)
        max_terms = maximum(absolute(max_q) + absolute(leaked), max_terms)
        # A maximum can hide a NaN, but adding 0 * change carries it into the sum.
        partial_sum = partial_sum + (v + 0.0 * change)
        if c % _LANES == 0:
            v_sum += lane_sum(partial_sum)
            partial_sum = splat(0.0)

        # The rows of M. Each sums to its leak, which gives the diagonal.
        diagonal = leak
        for starts in levels.outer, levels.upper:
            window, last = uint(starts[c]), starts[c + _1]
            while window < last:
                entry = _dot(splat(0.0), probabilities, index, _1, work, _0, n_actions) * scale
                stream(factors.entries, window, AHEAD)
                store(factors.entries, window, entry)
                diagonal = diagonal + entry
                index += n_actions
                window = following(window)
        factor_slice(levels, factors, c, diagonal)
    return lane_max(max_residual), lane_max(max_terms), v_sum + lane_sum(partial_sum)


@SerialOrParallel
def linearise(
    levels: Levels,
    problem: LevelProblem,
    split_values: np.ndarray,
    factors: LevelFactors,
    residual: np.ndarray,
    scratch: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Write T(V) - V to `residual` (positions,) and factorise M, for the V in `split_values`.

    Each block writes a row of `statistics` (blocks, 3): its largest residual, the largest size of
    the terms that make up a residual, and its sum of V. The sum is NaN if any residual is not
    finite.
    """
    for block in prange(levels.blocks):
        statistics[block, 0], statistics[block, 1], statistics[block, 2] = _linearise_block(
            levels, problem, split_values, factors, residual, scratch, np.int64(block)
        )
