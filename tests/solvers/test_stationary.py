"""The stationary distribution of a policy, against powers of its transition matrix."""

import numpy as np
import pytest

import fastserd as fs
from tests import twins


def long_run(p):
    """Return a high power of the lazy chain, which is aperiodic and has the same limit as `p`."""
    p = (p + np.eye(len(p))) / 2
    for _ in range(200):
        p = p @ p
        p /= p.sum(axis=1, keepdims=True)
    return p


@pytest.mark.parametrize("seed", range(12))
def test_against_powers_of_the_chain(seed):
    rng = np.random.default_rng(seed)
    kinds = [twins.grid(6), twins.ring(36), twins.random_boltzmann(36, 2, 1, seed=seed)]
    dynamics = kinds[seed % 3]
    mdp = fs.MDP(dynamics, 0.9)
    solution = fs.solve(mdp, rng.normal(size=36) * 3 ** (seed // 3 - 1))
    limit = long_run(twins.chain(mdp, twins.dense(dynamics), solution.policy))
    np.testing.assert_allclose(solution.stationary(3), limit[3], atol=1e-7)
    if np.ptp(limit, axis=0).max() < 1e-9:
        np.testing.assert_allclose(solution.stationary(), limit[0], atol=1e-7)


def test_several_classes_need_a_start():
    p = np.array([[0.5, 0.125, 0, 0.375], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    solution = fs.solve(fs.MDP(fs.Transitions.from_dense(p[:, None])), np.zeros(4))
    np.testing.assert_allclose(solution.stationary(0), [0, 0.125, 0.125, 0.75], atol=1e-10)
    with pytest.raises(ValueError, match=r"between state . and state .*pass start"):
        solution.stationary()


def test_a_chain_that_hardly_mixes():
    p = np.array([[1, 1e-15, 0], [1e-20, 0.5, 0.5], [0, 0.5, 0.5]])
    shares = fs.solve(fs.MDP(fs.Transitions.from_dense(p[:, None])), np.zeros(3)).stationary()
    np.testing.assert_allclose(shares, np.array([1e-5, 1, 1]) / (2 + 1e-5), rtol=1e-9)


def test_the_true_dynamics_decide():
    world, belief = twins.grid(4, seed=1), twins.grid(4, seed=2)
    model = fs.Model(fs.MDP(world, 0.9), np.eye(16)[:, :1], belief)
    solution = model.solve(model.pack([1]))
    limit = long_run(twins.chain(model.mdp, twins.dense(world), solution.policy))
    np.testing.assert_allclose(solution.stationary(), limit[0], atol=1e-9)


@pytest.mark.parametrize("options", [{"terminal": [2]}, {"horizon": 3}])
def test_a_process_that_stops_has_no_stationary_distribution(options):
    with pytest.raises(ValueError, match=r"see (occupancy|visits_by_time)"):
        fs.solve(fs.MDP(twins.ring(4), **options), np.zeros(4)).stationary()
