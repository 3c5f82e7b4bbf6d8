"""Targets for latent classes and trip features."""

from collections.abc import Iterator

import numpy as np

import fastserd as fs
from fastserd.estimation.classes import class_starts
from fastserd.estimation.run import Run
from fastserd.estimation.start import starting_point
from fastserd.problem.records import record_of

from ..baselines.heterogeneous_logit import LatentClassLogit, PairLogit
from ..suite import goals, networks
from ..suite.differing import class_gradients, link_size
from ..suite.workloads import estimation
from ..timing import race, ready, show
from . import Row, require_close
from .routes import problem

_NO_DATA = "not run: FASTSERD_DATA has no borlange/"


def gradients() -> Iterator[Row]:
    """Compare a gradient with K classes with K gradients of the model without classes."""
    problems = {
        "256² terrain": estimation(256, 1000, 100),
        "64² terrain with 64 goals": goals.together(64, goals.simulate(64, 64)),
    }
    if (data := networks.borlange()) is not None:
        model, demos = problem(*data)
        problems["Borlänge"] = model, networks.ROAD_WEIGHTS, demos
    for name, own in problems.items():
        for k in 2, 4:
            (ours, plain), _ = race(*class_gradients(*own, k))
            measured = f"{ours / plain:.2f} K ({show(ours)}; K plain ones {show(plain)})"
            what = f"warm `value_and_grad` with {k} classes, {name}"
            yield Row(what, "at most 1.3 K plain ones", measured, ours <= 1.3 * plain)


def class_fit(n_starts: int = 5) -> Iterator[Row]:
    """Compare a fit of two classes and its errors with SciPy's, from the same starts."""
    what = f"Borlänge, two classes from {n_starts} starts, with errors"
    if (data := networks.borlange()) is None:
        yield Row(what, "10× SciPy", _NO_DATA, False)
        return
    model, demos = problem(*data)

    def ours() -> tuple[float, np.ndarray]:
        mixture = fs.Mixture(fs.Model.from_network(data[0].table()))
        result = fs.fit(mixture, demos, None, starts=n_starts)
        return result.log_likelihood, result.standard_errors().reward_weights

    likelihood, free = record_of(fs.Mixture(model)).bind(demos), np.ones(10, bool)
    run, theta = (
        Run(likelihood=likelihood, prior=None, free=free),
        starting_point(likelihood, None, free),
    )
    starts = class_starts(run, theta, n_starts, np.random.default_rng(0))
    ours()
    (seconds, theirs), (found, expected) = race(
        ready(ours), ready(lambda: LatentClassLogit(*data).fit(starts)), seconds=10
    )
    require_close(found[0], expected[0], 1e-3)
    require_close(np.sort(found[1]) / np.sort(expected[1][:-1]), 1, 1e-2)
    measured = f"{theirs / seconds:.1f}× ({show(seconds)}; SciPy {show(theirs)})"
    yield Row(what, "10× SciPy", measured, theirs >= 10 * seconds)


def link_size_gradient() -> Iterator[Row]:
    """Compare a gradient with one factorisation and two solves for each origin and goal.

    Both sides have computed the features before, and neither has a warm start.
    """
    what = "`value_and_grad`, Borlänge with link size"
    if (data := networks.borlange()) is None:
        yield Row(what, "10× SciPy", _NO_DATA, False)
        return
    (plain, demos), theta = problem(*data), np.array([-3.0, -1.0, -0.4, -4.5, -0.2])
    feature = link_size(data[0], plain)
    model, scipy = (
        plain.with_trip_features(feature, ["link size"], "pair"),
        PairLogit(*data, feature),
    )
    model.value_and_grad(1.01 * theta, demos)
    (ours, theirs), answers = race(
        ready(lambda: model.value_and_grad(theta, demos)),
        ready(lambda: scipy.value_and_grad(theta)),
        seconds=20,
    )
    require_close(np.append(*answers[0]), np.append(*answers[1]), 1e-5)
    measured = f"{theirs / ours:.1f}× ({show(ours)}; SciPy {show(theirs)})"
    yield Row(what, "10× SciPy", measured, theirs >= 10 * ours)
