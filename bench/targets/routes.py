"""Targets for trips with their own goals on networks, mostly against baseline R."""

from collections.abc import Callable, Iterator

import numpy as np

import fastserd as fs
from fastserd.problem.records import record_of

from ..baselines.recursive_logit import RecursiveLogit
from ..suite import networks
from ..suite.networks import ROAD_WEIGHTS, Network, lattice, roads, staircases, trips
from ..timing import race, ready, show
from . import Row, require_close


def problem(network: Network, paths: list[np.ndarray]) -> tuple[fs.Model, fs.Demonstrations]:
    """Return the model of a network, and the paths as demonstrations without actions."""
    return fs.Model.from_network(network.table()), fs.Demonstrations([(x, None) for x in paths])


def _warm(network: Network, paths: list[np.ndarray], theta: np.ndarray) -> Callable:
    """Return a contender for `value_and_grad`, after a first call has analysed the network."""
    model, demos = problem(network, paths)
    model.value_and_grad(1.01 * theta, demos)
    return ready(lambda: model.value_and_grad(theta, demos))


def _fit(network: Network, demos: fs.Demonstrations) -> tuple[np.ndarray, np.ndarray]:
    """Fit a new model, and return its weights and their standard errors."""
    result = fs.fit(fs.Model.from_network(network.table()), demos, prior=None)
    return result.reward_weights, result.standard_errors().reward_weights


def _require_equal(ours: tuple, theirs: tuple) -> None:
    """Raise unless two (log-likelihood, gradient) pairs agree."""
    for one, other in zip(ours, theirs, strict=True):
        require_close(one, other, 1e-9 * np.abs(other).max() + 1e-6)


def _row(what: str, factor: int, ours: float, theirs: float) -> Row:
    """Return a row whose target is to be `factor` times as fast as R."""
    measured = f"{theirs / ours:.1f}× ({show(ours)}; R {show(theirs)})"
    return Row(what, f"{factor}× R", measured, theirs / ours >= factor)


def borlange() -> Iterator[Row]:
    """Compare a gradient and a whole fit with R, on the Borlänge data."""
    if (data := networks.borlange()) is None:
        yield Row("Borlänge", "20× R", "not run: FASTSERD_DATA has no borlange/", False)
        return
    network, paths = data
    baseline = RecursiveLogit(network, paths)
    theirs = ready(lambda: baseline.value_and_grad(ROAD_WEIGHTS))
    times, answers = race(_warm(network, paths, ROAD_WEIGHTS), theirs, seconds=1.5)
    _require_equal(*answers)
    yield _row("Borlänge, warm `value_and_grad`", 20, *times)

    model, demos = problem(network, paths)
    _fit(network, demos)
    start = record_of(model).bind(demos).initial_reward_weights(np.ones(4, bool))
    theirs = ready(lambda: RecursiveLogit(network, paths).fit(start))
    times, answers = race(ready(lambda: _fit(network, demos)), theirs, seconds=1.5)
    require_close(*answers, 1e-4)
    yield _row("Borlänge, a new model's fit with errors; R under BFGS", 20, *times)


def city() -> Iterator[Row]:
    """Compare a gradient on 100,000 links with R.

    R runs on a sample of the goals. Its time per goal is extrapolated, and its factorisation counts
    once.
    """
    network = roads(100_000)
    n_sampled = 320
    paths = trips(network, ROAD_WEIGHTS, 10_000)
    sample = paths[:: len(paths) // n_sampled][:n_sampled]
    baseline = RecursiveLogit(network, sample)
    theirs = ready(lambda: baseline.value_and_grad(ROAD_WEIGHTS))
    (ours, sample_seconds), answers = race(_warm(network, paths, ROAD_WEIGHTS), theirs, seconds=2.5)
    model, demos = problem(network, sample)
    _require_equal(model.value_and_grad(ROAD_WEIGHTS, demos), answers[1])
    factor_seconds = baseline.factor_seconds
    what = f"100,000 links, 10,000 goals, warm `value_and_grad`; R scaled from {n_sampled} goals"
    yield _row(
        what, 50, ours, factor_seconds + (sample_seconds - factor_seconds) * len(paths) / n_sampled
    )


def underflow() -> Iterator[Row]:
    """Compare a gradient where exp(V) underflows with one where it does not, and check it."""
    network = lattice(256)
    paths = staircases(256, 1000)
    cheap, expensive = (_warm(network, paths, np.array([-cost])) for cost in (2.0, 10.0))
    times, answers = race(cheap, expensive, seconds=1.5)
    # The longest trip is checked against the ordinary solver, which works in logarithms.
    longest = max(paths, key=len)
    model, demos = problem(network, [longest])
    one = model.towards(int(longest[-1]))
    _require_equal(model.value_and_grad([-10.0], demos), one.value_and_grad([-10.0], demos))
    assert np.isfinite(answers[1][0])
    measured = f"{times[1] / times[0]:.1f}× ({show(times[1])}; {show(times[0])} at cost 2)"
    what = "256² grid, 1,000 goals, `value_and_grad` at step cost 10"
    yield Row(what, "correct, within 10× of cost 2", measured, times[1] <= 10 * times[0])
