"""Inexact Newton's method for the soft Bellman equation V = T(V), on all problems of a chunk.

The step is V ← V + M⁻¹ (T(V) - V), which is soft policy iteration. Each problem has its own
stopping test and its own tolerance for the linear solve, so most arrays here are (blocks, 8).
"""

import math

import numpy as np

from ...kernels.batch.backup import MAX_INCREASE, MAX_RESIDUAL, MAX_VALUE, VALUE_SUM
from ...kernels.batch.linear import max_norms
from ...kernels.simd.vectors import WIDTH
from ...problem.mdp.moves import Moves
from ..buffers import aligned
from ..errors import ConvergenceError, InfiniteValuesError, PolicyLoop
from ..linear.refinement import EPS
from .blocks import zeros
from .chunk import Chunk
from .systems import BatchSystems

# Above this expected number of steps, float64 cannot tell slow termination from none.
_MAX_EXPECTED_STEPS = 1e9
_MIN_DAMPING = 1e-12
_LARGE_RESIDUAL = 2.0  # Above this residual, the policy is far from its final form.
# After this many Newton steps without progress, the linear solves get tighter, or the method fails.
_STALLS_TO_TIGHTEN, _STALLS_TO_FAIL = 6, 40


def sweep_rounding(moves: Moves) -> tuple[float, float]:
    """Return a and b such that a sweep's rounding error is a (|V| + b).

    They depend on the most outcomes per move, and on the most moves per state.
    """
    per_unit = EPS * (2 + math.sqrt(np.diff(moves.starts).max(initial=1)) / 4)
    return per_unit, math.log(2 * int(np.diff(moves.first).max(initial=1)))


