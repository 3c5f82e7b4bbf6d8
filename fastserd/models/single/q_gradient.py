"""The soft Q-gradient (Eq. 15 to 17), as a whole tensor or at chosen states.

It satisfies dQ = B + γ P dV with dV = Σ_a π dQ, where the constant term B holds the features for a
reward weight (Eq. 15) and γ dP V for a parameter of the dynamics (Eq. 16). Substituting gives
M dV = Σ_a π B with M = I - γ P_π: a system of S unknowns per parameter, where the paper has S A.
"""

from collections.abc import Iterator

import numpy as np

from ...files.memory import require_memory
from ...kernels.bellman.q_gradient import (
    ProbabilityJacobian,
    add_model_term,
    add_next_values,
    q_gradient_sweep,
)
from ...kernels.structure.rows import Rows
from ...solvers.errors import ConvergenceError
from ...solvers.linear.chain import TOL
from ...solvers.linear.refinement import EPS
from ...solvers.values import Values
from ...solvers.wide_range import LINEAR_ROUNDING, relative_sizes, residual_limits
from ...tasks.blas import one_blas_thread
from ..mdp.model import MDPModel
from ..seam.dynamics import jacobian_in

# `at_nodes` yields blocks of at most this many floats.
_BLOCK_SIZE = 2**21
# For up to this many parameters, `at_nodes` holds dV over all states, however many those are.
_FEW_COLUMNS = 8
_MAX_SWEEPS = 2_000_000


