"""The discount as a parameter, and the covariance and table of a result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import fastserd as fs
from bench.rust import bus_problem
from tests import twins

FEATURES = np.random.default_rng(0).random((16, 2)) + np.array([0, 3])


def problem(discount=0.8, n=100, seed=0, known=True, start=0.5, **options):
    dynamics = twins.grid(4)
    dynamics = fs.Transitions.from_dense(twins.dense(dynamics)) if known else dynamics
    model = fs.Model(fs.MDP(dynamics, start, **options), FEATURES, learn_discount=True)
    agent = model.solve(model.pack([4, -2], discount=discount))
    return model, agent.sample(np.arange(16) % 2 / 8, n, 10, seed)


@pytest.mark.parametrize("options", [{}, {"horizon": 10}, {"terminal": [6]}], ids=str)
def test_value_gradient_and_information_against_the_twin(options):
    model, demos = problem(n=5, known=False, **options)
    theta, dynamics = model.pack([1, -1], discount=0.7), model.mdp.dynamics

    def twin(x):
        return fs.MDP(dynamics, x[2], **options), FEATURES @ x[:2]

    at, held = theta[[0, 1, -1]], [0, 1, -1]
    value, gradient = model.value_and_grad(theta, demos)
    assert value == pytest.approx(twins.log_likelihood(*twin(at), demos, dynamics))
    derivatives = twins.central_differences(
        lambda x: twins.log_likelihood(*twin(x), demos, dynamics), at
    )
    assert_allclose(gradient[held], derivatives, rtol=1e-5, atol=1e-6)
    dq = twins.central_differences(lambda x: twins.solve(*twin(x))[1], at)
    assert_allclose(model.q_gradient(theta)[..., held], dq, atol=1e-5)

    result = fs.fit(model, demos := problem(known=False, **options)[1], None, fixed="dynamics")
    at, times = result.theta[held], np.concatenate([np.arange(len(a)) for _, a in demos])

    def choices(x):
        policy = twins.solve(*twin(x))[2]
        return (
            policy[times, demos.states] if "horizon" in options else policy[demos.states]
        ).ravel()

    derivatives = twins.central_differences(choices, at)
    wanted = np.linalg.inv(derivatives.T / choices(at) @ derivatives)
    assert_allclose(result.covariance()[np.ix_(held, held)], wanted, rtol=1e-4)
    assert result.standard_errors().discount == pytest.approx(np.sqrt(wanted[2, 2]), rel=1e-4)


def test_intervals_cover_a_simulated_discount():
    covered = []
    for seed in range(200):
        table = fs.fit(*problem(seed=seed, n=200), None).table()
        covered.append(table["low"][-1] < 0.8 < table["high"][-1])
    print(f"coverage of the discount: {np.mean(covered):.1%}")
    assert 0.91 <= np.mean(covered) <= 0.985


@pytest.mark.parametrize("optimizer", ["fisher", "lbfgs"])
@pytest.mark.parametrize("start", [0, 0.99])
def test_a_joint_fit_and_a_test_against_a_fixed_discount(optimizer, start, tmp_path):
    model, demos = problem(n=600, known=False, start=start)
    full = fs.fit(model, demos, None, optimizer=optimizer)
    assert abs(full.discount - 0.8) < 3 * full.standard_errors().discount < 0.15
    myopic = fs.fit(fs.Model(fs.MDP(model.mdp.dynamics, 0.3), FEATURES), demos, None)
    held = fs.fit(model, demos, None, start={"discount": 0.3}, fixed="discount")
    assert (myopic.discount, held.discount, held.standard_errors().discount) == (0.3, 0.3, 0)
    for restricted in myopic, held:
        test = fs.likelihood_ratio_test(restricted, full)
        assert (test.degrees_of_freedom, test.p_value < 1e-6) == (1, True)
    full.save(tmp_path / "a")
    assert fs.load(tmp_path / "a").summary() == full.summary()


def test_a_discount_that_is_not_identified_says_so():
    model, demos = problem()
    saturated = fs.Model(model.mdp, np.eye(80).reshape(16, 5, 80), learn_discount=True)
    with pytest.warns(UserWarning, match="discount is not identified"):
        result = fs.fit(saturated, demos)
    assert result.standard_errors().discount == np.inf
    assert result.summary().splitlines()[-4].endswith("not identified")


@pytest.mark.parametrize(("choices", "end"), [([0, 1, 1, 1], 0), ([0, 0, 0, 1], 1)])
def test_a_discount_that_runs_to_an_end_says_so(choices, end):
    # Action 0 leads to a reward of 0.5 a step later. Taking it less than half the time, or more
    # than any discount explains, leaves no maximum inside.
    moves = fs.Transitions.from_neighbours([[1, 2]] * 3, np.tile(np.eye(2), (3, 1, 1)))
    model = fs.Model(fs.MDP(moves, 0.5), [[0], [1], [0]], learn_discount=True)
    demos = fs.Demonstrations([([0], [a]) for a in choices])
    with pytest.warns(UserWarning, match=f"discount runs to {end}"):
        result = fs.fit(model, demos, None, start=[0.5, 0.5], fixed="reward_weights")
    assert result.discount == pytest.approx(end, abs=1.1e-4)
    assert (result.converged, result.standard_errors("bhhh").discount) == (True, np.inf)
    assert result.table()["note"] == ["fixed", f"runs to {end}"]


def test_rusts_test_of_myopia(data):
    pairs = [bus_problem(data, groups) for groups in ("groups1to3", "group4")]

    def fitted(discount, **options):
        mdp = fs.MDP(pairs[0][0].mdp.dynamics, discount)
        pool = fs.Pool([fs.Model(mdp, pairs[0][0].features, **options)] * 2)
        return fs.fit(pool, [demos for _, demos in pairs], None)

    myopic = fitted(0.0)
    with pytest.warns(UserWarning, match="runs to 1"):
        learned = fitted(0.9, learn_discount=True)
    test = fs.likelihood_ratio_test(myopic, learned)
    print(test, learned.discount)
    assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(12.782, abs=1e-3), 1)
    assert learned.log_likelihood == pytest.approx(fitted(0.9999).log_likelihood, abs=1e-4)


def test_members_may_share_a_discount_or_not():
    (model, patient), (_, hasty) = problem(0.9, 400), problem(0.5, 400)
    result = fs.fit(fs.Pool({"a": model, "b": model}, "discount"), {"a": patient, "b": hasty})
    errors = result.standard_errors().discount
    for key, truth in ("a", 0.9), ("b", 0.5):
        assert abs(result.discount[key] - truth) < 3 * errors[key] < 0.2
        assert result.member(key).standard_errors().discount == pytest.approx(errors[key])
    assert result.table()["parameter"][-2:] == ["discount@a", "discount@b"]
    shared = fs.fit(fs.Pool([model, model]), [patient, hasty])
    assert 0.5 < shared.discount < 0.9
    assert shared.bootstrap(2).discount.shape == (2,)


def test_bad_discounts_are_refused():
    model, demos = problem()
    with pytest.raises(ValueError, match=r"discount 1\.0; it must be from 0 to below 1"):
        model.log_likelihood([0, 0, 1], demos)
    with pytest.raises(ValueError, match="learn_discount=True"):
        fs.Model(model.mdp, FEATURES).pack([0, 0], discount=0.5)
    with pytest.raises(ValueError, match="stays below 1"):
        fs.Model(fs.MDP(twins.ring(16), 1, [0]), FEATURES, learn_discount=True)


def test_the_table_and_the_covariance_agree_with_the_errors():
    model, demos = problem(known=False)
    model = fs.Model(model.mdp, np.column_stack([FEATURES, np.ones(16), np.arange(16)]))
    result = fs.fit(model, demos, start={"reward_weights": [0, 0, 0, 0]}, fixed=[3])
    errors, table = result.standard_errors("sandwich"), result.table("sandwich")
    assert_allclose(np.sqrt(np.diag(result.covariance("sandwich"))[:4]), errors.reward_weights)
    frame = pd.DataFrame(table)
    assert pl.DataFrame(table).shape == frame.shape == (54, 8)
    assert frame.note[:4].tolist() == ["", "", "not identified", "fixed"]
    wald = scipy.stats.chi2.sf((result.theta[:2] / errors.reward_weights[:2]) ** 2, 1)
    assert_allclose(frame.p_value[:2], wald)
    assert_allclose(frame.standard_error[4:], errors.dynamics.ravel())
    assert (frame.low < frame.estimate)[4:].all()


@pytest.mark.parametrize("separate", ["discount", ()])
def test_a_member_with_a_horizon_may_start_at_1_beside_an_endless_one(separate):
    pairs = problem(start=1, horizon=10, n=300), problem(n=300)
    result = fs.fit(fs.Pool([x for x, _ in pairs], separate), [x for _, x in pairs])
    assert_allclose(result.discount, 0.8, atol=0.1)
