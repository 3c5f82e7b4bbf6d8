"""Trips with their own goals, against a twin that solves each goal apart."""

import numpy as np
import pytest

import fastserd as fs
from fastserd.models.estimable import guess_of
from fastserd.problem.records import record_of
from tests import twins
from tests.models.goals.problems import CASES, with_goals


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("case", CASES)
def test_value_gradient_information_and_scores_match_the_twin(case, discount, force):
    force("no elimination")
    model, theta, twin, demos, goals = CASES[case](discount)
    value, gradient = model.value_and_grad(theta, with_goals(demos, goals))
    scores = twins.central_differences(lambda x: twin.log_steps(x, demos, goals), theta)
    assert value == pytest.approx(twin.log_steps(theta, demos, goals).sum(), abs=1e-7)
    assert model.log_likelihood(theta, with_goals(demos, goals)) == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(gradient, scores.sum(axis=0), atol=1e-6)
    likelihood, columns = record_of(model).bind(with_goals(demos, goals)), np.arange(theta.size)
    information = twin.information(theta, demos, goals)
    np.testing.assert_allclose(likelihood.information(theta, columns), information, atol=1e-6)
    some = np.ix_(columns[1::2], columns[1::2])
    np.testing.assert_allclose(
        likelihood.information(theta, columns[1::2]), information[some], atol=1e-6
    )
    owner = [x[0] for x in twin.steps(demos, goals)]
    totals = np.eye(len(demos))[owner].T @ scores
    products = likelihood.score_products(theta, columns)
    np.testing.assert_allclose(products, scores.T @ scores, atol=1e-5)
    np.testing.assert_allclose(likelihood.trajectory_scores(theta, columns), totals, atol=1e-6)


@pytest.mark.parametrize("case", ["belief", "horizon"])
def test_small_chunks_and_a_small_warm_start_change_nothing(case, force):
    model, theta, _, demos, goals = CASES[case](1.0)
    demos, columns, warm = with_goals(demos, goals), np.arange(theta.size), fs.WarmStart()

    def everything():
        return (
            *model.value_and_grad(theta, demos, warm_start=warm),
            record_of(model).bind(demos).information(theta, columns),
            record_of(model).bind(demos).score_products(theta, columns),
            model.goal_probabilities(theta, demos, range(9)),
            model.flows(theta, range(9), range(8, -1, -1)),
        )

    expected = everything()
    force("small chunks", "small guess")
    model.value_and_grad(1.2 * theta, demos, warm_start=warm)
    assert guess_of(warm).values.size <= 8 * 9
    for found, wanted in zip(everything(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("case", ["belief", "regions", "dead ends", "risky moves", "horizon"])
def test_predictions_match_the_twin(case, discount, force):
    force("no elimination")
    model, theta, twin, demos, goals = CASES[case](discount)
    prior = np.arange(1.0, len(twin.goals) + 1)
    found = model.goal_probabilities(theta, demos, list(twin.goals), prior)
    np.testing.assert_allclose(found, twin.posterior(theta, demos, prior), atol=1e-7)
    origins, amounts = [states[0] for states, _ in demos], np.arange(len(demos))
    flows = sum(n * twin.flows(theta, *x) for n, *x in zip(amounts, origins, goals, strict=True))
    np.testing.assert_allclose(model.flows(theta, origins, goals, amounts), flows, atol=1e-6)


def test_a_discounted_network_has_dead_ends_and_goals_without_a_reward():
    moves = {
        "state": [0, 0, 0, 1, 1, 3],
        "next_state": [1, 2, 3, 2, 0, 4],
        "km": [1, 3, 1, 1, 1, 1],
    }
    model, v = fs.Model.from_network(moves, discount=0.9), [0.0, 0.0]
    for _ in range(400):  # towards 2, for which 3 leads only to the dead end 4
        v = [np.logaddexp(-1 + 0.9 * v[1], -3), np.logaddexp(-1, -1 + 0.9 * v[0])]
    expected = (-1 + 0.9 * v[1] - v[0]) + (-1 - v[1])
    assert model.log_likelihood([-1], fs.Demonstrations([[0, 1, 2]])) == pytest.approx(expected)
    assert model.flows([-1], 0, 2)[0, 2] == 0
