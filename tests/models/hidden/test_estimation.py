"""Fits to hidden states: their information, their noise, their scores and their recovery."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import fastserd as fs
from bench.suite import hidden, networks
from fastserd.problem.records import record_of
from tests import twins
from tests.models import test_contract as kinds
from tests.models.hidden import twin

SIZE = 8
WORLD = fs.terrain.World.generate(SIZE, seed=1)
KNOWN = fs.Model(fs.MDP(fs.Transitions.from_neighbours(
    WORLD.mdp.dynamics.next_states, WORLD.mdp.dynamics.probabilities[WORLD.mdp.dynamics.groups]
), 0.9), WORLD.features)  # fmt: skip
WEIGHTS = np.array([3.0, 2.0])


def walks(n, length=12, seed=0):
    return KNOWN.solve(WEIGHTS).sample(np.full(SIZE**2, SIZE**-2), n, length, seed)


def on_grid(exact, noise, given=None, learn=False, seed=0):
    tracks = zip(
        hidden.noisy_positions(exact, SIZE, noise, seed), (a for _, a in exact), strict=True
    )
    extent = 0, SIZE, 0, SIZE
    return fs.grid_from_tracks(
        list(tracks), 1, extent=extent, noise=given or noise, learn_noise=learn
    ).demos


def hessian(model, theta, demos):
    return twins.central_differences(lambda x: model.value_and_grad(x, demos)[1], theta, 1e-4)


@pytest.mark.parametrize("hide", [kinds.noisy, kinds.thinned])
def test_on_a_network_the_information_is_minus_the_hessian(hide):
    model, theta, demos = hide(kinds.network)
    found = record_of(model).bind(demos).information(theta, np.arange(2))
    assert_allclose(found, -hessian(model, theta, demos), rtol=1e-5)


@pytest.mark.parametrize("learn", [False, True])
def test_the_information_is_that_of_the_readings_and_not_of_the_states(learn):
    exact = walks(400)
    demos, columns = on_grid(exact, 0.8, learn=learn), np.arange(2)
    found = record_of(KNOWN).bind(demos).information(WEIGHTS, columns)
    assert_allclose(found, -hessian(KNOWN, WEIGHTS, demos), rtol=0.05)
    of_states = record_of(KNOWN).bind(exact).information(WEIGHTS, columns)
    assert np.linalg.eigvals(np.linalg.solve(of_states, found)).min() < 0.9


def test_what_the_readings_cannot_tell_is_not_identified():
    """Two routes differ in their toll, and no reading tells which one was taken."""
    moves = {"state": [0, 0, 0, 1, 2, 4], "next_state": [1, 2, 4, 3, 3, 3]}
    model = fs.Model.from_network(moves | {"toll": [1, 0, 0, 0, 0, 0], "km": [0, 0, 1, 0, 0, 0]})
    rng, rows = np.random.default_rng(0), np.zeros((40, 3, 5))
    rows[:, 0, 0] = rows[:, 2, 3] = rows[:, 1, 1] = rows[:, 1, 2] = 1
    rows[:, 1, 4] = rng.lognormal(0, 2, 40)
    errors = fs.fit(model, fs.Demonstrations.from_likelihoods(rows)).standard_errors()
    assert np.isinf(errors.reward_weights).all()  # Only the share of the third route is known.


def test_a_learned_noise_is_the_maximum_of_the_dense_likelihood():
    exact = walks(30)
    positions, demos = hidden.noisy_positions(exact, SIZE, 0.5), on_grid(exact, 0.5, 0.7, True)
    centres = np.column_stack(np.divmod(np.arange(SIZE**2), SIZE)[::-1]) + 0.5
    squares = ((positions[:, :, None] - centres) ** 2).sum(axis=-1)

    def loss(noise):
        rows = np.exp(-squares / (2 * noise**2)) / (2 * np.pi * noise**2)
        pairs = zip(rows, exact, strict=True)
        return -sum(twin.forward(KNOWN, WEIGHTS, own, actions) for own, (_, actions) in pairs)

    best = minimize_scalar(loss, bounds=(0.4, 0.6), options={"xatol": 1e-6})
    result = fs.fit(KNOWN, demos, start=WEIGHTS, fixed="reward_weights")
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert result.noise == pytest.approx(best.x, abs=1e-5)
    curvature = (loss(best.x + 1e-3) + loss(best.x - 1e-3) - 2 * best.fun) / 1e-6
    assert result.standard_errors().noise == pytest.approx(curvature**-0.5, rel=1e-3)
    assert result.n_free == 1
    assert result.table()["parameter"][-1] == "noise"


def test_the_sandwich_error_of_a_noise_does_not_depend_on_the_scale_of_the_weights():
    demos = on_grid(walks(40), 0.4, 0.5, True)
    plain, heavy = (
        fs.fit(KNOWN, fs.Demonstrations(demos, weights=[w] * 40), None) for w in (1, 99)
    )
    error = plain.standard_errors("sandwich").noise
    assert heavy.standard_errors("sandwich").noise == pytest.approx(error, rel=1e-3)
    assert plain.standard_errors().noise == pytest.approx(error, rel=0.3)


def test_noisy_trips_that_end_on_arrival_give_the_weight_of_the_exact_ones():
    cells, rng = np.arange(5), np.random.default_rng(0)
    line = fs.Transitions.from_dense(np.eye(5)[np.clip(cells[:, None] + [-1, 1], 0, 4)])
    model = fs.Model(fs.MDP(line, 1, goals=True), np.ones((5, 1)))
    exact = model.sample([-0.9], [1] * 1500, 4, rng=0)
    rows = [np.exp(-((rng.normal(s)[:, None] - cells) ** 2) / 2) for s, _ in exact]
    for own in rows:
        own[0], own[-1] = cells == 1, cells == 4  # The start and the arrival are known.
    noisy = fs.Demonstrations.from_likelihoods(rows, goals=exact.goals)
    assert fs.fit(model, noisy, None).theta == pytest.approx(fs.fit(model, exact, None).theta, 1e-4)


def test_a_noise_far_above_its_start_is_warned_of():
    with pytest.warns(UserWarning, match="make the grid again with more noise"):
        fs.fit(KNOWN, on_grid(walks(30), 0.55, 0.3, True))


def test_positions_without_any_noise_give_a_noise_near_zero():
    result = fs.fit(KNOWN, on_grid(exact := walks(30), 0.0, 0.3, True))
    assert result.noise < 1e-3
    assert_allclose(result.theta, fs.fit(KNOWN, exact).theta, atol=1e-3)


def test_each_member_of_a_pool_has_its_own_noise(tmp_path):
    demos = {
        "sharp": on_grid(walks(60), 0.2, 0.3, True),
        "exact": walks(60, seed=1),
        "blurred": on_grid(walks(60, seed=2), 0.6, 0.5, True),
    }
    fs.fit(fs.Pool(dict.fromkeys(demos, KNOWN)), demos).save(tmp_path / "pool")
    result = fs.load(tmp_path / "pool")
    assert result.noise["exact"] is None
    assert_allclose([result.noise["sharp"], result.noise["blurred"]], [0.2, 0.6], rtol=0.08)
    assert result.member("blurred").noise == pytest.approx(result.noise["blurred"])
    assert "noise@sharp" in result.summary()
    assert result.standard_errors().noise["sharp"] == pytest.approx(0.1 / 780**0.5, rel=0.1)
    filled = result.model.most_likely(result.theta, demos)
    assert np.array_equal(filled["exact"].states, demos["exact"].states)
    assert (filled["sharp"].states == walks(60).states).mean() > 0.95


@pytest.mark.filterwarnings("ignore:The fit loses")
def test_a_score_of_readings_sums_over_paths_under_each_baseline():
    train, exact = on_grid(walks(200), 0.4), walks(20, seed=5)
    rows = [np.eye(SIZE**2)[states] * 0.9 + 0.001 for states, _ in exact]
    test = fs.Demonstrations.from_likelihoods(rows)
    result = fs.fit(KNOWN, train)
    score = result.score(test)
    uniform = sum(twin.forward(KNOWN, [0.0, 0.0], own) for own in rows)
    assert score.uniform * score.n_steps == pytest.approx(uniform)
    assert score.fitted * score.n_steps == pytest.approx(KNOWN.log_likelihood(result.theta, test))
    assert score.counts > score.uniform + 0.2
    assert "with memory" not in str(score)


@pytest.mark.filterwarnings("ignore:The fit loses")
def test_a_score_of_almost_exact_readings_has_the_baselines_of_exact_states():
    train, test = walks(100), walks(20, seed=5)
    rows = [np.eye(SIZE**2)[states] * (1 - 1e-12) for states, _ in test]
    result = fs.fit(KNOWN, train)
    found = result.score(fs.Demonstrations.from_likelihoods(rows, [a for _, a in test]))
    assert_allclose(found[:3], result.score(test)[:3], atol=1e-8)


def test_hidden_states_are_fitted_on_dask():
    distributed = pytest.importorskip("distributed")
    pool, demos = (
        fs.Pool([KNOWN] * 2),
        [on_grid(walks(20, seed=i), 0.4, learn=True) for i in (0, 1)],
    )
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        there = fs.fit(pool, demos, executor=client)
        found = [*there.theta, *there.noise, *there.standard_errors().reward_weights]
    here = fs.fit(pool, demos)
    assert_allclose(found, [*here.theta, *here.noise, *here.standard_errors().reward_weights], 1e-4)


def test_a_fit_resumes_only_from_the_checkpoint_of_the_same_readings(tmp_path):
    exact = walks(10)
    fs.fit(KNOWN, on_grid(exact, 0.4), checkpoint=tmp_path / "fit")
    assert fs.fit(KNOWN, on_grid(exact, 0.4), checkpoint=tmp_path / "fit").converged
    with pytest.raises(ValueError, match="another"):
        fs.fit(KNOWN, on_grid(exact, 0.4, seed=1), checkpoint=tmp_path / "fit")


def test_a_likelihood_ratio_test_needs_the_same_readings():
    exact = walks(30)
    full = fs.fit(KNOWN, on_grid(exact, 0.4), None)
    same, other = (
        fs.fit(KNOWN, on_grid(exact, 0.4, seed=seed), None, start=[0, 0], fixed=0)
        for seed in (0, 1)
    )
    assert fs.likelihood_ratio_test(same, full).degrees_of_freedom == 1
    with pytest.raises(ValueError, match="their readings differ"):
        fs.likelihood_ratio_test(other, full)


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("FASTSERD_DATA"), reason="FASTSERD_DATA is not set")
def test_borlange_with_a_tenth_of_its_links_loses_little():
    network, trips = networks.borlange()
    model, whole, losses = fs.Model.from_network(network.table()), fs.Demonstrations(trips), []
    for seed in range(10):
        demos = fs.Demonstrations(hidden.thinned(trips, 0.1, seed), detection=0.1)
        losses.append(-6302.929 - model.log_likelihood(fs.fit(model, demos, None).theta, whole))
    assert 0 < np.mean(losses) < 100
