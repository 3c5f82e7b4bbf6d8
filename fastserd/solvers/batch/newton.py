"""Newton's method for V = T(V) in every lane of a wave."""

import math

import numpy as np

from ...kernels.batch.backup import RESIDUAL, RISE, SIZE, TOTAL
from ...kernels.batch.linear import largest
from ...kernels.simd.vectors import WIDTH
from ..errors import ConvergenceError
from ..linear.chain import EPS
from ..newton.undiscounted import InfiniteValuesError, Loop
from .blocks import aligned, zeros
from .chunk import Chunk
from .systems import Systems

# Beyond this many expected steps, float64 cannot tell a slow end from none.
_LONGEST = 1e9
_LEAST_DAMPING = 1e-12
_FAR = 2.0  # a residual at which the policy is far from settled
# Steps without progress: after which solves get tighter, and after which there is no hope.
_PATIENCE, _HOPELESS = 6, 40


class Newton:
    """Takes a wave from its `start` to the fixed point, with max|V - V*| <= tol in each lane.

    At discount 1 a policy need not end, so M gets a damping on its diagonal. A step then stands
    for about 1 / damping sweeps with that policy, and the fixed point is still the true one. The
    damping falls from step to step, and with the residual.
    """

    def __init__(self, chunk: Chunk, systems: Systems, tol: float) -> None:
        self._wave, self._systems, moves = chunk, systems, chunk.batch.moves
        self._undiscounted = chunk.batch.discount == 1
        # At discount 1 the error bound needs a policy close to the optimal one.
        self._tol = min(tol, 1e-6) if self._undiscounted else tol
        self._damping = 1e-5
        shape = chunk.blocks, WIDTH
        # 1 - γ, or one over twice the longest expected time to the end, at first by a guess.
        self._gap = np.full(shape, 1 - chunk.batch.discount or 1e-3)
        self._best, self._total = np.full(shape, np.inf), np.full(shape, np.inf)
        self._idle, self._at_floor = np.zeros(shape, int), np.zeros(shape, int)
        self._sweeps = int(min(8, 0.11 / self._gap[0, 0]))
        self._entropy = math.log(2 * int(np.diff(moves.first).max(initial=1)))
        self._units = EPS * (2 + math.sqrt(np.diff(moves.starts).max(initial=1)) / 4)

    def run(self) -> int:
        """Returns the number of steps."""
        chunk, systems = self._wave, self._systems
        blocks, drift, timed = np.arange(chunk.blocks), np.inf, not self._undiscounted
        for step in range(200 + chunk.start.shape[1]):
            chunk.back_up(blocks)
            systems.note_change(blocks, drift)
            self._note_progress(blocks)
            residual = chunk.found[:, RESIDUAL]
            if not timed and not self._unfinished().any():
                self._gap = 0.5 / self._times_to_end()
                timed = bool((residual < 1e-3 * self._gap).all())  # else the policy may yet change
            if not (unfinished := self._unfinished()).any():
                return step
            if (self._idle[unfinished] >= _HOPELESS).any():
                break
            blocks = np.flatnonzero(unfinished.any(axis=1))
            drift = (residual * unfinished)[blocks].max(axis=1)
            self._step(unfinished)
            # Far off, a step moves the borders between routes by a few states, as a sweep does.
            if (drift > _FAR).any():
                chunk.relax(blocks[drift > _FAR], self._sweeps)
        if self._undiscounted:
            self._times_to_end()
        b, lane = np.argwhere(unfinished)[0]
        raise ConvergenceError(
            f"after {step} iterations the value of "
            f"{self._name(b, np.abs(chunk.change[b, :, lane]).argmax(), lane)} has not settled"
        )

    def _name(self, block: int, state: int, lane: int) -> str:
        span = self._wave.span
        return self._wave.batch.name(span[min(block * WIDTH + lane, len(span) - 1)], int(state))

    @property
    def _rounding(self) -> np.ndarray:
        """The error of one sweep in float64."""
        return self._units * (self._wave.found[:, SIZE] + self._entropy)

    @property
    def _target(self) -> np.ndarray:
        """The residual that meets `tol`, or else the least that float64 can tell from zero."""
        return np.maximum(self._tol * self._gap - self._rounding, self._rounding)

    def _unfinished(self) -> np.ndarray:
        # The policy belongs to the values before the sweep, so the discount gives no credit.
        return ~(self._wave.found[:, RESIDUAL] <= self._target) & (self._at_floor < 4)

    def _note_progress(self, blocks: np.ndarray) -> None:
        """Exact steps raise V, though the residual may grow. Any other that fails to halve the
        best residual is idle."""
        residual, total = self._wave.found[:, RESIDUAL], self._wave.found[:, TOTAL]
        swept = np.zeros((len(total), 1), bool)
        swept[blocks] = True
        halved = residual <= 0.5 * self._best
        self._idle = np.where(halved, 0, self._idle + (swept & ~(total > self._total)))
        self._best, self._total = np.where(halved, residual, self._best), total.copy()
        self._at_floor = np.where(residual <= 16 * self._rounding, self._at_floor + swept, 0)

    def _step(self, unfinished: np.ndarray) -> None:
        chunk = self._wave
        residual = chunk.found[:, RESIDUAL]
        # What a loose solve leaves is amplified by up to 1 / gap, and misleads the next policy.
        loosest = np.minimum(0.06, 6 * self._gap) * 0.1 ** np.clip(self._idle - _PATIENCE, 0, 8)
        # Close in, the step leaves about residual²; solving further than that is wasted.
        enough = np.maximum(np.minimum(loosest, residual) * residual, 0.2 * self._target)
        enough = np.where(unfinished, enough, np.inf)
        far = unfinished & (residual > _FAR)
        if self._undiscounted and not self._systems.complete and far.any():
            # Values that are too high make loops look better than ending, so err on the low side.
            chunk.change -= np.where(far, enough, 0.0)[:, None]
        damping = max(self._damping * min(1, residual.max()), _LEAST_DAMPING) * self._undiscounted
        self._systems.improve(chunk.change, chunk.start, enough, damping=damping)
        if self._undiscounted:
            self._damping *= 0.2
            self._refuse_gains(unfinished)

    def _refuse_gains(self, unfinished: np.ndarray) -> None:
        """A step rises by at most the residual times the expected time to the end."""
        chunk = self._wave
        if chunk.start.max() > 0:
            gain = np.minimum(chunk.start, chunk.start - chunk.v[0])
            endless = (
                gain
                > _LONGEST
                * np.where(unfinished, chunk.found[:, RISE] + self._rounding, np.inf)[:, None]
            )
            if endless.any():
                raise self._infinite(*np.argwhere(endless)[0])

    def _times_to_end(self) -> np.ndarray:
        """The longest expected time to the end in each lane, within a tenth."""
        chunk = self._wave
        ones, times = aligned(2, *chunk.start.shape[:2])
        ones[:], times[:] = 1.0, 0.0
        enough = np.full(self._gap.shape, 0.1)
        solved = self._systems.improve(ones, times, enough, damping=_LEAST_DAMPING, rounds=4)
        longest = largest(times)
        if longest.max() > _LONGEST:
            raise self._infinite(*np.argwhere(times == longest.max())[0])
        if not solved:
            raise ConvergenceError("the expected time to the end could not be computed")
        return longest

    def _infinite(self, block: int, state: int, lane: int) -> InfiniteValuesError:
        """The error, with what the policy does in the long run from a state, move by move."""
        chunk, enough = self._wave, np.full(self._gap.shape, np.inf)
        first, visits = zeros(2, *chunk.start.shape[:2])
        first[block, state, lane], enough[block, lane] = 1.0, 1e-3
        self._systems.improve(first, visits, enough, transposed=True, damping=_LEAST_DAMPING)
        own, policy = visits[block, :, lane], chunk.policy[0, block, :, lane]
        frequencies = np.where(own > 1e-8 * own.max(), own, 0.0)[chunk.batch.moves.states] * policy
        loop = None
        if (used := frequencies > 0).any():
            frequencies /= frequencies.sum()
            loop = Loop(frequencies, -float(frequencies[used] @ np.log(policy[used])))
        return InfiniteValuesError(self._name(block, state, lane), loop)
