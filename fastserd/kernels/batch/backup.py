"""The soft Q-iteration sweep of Eq. 3 to 5 in lanes."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import exp_nonpositive, log1p_nonnegative
from ..simd.vectors import (
    WIDTH,
    Vector,
    above,
    absolute,
    fetch,
    load,
    maximum,
    run,
    splat,
    store,
    where,
)

# The rows of a sweep's findings: max|T(v) - v|, max(T(v) - v), max|T(v)| and Σ v.
RESIDUAL, RISE, SIZE, TOTAL = range(4)
# So many states at a time stay in the first cache between the passes of a sweep. They take the
# remaining rows.
_STATES = 16
N_FINDINGS = 4 + _STATES
_1, _WIDTH = uint(1), uint(WIDTH)


class Lists(NamedTuple):
    """Each state's moves and each move's outcomes. All arrays are uint32."""

    first: np.ndarray
    starts: np.ndarray
    successors: np.ndarray
    places: np.ndarray


class Inputs(NamedTuple):
    """What the problems are made of; or a change in that, or a gradient with respect to it."""

    reward: np.ndarray  # a row for each move, or for each state
    terminal_reward: np.ndarray  # the value of each state, should it end the problem
    probabilities: np.ndarray
    by_move: bool


class Sweep(NamedTuple):
    """One sweep's arrays. A state that has no open move and does not end has value 0 here."""

    ends: np.ndarray  # flags of the states that are terminal
    opened: np.ndarray  # flags of the moves that may be taken
    later: np.ndarray  # the values from which it starts
    v: np.ndarray
    policy: np.ndarray
    log_policy: np.ndarray


@helper
def own_block(array: np.ndarray, block: int) -> int:
    """Where an input has a block, which is first if all share it."""
    return min(block, array.shape[0] - 1)


@helper
def expect(lists: Lists, probabilities: np.ndarray, v: np.ndarray, m: int) -> Vector:
    """Σ P(s'|m) v(s')."""
    total = splat(0.0)
    for e in run(lists.starts[m], lists.starts[m + _1]):
        total += fetch(probabilities, lists.places[e]) * load(v, lists.successors[e])
    return total


@kernel
def _exponentials(x: np.ndarray, out: np.ndarray, low: int, high: int) -> None:
    flat, flat_out = x.reshape(x.size), out.reshape(out.size)
    for i in range(uint(low) * _WIDTH, uint(high) * _WIDTH):
        flat_out[i] = exp_nonpositive(flat[i])


@kernel
def _logarithms(x: np.ndarray, low: int, high: int) -> None:
    flat = x.reshape(x.size)
    for i in range(uint(low) * _WIDTH, uint(high) * _WIDTH):
        flat[i] = log1p_nonnegative(flat[i] - 1.0)


@kernel
def _back_up(
    lists: Lists,
    given: Inputs,
    discount: float,
    sweep: Sweep,
    slots: np.ndarray,
    backwards: bool,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    b: int,
) -> None:
    reward, terminal_reward, probabilities = (
        given.reward[own_block(given.reward, b)],
        given.terminal_reward[own_block(given.terminal_reward, b)],
        given.probabilities[own_block(given.probabilities, b)],
    )
    later, v, policy, log_policy = sweep.later[b], sweep.v[b], sweep.policy[b], sweep.log_policy[b]
    change, matrix, found, first = outputs[0][b], outputs[1][b], outputs[2][b], lists.first
    for e in run(0, matrix.shape[0]):
        store(matrix, e, 0.0)
    residual = rise = size = total = splat(0.0)
    tops, parts = found[4:], (v.shape[0] + _STATES - 1) // _STATES
    for part in range(parts):
        start = _STATES * (parts - 1 - part if backwards else part)
        low, high = uint(start), uint(min(start + _STATES, v.shape[0]))
        for s in run(low, high):
            top = splat(-1e300)
            for m in run(first[s], first[s + _1]):
                q = fetch(reward, m if given.by_move else s)
                q = where(
                    sweep.opened[b, m],
                    q + discount * expect(lists, probabilities, later, m),
                    -np.inf,
                )
                store(log_policy, m, q)  # Eq. 4
                top = maximum(q, top)
            for m in run(first[s], first[s + _1]):
                store(log_policy, m, load(log_policy, m) - top)
            top = where(above(top, -1e300), top, 0.0)
            store(tops, s - low, where(sweep.ends[b, s], fetch(terminal_reward, s), top))
        _exponentials(log_policy, policy, first[low], first[high])
        for s in run(low, high):
            weights = splat(0.0)
            for m in run(first[s], first[s + _1]):
                weights += load(policy, m)
            store(change, s, maximum(weights, 1.0))
            scale = 1.0 / load(change, s)
            for m in run(first[s], first[s + _1]):
                share = load(policy, m) * scale
                store(policy, m, share)  # Eq. 5
                # What is dropped is far below rounding errors, and would breed slow subnormals.
                share = where(above(share, 1e-30), discount * share, 0.0)
                for e in run(lists.starts[m], lists.starts[m + _1] if slots.size else uint(0)):
                    store(
                        matrix,
                        slots[e],
                        load(matrix, slots[e]) + share * fetch(probabilities, lists.places[e]),
                    )
        _logarithms(change, low, high)
        for s in run(low, high):
            logarithm = load(change, s)
            for m in run(first[s], first[s + _1]):
                store(log_policy, m, load(log_policy, m) - logarithm)
            value = load(tops, s - low) + logarithm  # Eq. 3
            moved = value - load(later, s)
            store(v, s, value)
            store(change, s, moved)
            residual, rise = maximum(absolute(moved), residual), maximum(moved, rise)
            size, total = maximum(absolute(value), size), total + load(later, s)
    store(found, RESIDUAL, residual)
    store(found, RISE, rise)
    store(found, SIZE, size)
    store(found, TOTAL, total)


@Twins
def back_up(
    blocks: np.ndarray,
    lists: Lists,
    given: Inputs,
    discount: float,
    sweep: Sweep,
    slots: np.ndarray,
    backwards: bool,
    change: np.ndarray,
    matrix: np.ndarray,
    found: np.ndarray,
) -> None:
    """Sweep some blocks. `change` gets T(v) - v, and `matrix` gets γ P_π at each outcome's slot.

    The last two may be empty. A sweep in place uses new values as they come, as Gauss-Seidel's.
    """
    for i in prange(blocks.size):
        _back_up(
            lists, given, discount, sweep, slots, backwards, (change, matrix, found), blocks[i]
        )
