"""The likelihood by elimination, against a twin that solves each goal apart."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fastserd as fs
from bench.suite.networks import ROAD_WEIGHTS, lattice, roads, staircases
from fastserd.models.goals.elimination import EliminationLikelihood
from fastserd.problem.records import record_of
from tests import twins
from tests.goal_twins import Twin

THETA = np.array([-1.7, -0.8, 0.3])


def maze(seed, terminal=(), by_action=True, sparse=False):
    """Ten states with one-way and parallel moves, the dead end 10, and 11, which only loops."""
    rng = np.random.default_rng(seed)
    targets = np.column_stack([(np.arange(12) + 1) % 10, rng.integers(12, size=(12, 2))])
    targets[3, 1], targets[4, 1], targets[5, 1], targets[11] = 4, 10, 11, 11
    allowed = rng.random((12, 3)) < [1, 1, 0.6]
    allowed[10] = False
    dynamics = fs.Transitions.from_dense(np.eye(12)[targets])
    mdp = fs.MDP(dynamics, 1, list(terminal), allowed, goals=True)
    features = rng.random((12, 3, 3) if by_action else (12, 3))
    features[..., 0] = 1
    twin = Twin(fs.Model(mdp, features), {s: [s] for s in range(11)})
    return fs.Model(mdp, sp.csr_array(features.reshape(-1, 3)) if sparse else features), twin


def walks(twin, seed, length, theta=THETA):
    rng = np.random.default_rng(seed)
    found = [(twin.walk(theta, g, rng.integers(10), rng, length), g) for g in [*twin.goals] * 2]
    mdp = twin.model.mdp
    moves = (twins.dense(mdp.dynamics) * mdp.allowed[:, :, None]).any(axis=1) & ~mdp.terminal[
        :, None
    ]
    reaches = np.linalg.matrix_power(moves | np.eye(12, dtype=bool), 12)
    # A trip may fall into a terminal state, but not go on where its goal is out of reach.
    kept = (
        ((s, a), g) for (s, a), g in found if a and reaches[s[-1 - int(mdp.terminal[s[-1]])], g]
    )
    trips, goals = zip(*kept, strict=True)
    return twins.without_actions(trips, 0.5), list(goals)


def check(model, twin, theta, demos, goals):
    """Returns the information, and minus the twin's Hessian."""
    given = fs.Demonstrations(list(demos), goals=goals)
    likelihood, columns = record_of(model).bind(given), np.arange(theta.size)
    assert isinstance(likelihood, EliminationLikelihood)
    value, gradient = model.value_and_grad(theta, given)
    assert value == pytest.approx(twin.log_steps(theta, demos, goals).sum(), abs=1e-9)
    assert model.log_likelihood(theta, given) == value
    scores = twins.central_differences(lambda x: twin.log_steps(x, demos, goals), theta)
    assert_allclose(gradient, scores.sum(axis=0), atol=1e-6)
    totals = np.eye(len(demos))[[x[0] for x in twin.steps(demos, goals)]].T @ scores
    assert_allclose(likelihood.score_products(theta, columns), scores.T @ scores, rtol=1e-6)
    assert_allclose(likelihood.trajectory_scores(theta, columns), totals, atol=1e-6)
    hessian = twins.central_differences(lambda x: model.value_and_grad(x, given)[1], theta)
    return likelihood.information(theta, columns), -hessian


@pytest.mark.parametrize("length", [2, 1000], ids=["unfinished", "whole"])
@pytest.mark.parametrize(
    "options", [{}, {"by_action": False}, {"terminal": [7]}, {"terminal": [2, 10], "sparse": True}]
)
def test_value_gradient_scores_and_information(options, length):
    model, twin = maze(len(options), **options)
    demos, goals = walks(twin, 0, length)
    information, observed = check(model, twin, THETA, demos, goals)
    if np.linalg.eigvalsh(observed)[0] < 0:
        observed = twin.information(THETA, demos, goals)
    assert_allclose(information, observed, atol=1e-5)


def test_where_the_hessian_has_the_wrong_sign_the_visited_states_stand_in():
    """The one step that is seen leads from a nearly certain choice to a doubtful one."""
    moves = {
        "state": [0, 0, 1, 1],
        "next_state": [2, 1, 2, 2],
        "x": [0, 0, 0, 1],
        "y": [0, 1, 0, 0],
    }
    model, theta = fs.Model.from_network(moves), np.array([0.0, -3.0])
    demos = fs.Demonstrations([([0, 1], [1])], goals=[2])
    twin = Twin(fs.Model(model.mdp, model.features), {2: [2]})
    information, observed = check(model, twin, theta, demos, [2])
    assert np.linalg.eigvalsh(observed)[0] < -0.1
    assert_allclose(information, twin.information(theta, demos, [2]), atol=1e-7)


