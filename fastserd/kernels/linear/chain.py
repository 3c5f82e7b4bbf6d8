"""Following a policy through the dynamics.

`push_forward` moves mass from (state, action) pairs to their successors, which is a product with
the transpose of P. The adjoint method uses it together with `add_probability_gradient`.
`sample_trajectories` simulates the Markov chain.
"""

import numpy as np
from numba import prange

from ..jit.compile import helper, kernel, uint
from ..jit.threads import SerialOrParallel
from ..structure.rows import Rows, count_outcomes, outcomes, task_range

_NO_SCALE = np.empty(0)
_NO_WEIGHTS = (0.0, 0.0, 0.0, 0.0)
_1, _2, _3, _4 = uint(1), uint(2), uint(3), uint(4)
# Tasks that scatter into an array each need their own copy of it. There are `_PARTS` copies, and
# summing them is worth the time only if there is much more work than output.
_PARTS = 8
_MIN_OUTCOMES_PER_STATE = 400
_MIN_STATES_FOR_THREADS = 30_000


@helper
def _push_shared_list(
    rows: Rows,
    probabilities: np.ndarray,
    mass: np.ndarray,
    state_scale: float,
    s: int,
    out: np.ndarray,
) -> None:
    """Push the mass of a state whose actions share one list of successors.

    It sums over the actions in registers, and so writes to each successor only once.
    """
    successors = rows.successors
    first, _, count = outcomes(rows, s, 0)
    k = uint(0)
    while k + _4 <= count:
        w = x = y = z = 0.0
        for a in range(uint(mass.shape[1])):
            index, weight = uint(rows.offsets[s, a]) + k, mass[s, a]
            w += weight * probabilities[index]
            x += weight * probabilities[index + _1]
            y += weight * probabilities[index + _2]
            z += weight * probabilities[index + _3]
        out[successors[first + k]] += state_scale * w
        out[successors[first + k + _1]] += state_scale * x
        out[successors[first + k + _2]] += state_scale * y
        out[successors[first + k + _3]] += state_scale * z
        k += _4
    while k < count:
        w = 0.0
        for a in range(uint(mass.shape[1])):
            w += mass[s, a] * probabilities[uint(rows.offsets[s, a]) + k]
        out[successors[first + k]] += state_scale * w
        k += _1


@kernel
def _push_dense_rows(
    probabilities: np.ndarray, starts: tuple, weights: tuple, out: np.ndarray
) -> None:
    """Add a weighted sum of four dense rows of probabilities to `out` (S,).

    Four rows are read together because memory serves several streams faster than one.
    """
    for k in range(uint(out.size)):
        a = weights[0] * probabilities[starts[0] + k] + weights[1] * probabilities[starts[1] + k]
        b = weights[2] * probabilities[starts[2] + k] + weights[3] * probabilities[starts[3] + k]
        out[k] += a + b


