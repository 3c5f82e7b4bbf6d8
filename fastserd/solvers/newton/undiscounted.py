"""Newton's method at discount 1, where T is not a contraction and values may be infinite.

A policy is proper if it terminates with probability 1. Newton's method is soft policy iteration,
and it starts from a proper policy. If the values are finite, it meets only proper policies.
Otherwise it soon meets one that follows a loop with a positive gain, and reports that loop.

In the error bound, the longest expected time to termination takes the place of 1 / (1 - γ).
"""

import contextlib
import math

import numpy as np

from ...kernels.structure.termination import cost_to_terminate
from ...problem.mdp.process import Process
from ...problem.mdp.termination import incoming_of
from ..errors import ConvergenceError, InfiniteValuesError, PolicyLoop
from ..levels.solver import LevelSolver
from ..linear.chain import Chain
from ..linear.choice import first_newton_method, lu_is_cheaper
from ..linear.direct import lu_fits
from ..linear.iterative import Iterative
from ..linear.pattern import pattern_of
from .bellman import MAX_VALUE, Bellman, rounding_error
from .driver import NewtonProgress, NewtonStatus, Residual, run_newton
from .levels import solve_in_levels, step_solver_for, suits_levels

# Beyond this many expected steps, float64 cannot tell slow termination from none.
_MAX_EXPECTED_STEPS = 1e9
# M is singular for an improper policy. It is therefore assembled with this discount, so that such
# a policy gives a huge step. T is not changed, so the fixed point is still the true one.
_DAMPED_DISCOUNT = 1 - 1e-11
# A step of this many times the residual comes from a policy that takes at least this many steps to
# terminate.
_SUSPICIOUS_STEP = 1e6
# A warm start is abandoned after this many Newton steps.
_MAX_WARM_STEPS = 29
# Sweeps are no safeguard at discount 1, so a stalled run is continued, up to this many runs in all.
_MAX_RUNS = 4


def solve_undiscounted(
    process: Process, bellman: Bellman, start: np.ndarray | None, method: str
) -> str:
    """Take `bellman` to the fixed point of a pruned process, and return the method that did so."""
    bellman.tol = min(bellman.tol, 1e-6)  # the error bound needs a policy close to the optimal one
    if start is not None:
        # A warm start must not change the outcome, so after a failure the solve starts again.
        with contextlib.suppress(ConvergenceError):
            return _solve_from(process, bellman, start, method, warm=True)
    start = starting_values(process, bellman.reward)
    return _solve_from(process, bellman, start, method, warm=False)


def starting_values(process: Process, reward: np.ndarray) -> np.ndarray:
    """Return values (S,) whose policy heads for a terminal state: minus the cost to reach one."""
    layout = process.layout
    step_cost = np.maximum(-reward, 0.1)  # Dijkstra's method needs positive costs
    total = np.full(process.n_states, np.inf)
    total[process.terminal] = -reward[process.terminal].max(axis=1)
    work = np.empty((2, total.size), np.int32)
    incoming = incoming_of(layout)
    cost_to_terminate(layout.rows, process.probabilities, incoming, step_cost, total, work)
    return np.maximum(-total, -MAX_VALUE)


def reject_obvious_loops(process: Process, bellman: Bellman) -> None:
    """Raise InfiniteValuesError if the agent can stay in a set of states and gain at every step.

    This is a cheap test of a few sweeps. Each removes the states that cannot gain without leaving.
    """
    probe = Bellman(
        bellman.layout, bellman.probabilities, bellman.reward, discount=1.0, tol=1.0, max_iter=8
    )
    inside = ~process.terminal & (bellman.reward.max(axis=1) > -math.log(process.n_actions))
    while inside.any() and probe.iterations < probe.max_iter:
        probe.apply(np.where(inside, 0.0, -1e300), policy=False)
        gaining = inside & (probe.new_v > 1e-12)
        if gaining.sum() == inside.sum():
            raise InfiniteValuesError(process.name_state(int(gaining.argmax())))
        inside = gaining


