"""Standard errors, the bootstrap and the likelihood-ratio test."""

import numpy as np
import pytest

import fastserd as fs
from bench.rust import bus_problem
from tests import twins


def coin(choices):
    """One state and two actions: a weight is the logit of a share, with known errors."""
    model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    return fs.fit(model, fs.Demonstrations(([0] * len(row), row) for row in choices), None)


@pytest.fixture(scope="module")
def walker():
    model = fs.Model(fs.MDP(twins.grid(4), 0.9), np.random.default_rng(0).random((16, 2)))
    return model, model.solve(model.pack([2, -1]))


def test_closed_forms_of_a_coin():
    choices = np.random.default_rng(0).random((50, 8)) < 0.3
    p, result = choices.mean(), coin(choices)
    for kind in "fisher", "bhhh":
        errors = result.standard_errors(kind)
        assert errors.reward_weights[0] == pytest.approx((400 * p * (1 - p)) ** -0.5, rel=1e-4)
        assert errors.dynamics is errors.belief is None
    assert result.aic == pytest.approx(2 - 800 * (p * np.log(p) + (1 - p) * np.log(1 - p)))


def test_the_sandwich_sees_that_a_trajectory_repeats_itself():
    once = np.random.default_rng(0).random((200, 1)) < 0.3
    result = coin(np.repeat(once, 9, axis=1))
    honest = coin(once).standard_errors().reward_weights[0]
    assert result.standard_errors().reward_weights[0] == pytest.approx(honest / 3, rel=1e-3)
    assert result.standard_errors("sandwich").reward_weights[0] == pytest.approx(honest, rel=0.01)
    assert result.bootstrap(150).reward_weights.std() == pytest.approx(honest, rel=0.2)


def test_errors_of_probabilities_are_multinomial_when_choices_tell_nothing():
    dynamics = fs.BoltzmannDynamics(np.tile([0, 1, 2], (3, 1)), [[0]] * 3, [[0, 1, 2]])
    model = fs.Model(fs.MDP(dynamics), np.eye(3)[:, :1])
    result = fs.fit(model, model.solve(model.pack([1])).sample(0, 5, 100, 0), None)
    p, errors = result.dynamics.probabilities, result.standard_errors()
    np.testing.assert_allclose(errors.dynamics, np.sqrt(p * (1 - p) / 500), rtol=1e-4)
    assert errors.reward_weights[0] == np.inf  # there is one action


@pytest.mark.slow
def test_intervals_cover_the_truth():
    world, hits = fs.terrain.World.generate(12), {"fisher": [], "bhhh": [], "sandwich": []}
    for seed in range(300):
        demos = world.solution.sample(np.full(144, 1 / 144), 200, 20, seed)
        result = fs.fit(world.model, demos, prior=None)
        for kind, found in hits.items():
            errors = result.standard_errors(kind).reward_weights
            found.append(np.abs(result.reward_weights - world.weights) < 1.96 * errors)
    coverage = {kind: np.mean(found, axis=0).round(3).tolist() for kind, found in hits.items()}
    print(coverage)
    assert all(0.92 <= share <= 0.98 for shares in coverage.values() for share in shares)


@pytest.mark.parametrize("kind", ["fisher", "bhhh", "sandwich"])
def test_what_is_not_identified_is_flagged(walker, kind):
    model, truth = walker
    food, mud = model.features.T
    features = np.stack([food, 1e3 * mud, mud + 2, np.full(16, 5.0)], axis=1)
    unused = np.vstack([model.mdp.dynamics.energies, np.zeros(5)])
    dynamics = fs.BoltzmannDynamics(twins.grid(4).next_states, twins.grid(4).groups, unused)
    names = ["food", "mud", "sludge", "air"]
    demos = truth.sample(np.full(16, 1 / 16), 300, 20, 0)
    result = fs.fit(fs.Model(fs.MDP(dynamics, 0.9), features, feature_names=names), demos)
    errors = result.standard_errors(kind)
    assert np.isinf(errors.reward_weights).tolist() == [False, True, True, True]
    assert np.isinf(errors.dynamics).any(axis=1).tolist() == [False] * 10 + [True]
    plain = fs.fit(model, demos).standard_errors(kind)
    assert errors.reward_weights[0] == pytest.approx(plain.reward_weights[0], rel=0.01)
    rows = {line.split()[0]: line for line in result.summary(kind).splitlines() if line}
    assert rows["sludge"].endswith("not identified")
    assert f"{result.reward_weights[0]:.4f}" in rows["food"]
    assert "AIC" in rows["log-likelihood"]


def test_the_likelihood_ratio_test_tells_a_wrong_belief_from_a_right_one():
    mdp, features = fs.MDP(twins.Slippery(8, 0.0), 0.9), np.random.default_rng(0).random((8, 1))
    tied, apart = fs.Model(mdp, features), fs.Model(mdp, features, twins.Slippery(8))
    p_values = []
    for belief in [2.0] + [0.0] * 30:
        demos = apart.solve([3, belief, 0]).sample(np.full(8, 1 / 8), 200, 10, len(p_values))
        test = fs.likelihood_ratio_test(fs.fit(tied, demos, None), fs.fit(apart, demos, None))
        assert test.degrees_of_freedom == 1
        p_values.append(test.p_value)
    assert p_values[0] < 1e-3
    assert 0.35 < np.mean(p_values[1:]) < 0.65  # uniform, when the belief is right


def test_rust_1987_table_ix(data):
    result = fs.fit(*bus_problem(data), prior=None)
    estimates = [*result.reward_weights, *result.dynamics.probabilities[0, :2]]
    np.testing.assert_allclose(estimates, [10.0750, 2.2930, 0.3919, 0.5953], atol=1e-3)
    assert result.log_likelihood == pytest.approx(-3304.155, abs=1e-2)
    errors = result.standard_errors("bhhh")
    found = [*errors.reward_weights, *errors.dynamics[0, :2]]
    print(estimates, result.log_likelihood, found)
    np.testing.assert_allclose(found, [1.582, 0.639, 0.0075, 0.0075], rtol=0.01)
