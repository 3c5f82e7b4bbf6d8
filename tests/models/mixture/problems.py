"""Simulated persons of two classes."""

import numpy as np

import fastserd as fs
from tests.models.goals.problems import steering

FEATURES = np.random.default_rng(0).random((9, 2))
COIN = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])


def simulate(model, thetas, sizes, per_person=2, length=10):
    """Return the walks of `sizes[k]` persons under `thetas[k]`, with each person's far apart."""
    rng, start = np.random.default_rng(1), np.full(model.mdp.n_states, 1 / model.mdp.n_states)
    walks = [
        walk
        for _ in range(per_person)
        for theta, size in zip(thetas, sizes, strict=True)
        for walk in model.solve(theta).sample(start, size, length, rng)
    ]
    return fs.Demonstrations(walks, persons=np.tile(np.arange(sum(sizes)), per_person))


def walkers(sizes=(20, 10), **options):
    """Return a mixture whose classes like opposite places and slip alike, its theta and walks."""
    model, weights = fs.Model(fs.MDP(steering(), 0.9), FEATURES), [[3, -2], [-2, 3]]
    mixture = fs.Mixture(model)
    theta = mixture.pack(np.ravel(weights), shares=np.divide(sizes, sum(sizes)))
    return mixture, theta, simulate(model, list(map(model.pack, weights)), sizes, **options)


def tosses(*groups, **options):
    """Return demonstrations for `COIN`, with n trajectories for each (n, heads, tails)."""
    trips = [([0] * (h + t), [1] * h + [0] * t) for n, h, t in groups for _ in range(n)]
    return fs.Demonstrations(trips, **options)
