"""The calls that are timed against the releases. They use only what all versions offer.

Most functions here do the untimed preparation, and return the call to be timed.
"""

import copy
import functools
from collections.abc import Callable

import numpy as np

import fastserd as fs

from .workloads import estimation, nudged, workload

_load = functools.lru_cache(maxsize=1)(workload)
_estimation = functools.lru_cache(maxsize=1)(estimation)
_fitted: list = []  # holds the result of the last fit


def warm_up() -> None:
    """Compile or load the kernels for both small and large problems."""
    for side in 10, 128:
        model, theta, demos = estimation(side, 20, 50)
        fs.fit(model, demos).standard_errors()
        model.q_gradient(theta)
        cold(f"slip-{side}")()


def _summary(solution: fs.Solution) -> tuple[np.ndarray, float]:
    """Return the values and their error bound, as plain data."""
    return solution.v, solution.error_bound


def cold(name: str) -> Callable:
    """Prepare a solve of a workload on a new MDP."""
    mdp, reward = _load(name).mdp(), _load(name).reward
    return lambda: _summary(fs.solve(mdp, reward))


@functools.lru_cache(maxsize=1)
def _nearby(name: str) -> tuple[fs.MDP, fs.Solution]:
    """Return a workload's MDP, and its solution with every weight changed by 1%."""
    load = _load(name)
    mdp = load.mdp()
    return mdp, fs.solve(mdp, load.features @ nudged(load.weights))


def warm(name: str) -> Callable:
    """Prepare a solve that starts from the solution of a nearby reward."""
    mdp, before = _nearby(name)
    reward = _load(name).reward
    return lambda: _summary(fs.solve(mdp, reward, warm_start=before))


def warm_gradient(model: fs.Model, theta: np.ndarray, demos: fs.Demonstrations) -> Callable:
    """Return a contender for `value_and_grad` at theta, with a warm start from 1% away."""
    before = fs.WarmStart()
    model.value_and_grad(nudged(theta), demos, warm_start=before)

    def prepare() -> Callable:
        warm = copy.copy(before)
        return lambda: model.value_and_grad(theta, demos, warm_start=warm)

    return prepare


def gradient(*sizes: int) -> Callable:
    """Prepare a warm `value_and_grad`. `sizes` are the arguments of `estimation`."""
    return warm_gradient(*_estimation(*sizes))()


def tensor(side: int) -> Callable:
    """Prepare a `q_gradient`. Only a sample of the result is returned, to keep the answer small."""
    model, theta, _ = _estimation(side, 1, 1)
    return lambda: model.q_gradient(theta)[::97].copy()


def fit(side: int, n: int, length: int, progress: bool = False) -> Callable:
    """Prepare a joint fit to `n` trajectories. Its result is kept for `errors`."""
    model, _, demos = _estimation(side, n, length)
    fresh = demos[:]  # a new object, so that nothing is cached from an earlier turn

    def run() -> tuple[bool, float, np.ndarray]:
        result = fs.fit(model, fresh, progress=progress)
        _fitted[:] = [result]
        return result.converged, result.log_likelihood, np.array(result.reward_weights)

    return run


def errors() -> Callable:
    """Prepare the standard errors of the last `fit`."""
    return lambda: np.array(_fitted[0].standard_errors().reward_weights)


def occupancy(name: str) -> Callable:
    """Prepare the first `occupancy` of a solution on a new MDP."""
    solution = fs.solve(_load(name).mdp(), _load(name).reward)
    return lambda: solution.occupancy(0)
