"""Batches of terrain maps with their own rewards, slipping and goals, and their asv benchmark."""

from typing import NamedTuple

import numpy as np

import fastserd as fs
from fastserd.interop.autodiff.arguments import Call, prepare_solve
from fastserd.terrain import World

DISCOUNT = 0.95
BATCHES = (64, 16), (32, 32), (16, 64)  # each is (number of maps, side)


class Maps(NamedTuple):
    """A batch of N maps. The loss, Σ counts · log π, is differentiated in `reward` and `p`."""

    mdp: fs.MDP
    reward: np.ndarray  # (N, S)
    p: np.ndarray  # (N, S, A, K)
    goals: np.ndarray  # (N,)
    counts: np.ndarray  # (N, S, A), zero at the goals


def maps(count: int, side: int) -> Maps:
    """Return a batch of `count` generated maps of `side` × `side` cells."""
    rng = np.random.default_rng(0)
    lands = [World.generate(side, seed=i) for i in range(count)]
    goals = rng.integers(side * side, size=count)
    reward = np.stack([2 * land.features[:, 0] - 4 for land in lands])
    p = np.stack([x.mdp.dynamics.probabilities[x.mdp.dynamics.groups] for x in lands])
    counts = rng.poisson(0.05, p.shape[:3]).astype(float)
    counts[np.arange(count), goals] = 0
    return Maps(fs.MDP(lands[0].mdp.dynamics, DISCOUNT), reward, 0.95 * p + 0.01, goals, counts)


class Batches:
    """The NumPy functions behind both adapters, so that asv needs neither torch nor JAX."""

    params, param_names = [16, 64], ("side",)
    number, repeat, rounds, warmup_time = 1, (5, 30, 3.0), 2, 0
    timeout = 600

    def setup(self, side):
        mdp, reward, p, goals, self.counts = maps(1024 // side, side)
        call = Call(mdp, reward, p, True, goals, None, 1e-8, None)
        self.function, self.inputs = prepare_solve(call, lambda _: False, True, np.float64, 0.0)
        self.time_both_ways(side)

    def time_both_ways(self, side):
        kept = self.function.forward(self.inputs)[1]
        self.function.backward(
            self.inputs, kept, self.counts, (True, True, False, False), per_problem=False
        )
