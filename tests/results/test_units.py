"""Weights and persons in errors, the bootstrap, tests and checkpoints, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import fastserd as fs
from tests import twins

# One state and two actions: the weight is the log-odds of action 1.
COIN = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])


def tosses(outcomes, **options):
    return fs.Demonstrations([([0], [int(x)]) for x in outcomes], **options)


def survey(seed=0, n_persons=40):
    """Persons with biases of their own, five tosses each, and sampling weights."""
    rng = np.random.default_rng(seed)
    persons = np.arange(5 * n_persons) // 5
    outcomes = rng.random(persons.size) < expit(rng.normal(0.5, 1.5, n_persons))[persons]
    return outcomes, rng.uniform(0.2, 3, persons.size), persons


def test_errors_are_those_of_a_weighted_mean_with_clusters():
    outcomes, weights, persons = survey()
    result = fs.fit(COIN, tosses(outcomes, weights=weights, persons=persons), prior=None)
    p = np.average(outcomes, weights=weights)
    information = weights.sum() * p * (1 - p)
    totals = np.bincount(persons, weights * (outcomes - p))
    assert_allclose(result.theta, logit(p), atol=1e-4)
    assert_allclose(result.covariance(), 1 / information, rtol=1e-4)
    sandwich = totals @ totals * 40 / 39 / information**2
    assert_allclose(result.covariance("sandwich"), sandwich, rtol=1e-4)
    assert result.bootstrap(200).reward_weights.var() == pytest.approx(sandwich, rel=0.25)
    assert f"200 steps, 40 persons, total weight {weights.sum():.6g}\n" in result.summary()


def test_a_person_in_two_members_of_a_pool_is_one_unit():
    outcomes, weights, persons = survey(1)
    demos = tosses(outcomes, weights=weights, persons=persons)
    whole = fs.fit(COIN, demos, prior=None)
    pooled = fs.fit(fs.Pool([COIN, COIN]), [demos[::2], demos[1::2]], prior=None)
    assert_allclose(pooled.covariance("sandwich"), whole.covariance("sandwich"), rtol=1e-4)
    assert_allclose(
        pooled.bootstrap(3).reward_weights, whole.bootstrap(3).reward_weights, atol=1e-4
    )

    # With a weight for each member, their errors are correlated through the persons.
    apart = fs.fit(fs.Pool([COIN, COIN], "reward_weights"), [demos, demos], prior=None)
    expected = np.full((2, 2), whole.covariance("sandwich"))
    assert_allclose(apart.covariance("sandwich"), expected, rtol=1e-3)


def test_a_resample_may_leave_a_member_without_weight():
    network = fs.Model.from_network({"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [4, 2, 3]})
    many = fs.Demonstrations([[0, 2], [0, 1, 2]] * 5, persons=np.arange(10) // 2)
    result = fs.fit(fs.Pool([network, network]), [many, many[:1]])
    assert result.bootstrap(12).converged.all()


@pytest.mark.parametrize("ask", [lambda x: x.summary("sandwich"), lambda x: x.bootstrap(2)])
def test_one_person_is_too_few(ask):
    with pytest.raises(ValueError, match="at least 2 persons"):
        ask(fs.fit(COIN, tosses([0, 1, 1], persons=["ann"] * 3)))


def test_weight_only_on_padding_is_refused():
    model = fs.Model(fs.MDP(twins.ring(4), terminal=[2]), np.eye(4))
    demos = fs.Demonstrations([([0, 1], [1]), ([2, 2], [0])], weights=[0, 1])
    with pytest.raises(ValueError, match="has weight 0"):
        fs.fit(model, demos)


def test_the_likelihood_ratio_test_takes_weights_as_counts():
    def test(demos, other=None):
        fair = fs.fit(COIN, other or demos, None, start=[0.0], fixed="reward_weights")
        return fs.likelihood_ratio_test(fair, fs.fit(COIN, demos, None))

    assert_allclose(test(tosses([1, 0], weights=[16, 4])), test(tosses([1] * 16 + [0] * 4)))
    with pytest.warns(UserWarning, match="not valid for sampling weights"):
        test(tosses([1, 0], weights=[1.6, 0.4]))
    with pytest.raises(ValueError, match="their weights differ"):
        test(tosses([1, 0], weights=[2, 1]), tosses([1, 0]))


def test_a_checkpoint_belongs_to_its_weights_but_not_to_its_persons(tmp_path):
    path = tmp_path / "checkpoint"
    fs.fit(COIN, tosses([1, 0], weights=[3, 1]), checkpoint=path)
    assert fs.fit(COIN, tosses([1, 0], weights=[3, 1], persons=[1, 2]), checkpoint=path).converged
    with pytest.raises(ValueError, match="other demonstrations"):
        fs.fit(COIN, tosses([1, 0], weights=[1, 3]), checkpoint=path)


def test_the_simpler_estimators_and_gradient_ascent_count_weights_as_repeats():
    model = fs.Model(fs.MDP(twins.grid(3), 0.9), np.random.default_rng(0).random((9, 2)))
    demos, counts = model.solve(model.pack([2, -1])).sample(0, 8, 6, 0), np.arange(8) % 3
    weighted, repeated = (
        fs.Demonstrations(demos, weights=counts),
        demos[np.arange(8).repeat(counts)],
    )

    def ascent(own):
        with pytest.warns(UserWarning, match="max_iter"):
            return fs.fit(model, own, optimizer="ascent", step_size=0.01, max_iter=5).theta

    for estimator in (
        lambda own: fs.m_estimate(model.mdp, own).probabilities,
        lambda own: fs.reirl(model, own, samples=50),
        ascent,
    ):
        assert_allclose(estimator(weighted), estimator(repeated), atol=1e-5)
