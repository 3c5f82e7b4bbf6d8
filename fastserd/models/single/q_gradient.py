"""The soft Q-gradient of Eq. 15 to 17, whole or at chosen states."""

from collections.abc import Iterator

import numpy as np

from ...files.memory import require_memory
from ...kernels.bellman.q_gradient import Sparse, add_model_term, add_next_values, q_gradient_sweep
from ...solvers.errors import ConvergenceError
from ...solvers.linear.chain import EPS, TOL
from ...solvers.values import Values
from ..seam.dynamics import placed_jacobian
from .specification import Specification

_BLOCK_SIZE = 2**21
_COLUMNS = 8  # of dV that a large problem holds whole at a time
_MAX_SWEEPS = 2_000_000


class Sensitivity:
    """Derivatives of Q with respect to theta[columns], which must be sorted.

    If `centred`, they are off by a constant that the policy ignores, and more precise.
    """

    def __init__(
        self, model: Specification, values: Values, columns: np.ndarray, *, centred: bool = False
    ) -> None:
        self._values, self._features, self.width = values, model.features, columns.size
        self._model, self._columns, self._centred = model, columns, centred
        self._process = process = values.process
        self._weights = columns[columns < model.features.count]
        self._offsets = model.features.offsets[self._weights] * (not centred)
        self._discounts = model.learns_discount and columns[-1] == model.parameters.size - 1
        self._level_free, self._jacobian = centred and model.features.level_free, None
        if (placed := placed_jacobian(process.dynamics, model.belief_block, columns)) is not None:
            indptr, indices = (x.astype(np.uint32) for x in (placed.indptr, placed.indices))
            self._jacobian = Sparse(indptr, indices, process.discount * placed.data)
        self._dynamics = process.layout.rows, process.probabilities, process.discount
        self._everywhere = np.arange(process.n_states)

    def _require(self, tensors: float, n_states: int | None = None) -> None:
        shape = n_states or self._process.n_states, self._process.n_actions, self.width
        require_memory(
            8 * shape[0] * shape[2] * (tensors * shape[1] + (2 if tensors > 1 else 1)),
            f"the Q-gradient of {shape[0]:,} states and {shape[2]:,} parameters",
            'Model.value_and_grad and fit(optimizer="lbfgs") need none; or hold parameters fixed.',
        )

    def constant(self, states: np.ndarray, v: np.ndarray) -> np.ndarray:
        """B, the terms (15) and (16), at some states."""
        out = np.zeros((states.size, self._process.n_actions, self.width))
        if self._jacobian is not None:  # first, so that threads share the fresh memory's faults
            add_model_term(self._process.layout.rows, self._jacobian, v, states, out)
        out[:, :, : self._weights.size] = self._features.at(states, self._weights)
        self._add_offsets(states, out)
        if self._discounts:
            out[:, :, -1] = self._next_values(states, v)
        return out

    def _next_values(self, states: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Σ P(s'|s, a) v(s'), which is B for the discount."""
        out, later = np.zeros((states.size, self._process.n_actions, 1)), v[:, None].copy()
        later -= v.mean() * self._level_free
        add_next_values(*self._dynamics[:2], 1.0, states, later, out)
        return out[:, :, 0]

    def _add_offsets(self, states: np.ndarray, out: np.ndarray) -> None:
        if self._offsets.any():
            out[~self._process.terminal[states], :, : self._weights.size] += self._offsets

    def right_side(self) -> np.ndarray:
        """Σ_a π B, (S, N). M dV is that: S unknowns for each parameter, where the paper has S A."""
        v, policy = self._values.v[0], self._values.policy[0]
        b = np.zeros((v.size, 1, self.width))
        if self._weights.size:
            b[:, 0, : self._weights.size] = self._features.average(policy, self._weights)
            self._add_offsets(self._everywhere, b)
        if self._jacobian is not None:
            rows = self._process.layout.rows
            add_model_term(rows, self._jacobian, v, self._everywhere, b, policy)
        if self._discounts:
            b[:, 0, -1] = np.einsum("sa,sa->s", policy, self._next_values(self._everywhere, v))
        return b.reshape(v.size, self.width)

    def _value_gradient(self, method: str, tol: float) -> np.ndarray:
        self._require(0)
        self._values.chain().solve_columns(dv := self.right_side(), method, tol)
        return dv

    def _value_gradient_at(self, states: np.ndarray, tol: float) -> np.ndarray:
        """dV at some states. The rest of it is held for only a few columns at a time."""
        self._require(0, states.size)
        chain, dv = self._values.chain(), np.empty((states.size, self.width))
        method = "direct" if chain.choose(self.width, tol) == "direct" else "auto"
        for first in range(0, self.width, _COLUMNS):
            some = slice(first, first + _COLUMNS)
            part = Sensitivity(
                self._model, self._values, self._columns[some], centred=self._centred
            )
            chain.solve_columns(block := part.right_side(), method, tol)
            dv[:, some] = block[states]
            del block
        return dv

    def sweep(
        self, constant: np.ndarray, dv: np.ndarray, out: np.ndarray, new_dv: np.ndarray, t: int = 0
    ) -> np.ndarray:
        """One step of the soft Q-gradient iteration. Returns how far each column of dV moved."""
        policy = self._values.policy[t]
        return q_gradient_sweep(
            *self._dynamics, self._everywhere, constant, dv, out, policy, new_dv
        )

    def _iterate(self) -> np.ndarray:
        """The paper's SoftQGradientIteration."""
        constant = self.constant(self._everywhere, self._values.v[0])
        tensor, (dv, new_dv) = np.empty(constant.shape), np.zeros((2, len(constant), self.width))
        enough = max(TOL, 8 * EPS / self._values.one_minus_discount) * self.sweep(
            constant, dv, tensor, new_dv
        )
        for _ in range(_MAX_SWEEPS):
            dv, new_dv = new_dv, dv
            if (self.sweep(constant, dv, tensor, new_dv) <= enough).all():
                return tensor
        raise ConvergenceError('the Q-gradient iteration did not converge; try method="auto"')

    def _backwards(self) -> Iterator[tuple[int, np.ndarray]]:
        """With a horizon: each time, last first, and dQ then."""
        v = np.zeros(self._process.n_states)
        dv, new_dv = np.zeros((2, v.size, self.width))
        for t in reversed(range(len(self._values.v))):
            dq = self.constant(self._everywhere, v)
            self.sweep(dq, dv, dq, new_dv, t)
            v, dv, new_dv = self._values.v[t], new_dv, dv
            yield t, dq

    def tensor(self, method: str) -> np.ndarray:
        """dQ, (S, A, N) or (H, S, A, N)."""
        if horizon := self._process.horizon:
            self._require(horizon + 2)
            tensor = np.empty((*self._values.q.shape, self.width))
            for t, dq in self._backwards():
                tensor[t] = dq
            return tensor
        self._require(2 if method == "plain" else 1)
        if method == "plain":
            return self._iterate()
        dv = self._value_gradient(method, TOL)
        dq = self.constant(self._everywhere, self._values.v[0])
        add_next_values(*self._dynamics, self._everywhere, dv, dq)  # dQ = B + γ P dV
        return dq

    def policy_scores(self, nodes: np.ndarray, tol: float) -> Iterator[tuple[slice, np.ndarray]]:
        """d log π of Eq. 14 at sorted nodes, a block at a time: a slice of them, and (n, A, N)."""
        policy = self._values.policy.reshape(-1, self._process.n_actions)
        for some, dq in self._blocks(nodes, tol):
            dq -= policy[nodes[some], None, :] @ dq
            yield some, dq

    def _blocks(self, nodes: np.ndarray, tol: float) -> Iterator[tuple[slice, np.ndarray]]:
        n_states = self._process.n_states
        if self._process.horizon:
            self._require(3)
            for t, dq in self._backwards():
                some = slice(*np.searchsorted(nodes, [t * n_states, (t + 1) * n_states]))
                if some.stop > some.start:
                    yield some, dq[nodes[some] - t * n_states]
            return
        v, layout, n_actions = self._values.v[0], self._process.layout, self._process.n_actions
        if n_states * self.width <= _BLOCK_SIZE or self.width <= _COLUMNS:
            rows, places, dv = layout.rows, nodes, self._value_gradient("auto", tol)
        else:
            (rows, reached), places = layout.near(nodes), np.arange(nodes.size)
            dv = self._value_gradient_at(reached, tol)
        size = max(1, _BLOCK_SIZE // (n_actions * self.width))
        for first in range(0, nodes.size, size):
            some = slice(first, min(first + size, nodes.size))
            dq = self.constant(nodes[some], v)
            add_next_values(rows, *self._dynamics[1:], places[some], dv, dq)
            yield some, dq
