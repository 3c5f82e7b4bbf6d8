"""The soft Q-gradient dQ of Eq. 15 to 17, a tensor (S, A, N) with the parameter axis innermost.

    dQ(s, a) = dr(s, a)                        Eq. 15, a feature, which the caller writes
             + γ Σ dP(s'|s, a) V(s')           Eq. 16, `add_model_term`
             + γ Σ P(s'|s, a) dV(s')           Eq. 17, `q_gradient_sweep` or `add_next_values`
    dV(s)    = Σ_a π(s, a) dQ(s, a)

The paper calls the tensor Φ. Terms (15) and (16) do not depend on dQ, so together they are called
the constant term, B. Each function works on a list `states` (n,), and row i of its output belongs
to states[i].
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.prefetch import prefetch
from ..jit.threads import SerialOrParallel
from ..simd.elementary import larger
from ..simd.quads import Quad, multiply_add
from ..structure.rows import Rows, count_outcomes, count_tasks, outcomes, task_range

_NOT_GIVEN = np.empty((0, 0))
# The sweep takes seconds to compile. On a smaller tensor it would save only microseconds.
_MIN_ENTRIES_FOR_SWEEP = 2000
_1, _2, _3 = uint(1), uint(2), uint(3)


class ProbabilityJacobian(NamedTuple):
    """The Jacobian of the flat array of probabilities in CSR form, with a column per parameter."""

    indptr: np.ndarray  # uint32
    columns: np.ndarray  # uint32
    data: np.ndarray


@kernel
def _model_term_range(
    rows: Rows,
    jacobian: ProbabilityJacobian,
    v: np.ndarray,
    states: np.ndarray,
    policy: np.ndarray,
    out: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Do the work of `add_model_term` for the entries of `states` in the range `span`."""
    indptr, columns, data = jacobian
    for i in range(uint(span[0]), uint(span[1])):
        s = uint(states[i])
        for a in range(uint(rows.offsets.shape[1])):
            weight, target = (policy[s, a], uint(0)) if policy.size else (1.0, a)
            if weight > 1e-20:
                first, index, count = outcomes(rows, s, a)
                for k in range(count):
                    value = weight * v[rows.successors[first + k]]
                    for e in range(indptr[index + k], indptr[index + k + uint(1)]):
                        out[i, target, columns[e]] += value * data[e]


@SerialOrParallel
def _model_term(
    rows: Rows,
    jacobian: ProbabilityJacobian,
    v: np.ndarray,
    states: np.ndarray,
    policy: np.ndarray,
    out: np.ndarray,
    tasks: int,
) -> None:
    for task in prange(tasks):
        span = task_range(task, tasks, states.size)
        _model_term_range(rows, jacobian, v, states, policy, out, span)


def add_model_term(
    rows: Rows,
    jacobian: ProbabilityJacobian,
    v: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    policy: np.ndarray = _NOT_GIVEN,
) -> None:
    """Add the term of Eq. 16, Σ dP(s'|s, a) v(s'), to `out` (n, A, N).

    The caller includes the discount in `jacobian` or `v`. If a policy (S, A) is given, `out` is
    (n, 1, N) and receives the policy's average of the term over the actions.
    """
    work = 4 * count_outcomes(rows) * states.size // v.size
    _model_term(work, rows, jacobian, v, states, policy, out, count_tasks(work, states.size))


@helper
def _add_term(total: Quad, x: np.ndarray, term: tuple, j: int) -> Quad:
    """Return total + weight * x[row, j : j + 4], where `term` is (weight, row)."""
    weight, row = term
    values = x[row, j], x[row, j + _1], x[row, j + _2], x[row, j + _3]
    return multiply_add((weight, weight, weight, weight), values, total)


@helper
def _add_terms(start: np.ndarray, x: np.ndarray, terms: tuple, j: int) -> Quad:
    """Return entries j to j + 3 of the sum that `_combine_rows` computes."""
    total = start[j], start[j + _1], start[j + _2], start[j + _3]
    total = _add_term(total, x, terms[0], j)
    total = _add_term(total, x, terms[1], j)
    total = _add_term(total, x, terms[2], j)
    total = _add_term(total, x, terms[3], j)
    return _add_term(total, x, terms[4], j)


@helper
def _combine_rows(start: np.ndarray, x: np.ndarray, terms: tuple, out: np.ndarray) -> None:
    """Set out = start + Σ weight * x[row] over five (weight, row) terms. `start` may be `out`."""
    if out.size < 4:
        for i in range(uint(out.size & 3)):
            total = start[i]
            for weight, row in terms:
                total += weight * x[row, i]
            out[i] = total
        return
    # The last four entries may overlap the four before them. They are read first and written last,
    # so that no loop over a remainder is needed.
    j, end = uint(0), uint(out.size - 4)
    last = _add_terms(start, x, terms, end)
    while j < end:
        out[j], out[j + _1], out[j + _2], out[j + _3] = _add_terms(start, x, terms, j)
        j += uint(4)
    out[end], out[end + _1], out[end + _2], out[end + _3] = last