def _solve_from(
    process: Process, bellman: Bellman, v: np.ndarray, method: str, *, warm: bool
) -> str:
    """Run Newton's method from the values `v`, and return the method of its last linear solves."""
    systems = _DampedSystems(bellman, method)
    bellman.one_minus_discount = 1e-3  # a guess, until the time to termination is known
    large = systems.method != "direct" and pattern_of(bellman.layout).levels is not None
    bellman.apply(v, policy=not large)
    if large:  # get as close as possible in float32 first
        bellman.one_minus_discount = min(bellman.one_minus_discount, 0.25 / math.sqrt(v.size))
        if suits_levels(bellman):
            solve_in_levels(bellman)
        bellman.need_policy()

    steps = _UndiscountedMethod(process, bellman, systems, warm)
    for _ in range(_MAX_RUNS):
        outcome = run_newton(steps, v.size)
        if outcome is not NewtonStatus.STALLED:
            break
    if not outcome.solved:
        raise ConvergenceError(
            f"after {bellman.iterations} iterations the values have not converged; at discount 1 "
            "they may be too large to compute"
        )
    steps.measure_time_to_terminate()
    return "direct" if systems.method == "direct" else "iterative"


class _DampedSystems:
    """Solves linear systems in the damped M, for the policy of the last sweep."""

    def __init__(self, bellman: Bellman, method: str) -> None:
        self._bellman = bellman
        self._pattern = pattern_of(bellman.layout)
        self.method = first_newton_method(self._pattern, "auto" if method == "plain" else method)
        self.always_check = False  # whether `solve_roughly` checks every solution
        self._budget = 100 + math.isqrt(self._pattern.n_states)  # iterations per rough solve
        self._solver: Iterative | LevelSolver | None = None
        self._chain: Chain | None = None

    def discard_factors(self) -> None:
        """Forget M. This must be called whenever the policy changes."""
        self._chain = None

    def solve(self, b: np.ndarray, tol: float, *, transposed: bool = False) -> np.ndarray:
        """Return M⁻¹ b or M⁻ᵀ b, with its residual checked against `tol`."""
        bellman = self._bellman
        if self._chain is None:
            problem = bellman.layout, bellman.probabilities, bellman.policy
            self._chain = Chain(*problem, _DAMPED_DISCOUNT, bellman.one_minus_discount)
        before = self._chain.iterations
        x = self._chain.solve(b, self.method, transposed=transposed, tol=tol)
        bellman.inner_iterations += self._chain.iterations - before
        return x

    def solve_roughly(self, b: np.ndarray, tol: float) -> np.ndarray:
        """Return M⁻¹ b for a Newton step, and check it only if the system turns out to be hard.

        An easy system needs no check, because the next residual of Newton's method is one.
        """
        bellman, pattern = self._bellman, self._pattern
        if self.always_check or self.method == "direct":
            return self.solve(b, tol)
        if self._solver is None:
            self._solver = step_solver_for(bellman)
        solver = self._solver
        solver.factor(pattern.assemble(bellman.probabilities, bellman.policy, _DAMPED_DISCOUNT))
        before = solver.iterations
        x = solver.improve(b, tol, self._budget)
        iterations = solver.iterations - before
        bellman.inner_iterations += iterations
        # BiCGSTAB stalls on a policy that stays for long in many separate regions, which happens
        # when the values are infinite.
        suspicious = not np.abs(x).max() < _SUSPICIOUS_STEP * np.abs(b).max()
        if iterations >= self._budget or suspicious:
            if self.method == "auto" and lu_fits(pattern):
                self.method = "direct"
            return self.solve(b, tol)
        if self.method == "auto" and lu_is_cheaper(pattern, solver, iterations):
            self.method = "direct"
        return x


