"""The soft Bellman operator T of Eq. 3 and 4, with the bookkeeping for solving V = T(V).

Every method works through one `Bellman` object. It counts the iterations, bounds the error, and
says when the tolerance is met. It also holds the two methods that use only sweeps.
"""

import math
from typing import TypeVar

import numpy as np

from ...kernels.bellman.backup import SweepPlan, soft_backup
from ...kernels.structure.rows import WORK_PER_CALL, count_outcomes
from ...problem.dynamics.layout import Layout
from ..errors import ConvergenceError
from ..linear.refinement import EPS

MAX_VALUE = 1e120  # starting values are clipped to this size
_Size = TypeVar("_Size", float, np.ndarray)


class Bellman:
    """Applies T to one vector of values after another, and keeps the results of the last sweep.

    Attributes
    ----------
    v, new_v : (S,)
        The input of the last sweep, and T(v). `new_v` is within `error_bound` of the fixed point.
    q, policy : (S, A)
        Eq. 4 and 5 at `v`, if the last sweep wrote them; see `need_policy`.
    residual, rounding : float
        max|T(v) - v|, and the rounding error of the last sweep.
    one_minus_discount : float
        1 - γ. At discount 1 it is one over the longest expected time to termination.
    iterations, inner_iterations : int
        The number of sweeps and Newton steps so far, and of BiCGSTAB iterations.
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
        self.layout = layout
        self.probabilities = probabilities
        self.reward = reward
        self.discount = discount
        self.one_minus_discount = 1 - discount
        self.tol = tol
        self.max_iter = max_iter
        shape = layout.rows.offsets.shape
        self.q, self.policy = np.empty(shape), np.empty(shape)
        self.iterations = self.inner_iterations = 0
        self.residual, self.rounding = math.inf, 0.0
        # `rounding_error` is linear in the size of the values, so each sweep needs only these two.
        self._base_rounding = rounding_error(layout, 0.0)
        self._rounding_per_unit = self._base_rounding / math.log(2 * layout.n_actions)

    def apply(self, v: np.ndarray, *, policy: bool) -> None:
        """Make one sweep from `v`. With `policy`, also write Q and the policy."""
        self._run(v, SweepPlan(policy=policy))

    def need_policy(self) -> None:
        """Repeat the last sweep if it did not write Q and the policy. This is not counted."""
        if not self._last.wrote_policy:
            self.iterations -= 1
            self.apply(self.v, policy=True)

    def _run(self, v: np.ndarray, plan: SweepPlan) -> None:
        """Make the sweeps of `plan` from `v`, or raise if `max_iter` has been reached."""
        if self.iterations >= self.max_iter:
            raise ConvergenceError(
                f"after {self.iterations} iterations the error may still be "
                f"{self.error_bound:.3g}, above tol={self.tol:g}; raise max_iter"
            )
        self.v, self.new_v = v, np.empty(v.size)
        problem = self.layout.rows, self.probabilities, self.reward, self.discount
        self._last = last = soft_backup(*problem, v, self.new_v, self.q, self.policy, plan)
        self.iterations += last.sweeps
        self.residual = max(last.max_change, -last.min_change)
        self.rounding = self._base_rounding + self._rounding_per_unit * last.size

    @property
    def _sweeps_per_call(self) -> int:
        """How many sweeps one compiled call may make, so that Ctrl-C and `max_iter` work."""
        limit = min(1000, WORK_PER_CALL // (count_outcomes(self.layout.rows) + self.q.size))
        return max(1, min(limit, self.max_iter - self.iterations))

    @property
    def target(self) -> float:
        """The residual that meets `tol`, or the smallest that float64 can tell from zero."""
        return max(self.tol * self.one_minus_discount - self.rounding, self.rounding)

    @property
    def done(self) -> bool:
        """Whether the last sweep met the target."""
        return self.discount * self.residual <= self.target

    @property
    def error_bound(self) -> float:
        """A bound on the distance of `new_v` from the fixed point, in the maximum norm."""
        return (self.discount * self.residual + self.rounding) / self.one_minus_discount

    def sweep_while_mixing(self, v: np.ndarray | None) -> None:
        """Make centred sweeps from `v`, or from zero, while they beat Newton's method.

        Without terminal states, T(V + c) = T(V) + γ c. So the part of the residual that all states
        share, which plain sweeps remove most slowly, is removed at once by a shift to the middle of
        MacQueen's bounds. Half the spread of T(V) - V then serves as the residual. On a chain that
        mixes fast, these sweeps reach the tolerance.
        """
        from_zero = v is None
        if v is None:
            v = np.zeros(self.layout.n_states)
        spread = math.inf
        while True:
            plan = SweepPlan(
                sweeps=self._sweeps_per_call,
                stop=self.target / max(self.discount, EPS),
                centred=True,
                spread=spread,
                from_zero=from_zero,
                policy=False,
            )
            self._run(v, plan)
            from_zero = False
            last = self._last
            spread = last.max_change - last.min_change
            middle = (last.max_change + last.min_change) / 2
            shift = self.discount * middle / self.one_minus_discount
            v = self.new_v + shift
            if self.discount * spread <= 2 * self.target:
                # After a start far above the solution, the rounding so far is needlessly coarse.
                # One more sweep, at the size of the solution, then gives a better bound.
                accurate = 2 * self.rounding <= self.tol * self.one_minus_discount
                if accurate or 2 * np.abs(v).max() >= last.size:
                    break
                spread = math.inf
            elif last.slow:
                return
        self.need_policy()
        self.new_v = v
        self.q += shift
        self.residual = spread / 2
        self.rounding += EPS * abs(shift) * self.one_minus_discount

    def sweep_until(self, residual: float = 0.0) -> None:
        """Run the paper's soft Q-iteration until `done`, or until the residual is `residual`.

        It also stops if the residual is at the rounding floor and has not fallen for a long time.
        """
        best, best_at = math.inf, 0
        while not self.done and self.residual > residual:
            if self.residual < best:
                best, best_at = self.residual, self.iterations
            elif self.at_floor and self.iterations - best_at > 10 / self.one_minus_discount:
                return
            stop = max(residual, self.target / self.discount)
            self._run(self.new_v, SweepPlan(self._sweeps_per_call, stop, policy=False))

    @property
    def at_floor(self) -> bool:
        """Whether rounding may be all that is left of the residual."""
        return self.residual <= 16 * self.rounding


def rounding_error(layout: Layout, size: _Size) -> _Size:
    """Return the rounding error of one sweep in float64, for values up to `size`."""
    return EPS * (size + math.log(2 * layout.n_actions)) * (2 + math.sqrt(layout.max_outcomes) / 4)
