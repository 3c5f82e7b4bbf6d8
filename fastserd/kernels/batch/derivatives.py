"""The derivatives of one sweep of `backup`, for eight problems at once.

Reverse mode gives the gradient of the likelihood (Eq. 13 and 14) in two stages, `adjoint_rhs` and
`accumulate_gradient`. Between them, the caller solves for the adjoint λ of the values. Forward mode
(`differentiate`) gives the soft Q-gradient of Eq. 17 in one direction.
"""

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.loops import run
from ..jit.threads import SerialOrParallel
from ..simd.vectors import above, absolute, fetch, load, splat, store, where
from .backup import MoveLists, ProblemInputs, SweepArrays, block_index, expected_value

_1 = uint(1)


@kernel
def _adjoint_rhs_block(
    lists: MoveLists,
    all_probabilities: np.ndarray,
    discount: float,
    policy: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    b: int,
) -> None:
    """Do `adjoint_rhs` for block b. `policy`, `weights` and `out` are that block's arrays."""
    probabilities = all_probabilities[block_index(all_probabilities, b)]
    for s in run(0, out.shape[0]):
        total = absolute_total = splat(0.0)
        for m in run(lists.first[s], lists.first[s + _1]):
            total += load(weights, m)
            absolute_total += absolute(load(weights, m))
        if not above(absolute_total, 0.0):  # No lane has any weight in this state.
            continue
        for m in run(lists.first[s], lists.first[s + _1]):
            store(weights, m, load(weights, m) - total * load(policy, m))
            mass = discount * load(weights, m)
            for e in run(lists.starts[m], lists.starts[m + _1]):
                t = lists.successors[e]
                i = lists.probability_indices[e]
                store(out, t, load(out, t) + mass * fetch(probabilities, i))


