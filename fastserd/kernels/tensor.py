"""The soft Q-gradient Φ (S, A, N), Eq. 15 to 17, with the parameter axis innermost.

Φ = B + γ P dV and dV = Σ_a π Φ, where B holds the constant terms (15) and (16).
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .compile import helper, kernel, uint
from .lanes import larger
from .rows import Rows, count_outcomes, count_tasks, outcomes, task_range
from .threads import Twins

_NO_POLICY, _IN_PLACE = np.empty((0, 0)), np.empty((0, 0, 0))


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
    policy: np.ndarray = _NO_POLICY,
) -> None:
    """Eq. 16: add Σ dP(s'|s, a) v(s') at `states` to out (n, A, N); `jacobian` is the table's.

    With a policy, add its average over the actions to out (n, 1, N) instead.
    """
    work = 4 * count_outcomes(rows) * states.size // v.size
    _model_term(work, rows, jacobian, v, states, policy, out, count_tasks(work, states.size))


@helper
def _mix(x: np.ndarray, terms: tuple, j: int) -> float:
    """Σ weight * x[row, j] over five (weight, row) terms: one pass where there would be five."""
    (a, s), (b, t), (c, u), (d, v), (e, w) = terms
    return a * x[s, j] + b * x[t, j] + c * x[u, j] + d * x[v, j] + e * x[w, j]


@helper
def _outcome(rows: Rows, table: np.ndarray, discount: float, where: tuple, k: int) -> tuple:
    """Term k of a row of P; past its end, one of weight zero."""
    first, at, count = where
    last = min(uint(k), count - uint(1))
    return discount * table[at + last] if uint(k) < count else 0.0, rows.successors[first + last]


@kernel
def _propagate_some(
    rows: Rows,
    table: np.ndarray,
    discount: float,
    dv: np.ndarray,
    states: np.ndarray,
    tensors: tuple[np.ndarray, np.ndarray],
    span: tuple[int, int],
) -> None:
    constant, out = tensors
    width = uint(out.shape[2])
    for i in range(uint(span[0]), uint(span[1])):
        for a in range(uint(out.shape[1])):
            where = outcomes(rows, states[i], a)
            for j in range(width if constant.size and not where[2] else uint(0)):
                out[i, a, j] = constant[i, a, j]
            for k in range(0, np.int64(where[2]), 5):
                terms = (
                    _outcome(rows, table, discount, where, k),
                    _outcome(rows, table, discount, where, k + 1),
                    _outcome(rows, table, discount, where, k + 2),
                    _outcome(rows, table, discount, where, k + 3),
                    _outcome(rows, table, discount, where, k + 4),
                )
                if constant.size and k == 0:
                    for j in range(width):
                        out[i, a, j] = constant[i, a, j] + _mix(dv, terms, j)
                else:
                    for j in range(width):
                        out[i, a, j] += _mix(dv, terms, j)


@Twins
def _propagate(
    rows: Rows,
    table: np.ndarray,
    discount: float,
    dv: np.ndarray,
    states: np.ndarray,
    constant: np.ndarray,
    out: np.ndarray,
    tasks: int,
) -> None:
    for task in prange(tasks):
        span = task_range(task, tasks, states.size)
        _propagate_some(rows, table, discount, dv, states, (constant, out), span)


def propagate(
    rows: Rows,
    table: np.ndarray,
    discount: float,
    dv: np.ndarray,
    states: np.ndarray,
    out: np.ndarray,
    constant: np.ndarray = _IN_PLACE,
) -> None:
    """Eq. 17: add γ P dV at `states` to `out`, or set `out` to `constant` plus that.

    dV is (S, N), and the two others are (n, A, N).
    """
    tasks = count_tasks(out.size, states.size)
    _propagate(out.size, rows, table, discount, dv, states, constant, out, tasks)


@helper
def _action(policy: np.ndarray, s: int, a: int) -> tuple:
    """Term a of a state's policy; past its end, one of weight zero."""
    last = uint(min(a, policy.shape[1] - 1))
    return policy[s, last] if a < policy.shape[1] and policy[s, last] > 1e-30 else 0.0, last


@kernel
def _average_some(
    policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray, scratch: np.ndarray, low: int, high: int
) -> None:
    width, change, total = uint(dv.shape[1]), scratch[0], scratch[1]
    for s in range(uint(low), uint(high)):
        here = tensor[s]
        for a in range(0, policy.shape[1], 5):
            terms = (
                _action(policy, s, a), _action(policy, s, a + 1), _action(policy, s, a + 2),
                _action(policy, s, a + 3), _action(policy, s, a + 4),
            )  # fmt: skip
            for j in range(width):
                total[j] = _mix(here, terms, j) + (total[j] if a else 0.0)
        for j in range(width):
            change[j], dv[s, j] = larger(abs(total[j] - dv[s, j]), change[j]), total[j]


@Twins
def _average(policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray, changes: np.ndarray) -> None:
    tasks = changes.shape[0]
    for task in prange(tasks):
        low, high = task_range(task, tasks, dv.shape[0])
        _average_some(policy, tensor, dv, changes[task], low, high)


def average_actions(policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray) -> np.ndarray:
    """Replace dV (S, N) by Σ_a π Φ. Returns how far each of its columns moved, at most."""
    changes = np.zeros((count_tasks(tensor.size, dv.shape[0]), 2, dv.shape[1]))
    _average(tensor.size, policy, tensor, dv, changes)
    return changes[:, 0].max(axis=0)
