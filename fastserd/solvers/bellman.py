"""The soft Bellman operator T, and the bookkeeping that every method of solving V = T(V) shares."""

import math

import numpy as np

from ..kernels.backup import soft_backup
from ..problem.layout import Layout
from .errors import ConvergenceError
from .linear import EPS


class Bellman:
    """T (Eq. 3 and 4), applied at one point after another.

    After `apply(v)`, `new_v` is T(v) and lies within `error_bound` of the fixed point.
    `gap` is 1 - γ, or at discount 1 one over the longest expected time to the end.
    """

    def __init__(
        self,
        layout: Layout,
        table: np.ndarray,
        reward: np.ndarray,
        discount: float,
        tol: float,
        max_iter: int,
    ) -> None:
        self.layout, self.table, self.reward, self.discount = layout, table, reward, discount
        self.tol, self.max_iter, self.gap = tol, max_iter, 1 - discount
        self.q, self.policy = (
            np.empty(layout.rows.offsets.shape),
            np.empty(layout.rows.offsets.shape),
        )
        self.iterations = self.inner_iterations = 0
        self.residual = math.inf
        self._has_policy = False

    def apply(self, v: np.ndarray, *, policy: bool) -> None:
        """One sweep from `v`; with `policy`, it also writes Q and the policy."""
        if self.iterations >= self.max_iter:
            raise ConvergenceError(
                f"after {self.iterations} iterations the error may still be "
                f"{self.error_bound:.3g}, above tol={self.tol:g}; raise max_iter"
            )
        self.iterations += 1
        self.v, self.new_v = v, np.empty(v.size)
        self._sweep(policy)

    def need_policy(self) -> None:
        """Make sure that Q and the policy belong to the last sweep."""
        if not self._has_policy:
            self._sweep(True)

    def _sweep(self, policy: bool) -> None:
        outputs = (self.new_v, self.q, self.policy) if policy else (self.new_v,)
        self.least, self.most, size = soft_backup(
            self.layout.rows, self.table, self.reward, self.discount, self.v, *outputs
        )
        self.residual = max(self.most, -self.least)
        self.rounding = rounding_error(self.layout, size)
        self._has_policy = policy

    @property
    def target(self) -> float:
        """The residual that meets `tol`, or else the least that float64 can tell from zero."""
        return max(self.tol * self.gap - self.rounding, self.rounding)

    @property
    def done(self) -> bool:
        return self.discount * self.residual <= self.target

    @property
    def error_bound(self) -> float:
        return (self.discount * self.residual + self.rounding) / self.gap

    @property
    def shift(self) -> float:
        """With no terminal state: the middle of MacQueen's bounds on V* - T(v)."""
        return self.discount * (self.most + self.least) / (2 * self.gap)

    def centre(self) -> None:
        """End by moving to that middle, where half the residual's spread bounds the error."""
        self.need_policy()
        self.new_v += self.shift
        self.q += self.shift
        self.residual = (self.most - self.least) / 2
        self.rounding += EPS * abs(self.shift) * self.gap

    def sweep_until(self, residual: float = 0.0) -> None:
        """The paper's soft Q-iteration, until done or down to `residual`."""
        best, best_at = math.inf, 0
        while not self.done and self.residual > residual:
            if self.residual < best:
                best, best_at = self.residual, self.iterations
            elif self.at_floor and self.iterations - best_at > 10 / self.gap:
                return
            self.apply(self.new_v, policy=False)

    @property
    def at_floor(self) -> bool:
        """Whether rounding may be all that is left of the residual."""
        return self.residual <= 16 * self.rounding


def rounding_error(layout: Layout, size: float) -> float:
    """The error of one sweep in float64, over values of at most `size`."""
    return EPS * (size + math.log(2 * layout.n_actions)) * (2 + math.sqrt(layout.longest) / 4)
