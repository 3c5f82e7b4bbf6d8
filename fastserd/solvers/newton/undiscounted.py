"""Discount 1 with terminal states, where T is no contraction and values may be infinite.

Newton's method is soft policy iteration. From a policy that ends, it meets only policies that end
if the values are finite, and else soon one that gains by going on for ever.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ...kernels.linear.chain import assemble
from ...kernels.structure.ending import cheapest_ends
from ...problem.mdp.ending import incoming_of
from ...problem.mdp.process import Process
from ..errors import ConvergenceError
from ..levels.linear import FrontSolver
from ..levels.newton import newton_in_lanes, suits_lanes
from ..linear.chain import Chain
from ..linear.choice import lu_is_cheaper, method_of_newton
from ..linear.direct import lu_fits
from ..linear.iterative import Iterative
from ..linear.pattern import pattern_of
from .bellman import Bellman, rounding_error
from .driver import iterative_for

# Beyond this many expected steps, float64 cannot tell a slow end from none.
_LONGEST = 1e9
# M is singular for a policy that never ends. With this on its diagonal, such a policy shows as a
# huge step instead, and the fixed point is still the true one.
_DAMPING = 1e-11
# A step so many times the residual comes from a policy that takes at least as long to end.
_SUSPICIOUS = 1e6
_WARM_STEPS, _PATIENCE = 30, 30


class Loop(NamedTuple):
    """A stationary way of never ending. It gains Σ frequencies · reward + entropy a step."""

    frequencies: np.ndarray  # (S, A), which sum to 1
    entropy: float


class InfiniteValuesError(ValueError):
    """At discount 1, the agent does better never to end."""

    def __init__(self, state: str, loop: Loop | None = None) -> None:
        super().__init__(
            f"with discount 1 the value of {state} is infinite, or too large to compute: "
            "the agent gains by never ending (each choice earns entropy too). Lower the rewards, "
            "or use a horizon or a discount below 1"
        )
        self.loop = loop

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return ValueError, self.args


def first_values(process: Process, reward: np.ndarray) -> np.ndarray:
    """Values whose policy heads for an end: minus the cost of the cheapest way there."""
    paid = reward[process.terminal].max(axis=1)
    total, cost = np.full(process.n_states, np.inf), np.maximum(-reward, 0.1)
    total[process.terminal] = -paid
    work, layout = np.empty((2, total.size), np.int32), process.layout
    cheapest_ends(layout.rows, process.probabilities, incoming_of(layout), cost, total, work)
    return np.maximum(-total, -1e120)


def refuse_plain_gains(process: Process, bellman: Bellman) -> None:
    """Look, for a few sweeps, for states among which the agent can stay and gain at every step."""
    probe = Bellman(bellman.layout, bellman.probabilities, bellman.reward, 1.0, 1.0, 8)
    best = bellman.reward.max(axis=1)
    inside = ~process.terminal & (best > -math.log(process.n_actions))
    while inside.any() and probe.iterations < probe.max_iter:
        probe.apply(np.where(inside, 0.0, -1e300), policy=False)
        if (kept := inside & (probe.new_v > 1e-12)).sum() == inside.sum():
            raise InfiniteValuesError(process.name_state(int(kept.argmax())))
        inside = kept


def solve_undiscounted(
    process: Process, bellman: Bellman, start: np.ndarray | None, method: str
) -> str:
    """Take `bellman` to the fixed point of a pruned process. Returns the method that got there."""
    bellman.tol = min(bellman.tol, 1e-6)  # the error bound needs a policy close to the optimal one
    if start is not None:
        # A start must not change the outcome, so the verdict of a poor one does not count.
        with contextlib.suppress(ConvergenceError):
            return _Newton(process, bellman, method, warm=True).run(start)
    return _Newton(process, bellman, method, warm=False).run(first_values(process, bellman.reward))


class _Systems:
    """Linear systems in M for the policy of the last sweep."""

    def __init__(self, bellman: Bellman, method: str) -> None:
        self._bellman, self._pattern = bellman, pattern_of(bellman.layout)
        self.method = method_of_newton(self._pattern, "auto" if method == "plain" else method)
        self._iterative: Iterative | FrontSolver | None = None
        self._careful = False
        self._budget = 100 + math.isqrt(self._pattern.n_states)
        self._chain: Chain | None = None

    def solve(self, b: np.ndarray, tol: float, *, transposed: bool = False) -> np.ndarray:
        """M⁻¹ b or M⁻ᵀ b, for certain."""
        bellman = self._bellman
        problem = (
            bellman.layout,
            bellman.probabilities,
            bellman.policy,
            1 - _DAMPING,
            bellman.one_minus_discount,
        )
        self._chain = chain = self._chain or Chain(*problem)
        before = chain.iterations
        x = chain.solve(b, self.method, transposed=transposed, tol=tol)
        bellman.inner_iterations += chain.iterations - before
        return x

    def forget(self) -> None:
        self._chain = None

    def step(self, b: np.ndarray, tol: float) -> np.ndarray:
        """M⁻¹ b, unchecked unless it proves hard, as Newton's next residual checks it anyway."""
        bellman, pattern = self._bellman, self._pattern
        if self._careful or self.method == "direct":
            return self.solve(b, tol)
        self._iterative = iterative = self._iterative or iterative_for(pattern, bellman)
        problem = bellman.layout.rows, bellman.probabilities, bellman.policy, 1 - _DAMPING
        iterative.factor(assemble(*problem, pattern.indptr, pattern.slots))
        before = iterative.iterations
        x = iterative.improve(b, tol, self._budget)
        bellman.inner_iterations += (taken := iterative.iterations - before)
        # BiCGSTAB stalls on a policy that lingers in many places, as on the way to infinite values.
        hard = taken >= self._budget or not np.abs(x).max() < _SUSPICIOUS * np.abs(b).max()
        one_minus_discount = (
            bellman.one_minus_discount if isinstance(iterative, FrontSolver) else 0.0
        )
        if self.method == "auto" and (
            lu_fits(pattern) if hard else lu_is_cheaper(pattern, taken, one_minus_discount)
        ):
            self.method = "direct"
        return self.solve(b, tol) if hard else x

    def take_more_care(self) -> None:
        self._careful = True


