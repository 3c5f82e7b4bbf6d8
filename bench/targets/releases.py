"""Targets against the releases: where this checkout must be faster, and no slowdown elsewhere."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..release import CHECKOUT, FIRST_RELEASE, LAST_RELEASE, Side, export, take_turns
from ..suite import calls, goals, network_calls, networks
from ..suite.workloads import GRIDS, NAMES
from ..timing import show
from . import Row, require_close

SMALL = "terrain-32", "random-1000", "roads-1000", "chain-10000"
OTHERS = tuple(name for name in (*NAMES, *GRIDS) if name not in (*SMALL, "terrain-1024"))
# The target for "no slower". It is below 1 because two runs of the same code differ by this much.
_NO_SLOWER = 0.95
_NO_DATA = "not run: FASTSERD_DATA has no borlange/"
_FIRST_RUNS = {
    "a first 128² fit with its summary": (
        "from bench.suite.workloads import estimation; model, _, demos = estimation(128, 64, 60); "
        "fs.fit(model, demos).summary()"
    ),
    "a first Borlänge fit": (
        "from bench.suite import network_calls, networks; network_calls.fit(*networks.borlange())()"
    ),
}

Sides = tuple[Side, Side]


@contextlib.contextmanager
def _sides(release: str = LAST_RELEASE) -> Iterator[Sides]:
    """Start the processes of this checkout and of a release, and load their kernels."""
    with Side() as ours, Side(release) as theirs:
        for side in ours, theirs:
            side.call(calls.warm_up)
        yield ours, theirs


def _row(what: str, target: float, times: list[float], release: str = LAST_RELEASE) -> Row:
    """Return the row for this checkout's time and the release's, in that order."""
    ratio = times[1] / times[0]
    measured = f"{ratio:.2f}× ({show(times[0])}; release {show(times[1])})"
    wanted = f"{release}, within 5%" if target == _NO_SLOWER else f"{target}× {release}"
    return Row(what, wanted, measured, ratio >= target)


def _memory_row(sides: Sides, limit: float) -> Row:
    ours, theirs = (side.peak() for side in sides)
    measured = f"{ours:.2f} GB (release {theirs:.2f})"
    return Row("its peak memory", f"{limit} GB", measured, ours <= limit)


def _solve(sides: Sides, call: Callable, name: str) -> list[float]:
    """Return the times of a cold or warm solve of one workload."""
    seconds = 10 if name.endswith("-1024") else 1  # Both sides get several turns.
    turns = take_turns(sides, call, name, seconds=seconds)
    times, ((ours, our_bound), (theirs, their_bound)) = turns
    require_close(ours, theirs, our_bound + their_bound)
    return times


def _gradient(sides: Sides, call: Callable, *arguments: object) -> list[float]:
    """Return the times of a warm `value_and_grad`."""
    times, (ours, theirs) = take_turns(sides, call, *arguments, seconds=1)
    require_close(ours[0], theirs[0], 1e-4)
    require_close(ours[1], theirs[1], 1e-6 * np.abs(theirs[1]).max())
    return times


def _array(sides: Sides, call: Callable, argument: object) -> list[float]:
    """Return the times of a call that gives one array."""
    times, (ours, theirs) = take_turns(sides, call, argument)
    require_close(ours, theirs, 1e-6 * np.abs(theirs).max())
    return times


def _fit(sides: Sides, *sizes: int) -> list[float]:
    """Return the times of a whole joint fit, which must converge."""
    times, (ours, theirs) = take_turns(sides, calls.fit, *sizes, seconds=1)
    require_close(ours[0] * 1, 1, 0)
    require_close(ours[1], theirs[1], 1e-2)
    require_close(ours[2], theirs[2], 1e-3)
    return times


def large_fit() -> Iterator[Row]:
    """Yield the time, memory and standard errors of a fit on a million states."""
    with _sides() as sides:
        yield _row("whole joint `fit`, 1024²", 2.5, _fit(sides, 1024, 1000, 200))
        yield _memory_row(sides, 1)
        times, answers = take_turns(sides, calls.errors, seconds=1e-3)
        require_close(answers[0] / answers[1], 1, 1e-3)
        yield _row("its standard errors", 4, times)


def grids() -> Iterator[Row]:
    """Yield the rows of a cold solve on 1024², and of the Q-gradient tensor on 256²."""
    with _sides() as sides:
        yield _row("cold `solve`, 1024²", 1.5, _solve(sides, calls.cold, "terrain-1024"))
        yield _row("`q_gradient`, 256²", 2, _array(sides, calls.tensor, 256))


def short_trips() -> Iterator[Row]:
    """Compare a gradient with 256 goals on 256², and the same on 1024².

    The release solves each goal on the whole map, so its time is scaled up from 32 goals.
    """
    trips = goals.short_trips(256, 256)
    some = dict(list(trips.items())[:32])
    with _sides() as sides:
        (_, theirs), (found, expected) = take_turns(sides, goals.warm_gradient, 256, some)
        require_close(found[0], expected[0], 1e-6 * len(some))
        require_close(found[1:], expected[1:], 1e-5 * np.abs(expected[1:]).max())
        (ours,), _ = take_turns(sides[:1], goals.warm_gradient, 256, trips, seconds=5)
        what = "warm `value_and_grad`, 256² with slipping, 256 goals, trips of up to 60 steps"
        yield _row(what, 10, [ours, theirs * len(trips) / len(some)])
        (large,), _ = take_turns(sides[:1], goals.warm_gradient, 1024, goals.short_trips(1024, 256))
    measured = f"{large / ours:.2f}× ({show(large)})"
    yield Row("the same on 1024²", "at most twice that time", measured, large <= 2 * ours)


def borlange() -> Iterator[Row]:
    """Compare a gradient at discount 0.999, and a sample."""
    if networks.borlange() is None:
        yield Row("Borlänge", LAST_RELEASE, _NO_DATA, False)
        return
    with _sides() as sides:
        times = _gradient(sides, network_calls.discounted_gradient)
        yield _row("warm `value_and_grad`, Borlänge at discount 0.999", 5, times)
        times, mean_lengths = take_turns(sides, network_calls.sample, seconds=5)
        require_close(*mean_lengths, 0.5)
        yield _row("`sample` of Borlänge's 1,832 trips", 30, times)


def million_links() -> Iterator[Row]:
    """Compare a fit with errors on a million links. A small fit loads the kernels first."""
    with Side() as ours, Side(LAST_RELEASE) as theirs:
        for n_links, n_trips in (8000, 100), (1_000_000, 10_000):
            network = networks.roads(n_links)
            paths = networks.trips(network, networks.ROAD_WEIGHTS, n_trips)
            turns = take_turns((ours, theirs), network_calls.fit, network, paths, seconds=1e-3)
        times, (found, expected) = turns
        require_close(found[0] * 1, 1, 0)
        require_close(found[1], expected[1], 1e-3)
        require_close(found[2] / expected[2], 1, 1e-3)
        yield _row("a million links, 10,000 trips: the fit with errors", 2, times)
        yield _memory_row((ours, theirs), 4)


def first_runs() -> Iterator[Row]:
    """Compare whole programs that start with an empty compile cache."""
    for what, program in _FIRST_RUNS.items():
        if "borlange" in program and networks.borlange() is None:
            yield Row(what, LAST_RELEASE, _NO_DATA, False)
            continue
        times = []
        for package in CHECKOUT, export(LAST_RELEASE):
            with tempfile.TemporaryDirectory() as cache:
                path = os.pathsep.join([str(package), str(CHECKOUT)])
                env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": path}
                command = [sys.executable, "-c", f"import fastserd as fs; {program}"]
                start = time.perf_counter()
                subprocess.run(command, env=env, cwd=cache, check=True)
                times.append(time.perf_counter() - start)
        yield _row(f"{what}, with an empty cache", 2, times)


def _no_slower(
    sides: Sides, release: str, names: tuple[str, ...], grid_sides: tuple[int, ...]
) -> Iterator[Row]:
    """Check solves of the named workloads, and estimation on grids with these sides."""

    def row(what: str, times: list[float]) -> Row:
        return _row(what, _NO_SLOWER, times, release)

    for name in names:
        for call in calls.cold, calls.warm:
            yield row(f"{call.__name__} `solve`, {name}", _solve(sides, call, name))
    for side in grid_sides:
        yield row(f"warm `value_and_grad`, {side}²", _gradient(sides, calls.gradient, side, 64, 60))
        yield row(f"whole joint `fit`, {side}²", _fit(sides, side, 64, 60))
        yield row(f"`q_gradient`, {side}²", _array(sides, calls.tensor, side))


def small() -> Iterator[Row]:
    """Check small and fast-mixing problems, and one `occupancy`, against the first release."""
    with _sides(FIRST_RELEASE) as sides:
        yield from _no_slower(sides, FIRST_RELEASE, SMALL, (10, 32))
        for name in "terrain-32", "terrain-256":
            times = _array(sides, calls.occupancy, name)
            yield _row(f"one `occupancy`, {name}", _NO_SLOWER, times, FIRST_RELEASE)


def others(names: tuple[str, ...] = OTHERS) -> Iterator[Row]:
    """Check that the remaining workloads are no slower than in the last release."""
    with _sides() as sides:
        yield from _no_slower(sides, LAST_RELEASE, names, (128, 256))


def huge_fit() -> Iterator[Row]:
    """Check that a fit on 4096² states finds the true weights. No release takes part."""
    with Side() as side:
        side.call(calls.warm_up)
        seconds, (converged, _, weights) = side.time(calls.fit, 4096, 1000, 200, True)
        measured = f"{show(seconds)}, {side.peak():.1f} GB; weights {weights.round(2)}"
    met = converged and np.abs(weights / 6 - 1).max() <= 0.1
    yield Row("whole joint `fit`, 4096²", "converges, weights within 10% of 6", measured, met)


PARTS: dict[str, Callable[..., Iterator[Row]]] = {
    "large-fit": large_fit,
    "grids": grids,
    "short-trips": short_trips,
    "borlange-goals": borlange,
    "million-links": million_links,
    "first-runs": first_runs,
    "small": small,
    "others": others,
}
