"""Newton's method for a discount below 1, with a safeguard that makes it always converge."""

import itertools

import numpy as np

from ..levels.solver import LevelSolver
from ..linear.choice import first_newton_method, lu_is_cheaper
from ..linear.direct import Direct, lu_fits
from ..linear.iterative import Iterative
from ..linear.pattern import pattern_of
from .bellman import Bellman
from .driver import ForcingTerm, NewtonProgress, Residual, run_newton
from .levels import solve_in_levels, step_solver_for, suits_levels

# The limit on BiCGSTAB's iterations per step: at first, and after any number of failed runs.
_FIRST_BUDGET, _MAX_BUDGET = 300, 5000


def solve_discounted(bellman: Bellman, method: str) -> str:
    """Take `bellman` from its last sweep to the fixed point, and return the method that did so.

    After a run of steps fails, the next starts from its best point with tighter linear solves.
    From the third failure on, plain sweeps first halve the residual, which they can because T is a
    contraction. So the residual always halves in finitely many steps, and the solve finishes.
    """
    method = first_newton_method(pattern_of(bellman.layout), method)
    in_levels = method != "direct" and suits_levels(bellman)
    if in_levels and solve_in_levels(bellman):
        return "iterative"
    steps = _DiscountedMethod(bellman, method, try_float32=not in_levels)
    for failures in itertools.count(1):
        if run_newton(steps, bellman.v.size).solved:
            break
        steps.restart(failures)
        if failures > 2:
            bellman.sweep_until(0.5 * bellman.residual)
            if bellman.at_floor:
                break
    return steps.method


class _DiscountedMethod:
    """`NewtonMethod` whose residuals are sweeps in float64, solved by BiCGSTAB or by LU."""

    def __init__(self, bellman: Bellman, method: str, try_float32: bool) -> None:
        self._bellman = bellman
        self._pattern = pattern_of(bellman.layout)
        self._may_switch = method == "auto"  # whether an LU may replace BiCGSTAB
        self._solver: Iterative | LevelSolver | None = None  # None stands for an LU
        if method != "direct":
            self._solver = step_solver_for(bellman) if try_float32 else Iterative(self._pattern)
        self._solves = 0  # how many systems `_solver` has solved
        self._budget = _FIRST_BUDGET
        self._forcing = ForcingTerm(bellman.one_minus_discount)
        self._best_v = bellman.v

    @property
    def method(self) -> str:
        """The name of the linear solver that is in use."""
        return "direct" if self._solver is None else "iterative"

    def residual(self) -> Residual | None:
        bellman = self._bellman
        if bellman.done:
            return None
        return Residual(bellman.residual, np.add.reduce(bellman.v), bellman.at_floor)

    def step(self, progress: NewtonProgress) -> bool:
        bellman = self._bellman
        if progress.since_halved == 0:
            self._best_v = bellman.v
        bellman.need_policy()
        new_v = self._solve(bellman.new_v - bellman.v)
        new_v += bellman.v
        bellman.apply(new_v, policy=True)
        return True

    def tighten(self) -> None:
        """Do nothing until `restart`, because tightening sooner costs more iterations here."""

    def restart(self, failures: int) -> None:
        """Go back to the best values of a failed run, and change to a more reliable solver."""
        if isinstance(self._solver, LevelSolver):
            self._solver = Iterative(self._pattern)
            self._solves = 0
        if self._may_switch and failures > 1 and lu_fits(self._pattern):
            self._solver = None
        self._forcing.tighten(0.01)
        self._budget = min(2 * self._budget, _MAX_BUDGET)
        self._bellman.apply(self._best_v, policy=False)

    def _solve(self, b: np.ndarray) -> np.ndarray:
        """Return M⁻¹ b, roughly if by BiCGSTAB, and switch to an LU if that would be cheaper."""
        bellman, pattern, solver = self._bellman, self._pattern, self._solver
        data = pattern.assemble(bellman.probabilities, bellman.policy, bellman.discount)
        if solver is None:
            return Direct(pattern, data).solve(b)
        reduction = self._forcing.reduction(bellman.residual, 0.2 * bellman.target)
        before = solver.iterations
        x = solver.factor(data).improve(b, reduction, self._budget)
        bellman.inner_iterations += solver.iterations - before
        self._solves += 1
        if self._may_switch and lu_is_cheaper(pattern, solver, solver.iterations // self._solves):
            self._solver = None
        return x
