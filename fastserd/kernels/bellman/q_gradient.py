"""The soft Q-gradient Φ (S, A, N), Eq. 15 to 17, with the parameter axis innermost.

Φ = B + γ P dV and dV = Σ_a π Φ, where B holds the constant terms (15) and (16).
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import Twins
from ..simd.elementary import larger
from ..simd.quads import Quad, multiply_add
from ..structure.rows import Rows, count_outcomes, count_tasks, outcomes, task_range

_NOTHING = np.empty((0, 0))
# The sweep takes seconds to compile, and on fewer entries than this saves only microseconds.
_WORTH_COMPILING = 2000
_1, _2, _3 = uint(1), uint(2), uint(3)


class Sparse(NamedTuple):
    """A CSR matrix with one column a parameter."""

    indptr: np.ndarray  # uint32
    columns: np.ndarray  # uint32
    data: np.ndarray


@kernel
def _model_term_some(
    rows: Rows,
    jacobian: Sparse,
    v: np.ndarray,
    states: np.ndarray,
    policy: np.ndarray,
    out: np.ndarray,
    span: tuple[int, int],
) -> None:
    indptr, columns, data = jacobian
    for i in range(uint(span[0]), uint(span[1])):
        s = uint(states[i])
        for a in range(uint(rows.offsets.shape[1])):
            weight, target = (policy[s, a], uint(0)) if policy.size else (1.0, a)
            if weight > 1e-20:
                first, at, count = outcomes(rows, s, a)
                for k in range(count):
                    value = weight * v[rows.successors[first + k]]
                    for e in range(indptr[at + k], indptr[at + k + uint(1)]):
                        out[i, target, columns[e]] += value * data[e]


@Twins
def _model_term(
    rows: Rows,
    jacobian: Sparse,
    v: np.ndarray,
    states: np.ndarray,
    policy: np.ndarray,
    out: np.ndarray,
    tasks: int,
) -> None:
    for task in prange(tasks):
        span = task_range(task, tasks, states.size)
        _model_term_some(rows, jacobian, v, states, policy, out, span)


def add_model_term(
    rows: Rows,
    jacobian: Sparse,
    v: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    policy: np.ndarray = _NOTHING,
) -> None:
    """Eq. 16: add Σ dP(s'|s, a) v(s') at `states` to out (n, A, N); `jacobian` is the table's.

    With a policy, add its average over the actions to out (n, 1, N) instead.
    """
    work = 4 * count_outcomes(rows) * states.size // v.size
    _model_term(work, rows, jacobian, v, states, policy, out, count_tasks(work, states.size))


@helper
def _add_term(total: Quad, x: np.ndarray, term: tuple, j: int) -> Quad:
    weight, row = term
    values = x[row, j], x[row, j + _1], x[row, j + _2], x[row, j + _3]
    return multiply_add((weight, weight, weight, weight), values, total)


@helper
def _add_terms(start: np.ndarray, x: np.ndarray, terms: tuple, j: int) -> Quad:
    total = _add_term((start[j], start[j + _1], start[j + _2], start[j + _3]), x, terms[0], j)
    total = _add_term(_add_term(total, x, terms[1], j), x, terms[2], j)
    return _add_term(_add_term(total, x, terms[3], j), x, terms[4], j)


@helper
def _mix(start: np.ndarray, x: np.ndarray, terms: tuple, out: np.ndarray) -> None:
    """out = start + Σ weight * x[row] over five (weight, row) terms. `start` may be `out`."""
    if out.size < 4:
        for i in range(uint(out.size & 3)):
            total = start[i]
            for weight, row in terms:
                total += weight * x[row, i]
            out[i] = total
        return
    # The last four overlap the others. They are read first and written last, to need no tail loop.
    j, end = uint(0), uint(out.size - 4)
    last = _add_terms(start, x, terms, end)
    while j < end:
        out[j], out[j + _1], out[j + _2], out[j + _3] = _add_terms(start, x, terms, j)
        j += uint(4)
    out[end], out[end + _1], out[end + _2], out[end + _3] = last


@helper
def _outcome(rows: Rows, probabilities: np.ndarray, discount: float, where: tuple, k: int) -> tuple:
    """Term k of a row of P; past its end, one of weight zero."""
    first, at, count = where
    last = min(uint(k), count - uint(1))
    return discount * probabilities[at + last] if uint(k) < count else 0.0, rows.successors[
        first + last
    ]


@helper
def _action(policy: np.ndarray, s: int, a: int) -> tuple:
    """Term a of a state's policy; past its end, one of weight zero."""
    last = uint(min(a, policy.shape[1] - 1))
    return policy[s, last] if a < policy.shape[1] and policy[s, last] > 1e-30 else 0.0, last


