"""The Markov chain of a policy: its matrix M = I - γ P_π, and walks along it."""

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.threads import Twins
from ..simd.elementary import larger
from ..structure.rows import Rows, count_outcomes, count_tasks, outcomes, task_range

_UNSCALED, _NO_WEIGHTS = np.empty(0), (0.0, 0.0, 0.0, 0.0)
_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)
# Threads that scatter need an output each, which pays only when states have many outcomes.
_LONG_ROWS, _PARTS = 400, 8
_MANY_STATES = 30_000


@kernel
def _merge(
    rows: Rows, indptr: np.ndarray, indices: np.ndarray, slots: np.ndarray, seen_at: np.ndarray
) -> None:
    lists, used = uint(1 if rows.shared else rows.offsets.shape[1]), uint(0)
    for s in range(uint(seen_at.size)):
        indptr[s] = seen_at[s] = first = np.int32(used)
        indices[used], used = s, used + _1
        for entry in range(uint(rows.starts[s * lists]), uint(rows.starts[(s + _1) * lists])):
            target = rows.successors[entry]
            if seen_at[target] < first:
                seen_at[target], indices[used], used = used, target, used + _1
            slots[entry] = seen_at[target]
    indptr[seen_at.size] = used


def merge_successors(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR pattern of M, diagonal first in each row, and each successor's slot in it."""
    n_states, size = len(rows.offsets), rows.successors.size
    indptr, indices = np.empty(n_states + 1, np.int32), np.empty(size + n_states, np.int32)
    _merge(
        rows, indptr, indices, slots := np.empty(size, np.uint32), np.full(n_states, -1, np.int32)
    )
    return indptr, indices[: indptr[-1]], slots


@helper
def _weight(probability: float, discount: float) -> float:
    # The floor is far below the diagonal's rounding error, and keeps slow subnormals out.
    return discount * larger(probability, 1e-30)


@kernel
def _assemble_some(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    discount: float,
    pattern: tuple[np.ndarray, np.ndarray],
    data: np.ndarray,
    span: tuple[int, int],
) -> None:
    indptr, slots = pattern
    n_actions = uint(policy.shape[1])
    for slot in range(uint(indptr[span[0]]), uint(indptr[span[1]])):
        data[slot] = 0.0
    for s in range(uint(span[0]), uint(span[1])):
        data[uint(indptr[s])] = 1.0
        first, _, count = outcomes(rows, s, 0)
        while rows.shared and count:  # four successors at a time, summed in registers
            x = y = z = w = 0.0
            done = first - uint(rows.starts[s])
            if count >= _4:
                for a in range(n_actions):
                    weight, at = _weight(policy[s, a], discount), uint(rows.offsets[s, a]) + done
                    x, y = x + weight * probabilities[at], y + weight * probabilities[at + _1]
                    z, w = z + weight * probabilities[at + _2], w + weight * probabilities[at + _3]
                data[slots[first + _1]] -= y
                data[slots[first + _2]] -= z
                data[slots[first + _3]] -= w
            else:
                for a in range(n_actions):
                    x += (
                        _weight(policy[s, a], discount)
                        * probabilities[uint(rows.offsets[s, a]) + done]
                    )
            data[slots[first]] -= x
            first, count = (first + _4, count - _4) if count >= _4 else (first + _1, count - _1)
        for a in range(uint(0) if rows.shared else n_actions):
            weight = _weight(policy[s, a], discount)
            first, at, count = outcomes(rows, s, a)
            for k in range(count):
                data[slots[first + k]] -= weight * probabilities[at + k]


@Twins
def _assemble(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    discount: float,
    indptr: np.ndarray,
    slots: np.ndarray,
    data: np.ndarray,
    tasks: int,
) -> None:
    for task in prange(tasks):
        span = task_range(task, tasks, policy.shape[0])
        _assemble_some(rows, probabilities, policy, discount, (indptr, slots), data, span)


def assemble(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    discount: float,
    indptr: np.ndarray,
    slots: np.ndarray,
) -> np.ndarray:
    """The entries of M = I - γ P_π on the pattern of `merge_successors`."""
    data, work = np.empty(indptr[-1]), count_outcomes(rows)
    tasks = count_tasks(work, policy.shape[0])
    _assemble(work, rows, probabilities, policy, discount, indptr, slots, data, tasks)
    return data


@helper
def _push_together(
    rows: Rows, probabilities: np.ndarray, mass: np.ndarray, share: float, s: int, out: np.ndarray
) -> None:
    """For actions that share a list: sum over them in registers, and scatter once."""
    to, (first, _, count), k = rows.successors, outcomes(rows, s, 0), uint(0)
    while k + _4 <= count:
        w = x = y = z = 0.0
        for a in range(uint(mass.shape[1])):
            at, weight = uint(rows.offsets[s, a]) + k, mass[s, a]
            w, x = w + weight * probabilities[at], x + weight * probabilities[at + _1]
            y, z = y + weight * probabilities[at + _2], z + weight * probabilities[at + _3]
        out[to[first + k]] += share * w
        out[to[first + k + _1]] += share * x
        out[to[first + k + _2]] += share * y
        out[to[first + k + _3]] += share * z
        k += _4
    while k < count:
        w = 0.0
        for a in range(uint(mass.shape[1])):
            w += mass[s, a] * probabilities[uint(rows.offsets[s, a]) + k]
        out[to[first + k]] += share * w
        k += _1


@kernel
def _push_four(probabilities: np.ndarray, at: tuple, weights: tuple, out: np.ndarray) -> None:
    """Four rows that reach every state: memory serves several streams faster than one."""
    for k in range(uint(out.size)):
        out[k] += (
            weights[0] * probabilities[at[0] + k] + weights[1] * probabilities[at[1] + k]
        ) + (weights[2] * probabilities[at[2] + k] + weights[3] * probabilities[at[3] + k])


@kernel
def _push_some(
    rows: Rows,
    probabilities: np.ndarray,
    mass: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    span: tuple[int, int],
) -> None:
    to = rows.successors
    full = uint(out.size if rows.ordered else out.size + to.size + 1)
    places, weights, waiting = (uint(0), uint(0), uint(0), uint(0)), _NO_WEIGHTS, 0
    for s in range(uint(span[0]), uint(span[1])):
        share = scale[s] if scale.size else 1.0
        if share == 0.0:
            continue
        if rows.shared and outcomes(rows, s, 0)[2] != full:
            _push_together(rows, probabilities, mass, share, s, out)
            continue
        for a in range(uint(mass.shape[1])):
            weight = share * mass[s, a]
            if weight != 0.0:
                first, at, count = outcomes(rows, s, a)
                if count != full:
                    for k in range(count):
                        out[to[first + k]] += weight * probabilities[at + k]
                    continue
                places, weights, waiting = (at, *places[:3]), (weight, *weights[:3]), waiting + 1
                if waiting == 4:
                    _push_four(probabilities, places, weights, out)
                    weights, waiting = _NO_WEIGHTS, 0
    if waiting:
        _push_four(probabilities, places, weights, out)


@Twins
def _push(
    rows: Rows, probabilities: np.ndarray, mass: np.ndarray, scale: np.ndarray, parts: np.ndarray
) -> None:
    tasks = parts.shape[0]
    for task in prange(tasks):
        _push_some(
            rows, probabilities, mass, scale, parts[task], task_range(task, tasks, mass.shape[0])
        )


def push_forward(
    rows: Rows,
    probabilities: np.ndarray,
    mass: np.ndarray,
    out: np.ndarray,
    scale: np.ndarray = _UNSCALED,
) -> None:
    """Add Pᵀ mass to out (S,): where mass (S, A), times scale (S,) if it is given, arrives."""
    work = count_outcomes(rows)
    if work < _LONG_ROWS * max(out.size, _LONG_ROWS):
        _push_some(rows, probabilities, mass, scale, out, (0, out.size))
    else:
        parts = np.zeros((_PARTS, out.size))
        _push(work // 4, rows, probabilities, mass, scale, parts)  # long rows are mostly vectorised
        out += parts.sum(axis=0)


@kernel
def _table_gradient_some(
    rows: Rows, mass: np.ndarray, v: np.ndarray, out: np.ndarray, span: tuple[int, int]
) -> None:
    for s in range(uint(span[0]), uint(span[1])):
        for a in range(uint(mass.shape[1])):
            weight = mass[s, a]
            if abs(weight) > 1e-30:
                first, at, count = outcomes(rows, s, a)
                for k in range(count):
                    out[at + k] += weight * v[rows.successors[first + k]]


@Twins
def _table_gradient(rows: Rows, mass: np.ndarray, v: np.ndarray, parts: np.ndarray) -> None:
    for task in prange(len(parts)):
        _table_gradient_some(rows, mass, v, parts[task], task_range(task, len(parts), v.size))


def add_table_gradient(rows: Rows, mass: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """Add the gradient of Σ mass(s, a) Σ P(s'|s, a) v(s') with respect to the table to `out`."""
    if v.size < max(_MANY_STATES, _PARTS * out.size):
        _table_gradient_some(rows, mass, v, out, (0, v.size))
    else:
        parts = np.zeros((_PARTS, out.size + 32))  # the margin keeps threads off each other's lines
        _table_gradient(count_outcomes(rows), rows, mass, v, parts)
        out += parts[:, : out.size].sum(axis=0)


@kernel
def _pick(weights: np.ndarray, draw: float) -> int:
    # Rounding can leave a sliver past the end; it goes to the last possible choice.
    choice = 0
    for k in range(weights.size):
        if weights[k] > 0.0:
            choice = k
            draw -= weights[k]
            if draw < 0.0:
                break
    return choice


@kernel
def walk(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    draws: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
) -> None:
    """Fill states (n, T + 1) and actions (n, T) from states[:, 0] and uniform draws (n, T, 2).

    `policy` is (H, S, A), or (1, S, A) for all times. A walk stops at a terminal state, and
    leaves the rest of its row as it was.
    """
    for i in range(actions.shape[0]):
        for t in range(actions.shape[1]):
            s = states[i, t]
            a = _pick(policy[min(t, policy.shape[0] - 1), s], draws[i, t, 0])
            first, at, count = outcomes(rows, s, a)
            if count == 0:
                break
            k = _pick(probabilities[at : at + count], draws[i, t, 1])
            actions[i, t] = a
            states[i, t + 1] = rows.successors[first + uint(k)]
