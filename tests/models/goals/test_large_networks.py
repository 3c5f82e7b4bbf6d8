"""What the elimination does only on large networks: districts, and Hessians by differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from bench.suite.networks import ROAD_WEIGHTS, lattice, roads, staircases
from fastserd.models.goals import differences, elimination
from fastserd.problem.records import record_of

from .test_elimination import THETA, maze, walks


@pytest.fixture(scope="module")
def town():
    network, rng = roads(1000), np.random.default_rng(0)
    model = fs.Model.from_network(network.table())
    origins, goals = rng.integers(network.n_states, size=(2, 800))
    return model, model.sample(ROAD_WEIGHTS, origins, goals, rng=rng)


@pytest.fixture
def verdicts(monkeypatch):
    """Whether each Hessian by differences was accepted."""
    found = []

    def judge(*arguments):
        found.append(differences.is_clearly_positive_definite(*arguments))
        return found[-1]

    monkeypatch.setattr(elimination, "is_clearly_positive_definite", judge)
    return found


def information(model, theta, demos):
    return record_of(model).bind(demos[:]).information(theta, np.arange(len(theta)))


def test_differences_give_five_digits(town, force, verdicts):
    model, demos = town
    exact = information(model, ROAD_WEIGHTS, demos)
    force("Hessians by differences")
    assert_allclose(information(model, ROAD_WEIGHTS, demos), exact, rtol=1e-5)
    assert verdicts == [True]


@pytest.mark.parametrize("options", [{}, {"terminal": [2, 10], "sparse": True}])
def test_differences_with_parallel_moves_and_terminal_states(options, force, verdicts):
    model, twin = maze(0, **options)
    trips, goals = walks(twin, 0, 1000)
    demos = fs.Demonstrations(list(trips), goals=goals)
    exact = information(model, THETA, demos)
    force("Hessians by differences")
    assert_allclose(information(model, THETA, demos), exact, atol=1e-5 * exact.max())
    assert verdicts == [True]


@pytest.mark.parametrize("case", ["settled by the ends", "nearly collinear", "huge", "critical"])
def test_doubtful_differences_give_way_to_the_exact_hessian(case, force, verdicts):
    network, theta = lattice(10), np.array([-1.5, 0.0])
    noise = np.random.default_rng(0).random(network.sources.size)
    second = {
        "settled by the ends": network.targets % 10 - network.sources % 10.0,
        "nearly collinear": 1 + 1e-4 * noise,
        "huge": np.where(network.targets == 55, -1e9, noise),
        "critical": noise,
    }[case]
    if case == "huge":
        theta[1] = 0.01
    elif case == "critical":  # The largest eigenvalue of the lattice is 4 cos(π / 11).
        theta[0] = -np.log(4 * np.cos(np.pi / 11)) - 1e-5
    model = fs.Model.from_network(network.table() | {"second": second})
    demos = fs.Demonstrations([(np.arange(10), None), (np.arange(0, 100, 10), None)])
    exact = information(model, theta, demos)
    force("Hessians by differences")
    assert np.array_equal(information(model, theta, demos), exact)
    assert verdicts == [False]


def test_a_district_has_the_weights_of_the_whole(town, force):
    force("districts")
    likelihood = record_of(town[0]).bind(town[1])
    district = likelihood.surrogate()
    assert district.sizes.n_states < likelihood.sizes.n_states / 3
    assert district.sizes.total_weight == pytest.approx(likelihood.sizes.total_weight)
    # The score test: at the true weights, the statistic is χ² with 4 degrees of freedom.
    score = district.value_and_grad(ROAD_WEIGHTS)[1]
    statistic = score @ np.linalg.solve(district.information(ROAD_WEIGHTS, np.arange(4)), score)
    assert statistic / district.sizes.mean_weight < 15


def test_a_district_saves_evaluations_and_keeps_the_estimate(town, force):
    model, demos = town
    expected = fs.fit(model, demos[:], prior=None)
    force("districts")
    found = fs.fit(model, demos[:], prior=None)
    assert_allclose(found.theta, expected.theta, atol=1e-4)
    assert found.iterations < expected.iterations


@pytest.mark.parametrize("options", [{}, {"by_action": False, "sparse": True}])
def test_a_district_takes_gaps_weights_and_trips_that_pass_a_state_twice(
    options, force, monkeypatch
):
    force("districts")
    monkeypatch.setattr("fastserd.models.goals.surrogate._SHARE", 0.7)
    model, twin = maze(0, **options)
    trips, goals = walks(twin, 0, 1000)
    likelihood = record_of(model).bind(fs.Demonstrations(list(trips), goals=goals))
    weights = np.random.default_rng(0).choice([0.0, 1, 1, 1, 2], likelihood.sample().lengths.sum())
    district = likelihood.weighted(weights).surrogate()
    assert district.sizes.total_weight == pytest.approx(weights.sum())
    assert district.value(THETA) == pytest.approx(
        elimination.BatchedLikelihood(district.model, district.observed).value(THETA)
    )


def test_the_errors_of_a_float32_solve_do_not_add_up_along_a_long_trip():
    """The elimination is exact, and the model of a single goal is solved iteratively."""
    trip = max(staircases(256, 1000), key=len)
    model, demos = fs.Model.from_network(lattice(256).table()), fs.Demonstrations([trip])
    exact = model.value_and_grad([-10.0], demos)[1]
    found = model.towards(int(trip[-1])).value_and_grad([-10.0], demos)[1]
    assert_allclose(found, exact, rtol=0, atol=3e-7)
