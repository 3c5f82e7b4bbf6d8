"""One pass in float32 that does the sweep, assembles M and factorises it, on `Fronts`.

It works with Q(s, a) - V(s) = r(s, a) - leak V(s) + γ Σ P(s'|s, a) (V(s') - V(s)), where the leak
is 1 - γ, or 1 at a terminal state. Those terms are far smaller than V, and so is their rounding.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import Twins
from ..simd.singles import (
    AHEAD,
    LANES,
    Singles,
    absolute,
    exp,
    following,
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
from .krylov import Factors, factor_chunk
from .layout import PADDING, Fronts, chunks_of, later_state

_0, _1, _LANES = uint(0), uint(1), uint(LANES)


class Problem(NamedTuple):
    """A decision problem in lanes. Each array is a run of vectors."""

    chances: np.ndarray  # γ P: for each chunk, each of its slots, each action. Staying is left out
    rewards: np.ndarray  # for each chunk, each action or one for all
    leaks: np.ndarray  # for each chunk
    n_actions: int


class Given(NamedTuple):
    """The same problem as other kernels take it, beside its `Rows`; and values to start from."""

    probabilities: np.ndarray
    reward: np.ndarray
    discount: float
    indptr: np.ndarray  # these two are those of `chain.merge_successors`
    slots: np.ndarray
    v: np.ndarray


@helper
def _slots_of(fronts: Fronts, c: int) -> tuple[int, int, int]:
    """How many slots come before a chunk's; how many it has that are not U's; and in all."""
    lower = uint(fronts.outer[c + _1] - fronts.outer[c])
    before = uint(fronts.outer[c]) + uint(fronts.upper[c] - fronts.upper[0])
    return before, lower, lower + uint(fronts.upper[c + _1] - fronts.upper[c])


@helper
def _slot(fronts: Fronts, c: int, lower: int, j: int) -> int:
    return uint(fronts.outer[c]) + j if j < lower else fronts.upper[c] + (j - lower)


@helper
def _add_outcomes(rows: Rows, given: Given, s: int, where: np.ndarray, sums: np.ndarray) -> bool:
    """Add P(s'|s, a) to sums[where[k] + 16 a], for entry k of M's row. Returns whether any is."""
    probabilities, slots, top = given.probabilities, given.slots, uint(given.indptr[s])
    n_actions, a, found = uint(rows.offsets.shape[1]), _0, False
    while a < n_actions:
        first, _, count = outcomes(rows, s, a)
        k, end, found = _0, n_actions if rows.shared else following(a), found or count > 0
        while k < count:
            b, place = a, where[slots[first + k] - top]
            while b < end:
                sums[place + b * _LANES] += np.float32(probabilities[rows.offsets[s, b] + k])
                b = following(b)
            k = following(k)
        a = end
    return found


@helper
def _prefetch_state(fronts: Fronts, rows: Rows, given: Given, i: int) -> None:
    """A front crosses the user's numbering, so the processor cannot foresee these reads."""
    far, near, n_actions = (
        later_state(fronts, i, 2),
        later_state(fronts, i, 1),
        uint(rows.offsets.shape[1]),
    )
    prefetch(rows.starts, far if rows.shared else far * n_actions)
    prefetch(rows.offsets, far * n_actions + n_actions)
    prefetch(given.indptr, far)
    prefetch(given.reward, far * uint(given.reward.shape[1]))
    prefetch(given.v, far)
    if near != PADDING:
        first, at, count = outcomes(rows, near, n_actions - _1)
        prefetch(given.slots, first + count)
        prefetch(given.probabilities, at + count)
        prefetch(given.probabilities, rows.offsets[near, n_actions // uint(2)])


@kernel
def _arrange_block(
    fronts: Fronts,
    rows: Rows,
    given: Given,
    out: Problem,
    pair: np.ndarray,
    scratch: tuple,
    block: int,
) -> None:
    (low, high), reward, discount = chunks_of(fronts, block), given.reward, given.discount
    n_actions, width, padding = uint(out.n_actions), uint(reward.shape[1]), -np.log(out.n_actions)
    sums, where = scratch[0][block], scratch[1][block]
    for c in range(low, high):
        before, lower, count = _slots_of(fronts, c)
        for i in range((count + _1) * n_actions):
            store(sums, i, 0.0)
        for lane in range(_LANES):
            i, a, j = c * _LANES + lane, _0, _0
            s, out.leaks[i] = uint(fronts.states[i]), 1.0
            _prefetch_state(fronts, rows, given, i)
            while a < width:  # padding is a terminal state of value 0
                out.rewards[(c * width + a) * _LANES + lane] = (
                    padding if s == PADDING else reward[s, a]
                )
                a = following(a)
            if s == PADDING:
                continue
            while j < count:
                source = uint(fronts.sources[_slot(fronts, c, lower, j), lane])
                where[source - uint(given.indptr[s]) if source else _0] = (
                    j * n_actions * _LANES + lane
                )
                j = following(j)
            where[0] = count * n_actions * _LANES + lane
            if _add_outcomes(rows, given, s, where, sums):
                out.leaks[i] = 1 - discount
            pair[0, i] = given.v[s]
            pair[1, i] = given.v[s] - pair[0, i]
        for i in range(count * n_actions):  # the detour rounds what is below 1e-12 to zero
            store(out.chances, before * n_actions + i, (load(sums, i) * discount + 1e-5) - 1e-5)


@Twins
def arrange(
    fronts: Fronts, rows: Rows, given: Given, out: Problem, pair: np.ndarray, scratch: tuple
) -> None:
    """Fill `out`, and `pair` with the values. Each block needs a row of both `scratch` arrays."""
    for block in prange(fronts.blocks):
        _arrange_block(fronts, rows, given, out, pair, scratch, np.int64(block))


@helper
def _dot(
    total: Singles, x: np.ndarray, at: int, stride: int, y: np.ndarray, first: int, end: int
) -> Singles:
    while first < end:
        total, at, first = (
            total + stream(x, at, 4 * AHEAD) * load(y, first),
            at + stride,
            following(first),
        )
    return total


@helper
def _rises(fronts: Fronts, pair: np.ndarray, c: int, out: np.ndarray, at: int) -> int:
    """Write V(s') - V(s) for each slot to `out` from vector `at` on. Returns where they end."""
    large, small, offsets = pair[0], pair[1], fronts.offsets
    for starts in fronts.outer, fronts.upper:
        slot, end = uint(starts[c]), starts[c + _1]
        while slot < end:
            rise = pick(large, fronts.bases[slot], offsets, slot) - load(large, c)
            store(out, at, rise + (pick(small, fronts.bases[slot], offsets, slot) - load(small, c)))
            slot, at = following(slot), at + _1
    return at


@kernel
def _linearise_block(
    fronts: Fronts,
    problem: Problem,
    pair: np.ndarray,
    factors: Factors,
    residual: np.ndarray,
    scratch: np.ndarray,
    block: int,
) -> tuple[float, float, float]:
    (chances, rewards, leaks, _), n_actions = problem, uint(problem.n_actions)
    own, (low, high), shared = scratch[block], chunks_of(fronts, block), rewards.size == leaks.size
    largest = terms = recent = splat(0.0)
    level, at = 0.0, _slots_of(fronts, low)[0] * n_actions
    for c in range(low, high):
        end, top, a = _rises(fronts, pair, c, own, n_actions), splat(-np.inf), _0
        while a < n_actions:
            q = splat(0.0) if shared else load(rewards, c * n_actions + a)
            q = _dot(q, chances, at + a, n_actions, own, n_actions, end)  # Eq. 4, less V
            store(own, a, q)
            top, a = maximum(q, top), following(a)
        total, a = splat(0.0), _0
        while a < n_actions:
            weight = exp(load(own, a) - top)  # Eq. 5, but for its scale
            store(own, a, weight)
            total, a = total + weight, following(a)
        diagonal, scale, v = stream(leaks, c, AHEAD), 1.0 / total, load(pair[0], c)
        stream(residual, c, AHEAD)
        lost = diagonal * v
        change = (
            top + ((stream(rewards, c, AHEAD) if shared else splat(0.0)) - lost) + log(total)
        )  # Eq. 3
        store(residual, c, change)
        largest, terms = (
            maximum(absolute(change), largest),
            maximum(absolute(top) + absolute(lost), terms),
        )
        recent = recent + (v + 0.0 * change)  # a maximum hides a NaN; this does not
        if c % _LANES == 0:
            level, recent = level + lane_sum(recent), splat(0.0)
        for starts in fronts.outer, fronts.upper:
            slot, last = uint(starts[c]), starts[c + _1]
            while slot < last:
                entry = _dot(splat(0.0), chances, at, _1, own, _0, n_actions) * scale
                stream(factors.entries, slot, AHEAD)
                store(factors.entries, slot, entry)
                diagonal, at, slot = diagonal + entry, at + n_actions, following(slot)
        factor_chunk(fronts, factors, c, diagonal)
    return lane_max(largest), lane_max(terms), level + lane_sum(recent)


@Twins
def linearise(
    fronts: Fronts,
    problem: Problem,
    pair: np.ndarray,
    factors: Factors,
    residual: np.ndarray,
    scratch: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write T(V) - V to `residual` and factorise M, for the V in `pair`.

    Each block's row of `found` gets its largest residual, the size of that residual's terms, and
    the sum of V, which is NaN if a residual is not finite.
    """
    for block in prange(fronts.blocks):
        found[block, 0], found[block, 1], found[block, 2] = _linearise_block(
            fronts, problem, pair, factors, residual, scratch, np.int64(block)
        )
