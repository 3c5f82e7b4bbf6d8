"""Fits that start from a surrogate, which must end where a fit without one does."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import softmax

import fastserd as fs
from fastserd.models.single.likelihood import PolicyLikelihood
from fastserd.problem.records import record_of
from fastserd.terrain import World


@pytest.fixture(scope="module")
def land():
    return World.generate(24, seed=0)


@pytest.fixture(scope="module")
def demos(land):
    start = np.full(24**2, 1 / 24**2)
    return fs.solve(land.mdp, land.reward).sample(start, 8, 25, rng=0)


@pytest.fixture(scope="module")
def plain(land, demos):
    return fs.fit(land.model, demos)


def likelihood_of(model, demos):
    return record_of(model).place(demos, None, 1)[0]


@pytest.mark.parametrize("start", [None, "maximum"])
def test_the_estimate_is_that_of_the_whole_problem(land, demos, plain, force, start):
    force("surrogates")
    force("inexact evaluations")
    surrogate = likelihood_of(land.model, demos).surrogate()
    assert surrogate.sizes.n_states < 24**2
    assert surrogate.sizes.total_weight == pytest.approx(8 * 25)
    result = fs.fit(land.model, demos, start=start and plain.theta)
    assert result.converged
    assert result.reward_weights == pytest.approx(plain.reward_weights, abs=1e-3)
    exact = land.model.value_and_grad(result.theta, demos)[0]
    assert result.log_likelihood == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_poor_surrogate_is_given_up(land, demos, plain, monkeypatch, scale):
    def poor(likelihood):
        return likelihood.weighted(scale * (np.arange(8 * 25) < 10))

    monkeypatch.setattr(PolicyLikelihood, "surrogate", poor)
    result = fs.fit(land.model, demos)
    assert result.converged
    assert result.reward_weights == pytest.approx(plain.reward_weights, abs=1e-3)


def test_callbacks_see_only_the_whole_problem(land, demos, force):
    force("surrogates")
    seen = []
    with pytest.warns(UserWarning, match="max_iter"):
        fs.fit(land.model, demos, max_iter=2, callback=seen.append)
    assert [progress.iteration for progress in seen] == [1, 2]
    exact = land.model.value_and_grad(seen[0].theta, demos)[0]
    assert seen[0].log_likelihood == pytest.approx(exact, abs=1e-6)


def test_a_good_surrogate_spares_the_whole_problem_the_start(land, demos, force, monkeypatch):
    force("surrogates")
    evaluate, weights = PolicyLikelihood.evaluate, []

    def record(likelihood, theta, *arguments):
        if likelihood.sizes.n_states == 24**2:
            weights.append(theta[:2])
        return evaluate(likelihood, theta, *arguments)

    monkeypatch.setattr(PolicyLikelihood, "evaluate", record)
    assert fs.fit(land.model, demos).converged
    assert np.min(np.abs(weights)) > 0


def test_an_impossible_step_is_named_by_its_own_trajectory(land, demos, force):
    force("surrogates")
    energies = np.log(land.mdp.dynamics.probabilities + 1e-3)
    energies[energies < -1] = -700  # A move can no longer slip.
    messages = []
    for optimizer in "fisher", "lbfgs":
        with pytest.raises(ValueError, match="impossible") as error:
            fs.fit(land.model, demos, start={"dynamics": energies}, optimizer=optimizer)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_the_transitions_information_is_that_of_a_multinomial(land, demos):
    """With the next state observed, each step adds Σ dp dpᵀ / p over the states it could reach."""
    rng, dynamics = np.random.default_rng(0), land.mdp.dynamics
    energies = rng.normal(size=dynamics.probabilities.shape)
    theta = land.model.pack(land.weights, dynamics=energies)
    likelihood, width = likelihood_of(land.model, demos), energies.shape[1]
    steps, expected = likelihood.observed.distinct, np.zeros((theta.size, theta.size))
    for state, action, count in zip(
        steps.nodes, steps.actions, likelihood.observed.counts, strict=True
    ):
        group, targets = dynamics.groups[state, action], dynamics.next_states[state]
        p, own = softmax(energies[group]), slice(2 + width * group, 2 + width * (group + 1))
        for target in set(targets):  # At the border, several outcomes lead to one state.
            derivative = (np.diag(p) - np.outer(p, p))[targets == target].sum(axis=0)
            expected[own, own] += (
                count * np.outer(derivative, derivative) / p[targets == target].sum()
            )
    assert steps.n_latent.max() > 1
    found = likelihood.transition_information(theta, np.arange(theta.size))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_surrogate_that_holds_every_reachable_state_is_exact(force):
    """States 0 to 4 never lead to the other 35, so leaving those out changes nothing."""
    force("surrogates")
    rng = np.random.default_rng(0)
    targets = rng.integers(5, size=(40, 2, 3))
    dynamics, belief = (
        fs.BoltzmannDynamics(targets, np.tile([0, 1], (40, 1)), rng.normal(size=(2, 3)))
        for _ in range(2)
    )
    mdp = fs.MDP(dynamics, 0.9, terminal=[4])
    model = fs.Model(mdp, sp.csr_array(rng.normal(size=(80, 2))), belief=belief)
    whole = likelihood_of(model, fs.solve(mdp, np.zeros(40)).sample(0, 3, 10, rng=0))
    surrogate, theta = whole.surrogate(), rng.normal(size=14)
    assert surrogate.sizes.n_states == 5
    for own, expected in zip(*(x.value_and_grad(theta) for x in (surrogate, whole)), strict=True):
        assert own == pytest.approx(expected, abs=1e-6)


def test_moves_that_lead_anywhere_give_no_surrogate(force):
    force("surrogates")
    rng = np.random.default_rng(0)
    dynamics = fs.BoltzmannDynamics(rng.integers(2000, size=(2000, 4)), np.zeros((2000, 2), int))
    mdp = fs.MDP(dynamics, 0.9)
    demos = fs.solve(mdp, np.zeros(2000)).sample(0, 1, 5, rng=0)
    assert likelihood_of(fs.Model(mdp, rng.random((2000, 1))), demos).surrogate() is None
