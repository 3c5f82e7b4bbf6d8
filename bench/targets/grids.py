"""Targets against the last release: gains on large grids, and no slowdown elsewhere."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..release import CHECKOUT, Side, export, take_turns
from ..suite import calls
from ..suite.workloads import GRIDS, NAMES
from ..timing import show
from . import Row, require_close

LARGE = "terrain-256", "terrain-1024", *GRIDS
OTHERS = tuple(name for name in NAMES if name not in LARGE)
# The target ratios. For a cold solve that is not listed, the target is 2.
_COLD = {"terrain-256": 3, "terrain-1024": 3, "slip-256": 4}
_WARM = {"slip-256": 8}
# The target for "no slower". It is below 1 because two runs of the same code differ by this much.
_NO_SLOWER = 0.95


@contextlib.contextmanager
def _sides() -> Iterator[tuple[Side, Side]]:
    """Start the processes of this checkout and of the release, and load their kernels."""
    with Side(release=False) as ours, Side(release=True) as theirs:
        for side in ours, theirs:
            side.call(calls.warm_up)
        yield ours, theirs


def _row(what: str, target: float, times: list[float]) -> Row:
    """Return the row for this checkout's time and the release's, in that order."""
    ratio = times[1] / times[0]
    measured = f"{ratio:.2f}× ({show(times[0])}; release {show(times[1])})"
    if target == _NO_SLOWER:
        return Row(what, "the release, within 5%", measured, ratio >= target)
    return Row(what, f"{target}× the release", measured, ratio >= target)


def _solve(sides: tuple[Side, Side], call: Callable, name: str, target: float) -> Row:
    """Compare a cold or warm solve of one workload."""
    times, ((ours, our_bound), (theirs, their_bound)) = take_turns(sides, call, name, seconds=1.5)
    require_close(ours, theirs, our_bound + their_bound)
    return _row(f"{call.__name__} `solve`, {name}", target, times)


def _gradient(sides: tuple[Side, Side], target: float, *sizes: int) -> Row:
    """Compare a warm `value_and_grad`. `sizes` are the arguments of `estimation`."""
    times, (ours, theirs) = take_turns(sides, calls.gradient, *sizes, seconds=1)
    require_close(ours[0], theirs[0], 1e-4)
    require_close(ours[1], theirs[1], 1e-6 * np.abs(theirs[1]).max())
    return _row(f"warm `value_and_grad`, {sizes[0]}²", target, times)


def _tensor(sides: tuple[Side, Side], target: float, side: int) -> Row:
    """Compare the whole Q-gradient tensor."""
    times, (ours, theirs) = take_turns(sides, calls.tensor, side)
    require_close(ours, theirs, 1e-6 * np.abs(theirs).max())
    return _row(f"whole `q_gradient`, {side}²", target, times)


def _fit(sides: tuple[Side, Side], target: float, *sizes: int) -> Row:
    """Compare a whole joint fit, which must also converge."""
    times, (ours, theirs) = take_turns(sides, calls.fit, *sizes, seconds=1)
    require_close(ours[1], theirs[1], 1e-2)
    require_close(ours[2], theirs[2], 1e-3)
    row = _row(f"whole joint `fit`, {sizes[0]}²", target, times)
    return row._replace(met=row.met and ours[0])


def solves(names: tuple[str, ...] = LARGE) -> Iterator[Row]:
    """Yield the rows of solves on large grids."""
    with _sides() as sides:
        for name in names:
            yield _solve(sides, calls.cold, name, _COLD.get(name, 2))
            if name in _WARM:
                yield _solve(sides, calls.warm, name, _WARM[name])


def gradients() -> Iterator[Row]:
    """Yield the rows of the gradient and the Q-gradient tensor on a grid of 256²."""
    with _sides() as sides:
        yield _gradient(sides, 3, 256, 100, 200)
        yield _tensor(sides, 2, 256)


def others(names: tuple[str, ...] = OTHERS) -> Iterator[Row]:
    """Check that the remaining workloads, and small fits, are no slower than in the release."""
    with _sides() as sides:
        for name in names:
            yield from (_solve(sides, call, name, _NO_SLOWER) for call in (calls.cold, calls.warm))
        for side in 10, 32, 128:
            yield _gradient(sides, _NO_SLOWER, side, 64, 60)
            yield _fit(sides, _NO_SLOWER, side, 64, 60)
            yield _tensor(sides, _NO_SLOWER, side)


def large_fit() -> Iterator[Row]:
    """Yield the time, memory and standard errors of a fit on a million states."""
    with _sides() as sides:
        yield _fit(sides, 4, 1024, 1000, 200)
        ours, theirs = (side.call(calls.peak) for side in sides)
        yield Row("its peak memory", "1 GB", f"{ours:.2f} GB (release {theirs:.2f})", ours <= 1)
        times, answers = take_turns(sides, calls.errors, seconds=1e-3)
        require_close(answers[0] / answers[1], 1, 1e-3)
        yield _row("its standard errors", 2, times)


def huge_fit() -> Iterator[Row]:
    """Check that a fit on 4096² states finds the true weights. The release takes no part."""
    with Side(release=False) as side:
        side.call(calls.warm_up)
        seconds, (converged, _, weights) = side.time(calls.fit, 4096, 1000, 200, True)
        measured = f"{show(seconds)}, {side.call(calls.peak):.1f} GB; weights {weights.round(2)}"
    met = converged and np.abs(weights / 6 - 1).max() <= 0.1
    yield Row("whole joint `fit`, 4096²", "converges, weights within 10% of 6", measured, met)


def first_run() -> Iterator[Row]:
    """Compare the README's first example with an empty compile cache."""
    example = re.findall(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.S)[0]
    times = []
    for package in CHECKOUT, export():
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(package)}
            command = [sys.executable, "-c", example]
            start = time.perf_counter()
            subprocess.run(command, env=env, cwd=cache, stdout=subprocess.DEVNULL, check=True)
            times.append(time.perf_counter() - start)
    yield _row("the README's first example, with an empty cache", 2, times)