@helper
def _outcome_term(
    rows: Rows, probabilities: np.ndarray, discount: float, outcome_list: tuple, k: int
) -> tuple:
    """Return (γ P, successor) for outcome k of a list that `outcomes` returned.

    Beyond the end of the list the weight is zero.
    """
    first, index, count = outcome_list
    last = min(uint(k), count - uint(1))
    weight = discount * probabilities[index + last] if uint(k) < count else 0.0
    return weight, rows.successors[first + last]


@helper
def _action_term(policy: np.ndarray, s: int, a: int) -> tuple:
    """Return (π(s, a), a). Beyond the last action the weight is zero."""
    last = uint(min(a, policy.shape[1] - 1))
    return policy[s, last] if a < policy.shape[1] and policy[s, last] > 1e-30 else 0.0, last


@helper
def _average_over_actions(
    policy: np.ndarray, s: int, dq: np.ndarray, zeros: np.ndarray, out: np.ndarray
) -> None:
    """Set out (N,) = Σ_a π(s, a) dq[a], for one state's `dq` (A, N)."""
    for a in range(0, policy.shape[1], 5):
        terms = (
            _action_term(policy, s, a),
            _action_term(policy, s, a + 1),
            _action_term(policy, s, a + 2),
            _action_term(policy, s, a + 3),
            _action_term(policy, s, a + 4),
        )
        _combine_rows(out if a else zeros, dq, terms, out)


@kernel
def _sweep_range(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    policy: np.ndarray,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scratch: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Do the work of `q_gradient_sweep` for the entries of `states` in the range `span`.

    `scratch` is (2, N). Its first row stays zero, and its second collects the largest changes of
    dV.
    """
    constant, dv, out, new_dv = arrays
    zeros, change = scratch[0], scratch[1]
    width = uint(zeros.size)
    for i in range(uint(span[0]), uint(span[1])):
        s = uint(states[i])
        for a in range(uint(out.shape[1])):
            outcome_list = outcomes(rows, s, a)
            n_outcomes = outcome_list[2]
            ahead = ((i + _2) * uint(out.shape[1]) + a) * width
            for j in range(ahead, ahead + width, uint(8)):  # each cache line, two states ahead
                prefetch(constant, j)
                prefetch(out, j)
            for j in range(uint(0) if n_outcomes else width):  # a terminal state has only B
                out[i, a, j] = constant[i, a, j]
            for k in range(0, np.int64(n_outcomes), 5):
                terms = (
                    _outcome_term(rows, probabilities, discount, outcome_list, k),
                    _outcome_term(rows, probabilities, discount, outcome_list, k + 1),
                    _outcome_term(rows, probabilities, discount, outcome_list, k + 2),
                    _outcome_term(rows, probabilities, discount, outcome_list, k + 3),
                    _outcome_term(rows, probabilities, discount, outcome_list, k + 4),
                )
                _combine_rows(out[i, a] if k else constant[i, a], dv, terms, out[i, a])
        if policy.size:  # average now, while this state's part of the tensor is in the cache
            _average_over_actions(policy, s, out[i], zeros, new_dv[i])
            for j in range(width):
                change[j] = larger(abs(new_dv[i, j] - dv[s, j]), change[j])


@SerialOrParallel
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
        _sweep_range(rows, probabilities, discount, states, policy, arrays, scratch[task], span)


@kernel
def _add_next_simply(
    rows: Rows,
    probabilities: np.ndarray,
    discount: float,
    states: np.ndarray,
    dv: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do the work of `add_next_values` with plain loops, which compile quickly."""
    for i in range(uint(states.size)):
        for a in range(uint(out.shape[1])):
            first, index, count = outcomes(rows, uint(states[i]), a)
            for k in range(count):
                weight, target = discount * probabilities[index + k], rows.successors[first + k]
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
    """Add the term of Eq. 17, γ P dV, to `out` (n, A, N). `dv` is (S, N)."""
    if out.size < _MIN_ENTRIES_FOR_SWEEP:
        _add_next_simply(rows, probabilities, discount, states, dv, out)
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
    policy: np.ndarray = _NOT_GIVEN,
    new_dv: np.ndarray = _NOT_GIVEN,
) -> np.ndarray:
    """Make one step of the soft Q-gradient iteration (Eq. 15 to 17): out = constant + γ P dV.

    `constant` and `out` are (n, A, N) and may be the same array. `dv` is (S, N). If a policy is
    given, the sweep also writes Σ_a π out to `new_dv` (n, N), and returns max|new_dv - dv| for each
    parameter.
    """
    tasks = min(count_tasks(out.size, states.size), 256)
    scratch = np.zeros((tasks, 2, dv.shape[1]))
    arrays = constant, dv, out, new_dv
    _sweep(out.size, rows, probabilities, discount, states, policy, arrays, scratch)
    return scratch[:, 1].max(axis=0)