class _Newton:
    def __init__(self, process: Process, bellman: Bellman, method: str, *, warm: bool) -> None:
        self._process, self._bellman, self._warm = process, bellman, warm
        self._systems = _Systems(bellman, method)
        dearest = bellman.reward[~process.terminal].max(initial=-np.inf)
        self._least_loss = -dearest - math.log(process.n_actions)  # of a step, with its entropy

    def run(self, v: np.ndarray) -> str:
        bellman, best, highest, idle = self._bellman, math.inf, -math.inf, 0
        bellman.one_minus_discount = 1e-3  # a guess, until the time to the end is known
        v = self._head_start(v)
        for count in range(_WARM_STEPS if self._warm else 200 + v.size):
            if count:
                bellman.apply(v, policy=True)
            self._systems.forget()
            if bellman.residual == math.inf or idle >= _PATIENCE:
                break
            # Each state has its own rounding, so that one huge value does not blur the others.
            change, sizes = bellman.new_v - v, np.abs(bellman.new_v)
            change[np.abs(change) <= rounding_error(bellman.layout, sizes)] = 0.0  # type: ignore[arg-type]
            size, total = float(np.abs(change).max()), float(v.sum())
            # Exact steps raise V, though the residual may grow for a while.
            if size <= 0.5 * best or (total > highest and not bellman.at_floor):
                best, highest, idle = min(best, size), total if best < math.inf else highest, 0
            elif (idle := idle + 1) >= 2:
                self._systems.take_more_care()
            stalled = bellman.at_floor and idle >= 3
            if size <= self._enough or stalled:
                bellman.one_minus_discount = 0.5 / self._longest_time()
                if size <= self._enough or stalled:
                    return "direct" if self._systems.method == "direct" else "iterative"
            v = v + self._step(change, size, idle)
        raise ConvergenceError(
            f"after {bellman.iterations} iterations the values have not settled; at discount 1 "
            "they may be too large to compute"
        )

    def _head_start(self, v: np.ndarray) -> np.ndarray:
        """The first sweep. On a large problem, that is from wherever float32 can get to."""
        bellman = self._bellman
        large = self._systems.method != "direct" and pattern_of(bellman.layout).fronts is not None
        bellman.apply(v, policy=not large)
        if large:
            bellman.one_minus_discount = min(bellman.one_minus_discount, 0.25 / math.sqrt(v.size))
            if suits_lanes(bellman):
                newton_in_lanes(bellman)
            bellman.need_policy()
        return bellman.v

    @property
    def _enough(self) -> float:
        bellman = self._bellman
        return min(bellman.target, bellman.tol * bellman.one_minus_discount)

    def _step(self, change: np.ndarray, size: float, idle: int) -> np.ndarray:
        # What a solve leaves acts as a change of reward, which must not make a loop pay. Close
        # in, the step leaves about size², and solving further than that is wasted.
        left = max(min(0.02, 0.02 * size, size**2) * 0.1 ** min(idle, 6), 0.2 * self._enough)
        step = self._systems.step(change, min(max(left / size, 1e-12), 0.1))
        if step.max() > _SUSPICIOUS * size:
            loop, steps = self._loop_from(state := int(step.argmax()))
            if steps >= _LONGEST and self._gain(loop) > 0:
                raise InfiniteValuesError(self._process.name_state(state), loop)
        if self._warm and step.min() < -_SUSPICIOUS * size:
            raise ConvergenceError("the warm start's policy does not end")
        return step

    def _longest_time(self) -> float:
        """Expected steps to the end. The error is the residual times the optimal policy's.

        Twice this policy's covers that, since the two agree to within the tolerance.
        """
        bellman = self._bellman
        if self._least_loss > 0:  # the values then count the steps, if roughly
            steps = 1 + np.ptp(bellman.new_v) / self._least_loss
            if 8 * steps * bellman.rounding < bellman.tol:
                return float(steps)
        times = self._systems.solve(np.ones(self._process.n_states), 0.1)
        if times.max() < _LONGEST:
            return float(times.max())
        if self._warm:
            raise ConvergenceError("the warm start's policy does not end")
        state = int(times.argmax())
        raise InfiniteValuesError(self._process.name_state(state), self._loop_from(state)[0])

    def _loop_from(self, state: int) -> tuple[Loop, float]:
        """What the policy does in the long run from a state, and for how many steps."""
        policy, first = self._bellman.policy, np.arange(self._process.n_states) == state
        visits = self._systems.solve(1.0 * first, 1e-3, transposed=True)
        visits[visits < 1e-8 * visits.max()] = 0.0  # the way there
        frequencies = visits[:, None] * policy / visits.sum()
        used = frequencies > 0
        return Loop(frequencies, -float(frequencies[used] @ np.log(policy[used]))), visits.sum()

    def _gain(self, loop: Loop) -> float:
        used = loop.frequencies > 0
        reward = np.broadcast_to(self._bellman.reward, used.shape)
        return float(loop.frequencies[used] @ reward[used]) + loop.entropy