@SerialOrParallel
def adjoint_rhs(
    lists: MoveLists,
    probabilities: np.ndarray,
    discount: float,
    policy: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add γ Pᵀ c, the right-hand side of the adjoint system, to `out` (blocks, S, 8).

    `weights` (blocks, moves, 8) holds the weights N of log π. They are overwritten with the
    equivalent weights of Q, which are c = N - π Σ N with the sum over a state's moves (Eq. 14).
    """
    for b in prange(out.shape[0]):
        _adjoint_rhs_block(
            lists, probabilities, discount, policy[b], weights[b], out[b], np.int64(b)
        )


@kernel
def _accumulate_gradient_block(
    lists: MoveLists,
    all_probabilities: np.ndarray,
    discount: float,
    sweep: SweepArrays,
    adjoints: tuple[np.ndarray, np.ndarray, np.ndarray],
    gradient: ProblemInputs,
    d_discount: np.ndarray,
    b: int,
) -> None:
    """Do `accumulate_gradient` for block b. `adjoints` holds its c, adjoint and next_adjoint."""
    probabilities = all_probabilities[block_index(all_probabilities, b)]
    v_next, policy = sweep.v_next[b], sweep.policy[b]
    c, adjoint, next_adjoint = adjoints[0][b], adjoints[1][b], adjoints[2][b]
    d_reward = gradient.reward[b]
    d_terminal_reward = gradient.terminal_reward[b]
    d_probabilities = gradient.probabilities[b]
    discount_total = splat(0.0)
    for s in run(0, adjoint.shape[0]):
        mass = load(adjoint, s)
        terminal_mass = where(sweep.is_terminal[b, s], mass, 0.0)
        store(d_terminal_reward, s, load(d_terminal_reward, s) + terminal_mass)
        for m in run(lists.first[s], lists.first[s + _1]):
            flow = mass * load(policy, m)
            row = m if gradient.by_move else s
            u = load(c, m) + flow  # the total weight of this move's Q
            store(d_reward, row, load(d_reward, row) + u)
            if d_discount.size:
                discount_total += u * expected_value(lists, probabilities, v_next, m)
            u = discount * u
            flow = discount * flow
            if d_probabilities.size:
                for e in run(lists.starts[m], lists.starts[m + _1]):
                    i = lists.probability_indices[e]
                    t = lists.successors[e]
                    store(d_probabilities, i, load(d_probabilities, i) + u * load(v_next, t))
            if next_adjoint.size:
                for e in run(lists.starts[m], lists.starts[m + _1]):
                    t = lists.successors[e]
                    i = lists.probability_indices[e]
                    store(next_adjoint, t, load(next_adjoint, t) + flow * fetch(probabilities, i))
    if d_discount.size:
        store(d_discount, b, load(d_discount, b) + discount_total)


@SerialOrParallel
def accumulate_gradient(
    lists: MoveLists,
    probabilities: np.ndarray,
    discount: float,
    sweep: SweepArrays,
    c: np.ndarray,
    adjoint: np.ndarray,
    next_adjoint: np.ndarray,
    gradient: ProblemInputs,
    d_discount: np.ndarray,
) -> None:
    """Add the gradient of Σ c Q + Σ λ V through one sweep to `gradient`.

    c is (blocks, moves, 8), and λ is `adjoint` (blocks, S, 8). The derivative with respect to the
    discount is added to `d_discount` (blocks, 8), and γ P_πᵀ λ to `next_adjoint` (blocks, S, 8).
    These two and `gradient.probabilities` may be empty if they are not wanted.
    """
    for b in prange(c.shape[0]):
        adjoints = c, adjoint, next_adjoint
        _accumulate_gradient_block(
            lists, probabilities, discount, sweep, adjoints, gradient, d_discount, np.int64(b)
        )


@kernel
def _differentiate_block(
    lists: MoveLists,
    all_probabilities: np.ndarray,
    discounts: tuple[float, float],
    sweep: SweepArrays,
    direction: ProblemInputs,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    b: int,
) -> None:
    """Do `differentiate` for block b. `arrays` holds its wanted, d_v_next, d_q and d_v."""
    probabilities = all_probabilities[block_index(all_probabilities, b)]
    v_next, policy = sweep.v_next[b], sweep.policy[b]
    d_reward = direction.reward[block_index(direction.reward, b)]
    d_terminal_reward = direction.terminal_reward[block_index(direction.terminal_reward, b)]
    d_probabilities = direction.probabilities[0]
    wanted, d_v_next, d_q, d_v = arrays[0][b], arrays[1][b], arrays[2][b], arrays[3][b]
    discount, d_discount = discounts
    for s in run(0, d_v.shape[0]):
        if wanted.size and not wanted[s]:
            continue
        mean = where(sweep.is_terminal[b, s], fetch(d_terminal_reward, s), 0.0)
        for m in run(lists.first[s], lists.first[s + _1]):
            derivative = fetch(d_reward, m if direction.by_move else s)  # Eq. 15
            if d_probabilities.size:  # Eq. 16
                derivative += discount * expected_value(lists, d_probabilities, v_next, m)
            if d_discount:
                derivative += d_discount * expected_value(lists, probabilities, v_next, m)
            if d_v_next.size:
                derivative += discount * expected_value(lists, probabilities, d_v_next, m)
            if d_q.size:
                store(d_q, m, derivative)
            mean += load(policy, m) * derivative
        store(d_v, s, mean)


@SerialOrParallel
def differentiate(
    lists: MoveLists,
    probabilities: np.ndarray,
    discount: float,
    d_discount: float,
    sweep: SweepArrays,
    direction: ProblemInputs,
    wanted: np.ndarray,
    d_v_next: np.ndarray,
    d_q: np.ndarray,
    d_v: np.ndarray,
) -> None:
    """Apply Eq. 17 once: compute dQ and dV from the successors' dV, which is `d_v_next`.

    All problems share `direction.probabilities` and `d_discount`. Results are written to `d_q`
    (blocks, moves, 8) and `d_v` (blocks, S, 8), but only for the states that have a flag in
    `wanted` (blocks, S). Some arrays may be empty: `wanted` stands for all states then,
    `direction.probabilities` and `d_v_next` stand for zeros, and `d_q` is not written.
    """
    for b in prange(d_v.shape[0]):
        arrays = wanted, d_v_next, d_q, d_v
        _differentiate_block(
            lists, probabilities, (discount, d_discount), sweep, direction, arrays, np.int64(b)
        )
