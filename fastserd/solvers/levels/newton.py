"""Newton's method on a large problem, with nearly all of its work in float32 and vector lanes.

Float32 finds the way, and gives every correction. Only the last few residuals, which alone decide
`error_bound`, come from sweeps in float64.
"""

import math

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.levels import newton
from ...kernels.levels.krylov import R
from ...kernels.levels.layout import LONGEST_ROW
from ...kernels.simd.singles import aligned, zeros
from ...kernels.structure.rows import count_outcomes
from ..linear.pattern import pattern_of
from ..newton.bellman import Bellman
from .linear import FINEST, NO_VECTOR, FrontSolver, fronts_for

_EPS = float(np.finfo(np.float32).eps)
# With many actions that each go their own way, the table in lanes would be nearly all zeros.
_LANES_AN_OUTCOME = 24
_LARGEST = 1e20  # of a residual, so that values are far from float32's limit


class _Linearised:
    """A problem and its values in lanes, with M's factors and the residual at those values."""

    def __init__(self, bellman: Bellman) -> None:
        pattern = pattern_of(bellman.layout)
        assert pattern.fronts is not None
        assert pattern.lanes is not None
        fronts, self._places = pattern.fronts, pattern.lanes.places
        layout, chunks = bellman.layout, fronts.outer.size - 1
        self.solver, self.pair = FrontSolver(pattern, fronts), zeros(2, chunks)
        sizes = fronts.bases.size * layout.n_actions, chunks * bellman.reward.shape[1], chunks
        chances, rewards, leaks = map(aligned, sizes)
        self._problem = newton.Problem(chances, rewards, leaks, layout.n_actions)
        self._work = 4 * layout.n_actions * self.solver.work
        most = int(np.diff(fronts.outer + fronts.upper).max())
        self._scratch = zeros(fronts.blocks, (most + 1) * (layout.n_actions + 1))
        dynamics = bellman.probabilities, bellman.reward, bellman.discount
        given = newton.Given(*dynamics, pattern.indptr, pattern.slots, bellman.v)
        scratch = self._scratch, np.empty((fronts.blocks, 2 * LONGEST_ROW), np.uint64)
        newton.arrange(self._work, fronts, layout.rows, given, self._problem, self.pair, scratch)

    def update(self) -> tuple[float, float, float]:
        """Linearise anew. Returns the largest residual, its rounding error and the sum of V."""
        solver, found = self.solver, np.empty((self.solver.fronts.blocks, 3))
        outputs = solver.factors, solver.vectors[R], self._scratch, found
        newton.linearise(self._work, solver.fronts, self._problem, self.pair, *outputs)
        residual, terms, _ = found.max(axis=0).tolist()
        return residual, 4 * _EPS * (terms + 1), sum(found[:, 2].tolist())

    def values(self) -> np.ndarray:
        return np.add(*self.pair, dtype=float)[self._places]


class _Progress:
    """Counts the steps that neither halved the best residual nor raised V, as `newton` does."""

    def __init__(self) -> None:
        self._best, self._highest = math.inf, -math.inf
        self.idle = self.since_best = 0

    def note(self, residual: float, noise: float, level: float) -> None:
        rising = level > self._highest and residual > noise
        self.since_best = 0 if residual <= 0.5 * self._best else self.since_best + 1
        self.idle = self.idle + 1 if self.since_best and not rising else 0
        if self._best < math.inf:  # the start may be too high
            self._highest = max(self._highest, level)
        if not self.since_best:
            self._best = residual


class _Steps:
    """Newton's steps: on residuals in float32 for as long as they tell, and then in float64."""

    def __init__(self, bellman: Bellman) -> None:
        self._bellman, self._at = bellman, _Linearised(bellman)
        self.solver, self._budget = self._at.solver, 300 + math.isqrt(bellman.v.size)
        # What a loose solve leaves is amplified by up to 1 / gap, and misleads the next policy.
        self._loosest = min(0.06, 6 * bellman.one_minus_discount)
        self._found = self._at.update()

    def _reduction(self, residual: float, enough: float, progress: _Progress) -> float:
        self._loosest *= 0.3 if progress.idle >= 2 else 1
        # Close in, a step leaves about residual², and solving further than that is wasted.
        return min(max(min(self._loosest, residual), enough / residual, FINEST), 0.1)

    def _correct(self, b: np.ndarray, size: float, reduction: float, v: np.ndarray) -> bool:
        """Take a step. Returns whether float32 can go on from there."""
        limit = self.solver.iterations + self._budget
        finite = self.solver.add_solution(b, size, reduction, self._budget, v, self._at.pair)
        # At discount 1, a solve that stalls may have met a policy that does not end.
        return finite and (self._bellman.discount < 1 or self.solver.iterations < limit)

    def _may_go_on(self, progress: _Progress) -> bool:
        bellman = self._bellman
        patient = progress.since_best < 200 + bellman.v.size
        return patient and bellman.iterations < bellman.max_iter and math.isfinite(self._found[2])

    def approach(self) -> bool:
        """Get near, and make a sweep in float64 from there. Returns whether that was possible."""
        bellman, progress = self._bellman, _Progress()
        while self._may_go_on(progress):
            residual, noise, _ = self._found
            progress.note(*self._found)
            if residual < max(30 * noise, 0.8 * bellman.target) or progress.idle >= 8:
                bellman.apply(self._at.values(), policy=residual < bellman.target)
                return True
            bellman.iterations += 1
            reduction = self._reduction(residual, max(0.2 * bellman.target, noise), progress)
            if not self._correct(NO_VECTOR, residual, reduction, NO_VECTOR):
                break
            self._found = self._at.update()
        return False

    def polish(self) -> bool:
        """Go on from the last sweep. Returns whether that got as far as `tol` or float64 goes."""
        bellman, progress = self._bellman, _Progress()
        while not bellman.done:
            residual, v = bellman.residual, bellman.v.copy()
            progress.note(residual, *self._found[1:])
            if progress.idle >= 3 or not self._may_go_on(progress):
                return progress.idle >= 3 and bellman.at_floor
            reduction = self._reduction(residual, 0.2 * bellman.target, progress)
            if not self._correct(bellman.new_v - v, residual, reduction, v):
                return False
            bellman.apply(v, policy=reduction * residual <= 3 * bellman.target)
            if not bellman.done:
                self._found = self._at.update()
        return True


def suits_lanes(bellman: Bellman) -> bool:
    """Whether `newton_in_lanes` may be called."""
    layout, fronts = (
        bellman.layout,
        fronts_for(pattern_of(bellman.layout), bellman.one_minus_discount, 1.0),
    )
    if fronts is None or bellman.done or not bellman.residual < _LARGEST:
        return False
    lanes = fronts.sources.size * layout.n_actions
    return lanes <= _LANES_AN_OUTCOME * count_outcomes(layout.rows) and fits_in_memory(8 * lanes)


def newton_in_lanes(bellman: Bellman) -> bool:
    """Take `bellman` from its last sweep towards the fixed point. Returns whether it got there.

    If not, it leaves a sweep that is no worse than the first.
    """
    start, before, steps = bellman.v, bellman.residual, _Steps(bellman)
    arrived = steps.approach() and steps.polish()
    bellman.inner_iterations += steps.solver.iterations
    if not (arrived or bellman.residual <= before):
        bellman.apply(start, policy=True)
    return arrived
