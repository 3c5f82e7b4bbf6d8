"""The soft Q-gradient Φ (S, A, N), Eq. 15 to 17, with the parameter axis innermost.

Φ = B + γ P dV and dV = Σ_a π Φ, where B holds the constant terms (15) and (16).
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .compile import allocating, kernel, uint
from .rows import Rows, count_outcomes, count_tasks, outcomes, task_range
from .threads import Twins

_NO_POLICY = np.empty((0, 0))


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


@allocating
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
    total = np.empty(out.shape[2])  # `constant` may be `out`; a third array keeps loops vectorised
    for i in range(uint(span[0]), uint(span[1])):
        for a in range(uint(out.shape[1])):
            for j in range(width):
                total[j] = constant[i, a, j]
            first, at, count = outcomes(rows, states[i], a)
            for k in range(count):
                weight, target = discount * table[at + k], rows.successors[first + k]
                if weight != 0.0:
                    for j in range(width):
                        total[j] += weight * dv[target, j]
            for j in range(width):
                out[i, a, j] = total[j]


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
    constant: np.ndarray,
    out: np.ndarray,
) -> None:
    """Eq. 17: out = constant + γ P dV at `states`. dV is (S, N); the two others (n, A, N)."""
    tasks = count_tasks(out.size, states.size)
    _propagate(out.size, rows, table, discount, dv, states, constant, out, tasks)


@allocating
def _average_some(
    policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray, change: np.ndarray, low: int, high: int
) -> None:
    width = uint(dv.shape[1])
    total = np.empty(dv.shape[1])
    for s in range(uint(low), uint(high)):
        for j in range(width):
            total[j] = 0.0
        for a in range(uint(policy.shape[1])):
            weight = policy[s, a]
            for j in range(width):
                total[j] += weight * tensor[s, a, j]
        for j in range(width):
            change[j] = max(change[j], abs(total[j] - dv[s, j]))
            dv[s, j] = total[j]


@Twins
def _average(policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray, changes: np.ndarray) -> None:
    tasks = changes.shape[0]
    for task in prange(tasks):
        low, high = task_range(task, tasks, dv.shape[0])
        _average_some(policy, tensor, dv, changes[task], low, high)


def average_actions(policy: np.ndarray, tensor: np.ndarray, dv: np.ndarray) -> np.ndarray:
    """Replace dV (S, N) by Σ_a π Φ. Returns how far each of its columns moved, at most."""
    changes = np.zeros((count_tasks(tensor.size, dv.shape[0]), dv.shape[1]))
    _average(tensor.size, policy, tensor, dv, changes)
    return changes.max(axis=0)
