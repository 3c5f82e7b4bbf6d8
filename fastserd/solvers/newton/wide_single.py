"""One problem whose rewards have a wide range, in the form that `by_state.py` solves."""

from collections.abc import Callable

import numpy as np

from ...problem.mdp.process import Process
from ..errors import PolicyLoop
from ..linear.by_state import ChainByState
from ..wide_range import NEGLIGIBLE_PROBABILITY, split_reward
from .bellman import Bellman, rounding_error
from .by_state import solve_by_state


def solve_wide(
    process: Process,
    bellman: Bellman,
    limit: float,
    start: np.ndarray | None,
    method: str,
    solve_ordinary: Callable[[], str],
) -> str:
    """Take `bellman` to the fixed point, and return the name of the method that did so.

    `solve_ordinary` does the same from a cold start, for whatever reward `bellman` then has.
    """
    problem = _SingleProblem(process, bellman, method, solve_ordinary)
    warm = start is not None and method != "plain"
    if warm:
        problem.v[:, 0] = start
    bellman.one_minus_discount = solve_by_state(problem, limit, bellman.tol, warm=warm).item()
    return problem.method_used


class _SingleProblem:
    """A `WideProblem` whose arrays are (S, 1). Its sweeps leave their results in `bellman`."""

    def __init__(
        self, process: Process, bellman: Bellman, method: str, solve_ordinary: Callable[[], str]
    ) -> None:
        self._process, self._bellman, self._solve_ordinary = process, bellman, solve_ordinary
        self._method = "auto" if method == "plain" else method  # for the linear systems
        self.method_used = "direct" if method == "direct" else "iterative"
        self.v = np.zeros((process.n_states, 1))
        self.discount = process.discount
        self._reward = bellman.reward
        self._best_reward, self._relative_reward = split_reward(bellman.reward)
        self._excess = np.zeros((1, 1))  # the true rewards minus the clipped ones
        self._chains: dict[float, ChainByState] = {}  # M for the last sweep, by its damping

    def solve_clipped(self, limit: float) -> None:
        bellman, allowed = self._bellman, self._reward > -np.inf
        clipped = np.clip(self._reward, -limit, limit)
        self._excess = np.where(allowed, self._reward, 0.0) - np.where(allowed, clipped, 0.0)
        bellman.reward = np.where(allowed, clipped, -np.inf)
        self.method_used = self._solve_ordinary()
        bellman.need_policy()
        self.v[:, 0] = bellman.new_v
        self._chains.clear()

    def clipped_part(self) -> np.ndarray:
        policy = self._bellman.policy
        parts = np.where(policy > NEGLIGIBLE_PROBABILITY, policy * self._excess, 0.0)
        return parts.sum(axis=1, keepdims=True)

    def has_clipped_penalty(self, loop: PolicyLoop) -> bool:
        return bool(((loop.frequencies > 0) & (self._excess < 0)).any())

    def sweep(self) -> np.ndarray:
        bellman = self._bellman
        bellman.reward = self._relative_reward
        bellman.apply(self.v[:, 0].copy(), policy=True)
        size = np.abs(bellman.new_v).max()
        bellman.new_v += self._best_reward[:, 0]
        bellman.q += self._best_reward
        bellman.residual = float(np.abs(bellman.new_v - bellman.v).max())
        size = max(size, np.abs(bellman.new_v).max())
        bellman.rounding = rounding_error(bellman.layout, float(size))
        self._chains.clear()
        return bellman.new_v[:, None]

    def rounding(self, new_v: np.ndarray) -> np.ndarray:
        own = np.abs(self.v)
        following = self._chain(0.0).expected_next(own[:, 0])[:, None]
        size = np.maximum(np.maximum(own, np.abs(new_v)), following)
        return rounding_error(self._bellman.layout, size)

    def solve(self, b: np.ndarray, limit: np.ndarray | float, damping: float) -> np.ndarray:
        chain, largest = self._chain(damping), float(np.abs(b).max())
        if largest == 0:
            return np.zeros_like(b)
        before = chain.iterations
        x = chain.solve(b[:, 0], self._method, tol=min(float(np.min(limit)) / largest, 0.1))
        self._bellman.inner_iterations += chain.iterations - before
        return x[:, None]

    def name(self, index: tuple[int, ...]) -> str:
        return self._process.name_state(int(index[0]))

    def _chain(self, damping: float) -> ChainByState:
        if damping not in self._chains:
            bellman = self._bellman
            problem = bellman.layout, bellman.probabilities, bellman.policy
            discount = self.discount - damping
            self._chains[damping] = ChainByState(*problem, discount, bellman.one_minus_discount)
        return self._chains[damping]