def test_a_cycle_may_pay_if_every_goal_cuts_it():
    """Without its goal this ring has infinite values."""
    moves = {"state": [0, 0, 1, 2, 2], "next_state": [1, 1, 2, 0, 1], "x": [1, 2, 1, 1, -3]}
    network = fs.Model.from_network(moves)
    model, theta = fs.Model(network.mdp, network.features), np.array([0.4])
    demos = fs.Demonstrations([([2, 0, 1], [0, 1]), ([1, 2, 1, 2, 0], None)])
    information, observed = check(model, Twin(model, {0: [0], 1: [1]}), theta, demos, [1, 0])
    assert_allclose(information, observed, rtol=1e-6)
    with pytest.raises(ValueError, match="with the goal state 0"):
        model.log_likelihood([-0.1], demos)


def test_a_terminal_state_that_pays_far_more_than_the_goal_costs_no_digits():
    """Its share would be the difference of two nearly equal sums."""
    targets = np.array([[1, 1], [2, 0], [2, 2]])
    mdp = fs.MDP(fs.Transitions.from_dense(np.eye(3)[targets]), 1, [2], goals=True)
    features = np.array([[[1, 0], [2, 0]], [[1, 0], [1, 0]], [[0, 1], [0, 1]]])
    demos = fs.Demonstrations([([0, 1], [0])])
    value, gradient = fs.Model(mdp, features).value_and_grad([-1.0, 60.0], demos)
    assert value == pytest.approx(-np.log1p(np.exp(-1)), abs=1e-14)
    assert_allclose(gradient, [-1 / (1 + np.e), 0], atol=1e-14)


def test_values_far_below_what_exp_can_hold():
    model = fs.Model.from_network(lattice(40).table())
    paths = [*staircases(40, 3), np.r_[0:40, 79:1600:40]]
    trips = [fs.Demonstrations([(path, None)]) for path in paths]
    apart = [
        model.towards(x[-1]).value_and_grad([-12.0], y) for x, y in zip(paths, trips, strict=True)
    ]
    together = model.value_and_grad([-12.0], fs.Demonstrations([(path, None) for path in paths]))
    for ours, theirs in zip(together, zip(*apart, strict=True), strict=True):
        assert_allclose(ours, sum(theirs), atol=1e-7)


@pytest.mark.parametrize("terminal", [[], [7]])
def test_flows_and_goal_probabilities(terminal):
    model, twin = maze(1, terminal)
    origins, goals, amounts = [0, 0, 5, 3], [4, 10, 4, 3], [1, 2, 0.5, 9]
    each = (a * twin.flows(THETA, o, g) for o, g, a in zip(origins, goals, amounts, strict=True))
    assert_allclose(model.flows(THETA, origins, goals, amounts), sum(each), atol=1e-9)
    moving = [(s, a) for s, a in walks(twin, 1, 3)[0] if np.diff(s).all()]
    demos, prior = fs.Demonstrations(moving), np.arange(1, 12)
    found = model.goal_probabilities(THETA, demos, range(11), prior)
    assert_allclose(found, twin.posterior(THETA, demos, prior), atol=1e-10)


def test_sampled_trips_give_back_the_weights_with_any_sample_of_goals(force):
    network, rng = roads(1500), np.random.default_rng(0)
    model = fs.Model.from_network(network.table())
    origins, goals = rng.integers(network.n_states, size=600), rng.integers(100, size=600)
    demos = model.sample(ROAD_WEIGHTS, origins, goals, rng=rng)
    result = fs.fit(model, demos, prior=None)
    errors = result.standard_errors().reward_weights
    assert (np.abs(result.reward_weights - ROAD_WEIGHTS) < 3.5 * errors).all()
    for kind in "bhhh", "sandwich":
        assert_allclose(result.standard_errors(kind).reward_weights, errors, rtol=0.25)
    force("information from some goals")
    assert_allclose(fs.fit(model, demos[:], prior=None).theta, result.theta, atol=1e-4)


def test_a_feature_that_origin_and_goal_settle_is_not_identified():
    network = lattice(30)
    east = (network.targets % 30 - network.sources % 30) * 1.0
    model = fs.Model.from_network(network.table() | {"east": east})
    demos = model.sample([-1.5, 0], np.arange(0, 900, 30), 899, rng=0)
    errors = fs.fit(model, demos).standard_errors().reward_weights
    assert errors[0] < 0.1
    assert errors[1] == np.inf


@pytest.mark.parametrize("seed", range(6))
def test_the_start_is_finite_whenever_some_weights_are(seed):
    """A potential makes moves pay, and a second feature leads least squares astray."""
    network, rng = lattice(6), np.random.default_rng(seed)
    height, count = rng.normal(0, 30, 36), network.sources.size
    table = {"state": network.sources, "next_state": network.targets}
    table["work"] = rng.lognormal(0, 2, count) + height[network.targets] - height[network.sources]
    table["lure"] = rng.normal(1, 1, count)
    demos = fs.Demonstrations([(path, None) for path in staircases(6, 15)])
    assert fs.fit(fs.Model.from_network(table), demos).converged
    del table["work"]
    table["lure"] = height[network.targets] - height[network.sources]
    with pytest.raises(ValueError, match="infinite whatever"):
        fs.fit(fs.Model.from_network(table), demos)
