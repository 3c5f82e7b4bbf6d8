"""Linear systems in M for values with a wide range, solved accurately in every state.

An LU of M does not pivot, so its errors in a state are relative to the entries that the state
depends on. BiCGSTAB sees only the largest residuals, so it runs again on those that are left.
"""

from collections.abc import Callable

import numpy as np

from ...problem.dynamics.layout import Layout
from ..errors import ConvergenceError
from ..wide_range import (
    LINEAR_ROUNDING,
    MAX_ROUNDS,
    NEGLIGIBLE_PROBABILITY,
    ROUND_REDUCTION,
    residual_limits,
)
from .chain import Chain
from .refinement import max_norm


class ChainByState(Chain):
    """A `Chain` whose tolerance is that of `residual_limits`, for the `relative_sizes` (S,)."""

    def __init__(
        self,
        layout: Layout,
        probabilities: np.ndarray,
        policy: np.ndarray,
        discount: float,
        one_minus_discount: float,
        sizes: np.ndarray | float = 1.0,
    ) -> None:
        super().__init__(layout, probabilities, policy, discount, one_minus_discount)
        self._sizes = sizes
        # The kernel gives every action a tiny probability, through which huge values would leak.
        self._data[np.abs(self._data) < 2 * layout.n_actions * NEGLIGIBLE_PROBABILITY] = 0.0

    def expected_next(self, x: np.ndarray) -> np.ndarray:
        """Return γ P_π x, for x (S,)."""
        return self._transitions() @ x

    def _level_solver(self, transposed: bool, b_norm: float) -> None:
        """Never use float32, whose exponents are too small for a wide range."""

    def _iterate(
        self,
        b: np.ndarray,
        transposed: bool,
        tol: float,
        guess: np.ndarray | None,
        can_use_lu: Callable[[], bool],
    ) -> np.ndarray:
        """Refine until each state's residual is within its limit, or is its own rounding error.

        The guess is not used, because states that `b` does not affect stay exactly zero without it.
        """
        matrix = self._pattern.matrix(self._data, transposed)
        magnitudes = abs(matrix.copy())  # SciPy sorts the entries, which `matrix` shares
        limits = residual_limits(b, self._sizes, tol, transposed)
        x = np.zeros(b.size)
        for _ in range(MAX_ROUNDS):
            residual = b - matrix @ x
            rounding = LINEAR_ROUNDING * (magnitudes @ np.abs(x))
            allowed = np.maximum(limits, rounding)
            if (np.abs(residual) <= allowed).all():
                return x
            residual[np.abs(residual) <= 0.5 * rounding] = 0.0
            reduction = max(ROUND_REDUCTION, 0.5 * limits.min() / max_norm(residual))
            x += super()._iterate(residual, transposed, reduction, None, can_use_lu)
        raise ConvergenceError(
            'a linear solve did not converge, as the values differ too widely; try method="direct"'
        )