@kernel
def _push_range(
    rows: Rows,
    probabilities: np.ndarray,
    mass: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Do the work of `push_forward` for the states in the range `span`."""
    successors = rows.successors
    dense_length = uint(out.size if rows.ordered else out.size + successors.size + 1)
    # Dense rows wait here until there are four of them.
    indices = uint(0), uint(0), uint(0), uint(0)
    weights, n_waiting = _NO_WEIGHTS, 0
    for s in range(uint(span[0]), uint(span[1])):
        state_scale = scale[s] if scale.size else 1.0
        if state_scale == 0.0:
            continue
        if rows.shared and outcomes(rows, s, 0)[2] != dense_length:
            _push_shared_list(rows, probabilities, mass, state_scale, s, out)
            continue
        for a in range(uint(mass.shape[1])):
            weight = state_scale * mass[s, a]
            if weight != 0.0:
                first, index, count = outcomes(rows, s, a)
                if count != dense_length:
                    for k in range(count):
                        out[successors[first + k]] += weight * probabilities[index + k]
                    continue
                indices = index, indices[0], indices[1], indices[2]
                weights = weight, weights[0], weights[1], weights[2]
                n_waiting += 1
                if n_waiting == 4:
                    _push_dense_rows(probabilities, indices, weights, out)
                    weights, n_waiting = _NO_WEIGHTS, 0
    if n_waiting:
        _push_dense_rows(probabilities, indices, weights, out)


@SerialOrParallel
def _push(
    rows: Rows, probabilities: np.ndarray, mass: np.ndarray, scale: np.ndarray, parts: np.ndarray
) -> None:
    tasks = parts.shape[0]
    for task in prange(tasks):
        _push_range(
            rows, probabilities, mass, scale, parts[task], task_range(task, tasks, mass.shape[0])
        )


def push_forward(
    rows: Rows,
    probabilities: np.ndarray,
    mass: np.ndarray,
    out: np.ndarray,
    scale: np.ndarray = _NO_SCALE,
) -> None:
    """Add Σ_{s, a} scale(s) mass(s, a) P(s'|s, a) to out[s'] for every state s'.

    `mass` is (S, A), and `out` and `scale` are (S,). By default the scale is 1.
    """
    work = count_outcomes(rows)
    if work < _MIN_OUTCOMES_PER_STATE * max(out.size, _MIN_OUTCOMES_PER_STATE):
        _push_range(rows, probabilities, mass, scale, out, (0, out.size))
    else:
        parts = np.zeros((_PARTS, out.size))
        _push(work // 4, rows, probabilities, mass, scale, parts)  # long rows are mostly vectorised
        out += parts.sum(axis=0)


@kernel
def _probability_gradient_range(
    rows: Rows, mass: np.ndarray, v: np.ndarray, out: np.ndarray, span: tuple[int, int]
) -> None:
    """Do the work of `add_probability_gradient` for the states in the range `span`."""
    for s in range(uint(span[0]), uint(span[1])):
        for a in range(uint(mass.shape[1])):
            weight = mass[s, a]
            if abs(weight) > 1e-30:
                first, index, count = outcomes(rows, s, a)
                for k in range(count):
                    out[index + k] += weight * v[rows.successors[first + k]]


@SerialOrParallel
def _probability_gradient(rows: Rows, mass: np.ndarray, v: np.ndarray, parts: np.ndarray) -> None:
    for task in prange(len(parts)):
        _probability_gradient_range(
            rows, mass, v, parts[task], task_range(task, len(parts), v.size)
        )


def add_probability_gradient(rows: Rows, mass: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """Add the gradient of Σ mass(s, a) Σ P(s'|s, a) v(s') for the probabilities to `out`.

    `mass` is (S, A), `v` is (S,), and `out` has the shape of the flat array of probabilities. This
    is the adjoint of Eq. 16, apart from the discount.
    """
    if v.size < max(_MIN_STATES_FOR_THREADS, _PARTS * out.size):
        _probability_gradient_range(rows, mass, v, out, (0, v.size))
    else:
        parts = np.zeros((_PARTS, out.size + 32))  # the padding prevents false sharing
        _probability_gradient(count_outcomes(rows), rows, mass, v, parts)
        out += parts[:, : out.size].sum(axis=0)


@kernel
def _draw_index(weights: np.ndarray, draw: float) -> int:
    """Return the index that a uniform `draw` selects, by inverse transform sampling."""
    # Rounding can leave the weights' sum just below the draw. The last possible index is then used.
    choice = 0
    for k in range(weights.size):
        if weights[k] > 0.0:
            choice = k
            draw -= weights[k]
            if draw < 0.0:
                break
    return choice


@kernel
def sample_trajectories(
    rows: Rows,
    probabilities: np.ndarray,
    policy: np.ndarray,
    draws: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
) -> None:
    """Simulate n trajectories of up to T steps, from states[:, 0] and uniform `draws` (n, T, 2).

    The results go to `states` (n, T + 1) and `actions` (n, T). `policy` is (H, S, A), or (1, S, A)
    if it does not depend on time. A trajectory stops at a terminal state, and the rest of its row
    is left unchanged.
    """
    for i in range(actions.shape[0]):
        for t in range(actions.shape[1]):
            s = states[i, t]
            a = _draw_index(policy[min(t, policy.shape[0] - 1), s], draws[i, t, 0])
            first, index, count = outcomes(rows, s, a)
            if count == 0:
                break
            k = _draw_index(probabilities[index : index + count], draws[i, t, 1])
            actions[i, t] = a
            states[i, t + 1] = rows.successors[first + uint(k)]
