"""Fits of latent classes: recovery, published values, and what a result reports."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from bench.suite import differing, networks
from tests import twins
from tests.models.goals.problems import steering

from .problems import COIN, FEATURES, simulate, tosses, walkers

TWO_COINS = tosses((12, 9, 1), (4, 1, 9))


def test_simulated_classes_are_recovered_together_with_shared_slipping():
    mixture, theta, demos = walkers((280, 120), length=15)
    result = fs.fit(mixture, demos, None, starts=4)
    errors = result.standard_errors()
    assert np.abs((result.reward_weights - theta[:4]) / errors.reward_weights).max() < 3
    assert errors.reward_weights.max() < 0.3
    assert np.abs(result.dynamics.probabilities - steering().probabilities).max() < 0.02
    assert_allclose(result.shares, [0.7, 0.3], atol=0.02)
    assert_allclose(errors.shares, np.sqrt(0.7 * 0.3 / 400), rtol=0.1)
    assert (result.membership()[:400].argmax(axis=1) == (np.arange(400) >= 280)).mean() > 0.97
    assert result.bic < fs.fit(mixture.model, demos, None).bic - 100


def test_classes_that_differ_in_their_discount_are_recovered():
    features = np.random.default_rng(0).random((25, 1))
    model = fs.Model(fs.MDP(twins.ring(25), 0.6), features, learn_discount=True)
    demos = simulate(model, [[5, 0.9], [5, 0.3]], (200, 100), per_person=8, length=4)
    result = fs.fit(fs.Mixture(model, separate="discount"), demos, None, starts=3)
    assert np.all(np.abs(np.subtract(result.discount, [0.9, 0.3])) < 0.1)
    assert result.member(1).standard_errors().discount == result.standard_errors().discount[1]


def test_classes_that_differ_in_their_belief_are_recovered():
    model = fs.Model(fs.MDP(steering(), 0.9), FEATURES, steering())
    beliefs = [[[2, 0], [2, 0]], [[0, 2], [0, 2]]]
    demos = simulate(model, [model.pack([6, -4], belief=x) for x in beliefs], (200, 100))
    result = fs.fit(fs.Mixture(model, separate="belief"), demos, starts=3)
    assert_allclose(
        [x.probabilities[:, 0] for x in result.belief], [[0.88] * 2, [0.12] * 2], atol=0.1
    )
    assert [x.shape for x in result.bootstrap(2).belief] == [(2, 2, 2)] * 2
    assert "belief[0,1]@1" in result.table()["parameter"]


def test_what_a_result_reports():
    result = fs.fit(fs.Mixture(COIN), TWO_COINS, None)
    assert result.model.parameter_names == ("weight[0]@0", "weight[0]@1", "shares[0]", "shares[1]")
    assert result.n_free == 3
    assert result.bic == pytest.approx(3 * np.log(160) - 2 * result.log_likelihood)
    assert "20 of 20 starts reached the best point" in result.summary()
    assert result.table()["parameter"][2:] == ["shares[0]", "shares[1]"]
    assert_allclose(result.membership(tosses((1, 1, 0))), [[27 / 28, 1 / 28]], atol=1e-5)
    small = result.member(-1)
    assert (small.model, small.reward_weights[0]) == (COIN, result.reward_weights[1])
    assert small.standard_errors().reward_weights[0] == pytest.approx(1 / np.sqrt(40 * 0.09), 1e-3)
    assert "class 1 of a mixture" in small.summary()
    assert result.bootstrap(3).shares.shape == (3, 2)
    with pytest.raises(ValueError, match="no class 2"):
        result.member(2)


def test_a_model_without_classes_is_one_class():
    plain, one = (fs.fit(x, TWO_COINS, None) for x in (COIN, fs.Mixture(COIN, 1)))
    assert one.bic == pytest.approx(plain.bic)
    for result in plain, one:
        assert (result.shares.tolist(), result.membership().shape) == ([1.0], (16, 1))


def test_a_held_out_score_is_that_of_the_whole_mixture():
    result, held_out = fs.fit(fs.Mixture(COIN), TWO_COINS, starts=2), tosses((1, 0, 10), (1, 9, 1))
    score = result.score(held_out)
    assert score.fitted == pytest.approx(result.model.log_likelihood(result.theta, held_out) / 20)
    assert score.fitted > score.counts + 0.3


def test_a_duplicated_class_is_flagged():
    with pytest.warns(UserWarning, match="class 1 duplicates class 0"):
        result = fs.fit(fs.Mixture(COIN), tosses((20, 6, 4)), starts=3)
    assert "class 1 duplicates class 0" in result.summary()


def test_an_empty_class_is_flagged():
    start = {"reward_weights": [0, -20]}
    with pytest.warns(UserWarning, match="class 1 is empty"):
        fs.fit(fs.Mixture(COIN), tosses((40, 6, 4)), start=start, fixed=[1], starts=1)


def test_a_class_with_a_fixed_weight_keeps_its_place():
    start = {"reward_weights": {"weight[0]@0": -2.0}}
    result = fs.fit(fs.Mixture(COIN), TWO_COINS, None, start=start, fixed="weight[0]@0", starts=3)
    assert result.reward_weights[0] == -2
    assert_allclose(result.shares, [0.25, 0.75], atol=1e-3)


def test_the_number_of_classes_cannot_be_tested_but_a_weight_can():
    fits = [fs.fit(x, TWO_COINS, None, starts=2) for x in (COIN, fs.Mixture(COIN))]
    for pair in fits, fits[::-1]:
        with pytest.raises(ValueError, match="χ² distribution does not hold"):
            fs.likelihood_ratio_test(*pair)
    start = {"reward_weights": [2.0, 0.0]}
    fair = fs.fit(fs.Mixture(COIN), TWO_COINS, None, start=start, fixed=[1], starts=1)
    test = fs.likelihood_ratio_test(fair, fits[1])
    assert (test.degrees_of_freedom, test.p_value < 1e-5) == (1, True)


def test_starts_give_the_same_result_on_an_executor_and_from_checkpoints(tmp_path):
    options = {"starts": 3, "checkpoint": tmp_path / "saved"}
    first = fs.fit(fs.Mixture(COIN), TWO_COINS, **options)
    with ThreadPoolExecutor(2) as executor:
        assert_array_equal(
            fs.fit(first.model, TWO_COINS, starts=3, executor=executor).theta, first.theta
        )
    assert_allclose(fs.fit(first.model, TWO_COINS, **options).shares, first.shares, atol=1e-4)
    with pytest.raises(ValueError, match="another model"):
        fs.fit(first.model, fs.Demonstrations(TWO_COINS, persons=[0] * 16), **options)


def test_a_person_has_one_class_in_all_members_of_a_pool(tmp_path):
    pool = fs.Pool({"a": COIN, "b": COIN}, separate="reward_weights")
    demos = {"a": fs.Demonstrations(TWO_COINS, persons=range(16))}
    demos["b"] = tosses((12, 1, 2), (4, 2, 1), persons=range(16))
    result = fs.fit(fs.Mixture(pool), demos, None, starts=3)
    assert_array_equal(result.membership()["a"], result.membership()["b"])
    result.member(1).member("b").save(tmp_path / "saved")
    loaded = fs.load(tmp_path / "saved")
    assert loaded.reward_weights[0] == pytest.approx(np.log(2), abs=1e-3)
    assert loaded.standard_errors().reward_weights[0] == pytest.approx(np.sqrt(9 / 24), 1e-3)


def test_custom_beliefs_of_each_class_are_saved(tmp_path):
    model = fs.Model(fs.MDP(twins.ring(9), 0.9), FEATURES, twins.Slippery(9))
    demos = simulate(model, [model.pack([3, -2], belief=[x]) for x in (-2, 2)], (20, 10))
    result = fs.fit(fs.Mixture(model, separate=["belief", 0]), demos, starts=2)
    assert result.belief[0].parameters != pytest.approx(result.belief[1].parameters)
    result.save(tmp_path / "saved")
    assert fs.load(tmp_path / "saved").summary() == result.summary()


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        (1, -1665.6885),
        (2, -1552.5336),
        pytest.param(3, -1490.2158, marks=pytest.mark.slow),
        pytest.param(4, -1449.5243, marks=pytest.mark.slow),
    ],
)
def test_the_swiss_panel(data, classes, expected):
    model, demos = differing.swiss_panel()
    result = fs.fit(fs.Mixture(model, classes), demos, None)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_borlange_has_two_classes_of_trips(data):
    network, paths = networks.borlange()
    result = fs.fit(
        fs.Mixture(fs.Model.from_network(network.table())), fs.Demonstrations(paths), None
    )
    assert result.log_likelihood == pytest.approx(-6136.124, abs=1e-3)
    assert_allclose(result.shares, [0.635, 0.365], atol=1e-3)
    assert_allclose(result.member(0).reward_weights, [-1.631, -0.907, -0.501, -4.176], atol=2e-3)
