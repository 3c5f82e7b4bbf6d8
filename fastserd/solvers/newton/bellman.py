"""The soft Bellman operator T, and the bookkeeping that every method of solving V = T(V) shares."""

import math

import numpy as np

from ...kernels.bellman.backup import Plan, soft_backup
from ...kernels.structure.rows import WORK_A_CALL, count_outcomes
from ...problem.dynamics.layout import Layout
from ..errors import ConvergenceError
from ..linear.chain import EPS


class Bellman:
    """T (Eq. 3 and 4), applied at one point after another.

    After `apply(v)`, `new_v` is T(v) and lies within `error_bound` of the fixed point.
    `one_minus_discount` is 1 - γ, or at discount 1 one over the longest expected time to the end.
    """

    def __init__(
        self,
        layout: Layout,
        probabilities: np.ndarray,
        reward: np.ndarray,
        discount: float,
        tol: float,
        max_iter: int,
    ) -> None:
        self.layout, self.probabilities, self.reward, self.discount = (
            layout,
            probabilities,
            reward,
            discount,
        )
        self.tol, self.max_iter, self.one_minus_discount = tol, max_iter, 1 - discount
        shape = layout.rows.offsets.shape
        self.q, self.policy = np.empty(shape), np.empty(shape)
        self.iterations = self.inner_iterations = 0
        self.residual, self.rounding = math.inf, 0.0
        self._least_rounding = rounding_error(layout, 0.0)
        self._rounding_a_unit = self._least_rounding / math.log(2 * layout.n_actions)

    def apply(self, v: np.ndarray, *, policy: bool) -> None:
        """One sweep from `v`; with `policy`, it also writes Q and the policy."""
        self._run(v, Plan(policy=policy))

    def need_policy(self) -> None:
        """Make sure that Q and the policy belong to the last sweep."""
        if not self._last.policy:
            self.iterations -= 1
            self.apply(self.v, policy=True)

    def _run(self, v: np.ndarray, plan: Plan) -> None:
        if self.iterations >= self.max_iter:
            raise ConvergenceError(
                f"after {self.iterations} iterations the error may still be "
                f"{self.error_bound:.3g}, above tol={self.tol:g}; raise max_iter"
            )
        self.v, self.new_v = v, np.empty(v.size)
        problem = self.layout.rows, self.probabilities, self.reward, self.discount
        self._last = last = soft_backup(*problem, v, self.new_v, self.q, self.policy, plan)
        self.iterations += last.sweeps
        self.residual = max(last.most, -last.least)
        self.rounding = self._least_rounding + self._rounding_a_unit * last.size

    @property
    def _sweeps_a_call(self) -> int:
        most = min(1000, WORK_A_CALL // (count_outcomes(self.layout.rows) + self.q.size))
        return max(1, min(most, self.max_iter - self.iterations))

    @property
    def target(self) -> float:
        """The residual that meets `tol`, or else the least that float64 can tell from zero."""
        return max(self.tol * self.one_minus_discount - self.rounding, self.rounding)

    @property
    def done(self) -> bool:
        return self.discount * self.residual <= self.target

    @property
    def error_bound(self) -> float:
        return (self.discount * self.residual + self.rounding) / self.one_minus_discount

    def sweep_while_mixing(self, v: np.ndarray | None) -> None:
        """Sweep for as long as that beats Newton, which on a chain that mixes fast is to the end.

        With no terminal state, T(V + c) = T(V) + γ c. So the part of the residual that all states
        share, which sweeps are slowest to remove, goes in one move to the middle of MacQueen's
        bounds, and half the residual's spread bounds the error.
        """
        spread, from_zero = math.inf, v is None
        v = np.zeros(self.layout.n_states) if v is None else v
        while True:
            stop = self.target / max(self.discount, EPS)
            self._run(v, Plan(self._sweeps_a_call, stop, True, spread, from_zero, False))
            least, most = self._last.least, self._last.most
            shift, spread = (
                self.discount * (most + least) / (2 * self.one_minus_discount),
                most - least,
            )
            v, from_zero = self.new_v + shift, False
            if self.discount * spread <= 2 * self.target:
                # From a start far above the answer, the rounding so far is needlessly coarse.
                if (
                    2 * self.rounding <= self.tol * self.one_minus_discount
                    or 2 * np.abs(v).max() >= self._last.size
                ):
                    break
                spread = math.inf
            elif self._last.slow:
                return
        self.need_policy()
        self.new_v = v
        self.q += shift
        self.residual, self.rounding = (
            spread / 2,
            self.rounding + EPS * abs(shift) * self.one_minus_discount,
        )

    def sweep_until(self, residual: float = 0.0) -> None:
        """The paper's soft Q-iteration, until done or down to `residual`."""
        best, best_at = math.inf, 0
        while not self.done and self.residual > residual:
            if self.residual < best:
                best, best_at = self.residual, self.iterations
            elif self.at_floor and self.iterations - best_at > 10 / self.one_minus_discount:
                return
            stop = max(residual, self.target / self.discount)
            self._run(self.new_v, Plan(self._sweeps_a_call, stop, policy=False))

    @property
    def at_floor(self) -> bool:
        """Whether rounding may be all that is left of the residual."""
        return self.residual <= 16 * self.rounding


def rounding_error(layout: Layout, size: float) -> float:
    """The error of one sweep in float64, over values of at most `size`."""
    return EPS * (size + math.log(2 * layout.n_actions)) * (2 + math.sqrt(layout.longest) / 4)
