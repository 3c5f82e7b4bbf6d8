"""Relative Entropy IRL, against closed forms and the terrain world."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.terrain import World

WEIGHTS = np.array([1.0, -0.7])


def deterministic(seed, *, by_action=False, **options):
    """Deterministic and undiscounted, where relative entropy and causal entropy are one model."""
    rng = np.random.default_rng(seed)
    dynamics = fs.Transitions.from_neighbours(rng.integers(8, size=(8, 3, 1)), np.ones((8, 3, 1)))
    features = rng.normal(size=(8, 3, 2) if by_action else (8, 2))
    model = fs.Model(fs.MDP(dynamics, 1.0, horizon=5, **options), features)
    start = np.array([0.5, 0.3, 0.2, 0, 0, 0, 0, 0])
    return model, model.solve(WEIGHTS).sample(start, 2000, 5, rng)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by_action": True},
        {"terminal": [6, 7]},
        {"by_action": True, "terminal": [7], "allowed": np.arange(24).reshape(8, 3) % 7 > 0},
    ],
)
def test_recovers_the_weights_and_agrees_with_the_exact_fit(seed, options):
    model, demos = deterministic(seed, **options)
    theta = fs.reirl(model, demos, prior=None, samples=30_000)
    exact = fs.fit(model, demos, prior=None)
    errors = exact.standard_errors().reward_weights
    assert (np.abs(theta - exact.theta) < 1.5 * errors).all()
    assert (np.abs(theta - WEIGHTS) < np.minimum(4 * errors, 0.25)).all()


def test_prior_is_the_one_that_fit_uses():
    model, demos = deterministic(0)
    prior = fs.Prior(reward_scale=0.5)
    theta = fs.reirl(model, demos[:4], prior, samples=50_000)
    np.testing.assert_allclose(theta, fs.fit(model, demos[:4], prior).theta, atol=0.02)
    assert np.abs(theta - fs.fit(model, demos[:4], None).theta).max() > 0.2


def test_later_steps_are_discounted():
    # Two free choices of reward w and w / 2, so the logits are w and w / 2: here ln 9 and ln 3.
    model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]]), 0.5), [[[0], [1]]])
    demos = fs.Demonstrations([([0, 0], [int(i < 18), int(i < 15)]) for i in range(20)])
    assert fs.reirl(model, demos, None, samples=50_000) == pytest.approx([np.log(9)], abs=0.05)


def test_sparse_features_and_seeds():
    model, demos = deterministic(1)
    theta = fs.reirl(model, demos, rng=3)
    sparse = fs.Model(model.mdp, sp.csr_array(model.features))
    np.testing.assert_allclose(fs.reirl(sparse, demos, rng=3), theta, atol=1e-6)
    assert not np.array_equal(fs.reirl(model, demos, rng=4), theta)


def test_unknown_dynamics_are_m_estimated():
    world = World.generate(10)
    demos = world.solution.sample(world.start, 30, 20, rng=0)
    theta = fs.reirl(world.model, demos, fs.Prior(dynamics_weight=3))
    np.testing.assert_allclose(
        theta[2:], fs.m_estimate(world.model.mdp.dynamics, demos, 3).parameters
    )
    assert (theta[:2] > 0).all()


def test_one_demonstration_without_a_prior_is_finite():
    model, demos = deterministic(2)
    assert np.isfinite(fs.reirl(model, demos[:1], prior=None)).all()


def test_bad_input_is_named():
    model, demos = deterministic(0)
    endless = fs.Model(fs.MDP(model.mdp.dynamics), model.features)
    with pytest.raises(ValueError, match="trajectory 0, step 0 has no action"):
        fs.reirl(model, fs.Demonstrations([(demos[0][0], None)]))
    with pytest.raises(ValueError, match="whole trajectories"):
        fs.reirl(endless, fs.Demonstrations.from_steps([0], [0], [None]))
    with pytest.raises(ValueError, match="belief"):
        fs.reirl(fs.Model(model.mdp, model.features, model.mdp.dynamics), demos)
    with pytest.raises(ValueError, match="samples"):
        fs.reirl(model, demos, samples=0)
    with pytest.raises(ValueError, match="memory"):
        fs.reirl(model, demos, samples=10**12)
