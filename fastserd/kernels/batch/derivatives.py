"""The derivatives of a sweep in lanes: backwards for the adjoint, and forwards for Eq. 17."""

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.threads import Twins
from ..simd.vectors import above, absolute, fetch, load, run, splat, store, where
from .backup import Inputs, Lists, Sweep, expect, own_block

_1 = uint(1)


@kernel
def _push(
    lists: Lists,
    tables: np.ndarray,
    discount: float,
    policy: np.ndarray,
    c: np.ndarray,
    out: np.ndarray,
    b: int,
) -> None:
    probabilities = tables[own_block(tables, b)]
    for s in run(0, out.shape[0]):
        total = size = splat(0.0)
        for m in run(lists.first[s], lists.first[s + _1]):
            total, size = total + load(c, m), size + absolute(load(c, m))
        if not above(size, 0.0):
            continue
        for m in run(lists.first[s], lists.first[s + _1]):
            store(c, m, load(c, m) - total * load(policy, m))
            mass = discount * load(c, m)
            for e in run(lists.starts[m], lists.starts[m + _1]):
                t = lists.successors[e]
                store(out, t, load(out, t) + mass * fetch(probabilities, lists.places[e]))


@Twins
def push(
    lists: Lists,
    probabilities: np.ndarray,
    discount: float,
    policy: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn weights N of log π into those of Q, c = N - π Σ N (Eq. 14), and add γ Pᵀ c to `out`."""
    for b in prange(out.shape[0]):
        _push(lists, probabilities, discount, policy[b], weights[b], out[b], np.int64(b))


@kernel
def _pull(
    lists: Lists,
    tables: np.ndarray,
    discount: float,
    sweep: Sweep,
    weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: Inputs,
    slopes: np.ndarray,
    b: int,
) -> None:
    probabilities, later, policy = tables[own_block(tables, b)], sweep.later[b], sweep.policy[b]
    c, adjoint, onward = weights[0][b], weights[1][b], weights[2][b]
    d_reward, d_terminal_reward, d_probabilities, slope = (
        out.reward[b],
        out.terminal_reward[b],
        out.probabilities[b],
        splat(0.0),
    )
    for s in run(0, adjoint.shape[0]):
        mass = load(adjoint, s)
        store(d_terminal_reward, s, load(d_terminal_reward, s) + where(sweep.ends[b, s], mass, 0.0))
        for m in run(lists.first[s], lists.first[s + _1]):
            passing, row = mass * load(policy, m), m if out.by_move else s
            u = load(c, m) + passing
            store(d_reward, row, load(d_reward, row) + u)
            if slopes.size:
                slope += u * expect(lists, probabilities, later, m)
            u, passing = discount * u, discount * passing
            if d_probabilities.size:
                for e in run(lists.starts[m], lists.starts[m + _1]):
                    at = lists.places[e]
                    store(
                        d_probabilities,
                        at,
                        load(d_probabilities, at) + u * load(later, lists.successors[e]),
                    )
            if onward.size:
                for e in run(lists.starts[m], lists.starts[m + _1]):
                    t = lists.successors[e]
                    store(
                        onward, t, load(onward, t) + passing * fetch(probabilities, lists.places[e])
                    )
    if slopes.size:
        store(slopes, b, load(slopes, b) + slope)


@Twins
def pull(
    lists: Lists,
    probabilities: np.ndarray,
    discount: float,
    sweep: Sweep,
    c: np.ndarray,
    adjoint: np.ndarray,
    onward: np.ndarray,
    out: Inputs,
    slopes: np.ndarray,
) -> None:
    """Add the gradient of Σ c Q + Σ λ V through one sweep to `out`.

    The discount's goes to `slopes` (blocks, 8), and γ P_πᵀ λ to `onward`. These two and
    `out.probabilities` may have no rows.
    """
    for b in prange(c.shape[0]):
        _pull(lists, probabilities, discount, sweep, (c, adjoint, onward), out, slopes, np.int64(b))


@kernel
def _differentiate(
    lists: Lists,
    tables: np.ndarray,
    discounts: tuple[float, float],
    sweep: Sweep,
    change: Inputs,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    b: int,
) -> None:
    probabilities, later, policy = tables[own_block(tables, b)], sweep.later[b], sweep.policy[b]
    d_reward, d_terminal_reward, d_probabilities = (
        change.reward[0],
        change.terminal_reward[0],
        change.probabilities[0],
    )
    states, d_later, d_q, d_v = arrays[0][b], arrays[1][b], arrays[2][b], arrays[3][b]
    discount, d_discount = discounts
    for s in run(0, d_v.shape[0]):
        if states.size and not states[s]:
            continue
        mean = where(sweep.ends[b, s], fetch(d_terminal_reward, s), 0.0)
        for m in run(lists.first[s], lists.first[s + _1]):
            slope = fetch(d_reward, m if change.by_move else s)  # term (15)
            if d_probabilities.size:
                slope += discount * expect(lists, d_probabilities, later, m)  # term (16)
            if d_discount:
                slope += d_discount * expect(lists, probabilities, later, m)
            if d_later.size:
                slope += discount * expect(lists, probabilities, d_later, m)
            if d_q.size:
                store(d_q, m, slope)
            mean += load(policy, m) * slope
        store(d_v, s, mean)


@Twins
def differentiate(
    lists: Lists,
    probabilities: np.ndarray,
    discount: float,
    d_discount: float,
    sweep: Sweep,
    change: Inputs,
    states: np.ndarray,
    d_later: np.ndarray,
    d_q: np.ndarray,
    d_v: np.ndarray,
) -> None:
    """One sweep of Eq. 17 for a change that all lanes share, at the flagged `states`.

    `states`, `change.probabilities`, `d_later` and `d_q` may have no rows, for all states, for
    zeros, and for a result that is not wanted.
    """
    for b in prange(d_v.shape[0]):
        arrays = states, d_later, d_q, d_v
        _differentiate(
            lists, probabilities, (discount, d_discount), sweep, change, arrays, np.int64(b)
        )