class BatchNewton:
    """Iterates from `chunk.start` to the fixed point V*, until max|V - V*| <= tol in each problem.

    At discount 1, M is singular for a policy that is not proper. A damping is therefore added to
    its diagonal. A step then acts like about 1 / damping sweeps with that policy, and the fixed
    point is unchanged. The damping decreases from step to step, and with the residual.
    """

    def __init__(self, chunk: Chunk, systems: BatchSystems, tol: float) -> None:
        moves, discount = chunk.batch.moves, chunk.batch.discount
        shape = chunk.blocks, WIDTH
        self._chunk = chunk
        self._systems = systems
        self._undiscounted = discount == 1
        # At discount 1, the error bound holds only for a policy that is close to the optimal one.
        self._tol = min(tol, 1e-6) if self._undiscounted else tol
        self._damping = 1e-5
        # The error of V is at most the residual divided by this. At discount 1, one over twice the
        # longest expected time to termination replaces 1 - γ. That is guessed until it is computed.
        self._one_minus_discount = np.full(shape, 1e-3 if self._undiscounted else 1 - discount)
        self._n_relaxations = int(min(8, 0.11 / self._one_minus_discount[0, 0]))

        self._best_residual = np.full(shape, np.inf)
        self._last_value_sum = np.full(shape, np.inf)
        self._stalls = np.zeros(shape, int)
        self._steps_near_rounding = np.zeros(shape, int)

        self._relative_rounding, self._entropy_bound = sweep_rounding(moves)

    def run(self, *, from_solution: bool = False) -> int:
        """Solve all problems of the chunk, and return the number of Newton steps.

        `from_solution` says that the start comes from a direct solve, which has left its factors.
        Its error is then due to rounding alone, so the time to termination is not needed.
        """
        chunk = self._chunk
        blocks = np.arange(chunk.blocks)  # those that have an unfinished problem
        drift = 0.0 if from_solution else np.inf
        bound_is_known = from_solution or not self._undiscounted
        for step in range(200 + chunk.start.shape[1]):
            chunk.back_up(blocks)
            self._systems.note_change(blocks, drift)
            self._note_progress(blocks)
            residual = self._residual
            if not bound_is_known and not self._unfinished().any():
                self._one_minus_discount = 0.5 / self._longest_times_to_terminate()
                # With a larger residual the policy may still change, and these times with it.
                bound_is_known = bool((residual < 1e-3 * self._one_minus_discount).all())
            unfinished = self._unfinished()
            if not unfinished.any():
                return step
            if (self._stalls[unfinished] >= _STALLS_TO_FAIL).any():
                break
            blocks = np.flatnonzero(unfinished.any(axis=1))
            drift = (residual * unfinished)[blocks].max(axis=1)
            if from_solution and step == 0:
                bound_is_known = False
            self._step(unfinished)
            # Far from the solution, a Newton step moves the borders between competing routes by
            # only a few states. A much cheaper sweep does as much.
            far = drift > _LARGE_RESIDUAL
            if far.any():
                chunk.relax(blocks[far], self._n_relaxations)
        if self._undiscounted:
            self._longest_times_to_terminate()  # This raises if infinite values are the cause.
        block, lane = np.argwhere(unfinished)[0]
        state = np.abs(chunk.residuals[block, :, lane]).argmax()
        raise ConvergenceError(
            f"after {step} iterations the value of {chunk.name(block, state, lane)} "
            "has not converged"
        )

    @property
    def _residual(self) -> np.ndarray:
        """max|T(V) - V| in the last sweep."""
        return self._chunk.statistics[:, MAX_RESIDUAL]

    @property
    def _rounding_error(self) -> np.ndarray:
        """The rounding error of one sweep in float64."""
        max_value = self._chunk.statistics[:, MAX_VALUE]
        return self._relative_rounding * (max_value + self._entropy_bound)

    @property
    def _target_residual(self) -> np.ndarray:
        """The residual that meets `tol`, or else the smallest that float64 can tell from zero."""
        rounding = self._rounding_error
        return np.maximum(self._tol * self._one_minus_discount - rounding, rounding)

    def _unfinished(self) -> np.ndarray:
        """Return which problems have not reached their target, and are not stuck near rounding."""
        # The policy belongs to the values before the sweep, so the bound gains no factor of γ.
        converged = self._residual <= self._target_residual
        return ~converged & (self._steps_near_rounding < 4)

    def _note_progress(self, blocks: np.ndarray) -> None:
        """Update the counts of stalled steps, after a sweep of the given blocks.

        A step that halves the best residual resets the count. Exact Newton steps increase V even
        when the residual grows, so any other step is a stall only if Σ V has not increased.
        """
        residual = self._residual
        value_sum = self._chunk.statistics[:, VALUE_SUM]
        swept = np.zeros((len(value_sum), 1), bool)
        swept[blocks] = True
        halved = residual <= 0.5 * self._best_residual
        stalled = swept & ~(value_sum > self._last_value_sum)
        self._stalls = np.where(halved, 0, self._stalls + stalled)
        self._best_residual = np.where(halved, residual, self._best_residual)
        self._last_value_sum = value_sum.copy()
        near_rounding = residual <= 16 * self._rounding_error
        self._steps_near_rounding = np.where(near_rounding, self._steps_near_rounding + swept, 0)

    def _step(self, unfinished: np.ndarray) -> None:
        """Take one inexact Newton step in the unfinished problems."""
        chunk, residual = self._chunk, self._residual
        # The forcing term is the relative tolerance of the linear solve. What that solve leaves is
        # amplified by up to 1 / (1 - γ), and misleads the next policy.
        tightening = 0.1 ** np.clip(self._stalls - _STALLS_TO_TIGHTEN, 0, 8)
        forcing = np.minimum(0.06, 6 * self._one_minus_discount) * tightening
        # Near the solution even an exact step leaves about residual², so more accuracy is wasted.
        forcing = np.minimum(forcing, residual)
        tolerance = np.maximum(forcing * residual, 0.2 * self._target_residual)
        tolerance = np.where(unfinished, tolerance, np.inf)
        if not self._undiscounted:
            self._systems.improve(chunk.residuals, chunk.start, tolerance)
            return
        far = unfinished & (residual > _LARGE_RESIDUAL)
        if not self._systems.complete and far.any():
            # Values that are too high make loops look better than terminating, so aim too low.
            chunk.residuals -= np.where(far, tolerance, 0.0)[:, None]
        damping = max(self._damping * min(1, residual.max()), _MIN_DAMPING)
        self._systems.improve(chunk.residuals, chunk.start, tolerance, damping=damping)
        self._damping *= 0.2
        self._reject_unbounded_step(unfinished)

    def _reject_unbounded_step(self, unfinished: np.ndarray) -> None:
        """Raise `InfiniteValuesError` if the last step was too large for a proper policy.

        A step increases a value by at most the residual times the expected time to termination.
        Nor can a value exceed the largest gain of one step times that time. This second test is
        needed where several loops gain, as the residual then grows as fast as the values.
        """
        chunk = self._chunk
        if chunk.start.max() > 0:
            gain = np.minimum(chunk.start, chunk.start - chunk.v[0])
            increase = chunk.statistics[:, MAX_INCREASE] + self._rounding_error
            max_gain = _MAX_EXPECTED_STEPS * np.where(unfinished, increase, np.inf)
            largest_reward = max(chunk.inputs.reward.max(), chunk.inputs.terminal_reward.max(), 0)
            unbounded = gain > max_gain[:, None]
            unbounded |= chunk.v[0] > _MAX_EXPECTED_STEPS * (largest_reward + self._entropy_bound)
            if unbounded.any():
                raise self._infinite_values_error(*np.argwhere(unbounded)[0])

    def _longest_times_to_terminate(self) -> np.ndarray:
        """Return each problem's longest expected time to termination, max(M⁻¹ 1), within 10%."""
        ones, times = aligned(2, *self._chunk.start.shape[:2])
        ones[:] = 1.0
        times[:] = 0.0
        tolerance = np.full((self._chunk.blocks, WIDTH), 0.1)
        solved = self._systems.improve(ones, times, tolerance, damping=_MIN_DAMPING, attempts=4)
        longest = max_norms(times)
        if longest.max() > _MAX_EXPECTED_STEPS:
            raise self._infinite_values_error(*np.argwhere(times == longest.max())[0])
        if not solved:
            raise ConvergenceError("the expected time to termination could not be computed")
        return longest

    def _infinite_values_error(self, block: int, state: int, lane: int) -> InfiniteValuesError:
        """Return the error for a state whose value is infinite, with the loop that causes it.

        The loop consists of the long-run frequencies of the moves, starting from that state.
        """
        chunk = self._chunk
        initial, all_visits = zeros(2, *chunk.start.shape[:2])
        initial[block, state, lane] = 1.0
        tolerance = np.full((chunk.blocks, WIDTH), np.inf)
        tolerance[block, lane] = 1e-3
        self._systems.improve(initial, all_visits, tolerance, transposed=True, damping=_MIN_DAMPING)
        visits = all_visits[block, :, lane]
        recurrent_visits = np.where(visits > 1e-8 * visits.max(), visits, 0.0)
        policy = chunk.policy[0, block, :, lane]
        frequencies = recurrent_visits[chunk.batch.moves.states] * policy
        used = frequencies > 0
        loop = None
        if used.any():
            frequencies /= frequencies.sum()
            entropy = -float(frequencies[used] @ np.log(policy[used]))
            loop = PolicyLoop(frequencies, entropy, chunk.problem_in(block, lane))
        return InfiniteValuesError(chunk.name(block, state, lane), loop)
