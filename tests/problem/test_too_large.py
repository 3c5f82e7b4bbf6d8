"""What would exceed a memory cap is refused before the memory is taken."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.files import memory
from tests import twins

CAP = 20_000_000


@pytest.fixture
def within_cap(monkeypatch):
    """A function that makes a call under a simulated cap, and returns whether it was refused."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(memory, "_ALWAYS_FITS", 0)
            patch.setattr(memory, "_available", lambda: CAP - tracemalloc.get_traced_memory()[0])
            patch.setattr("fastserd.problem.mdp.history._BLOCK_OUTCOMES", 2**14)
            tracemalloc.start()
            try:
                function()
            except memory.TooLargeError:
                return True
            finally:
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                assert peak < CAP
        return False

    return call


def star(spokes, kind):
    """Return a star whose hub has one random action, or an action for each spoke."""
    ends, hub = np.arange(1, spokes + 1), np.zeros(spokes, int)
    if kind == "random":
        p = np.r_[np.full(spokes, 1 / spokes), np.ones(spokes)]
        return fs.MDP(
            fs.Transitions.from_sparse(sp.csr_array((p, (np.r_[hub, ends], np.r_[ends, hub]))))
        )
    targets = np.zeros((spokes + 1, spokes, 1), int)
    targets[0, :, 0] = ends
    p = np.ones(targets.shape)
    p[1:, 1:] = kind == "all allowed"
    return fs.MDP(fs.Transitions.from_neighbours(targets, p), allowed=p[:, :, 0] > 0)


@pytest.mark.parametrize("kind", ["random", "all allowed", "one way back"])
def test_the_memory_of_a_star_is_built_or_refused(within_cap, kind):
    stars = [star(spokes, kind) for spokes in (150, 230, 300, 390, 700)]
    refused = [within_cap(lambda mdp=mdp: fs.Memory(mdp)) for mdp in stars]
    assert refused == sorted(refused)
    assert (refused[0], refused[-1]) == (False, True)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_features_for_too_many_states_are_refused(within_cap, form):
    remembering, features = fs.Memory(fs.MDP(twins.grid(20))), form(np.ones((400, 1500)))
    assert within_cap(lambda: remembering.features(features))


def test_many_short_trajectories_are_refused(within_cap):
    solution = fs.solve(fs.MDP(twins.ring(5)), np.zeros(5))
    solution.sample(0, 1, 1)
    assert not within_cap(lambda: solution.sample(0, 150_000, 1))
    assert within_cap(lambda: solution.sample(0, 300_000, 1))


def test_listing_too_many_shared_outcomes_is_refused(within_cap):
    targets = np.tile(np.arange(100), (100, 1))
    mdp = fs.MDP(fs.BoltzmannDynamics(targets, np.zeros((100, 100), int)))
    assert within_cap(fs.solve(mdp, np.zeros(100)).stationary)
