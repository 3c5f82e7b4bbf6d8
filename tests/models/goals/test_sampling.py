"""Trips that are drawn by elimination, against those from batches and against their flows."""

import numpy as np
import pytest

import fastserd as fs
from bench.suite.networks import lattice
from fastserd.models.goals import exp_values, sampling
from tests.models.goals.problems import problem, streets


def paths(trips):
    return [list(trip[0]) for trip in trips]


@pytest.mark.parametrize("terminal", [[], [4]])
def test_both_methods_draw_the_same_trips(monkeypatch, force, terminal):
    model, theta, *_ = problem(1.0, **streets(), by_action=True, terminal=terminal)
    origins, goals = np.random.default_rng(0).integers(8, size=(2, 200))
    origins[origins == 4] = 3
    with monkeypatch.context() as patch:
        patch.setattr(sampling, "GoalValues", None)
        by_elimination = model.sample(theta, origins, goals, rng=0)
    force("no elimination")
    assert paths(by_elimination) == paths(model.sample(theta, origins, goals, rng=0))


@pytest.mark.parametrize("max_value", [600.0, np.inf])
def test_trips_whose_values_underflow_are_drawn_in_batches(monkeypatch, max_value):
    """At a cost of 100 per step every trip is a shortest one, and long ones underflow."""
    monkeypatch.setattr(exp_values, "_MAX_VALUE", max_value)
    monkeypatch.setattr(exp_values, "_MAX_FLOATS", 72)
    model = fs.Model.from_network(lattice(6).table())
    goals = np.repeat([35, 1, 7, 29, 14], 200)
    drawn = paths(model.sample([-100.0], 0, goals, rng=0))
    assert [path[-1] for path in drawn] == list(goals)
    assert [len(path) - 1 for path in drawn] == list(goals // 6 + goals % 6)
    for first in 0, 400:  # by symmetry, half of these trips start to the right
        assert 70 < sum(path[1] == 1 for path in drawn[first : first + 200]) < 130
