"""Targets for whole solves: against the baselines, across sizes, and for `method="auto"`."""

import functools
import itertools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fastserd as fs
from fastserd.problem.records import record_of

from ..baselines import prange_sweeps
from ..baselines.scipy_newton import Newton
from ..suite.workloads import NAMES, nudged, workload
from ..timing import bounded, race, ready, show
from . import Row, require_close

# From this many states, a contender that may be very slow runs in a process that can be stopped.
_LARGE = 50_000
_load = functools.lru_cache(maxsize=2)(workload)
_mdp = functools.lru_cache(maxsize=2)(lambda name: _load(name).mdp())


def warm_up() -> None:
    """Load the serial and the parallel kernels."""
    for name in "terrain-10", "shuffled-128":
        task(name, "tensor", "iterative")()
        task(name, "cold", "auto")()


def task(name: str, mode: str, method: str) -> Callable[[], Any]:
    """Prepare a call on a workload. `mode` is "cold", "warm" or "tensor".

    A cold solve includes the analysis of the sparsity pattern. A warm solve starts from weights 1%
    away. "tensor" is the whole Q-gradient.
    """
    load, mdp = _load(name), _mdp(name)
    record_of(mdp).layout.derived.clear()
    reward = load.reward
    if mode == "cold":
        return lambda: fs.solve(mdp, reward, method=method)
    if mode == "warm":
        before = fs.solve(mdp, load.features @ nudged(load.weights))
        return lambda: fs.solve(mdp, reward, method=method, warm_start=before)
    model = fs.Model(mdp, load.features)
    theta = model.pack(load.weights)
    return lambda: model.q_gradient(theta, method).shape


def _task_in_new_process(name: str, mode: str, method: str) -> Callable[[], None]:
    """Prepare a `task` in a new process. Its answer is dropped, so that it is not sent back."""
    warm_up()
    call = task(name, mode, method)

    def run() -> None:
        call()

    return run


def _newton(name: str) -> Callable[[], np.ndarray]:
    """Prepare a solve by baseline N."""
    return Newton(workload(name)).solve


@functools.cache
def cold_times(name: str) -> tuple[float, float, float]:
    """Return the times of a cold solve by fastserd, J and N.

    On a large problem, N is stopped once it has taken longer than J.
    """
    from ..baselines.jax_sweeps import Sweeps

    large = len(_load(name).groups) >= _LARGE
    contenders = [functools.partial(task, name, "cold", "auto"), ready(Sweeps(_load(name)).solve)]
    if not large:
        contenders.append(ready(_newton(name)))
    times, (solution, *answers) = race(*contenders, seconds=8)
    if large:
        seconds, answer = bounded(times[1], _newton, name)
        times.append(seconds)
        if answer is not None:
            answers.append(answer)
    for answer in answers:
        require_close(solution.v, answer, 3 * max(solution.error_bound, 1e-8))
    return times[0], times[1], times[2]


def cold(names: tuple[str, ...] = NAMES) -> Iterator[Row]:
    """Compare a cold solve of each workload with the faster of J and N."""
    for name in names:
        ours, j, n = cold_times(name)
        ratio = min(j, n) / ours
        target = 20 if name in ("terrain-256", "terrain-1024") else 1
        measured = f"{ratio:.1f}× ({show(ours)}; J {show(j)}; N {show(n)})"
        yield Row(f"cold `solve`, {name}", f"{target}× J and N", measured, ratio >= target)


def prange() -> Iterator[Row]:
    """Compare a cold solve with plain sweeps in Numba."""
    prange_sweeps.solve(workload("terrain-10"))
    load = _load("terrain-256")
    contender = functools.partial(task, "terrain-256", "cold", "auto")
    (ours, theirs), (solution, v) = race(
        contender, ready(lambda: prange_sweeps.solve(load)), seconds=8
    )
    require_close(solution.v, v, 2e-8)
    measured = f"{theirs / ours:.1f}× ({show(ours)}; sweeps {show(theirs)})"
    yield Row("cold `solve`, terrain-256", "10× `prange` sweeps", measured, theirs / ours >= 10)


def _direct_contends(name: str, mode: str) -> bool:
    """Return whether the direct method finishes within three times the iterative method's time.

    It is tried in a process that can be stopped. On small problems it always takes part.
    """
    if len(_load(name).groups) < _LARGE:
        return True
    (seconds,), _ = race(functools.partial(task, name, mode, "iterative"), seconds=0.1)
    return bounded(3 * seconds, _task_in_new_process, name, mode, "direct")[0] < np.inf


def auto(names: tuple[str, ...] = NAMES) -> Iterator[Row]:
    """Compare `method="auto"` with the faster of the iterative and the direct method."""
    for name in names:
        ratios, cells = [], []
        seconds = 2 if len(_load(name).groups) < _LARGE else 6
        for mode in "cold", "warm", "tensor":
            methods = ["auto", "iterative"]
            if _direct_contends(name, mode):
                methods.append("direct")
            # Two of these mostly run the same code. One lucky call would decide between their
            # best times, so medians are compared.
            contenders = (functools.partial(task, name, mode, x) for x in methods)
            times, _ = race(*contenders, seconds=seconds, rest=0, pick=np.median)
            ratios.append(times[0] / min(times[1:]))
            cells.append(f"{mode} {ratios[-1]:.2f}× {methods[1 + np.argmin(times[1:])]}")
        yield Row(f"`auto`, {name}", "within 1.3×", ", ".join(cells), max(ratios) <= 1.3)


def _peak(name: str) -> int:
    """Return the peak bytes that a cold solve allocates."""
    call = task(name, "cold", "auto")
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> Iterator[Row]:
    """Measure how time and memory grow with ten times as many states."""
    for sides in itertools.pairwise((32, 101, 320, 1012)):
        names = [f"terrain-{side}" for side in sides]
        contenders = (functools.partial(task, name, "cold", "auto") for name in names)
        (small, large), _ = race(*contenders, seconds=8)
        time, memory = large / small, _peak(names[1]) / _peak(names[0])
        what = f"ten times the states, {sides[0]}² to {sides[1]}²"
        measured = f"{time:.1f}× the time, {memory:.1f}× the memory"
        yield Row(what, "15× time, 11× memory", measured, time <= 15 and memory <= 11)
