"""The sparse matrix M = I - γ P_π, where P_π(s, s') = Σ_a π(s, a) P(s'|s, a).

Newton's steps, gradients and expected visits are all linear systems in M or Mᵀ. Its pattern
(`merge_successors`) is the same for every policy, and `assemble` computes its entries for one
policy. `compute_residual` checks in float64 a solution that was found in float32.
"""

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.loops import following
from ..jit.threads import SerialOrParallel
from ..simd.elementary import larger
from ..structure.rows import Rows, count_outcomes, count_tasks, outcomes, task_range

_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)


@kernel
def _merge_successors(
    rows: Rows, indptr: np.ndarray, indices: np.ndarray, slots: np.ndarray, last_slot: np.ndarray
) -> None:
    """Fill the results of `merge_successors`.

    `last_slot` (S,) starts as -1, and holds the index of the latest entry in each column.
    """
    lists_per_state = uint(1 if rows.shared else rows.offsets.shape[1])
    used = uint(0)
    for s in range(uint(last_slot.size)):
        indptr[s] = last_slot[s] = first = np.int32(used)
        indices[used] = s
        used += _1
        low, high = rows.starts[s * lists_per_state], rows.starts[(s + _1) * lists_per_state]
        for entry in range(uint(low), uint(high)):
            target = rows.successors[entry]
            if last_slot[target] < first:  # this row has no entry in that column yet
                last_slot[target] = used
                indices[used] = target
                used += _1
            slots[entry] = last_slot[target]
    indptr[last_slot.size] = used


def merge_successors(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR pattern of M as (indptr, indices, slots).

    Row s has the diagonal first, and then each distinct successor of s under any action. For each
    entry of `rows.successors`, `slots` gives the index of the entry of M that it contributes to.
    """
    n_states, size = len(rows.offsets), rows.successors.size
    indptr, indices = np.empty(n_states + 1, np.int32), np.empty(size + n_states, np.int32)
    slots = np.empty(size, np.uint32)
    _merge_successors(rows, indptr, indices, slots, np.full(n_states, -1, np.int32))
    return indptr, indices[: indptr[-1]], slots


@helper
def _weight(probability: float, discount: float) -> float:
    """Return γ π(s, a), with a floor on π."""
    # The floor is far below the diagonal's rounding error, and avoids slow subnormal numbers.
    return discount * larger(probability, 1e-30)


@kernel
def _assemble_range(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    discount: float,
    pattern: tuple[np.ndarray, np.ndarray],
    data: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Write the rows of M in the range `span` to `data`. `pattern` is (indptr, slots)."""
    indptr, slots = pattern
    n_actions = uint(policy.shape[1])
    for slot in range(uint(indptr[span[0]]), uint(indptr[span[1]])):
        data[slot] = 0.0
    for s in range(uint(span[0]), uint(span[1])):
        data[uint(indptr[s])] = 1.0
        first, _, count = outcomes(rows, s, 0)
        # With a shared list, sum over the actions in registers, for four successors at a time.
        while rows.shared and count:
            x = y = z = w = 0.0
            done = first - uint(rows.starts[s])
            if count >= _4:
                for a in range(n_actions):
                    weight = _weight(policy[s, a], discount)
                    index = uint(rows.offsets[s, a]) + done
                    x += weight * probabilities[index]
                    y += weight * probabilities[index + _1]
                    z += weight * probabilities[index + _2]
                    w += weight * probabilities[index + _3]
                data[slots[first + _1]] -= y
                data[slots[first + _2]] -= z
                data[slots[first + _3]] -= w
            else:
                for a in range(n_actions):
                    weight = _weight(policy[s, a], discount)
                    x += weight * probabilities[uint(rows.offsets[s, a]) + done]
            data[slots[first]] -= x
            first, count = (first + _4, count - _4) if count >= _4 else (first + _1, count - _1)
        for a in range(uint(0) if rows.shared else n_actions):
            weight = _weight(policy[s, a], discount)
            first, index, count = outcomes(rows, s, a)
            for k in range(count):
                data[slots[first + k]] -= weight * probabilities[index + k]


@SerialOrParallel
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
        _assemble_range(rows, probabilities, policy, discount, (indptr, slots), data, span)


def assemble(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    discount: float,
    indptr: np.ndarray,
    slots: np.ndarray,
) -> np.ndarray:
    """Return the entries of M for a policy (S, A), on the pattern from `merge_successors`."""
    data = np.empty(indptr[-1])
    work = count_outcomes(rows)
    tasks = count_tasks(work, policy.shape[0])
    _assemble(work, rows, probabilities, policy, discount, indptr, slots, data, tasks)
    return data


@kernel
def _residual_range(
    matrix: tuple, data: np.ndarray, b: np.ndarray, x: np.ndarray, out: np.ndarray, span: tuple
) -> tuple[float, float]:
    """Write b - M x to `out` for the rows in `span`, and return max|out| and max|x| over them.

    The first result is inf if any residual is not finite.
    """
    indptr, indices, sources = matrix
    residual_norm = x_norm = total = 0.0
    e = uint(indptr[span[0]])
    for s in range(uint(span[0]), uint(span[1])):
        residual, end = b[s], uint(indptr[s + _1])
        while e < end:
            residual -= data[uint(sources[e]) if sources.size else e] * x[uint(indices[e])]
            e = following(e)
        out[s] = residual
        total += residual  # a maximum can hide a NaN, but a sum cannot
        residual_norm = larger(abs(residual), residual_norm)
        x_norm = larger(abs(x[s]), x_norm)
    return residual_norm if np.isfinite(total) else np.inf, x_norm


@SerialOrParallel
def _residual(
    matrix: tuple,
    data: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    norms: np.ndarray,
) -> None:
    for task in prange(len(norms)):
        span = task_range(task, len(norms), b.size)
        norms[task, 0], norms[task, 1] = _residual_range(matrix, data, b, x, out, span)


def compute_residual(
    matrix: tuple, data: np.ndarray, b: np.ndarray, x: np.ndarray, out: np.ndarray
) -> list[float]:
    """Write b - M x to `out` (S,), and return max|out| and max|x|.

    `matrix` is the CSR pattern (indptr, indices, sources) of M or of Mᵀ. `sources` gives each
    entry's index in `data`, and is empty if the entries are already in order.
    """
    norms = np.empty((count_tasks(data.size, b.size), 2))
    _residual(2 * data.size, matrix, data, b, x, out, norms)
    return norms.max(axis=0).tolist()