class QGradient:
    """The derivatives of Q in the k parameters theta[columns], where `columns` is sorted.

    If `centred`, they lack a constant per parameter. The policy's derivatives do not depend on that
    constant, and are more accurate without it.
    """

    def __init__(
        self, model: MDPModel, values: Values, columns: np.ndarray, *, centred: bool = False
    ) -> None:
        process, features = values.process, model.features
        self._model = model
        self._values = values
        self._process = process
        self._columns = columns
        self._centred = centred
        self._all_states = np.arange(process.n_states)
        self._weight_columns = columns[columns < features.count]
        self._offsets = features.offsets[self._weight_columns] * (not centred)
        self._has_discount = model.learns_discount and columns[-1] == model.parameters.size - 1
        self._jacobian = None  # of γ times the believed probabilities
        jacobian = jacobian_in(process.dynamics, model.belief_block, columns)
        if jacobian is not None:
            indptr, indices = jacobian.indptr.astype(np.uint32), jacobian.indices.astype(np.uint32)
            self._jacobian = ProbabilityJacobian(indptr, indices, process.discount * jacobian.data)

    def tensor(self, method: str) -> np.ndarray:
        """Return dQ: (S, A, k), or (H, S, A, k) with a horizon."""
        if self._process.horizon:
            self._require_memory(self._process.horizon + 2)
            tensor = np.empty((*self._values.q.shape, self._columns.size))
            for t, dq in self._backward_induction():
                tensor[t] = dq
            return tensor
        if method == "plain":
            self._require_memory(2)
            return self._iterate()
        self._require_memory(1)
        dv = self._value_gradient(method, TOL)
        dq = self.constant_term(self._all_states, self._values.v[0])
        self._add_next_values(self._process.layout.rows, self._all_states, dv, dq)
        return dq

    def at_nodes(self, nodes: np.ndarray, tol: float) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the sorted `nodes` (time * S + state), each with its dQ, (n, A, k)."""
        n_states, k = self._process.n_states, self._columns.size
        if self._process.horizon:
            self._require_memory(3)
            for t, dq in self._backward_induction():
                span = slice(*np.searchsorted(nodes, [t * n_states, (t + 1) * n_states]))
                if span.stop > span.start:
                    yield span, dq[nodes[span] - t * n_states]
            return
        if n_states * k <= _BLOCK_SIZE or k <= _FEW_COLUMNS:
            rows, row_of_node = self._process.layout.rows, nodes
            dv = self._value_gradient("auto", tol)
        else:  # keep dV only at the successors of the nodes
            rows, successors = self._process.layout.rows_of(nodes)
            row_of_node = np.arange(nodes.size)
            dv = self._value_gradient_at(successors, tol)
        block_nodes = max(1, _BLOCK_SIZE // (self._process.n_actions * k))
        for first in range(0, nodes.size, block_nodes):
            span = slice(first, min(first + block_nodes, nodes.size))
            dq = self.constant_term(nodes[span], self._values.v[0])
            self._add_next_values(rows, row_of_node[span], dv, dq)
            yield span, dq

    def constant_term(self, states: np.ndarray, next_v: np.ndarray) -> np.ndarray:
        """Return B at the given states, (len(states), A, k), given the values of the next step."""
        b = np.zeros((states.size, self._process.n_actions, self._columns.size))
        if self._jacobian is not None:  # first, so that its threads share the cost of page faults
            add_model_term(self._process.layout.rows, self._jacobian, next_v, states, b)
        b[:, :, : self._weight_columns.size] = self._model.features.at(states, self._weight_columns)
        self._add_offsets(states, b)
        if self._has_discount:
            b[:, :, -1] = self._expected_next_values(states, next_v)
        return b

    def right_side(self) -> np.ndarray:
        """Return Σ_a π B, (S, k), without forming B."""
        v, policy = self._values.v[0], self._values.policy[0]
        states, n_weights = self._all_states, self._weight_columns.size
        b = np.zeros((v.size, 1, self._columns.size))
        if self._jacobian is not None:  # first, so that its threads share the cost of page faults
            add_model_term(self._process.layout.rows, self._jacobian, v, states, b, policy)
        if n_weights:
            b[:, 0, :n_weights] = self._model.features.average(policy, self._weight_columns)
            self._add_offsets(states, b)
        if self._has_discount:
            b[:, 0, -1] = np.einsum("sa,sa->s", policy, self._expected_next_values(states, v))
        return b.reshape(v.size, -1)

    def sweep(
        self, b: np.ndarray, dv: np.ndarray, dq: np.ndarray, new_dv: np.ndarray, t: int = 0
    ) -> np.ndarray:
        """Do one step of the soft Q-gradient iteration, writing `dq` and `new_dv`.

        Returns the largest change of dV for each parameter.
        """
        process = self._process
        dynamics = process.layout.rows, process.probabilities, process.discount
        return q_gradient_sweep(
            *dynamics, self._all_states, b, dv, dq, self._values.policy[t], new_dv
        )

    def _add_next_values(
        self, rows: Rows, states: np.ndarray, dv: np.ndarray, dq: np.ndarray
    ) -> None:
        """Add γ P dV to dq."""
        add_next_values(rows, self._process.probabilities, self._process.discount, states, dv, dq)

    def _expected_next_values(self, states: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return Σ P(s'|s, a) v(s'), which is the constant term for the discount."""
        process, column = self._process, v[:, None].copy()
        if self._centred and self._model.features.shift_invariant:
            column -= self._values.centre(v)
        expected = np.zeros((states.size, process.n_actions, 1))
        add_next_values(process.layout.rows, process.probabilities, 1.0, states, column, expected)
        return expected[:, :, 0]

    def _add_offsets(self, states: np.ndarray, b: np.ndarray) -> None:
        """Add back the constants that `Features` subtracted."""
        if self._offsets.any():
            b[~self._process.terminal[states], :, : self._offsets.size] += self._offsets

    @one_blas_thread()
    def _value_gradient(self, method: str, tol: float) -> np.ndarray:
        """Return dV, (S, k)."""
        self._require_memory(0)
        dv = self.right_side()
        self._values.chain().solve_columns(dv, method, tol)
        return dv

    @one_blas_thread()
    def _value_gradient_at(self, states: np.ndarray, tol: float) -> np.ndarray:
        """Return dV at the given states, solving for a few parameters at a time to save memory."""
        self._require_memory(0, states.size)
        chain, k = self._values.chain(), self._columns.size
        method, at_a_time = chain.plan_columns(k, tol)
        dv = np.empty((states.size, k))
        for first in range(0, k, at_a_time):
            span = slice(first, first + at_a_time)
            part = QGradient(self._model, self._values, self._columns[span], centred=self._centred)
            solution = part.right_side()
            chain.solve_columns(solution, method, tol, states)
            dv[:, span] = solution[states]
            del solution  # before the next one is allocated
        return dv

    def _iterate(self) -> np.ndarray:
        """Return dQ by fixed-point iteration (SoftQGradientIteration in the paper)."""
        b = self.constant_term(self._all_states, self._values.v[0])
        dq = np.empty(b.shape)
        dv, new_dv = np.zeros((2, len(b), self._columns.size))
        relative_tol = max(TOL, 8 * EPS / self._values.one_minus_discount)
        small_enough = relative_tol * self.sweep(b, dv, dq, new_dv)
        wide_range = self._values.wide_range
        if wide_range:
            sizes = relative_sizes(self._values.v[0])[:, None]
            small_enough = residual_limits(new_dv, sizes, relative_tol, transposed=False)
        for _ in range(_MAX_SWEEPS):
            dv, new_dv = new_dv, dv
            change = self.sweep(b, dv, dq, new_dv)
            if wide_range:  # each state is judged by its own rounding error
                change = np.abs(new_dv - dv) - LINEAR_ROUNDING * np.abs(new_dv)
            if (change <= small_enough).all():
                return dq
        raise ConvergenceError('the Q-gradient iteration did not converge; try method="auto"')

    def _backward_induction(self) -> Iterator[tuple[int, np.ndarray]]:
        """With a horizon, yield each time and its dQ, from the last time to the first."""
        next_v = np.zeros(self._process.n_states)
        dv, new_dv = np.zeros((2, next_v.size, self._columns.size))
        for t in reversed(range(len(self._values.v))):
            dq = self.constant_term(self._all_states, next_v)
            self.sweep(dq, dv, dq, new_dv, t)
            next_v = self._values.v[t]
            dv, new_dv = new_dv, dv
            yield t, dq

    def _require_memory(self, n_tensors: int, n_states: int | None = None) -> None:
        """Raise unless `n_tensors` arrays (S, A, k) fit, beside the arrays (S, k) for dV."""
        n_states, k = n_states or self._process.n_states, self._columns.size
        n_value_arrays = 2 if n_tensors > 1 else 1
        require_memory(
            8 * n_states * k * (n_tensors * self._process.n_actions + n_value_arrays),
            f"the Q-gradient of {n_states:,} states and {k:,} parameters",
            'Model.value_and_grad and fit(optimizer="lbfgs") need none; or hold parameters fixed.',
        )
