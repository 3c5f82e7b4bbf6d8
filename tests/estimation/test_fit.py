"""`fit`: its optimisers, starts, priors, checkpoints and executors."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from scipy.optimize import minimize

import fastserd as fs
from tests import twins

WEIGHTS = [2.0, -1.0]


def problem(n=200, length=20, seed=0, **options):
    mdp = fs.MDP(twins.grid(5), **({"discount": 0.9} | options))
    model = fs.Model(mdp, np.random.default_rng(0).random((25, 2)), feature_names=["food", "mud"])
    return model, model.solve(model.pack(WEIGHTS)).sample(np.full(25, 0.04), n, length, seed)


@pytest.mark.parametrize("options", [{}, {"horizon": 20, "discount": 1}, {"terminal": [12]}])
def test_a_joint_fit_recovers_weights_and_dynamics(options):
    model, demos = problem(1500, **options)
    result = fs.fit(model, demos)
    assert result.converged
    np.testing.assert_allclose(result.reward_weights, WEIGHTS, atol=0.15)
    truth = model.mdp.dynamics.probabilities
    np.testing.assert_allclose(result.dynamics.probabilities, truth, atol=0.04)
    assert result.log_likelihood == pytest.approx(model.log_likelihood(result.theta, demos))


def test_optimisers_reach_the_maximum_that_a_users_own_does():
    (model, demos), warm = problem(), fs.WarmStart()

    def loss(theta):
        value, gradient = model.value_and_grad(theta, demos, warm_start=warm)
        return -value, -gradient

    own = minimize(loss, np.zeros(52), jac=True, method="BFGS")
    for optimizer in "fisher", "lbfgs":
        result = fs.fit(model, demos, prior=None, optimizer=optimizer)
        assert result.converged
        assert result.log_likelihood == pytest.approx(-own.fun, abs=1e-4)


def test_gradient_ascent_takes_the_papers_steps():
    (model, demos), seen = problem(20), []
    theta = model.pack([1, 1], dynamics=fs.m_estimate(model.mdp.dynamics, demos))
    options = {"optimizer": "ascent", "step_size": lambda t: 1e-3 / (1 + t), "max_iter": 3}
    with pytest.warns(UserWarning, match="max_iter=3"):
        result = fs.fit(
            model, demos, None, start={"reward_weights": [1, 1]}, callback=seen.append, **options
        )
    for t, step in enumerate(seen):
        theta = theta + 1e-3 / (1 + t) * model.value_and_grad(theta, demos)[1]
        np.testing.assert_allclose(step.theta, theta, atol=1e-7)
    assert (len(seen), result.converged, result.iterations) == (3, False, 3)
    assert result.log_likelihood == max(step.log_likelihood for step in seen)


def test_gradient_ascent_converges_and_survives_a_wild_step():
    model, demos = problem(20)
    best = fs.fit(model, demos, fixed="dynamics")
    slow = fs.fit(model, demos, fixed="dynamics", optimizer="ascent", step_size=0.01)
    assert slow.converged
    np.testing.assert_allclose(slow.reward_weights, best.reward_weights, atol=1e-4)
    with pytest.warns(UserWarning, match="did not converge"):
        wild = fs.fit(model, demos, optimizer="ascent", step_size=1e200)
    assert not wild.reward_weights.any()


def test_the_prior_is_the_documented_density():
    model, demos = problem(3)
    theta = fs.fit(model, demos, fs.Prior(reward_scale=0.7, dynamics_weight=3), tol=1e-12).theta

    def log_posterior(x):
        p = model.mdp.dynamics.with_parameters(x[2:]).probabilities
        reward = scipy.stats.t.logpdf(x[:2], 8, scale=0.7 / np.ptp(model.features, axis=0)).sum()
        return model.log_likelihood(x, demos) + reward + 3 / 5 * np.log(p).sum()

    assert np.abs(twins.central_differences(log_posterior, theta, 1e-3)).max() < 1e-4


def test_a_fit_ignores_the_units_of_the_features():
    model, demos = problem(5)
    scaled = fs.fit(fs.Model(model.mdp, model.features * [1e4, 1e-5]), demos)
    expected = fs.fit(model, demos).reward_weights
    np.testing.assert_allclose(scaled.reward_weights * [1e4, 1e-5], expected, rtol=1e-4)


def test_m_estimate_shares_an_ambiguous_step():
    dynamics = fs.BoltzmannDynamics([[0, 0, 1], [0, 1, 1]], [[0], [0]])
    demos = fs.Demonstrations.from_steps([0, 0, 0, 1], [0] * 4, [0, 0, 1, 0])
    p = fs.m_estimate(dynamics, demos, weight=3).probabilities[0]
    share = 2 / (p[0] + p[1])
    np.testing.assert_allclose(7 * p, [2 + share * p[0], 1 + share * p[1], 2], atol=1e-8)


def test_blocks_and_single_parameters_can_be_held():
    model, demos = problem()
    truth = model.pack(WEIGHTS)
    known_reward = fs.fit(model, demos, start={"reward_weights": WEIGHTS}, fixed="reward_weights")
    assert known_reward.reward_weights.tolist() == WEIGHTS
    assert known_reward.n_free == 40
    known_dynamics = fs.fit(model, demos, fixed="dynamics")
    np.testing.assert_array_equal(known_dynamics.theta[2:], truth[2:])
    as_table = fs.MDP(fs.Transitions.from_dense(twins.dense(model.mdp.dynamics)), 0.9)
    mdce = fs.fit(fs.Model(as_table, model.features), demos)
    np.testing.assert_allclose(mdce.theta, known_dynamics.reward_weights, atol=1e-4)
    for fixed in ["mud", "dynamics[0,1]", 4], np.isin(np.arange(52), [1, 3, 4]):
        result = fs.fit(model, demos, start=truth, fixed=fixed)
        assert np.flatnonzero(result.theta[:7] == truth[:7]).tolist() == [1, 3, 4]
    assert fs.fit(model, demos, start=truth, fixed=range(52)).standard_errors().dynamics.max() == 0


def test_an_impossible_outcome_stays_impossible():
    free = twins.grid(5)
    energies = np.where(np.arange(50).reshape(10, 5) % 7 == 3, -np.inf, free.energies)
    model = fs.Model(fs.MDP(free.with_parameters(energies), 0.9), problem()[0].features)
    demos = model.solve(model.pack(WEIGHTS)).sample(0, 50, 20, 0)
    for optimizer in "fisher", "lbfgs":
        result = fs.fit(model, demos, start=np.zeros(52), optimizer=optimizer)
        assert result.converged
        np.testing.assert_array_equal(result.dynamics.probabilities == 0, energies == -np.inf)


def test_custom_dynamics_are_fitted():
    truth = fs.Model(fs.MDP(twins.Slippery(8, -1.0), 0.9), np.eye(8)[:, :1])
    demos = truth.solve([2, -1]).sample(4, 300, 20, 0)
    result = fs.fit(fs.Model(fs.MDP(twins.Slippery(8, 2.0), 0.9), truth.features), demos)
    np.testing.assert_allclose(result.theta, [2, -1], atol=0.15)
    assert isinstance(result.dynamics, twins.Slippery)


def test_weights_are_recovered_without_actions():
    model, demos = problem(1500)
    result = fs.fit(model, twins.without_actions(demos), fixed="dynamics")
    np.testing.assert_allclose(result.reward_weights, WEIGHTS, atol=0.2)


@pytest.mark.parametrize("prior", [None, fs.Prior()])
def test_sitting_in_an_absorbing_state_gives_a_finite_fit(prior):
    p = twins.dense(twins.ring(5))
    p[4] = np.eye(5)[4]
    demos = fs.Demonstrations([([1, 2, 3] + [4] * 200, [1] * 202)] * 3)
    with contextlib.nullcontext() if prior else pytest.warns(UserWarning, match="no maximum"):
        result = fs.fit(fs.Model(fs.MDP(fs.Transitions.from_dense(p)), np.eye(5)), demos, prior)
    assert result.converged == bool(prior)  # every walker goes the same way
    assert np.isfinite(result.theta).all()
    assert result.solution.policy[3, 1] > (0.75 if prior else 0.9)  # seen three times


def test_a_fit_at_discount_one_steps_back_from_infinite_values():
    model = fs.Model(fs.MDP(twins.ring(8), 1, terminal=[0]), np.ones((8, 1)))
    demos = model.solve([-0.75]).sample(4, 400, 500, 0)
    assert fs.fit(model, demos, start=[-5]).theta[0] == pytest.approx(-0.75, abs=0.02)
    assert fs.fit(model, demos).theta[0] == pytest.approx(-0.75, abs=0.02)


def test_starts_and_bootstrap_do_not_depend_on_the_executor():
    model, demos = problem(10)
    here = fs.fit(model, demos, starts=3, rng=1)
    draws = here.bootstrap(3, rng=2)
    spawn = multiprocessing.get_context("spawn")
    for executor in ThreadPoolExecutor(2), ProcessPoolExecutor(1, spawn):
        with executor:
            there = fs.fit(model, demos, starts=3, rng=1, executor=executor)
            np.testing.assert_array_equal(there.theta, here.theta)
            again = there.bootstrap(3, rng=2, executor=executor)
            np.testing.assert_array_equal(again.dynamics, draws.dynamics)


def test_several_starts_keep_the_best():
    (model, demos), ends = problem(10), []
    with pytest.warns(UserWarning, match="max_iter"):
        result = fs.fit(model, demos, None, starts=5, max_iter=1, callback=ends.append)
    assert len({end.log_likelihood for end in ends}) == 5
    assert result.log_likelihood == max(end.log_likelihood for end in ends)


def test_a_callback_stops_the_fit_and_a_bar_shows(capsys):
    result = fs.fit(*problem(10), callback=lambda step: np.equal(step.iteration, 2), progress=True)
    assert (result.iterations, result.converged) == (2, False)
    assert "log-likelihood" in capsys.readouterr().err


def test_an_interrupted_fit_keeps_its_best_point_and_resumes(tmp_path):
    (model, demos), path, seen = problem(), tmp_path / "fit.checkpoint", []

    def interrupt(step):
        seen.append(step.log_likelihood)
        if step.iteration == 4:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        first = fs.fit(model, demos, None, callback=interrupt, checkpoint=path)
    assert (first.interrupted, first.converged, first.log_likelihood) == (True, False, max(seen))
    steps = []
    resumed = fs.fit(model, demos, None, callback=steps.append, checkpoint=path)
    assert steps[0].iteration == 5
    assert steps[0].log_likelihood >= first.log_likelihood
    assert resumed.log_likelihood == pytest.approx(fs.fit(model, demos, None).log_likelihood)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="checkpoint of a fit with another"):
        fs.fit(model, demos[1:], None, checkpoint=path)
    assert path.read_bytes() == saved


def test_features_of_forbidden_actions_do_not_matter():
    allowed = np.arange(125).reshape(25, 5) != 3
    model, demos = problem(20, allowed=allowed)
    features = np.where(allowed[..., None], model.features[:, None], 1e6)
    other = fs.fit(fs.Model(model.mdp, features), demos)
    np.testing.assert_allclose(other.theta, fs.fit(model, demos).theta, atol=1e-3)


def test_an_offset_in_the_features_leaves_the_errors_alone():
    model, demos = problem()
    results = (fs.fit(fs.Model(model.mdp, model.features + x), demos) for x in (0, 1e6))
    np.testing.assert_allclose(*(x.standard_errors().reward_weights for x in results), rtol=1e-3)


def test_gradient_ascent_is_not_fooled_by_small_features():
    model, demos = problem(20)
    tiny = fs.Model(model.mdp, 1e-8 * model.features)
    with pytest.warns(UserWarning, match="max_iter"):
        fs.fit(tiny, demos, fixed="dynamics", optimizer="ascent", step_size=1, max_iter=2)


def test_the_bootstrap_passes_over_empty_trajectories():
    model = fs.Model(fs.MDP(twins.ring(5), terminal=[0]), np.eye(5)[:, :1])
    demos = fs.Demonstrations([([2, 1, 0], [0, 0]), ([3, 2], [0]), *[([0], [])] * 3])
    assert fs.fit(model, demos).bootstrap(20).converged.all()


def test_m_estimate_takes_labels_and_terminals_from_an_mdp():
    dynamics = fs.BoltzmannDynamics([[0, 1], [1, 0]], [[0], [0]])
    mdp = fs.MDP(dynamics, terminal=[1], state_labels=["7", "end"])
    demos = fs.Demonstrations.from_frame(
        {"episode": [0] * 3, "state": ["7", "end", "end"], "action": [0] * 3}
    )
    np.testing.assert_allclose(fs.m_estimate(mdp, demos).probabilities, [[0.25, 0.75]])
    with pytest.warns(UserWarning, match="labels=True"):
        fs.m_estimate(mdp, fs.Demonstrations([([0, 1], [0])]))