class _UndiscountedMethod:
    """`NewtonMethod` that watch for an improper policy, and raise if the values are infinite.

    From a warm start, an improper policy may be the fault of the start and proves nothing.
    """

    def __init__(
        self, process: Process, bellman: Bellman, systems: _DampedSystems, warm: bool
    ) -> None:
        self._process, self._bellman, self._systems = process, bellman, systems
        self._warm = warm
        self._steps_left = _MAX_WARM_STEPS if warm else math.inf
        self._time_is_known = False  # whether it has been measured for the current policy
        # Every step loses at least this much, even with the most entropy that a choice can earn.
        max_reward = bellman.reward[~process.terminal].max(initial=-np.inf)
        self._min_loss = -max_reward - math.log(process.n_actions)

    def residual(self) -> Residual | None:
        bellman = self._bellman
        if bellman.residual == math.inf:
            return Residual(math.inf, math.nan, at_floor=False)
        # Each state is compared with its own rounding error, so that one huge value does not hide
        # the residuals of the others.
        self._change = change = bellman.new_v - bellman.v
        change[np.abs(change) <= rounding_error(bellman.layout, np.abs(bellman.new_v))] = 0.0
        norm = float(np.abs(change).max())
        if norm <= self._target:
            self.measure_time_to_terminate()  # this changes `_target`
            if norm <= self._target:
                return None
        return Residual(norm, float(bellman.v.sum()), bellman.at_floor)

    def step(self, progress: NewtonProgress) -> bool:
        if self._steps_left == 0:
            return False
        self._steps_left -= 1
        # The error of a solve acts as a change of reward, and must be too small to make a loop
        # gain. Near the solution even an exact step leaves about norm², so more accuracy is wasted.
        norm = progress.residual
        error = min(0.02, 0.02 * norm, norm**2) * 0.1 ** min(progress.idle, 6)
        reduction = max(error, 0.2 * self._target) / norm
        step = self._systems.solve_roughly(self._change, min(max(reduction, 1e-12), 0.1))
        if step.max() > _SUSPICIOUS_STEP * norm:
            state = int(step.argmax())
            loop, expected_steps = self._loop_from(state)
            if expected_steps >= _MAX_EXPECTED_STEPS and self._gain(loop) > 0:
                raise InfiniteValuesError(self._process.name_state(state), loop)
        if self._warm and step.min() < -_SUSPICIOUS_STEP * norm:
            return False
        self._bellman.apply(self._bellman.v + step, policy=True)
        self._systems.discard_factors()
        self._time_is_known = False
        return True

    def tighten(self) -> None:
        self._systems.always_check = True

    def measure_time_to_terminate(self) -> None:
        """Set `bellman.one_minus_discount` from the current policy's time to termination.

        The error in V is at most the residual times the optimal policy's longest expected time.
        Twice the current policy's time covers that, because the two policies agree to within the
        tolerance.
        """
        if not self._time_is_known:
            self._bellman.one_minus_discount = 0.5 / self._longest_time()
            self._time_is_known = True

    @property
    def _target(self) -> float:
        """The residual at which the values have converged."""
        bellman = self._bellman
        return min(bellman.target, bellman.tol * bellman.one_minus_discount)

    def _longest_time(self) -> float:
        """Return the most steps to termination that the policy expects from any state."""
        bellman = self._bellman
        if self._min_loss > 0:
            # If every step loses, the range of the values bounds the time without a linear solve.
            bound = 1 + np.ptp(bellman.new_v) / self._min_loss
            if 8 * bound * bellman.rounding < bellman.tol:
                return float(bound)
        times = self._systems.solve(np.ones(self._process.n_states), 0.1)
        if times.max() < _MAX_EXPECTED_STEPS:
            return float(times.max())
        if self._warm:
            raise ConvergenceError("the policy of the warm start does not terminate")
        state = int(times.argmax())
        raise InfiniteValuesError(self._process.name_state(state), self._loop_from(state)[0])

    def _loop_from(self, state: int) -> tuple[PolicyLoop, float]:
        """Return the policy's long-run behaviour from a state, and its expected number of steps."""
        policy = self._bellman.policy
        start = np.zeros(self._process.n_states)
        start[state] = 1.0
        visits = self._systems.solve(start, 1e-3, transposed=True)
        visits[visits < 1e-8 * visits.max()] = 0.0  # drop the states on the path into the loop
        frequencies = visits[:, None] * policy / visits.sum()
        used = frequencies > 0
        entropy = -float(frequencies[used] @ np.log(policy[used]))
        return PolicyLoop(frequencies, entropy), visits.sum()

    def _gain(self, loop: PolicyLoop) -> float:
        """Return the loop's average reward plus entropy per step."""
        used = loop.frequencies > 0
        reward = np.broadcast_to(self._bellman.reward, used.shape)
        return float(loop.frequencies[used] @ reward[used]) + loop.entropy
