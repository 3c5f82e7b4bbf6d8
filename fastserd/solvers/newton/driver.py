"""Newton's method for V = T(V), which is soft policy iteration: V ← V + M⁻¹ (T(V) - V)."""

import math

import numpy as np

from ...kernels.linear.chain import assemble
from ..levels.linear import FrontSolver, fronts_for
from ..levels.newton import newton_in_lanes, suits_lanes
from ..linear.choice import lu_is_cheaper, method_of_newton
from ..linear.direct import Direct, lu_fits
from ..linear.iterative import Iterative
from ..linear.pattern import Pattern, pattern_of
from .bellman import Bellman

_INNER_ITERATIONS = 300


def iterative_for(pattern: Pattern, bellman: Bellman) -> Iterative | FrontSolver:
    """A solver for corrections: in float32 and lanes, if the problem suits them."""
    fronts = fronts_for(pattern, bellman.one_minus_discount, bellman.residual)
    return FrontSolver(pattern, fronts) if fronts else Iterative(pattern)


class _Steps:
    """Newton's corrections, by either kind of linear solve."""

    def __init__(self, bellman: Bellman, method: str, try_lanes: bool) -> None:
        self._bellman, self._pattern = bellman, pattern_of(bellman.layout)
        self._free, self._taken = method == "auto", 0
        self._iterative: Iterative | FrontSolver | None = None
        if method != "direct":
            pattern = self._pattern
            self._iterative = iterative_for(pattern, bellman) if try_lanes else Iterative(pattern)
        # What a loose solve leaves is amplified by up to 1 / gap, and misleads the next policy.
        self._loosest, self._budget = min(0.06, 6 * bellman.one_minus_discount), _INNER_ITERATIONS

    @property
    def method(self) -> str:
        return "direct" if self._iterative is None else "iterative"

    def take_more_care(self, failures: int) -> None:
        if isinstance(self._iterative, FrontSolver):
            self._iterative, self._taken = Iterative(self._pattern), 0
        if self._free and failures > 1 and lu_fits(self._pattern):
            self._iterative = None
        self._loosest, self._budget = max(1e-10, 0.01 * self._loosest), min(2 * self._budget, 5000)

    def correction(self) -> np.ndarray:
        bellman, pattern = self._bellman, self._pattern
        bellman.need_policy()
        rows, probabilities, policy = bellman.layout.rows, bellman.probabilities, bellman.policy
        data = assemble(
            rows, probabilities, policy, bellman.discount, pattern.indptr, pattern.slots
        )
        residual = bellman.new_v - bellman.v
        if self._iterative is None:
            return Direct(pattern, data).solve(residual)
        # Close in, the step leaves about residual²; solving further than that is wasted.
        reduction = max(
            min(self._loosest, bellman.residual), 0.2 * bellman.target / bellman.residual
        )
        before = self._iterative.iterations
        step = self._iterative.factor(data).improve(residual, min(reduction, 0.1), self._budget)
        bellman.inner_iterations += self._iterative.iterations - before
        self._taken += 1
        one_minus_discount = (
            bellman.one_minus_discount if isinstance(self._iterative, FrontSolver) else 0.0
        )
        if self._free and lu_is_cheaper(
            pattern, self._iterative.iterations // self._taken, one_minus_discount
        ):
            self._iterative = None
        return step


def newton(bellman: Bellman, method: str) -> str:
    """Take `bellman` from its last sweep to the fixed point. Returns the method that got there.

    Exact steps raise V monotonically, but the residual may grow for a while, and inexact steps
    promise nothing. So a run of steps that neither halves the best residual nor raises V is
    abandoned, as is any run longer than a front needs to cross every state. It is tried again
    from the best point with tighter solves; from the third time on plain sweeps, which contract,
    do the halving. Either way it halves in finitely many steps, so the loop ends.
    """
    method = method_of_newton(pattern_of(bellman.layout), method)
    in_lanes = method != "direct" and suits_lanes(bellman)
    if in_lanes and newton_in_lanes(bellman):
        return "iterative"
    steps = _Steps(bellman, method, try_lanes=not in_lanes)
    best_v, best = bellman.v, bellman.residual
    highest, since_best, idle, failures = -math.inf, 0, 0, 0
    while not bellman.done:
        step = steps.correction()
        step += bellman.v
        bellman.apply(step, policy=True)
        since_best, idle = since_best + 1, idle + 1
        if (
            bellman.residual < math.inf
            and (total := np.add.reduce(step)) > highest
            and not bellman.at_floor
        ):
            highest, idle = total, 0
        if bellman.residual <= 0.5 * best:
            best_v, best, since_best, idle = step, bellman.residual, 0, 0
        elif bellman.at_floor and idle >= 3:
            break
        elif bellman.residual == math.inf or idle >= 8 or since_best >= 200 + step.size:
            failures += 1
            steps.take_more_care(failures)
            bellman.apply(best_v, policy=False)
            if failures > 2:
                bellman.sweep_until(0.5 * best)
                if bellman.at_floor:
                    break
            best_v, best, highest, since_best, idle = bellman.v, bellman.residual, -math.inf, 0, 0
    return steps.method
