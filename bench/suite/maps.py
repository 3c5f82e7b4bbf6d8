"""Batches of terrain maps, each with its own reward, slipping and goal."""

from typing import NamedTuple

import numpy as np

import fastserd as fs
from fastserd.interop.autodiff.arguments import Call, arrange
from fastserd.terrain import World

DISCOUNT = 0.95
BATCHES = (64, 16), (32, 32), (16, 64)  # how many maps, and their side


class Maps(NamedTuple):
    """The loss is Σ counts · log π, and its gradient is wanted for `reward` and `p`."""

    mdp: fs.MDP
    reward: np.ndarray  # (N, S)
    p: np.ndarray  # (N, S, A, K)
    goals: np.ndarray  # (N,)
    counts: np.ndarray  # (N, S, A), none of them at a goal


def maps(count: int, side: int) -> Maps:
    rng, lands = np.random.default_rng(0), [World.generate(side, seed=i) for i in range(count)]
    goals, every = rng.integers(side * side, size=count), np.arange(count)
    reward = np.stack([2 * land.features[:, 0] - 4 for land in lands])
    p = np.stack([x.mdp.dynamics.probabilities[x.mdp.dynamics.groups] for x in lands])
    counts = rng.poisson(0.05, p.shape[:3]).astype(float)
    counts[every, goals] = 0
    return Maps(fs.MDP(lands[0].mdp.dynamics, DISCOUNT), reward, 0.95 * p + 0.01, goals, counts)


class Batches:
    """The NumPy functions under both adapters, so that tracking needs neither framework."""

    params, param_names = [16, 64], ("side",)
    number, repeat, rounds, warmup_time = 1, (5, 30, 3.0), 2, 0
    timeout = 600

    def setup(self, side):
        mdp, reward, p, goals, self.counts = maps(1024 // side, side)
        call = Call(mdp, reward, p, True, goals, None, 1e-8, None)
        self.pair, self.inputs = arrange(call, lambda _: False, True, np.float64, 0.0)
        self.time_both_ways(side)

    def time_both_ways(self, side):
        kept = self.pair.forward(self.inputs)[1]
        self.pair.backward(self.inputs, kept, self.counts, (True, True, False, False), each=False)