@helper
def _average(
    policy: np.ndarray, s: int, phi: np.ndarray, zeros: np.ndarray, out: np.ndarray
) -> None:
    """out = Σ_a π(s, a) phi[a]."""
    for a in range(0, policy.shape[1], 5):
        terms = (
            _action(policy, s, a), _action(policy, s, a + 1), _action(policy, s, a + 2),
            _action(policy, s, a + 3), _action(policy, s, a + 4),
        )  # fmt: skip
        _mix(out if a else zeros, phi, terms, out)


@kernel
def _sweep_some(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    policy: np.ndarray,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scratch: np.ndarray,
    span: tuple[int, int],
) -> None:
    (constant, dv, out, new_dv), zeros, change = arrays, scratch[0], scratch[1]
    width = uint(zeros.size)
    for i in range(uint(span[0]), uint(span[1])):
        s = uint(states[i])
        for a in range(uint(out.shape[1])):
            where, ahead = outcomes(rows, s, a), ((i + _2) * uint(out.shape[1]) + a) * width
            for j in range(ahead, ahead + width, uint(8)):  # each cache line, two states on
                prefetch(constant, j)
                prefetch(out, j)
            for j in range(uint(0) if where[2] else width):
                out[i, a, j] = constant[i, a, j]
            for k in range(0, np.int64(where[2]), 5):
                terms = (
                    _outcome(rows, probabilities, discount, where, k),
                    _outcome(rows, probabilities, discount, where, k + 1),
                    _outcome(rows, probabilities, discount, where, k + 2),
                    _outcome(rows, probabilities, discount, where, k + 3),
                    _outcome(rows, probabilities, discount, where, k + 4),
                )
                _mix(out[i, a] if k else constant[i, a], dv, terms, out[i, a])
        if policy.size:  # now, while this state's part of the tensor is in the cache
            _average(policy, s, out[i], zeros, new_dv[i])
            for j in range(width):
                change[j] = larger(abs(new_dv[i, j] - dv[s, j]), change[j])


@Twins
def _sweep(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    policy: np.ndarray,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scratch: np.ndarray,
) -> None:
    tasks = scratch.shape[0]
    for task in prange(tasks):
        span = task_range(task, tasks, states.size)
        _sweep_some(rows, probabilities, discount, states, policy, arrays, scratch[task], span)


@kernel
def _add_next(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    dv: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(uint(states.size)):
        for a in range(uint(out.shape[1])):
            first, at, count = outcomes(rows, uint(states[i]), a)
            for k in range(count):
                weight, target = discount * probabilities[at + k], rows.successors[first + k]
                for j in range(uint(out.shape[2])):
                    out[i, a, j] += weight * dv[target, j]


def add_next_values(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    dv: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add γ P dV at `states` to out (n, A, N)."""
    if out.size < _WORTH_COMPILING:
        _add_next(rows, probabilities, discount, states, dv, out)
    else:
        q_gradient_sweep(rows, probabilities, discount, states, out, dv, out)


def q_gradient_sweep(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    constant: np.ndarray,
    dv: np.ndarray,
    out: np.ndarray,
    policy: np.ndarray = _NOTHING,
    new_dv: np.ndarray = _NOTHING,
) -> np.ndarray:
    """Eq. 17: out = constant + γ P dV at `states`. dV is (S, N), and `out` may be `constant`.

    With a policy it also writes Σ_a π out to new_dv (n, N), and returns how far each column of
    that is from dV's, at most.
    """
    scratch = np.zeros((min(count_tasks(out.size, states.size), 256), 2, dv.shape[1]))
    _sweep(
        out.size,
        rows,
        probabilities,
        discount,
        states,
        policy,
        (constant, dv, out, new_dv),
        scratch,
    )
    return scratch[:, 1].max(axis=0)
