"""Candidates for the default prior, on maps and weights that the reported evaluation never uses.

Run as `python -m bench.choose_prior`.
"""

from unittest import mock

import numpy as np

import fastserd as fs
from fastserd.terrain import World
from fastserd.terrain.trial import Trial

GAUSSIAN = 1e9
# Degrees of freedom, reward_scale, dynamics_weight.
CANDIDATES = (GAUSSIAN, 5, 1), (GAUSSIAN, 2, 2), (2, 1, 2), (4, 1, 2), (8, 1, 2)
MAPS = range(1000, 1024)


def tuning_worlds(seed: int) -> tuple[World, World]:
    """Two maps whose weights are log-uniform from 1 to 16 in size, and negative once in four."""
    rng = np.random.default_rng(seed)
    weights = 16 ** rng.random(2) * rng.choice([1, 1, 1, -1], 2)
    here, there = (World.generate(20, seed=s, weights=weights) for s in (seed, seed + 1000))
    return here, there


def main() -> None:
    worlds = {seed: tuning_worlds(seed) for seed in MAPS}
    print("tails scale steps | policy KL at 1: serd, mdce_irl | error of the grey weight at 16")
    for tails, scale, steps in CANDIDATES:
        prior, scores = fs.Prior(reward_scale=scale, dynamics_weight=steps), []
        with mock.patch("fastserd.estimation.prior._TAILS", tails):
            for seed, pair in worlds.items():
                serd, irl = Trial(*pair, 60, prior, seed, ("serd", "mdce_irl"))((1, 0))
                (later,) = Trial(*pair, 60, prior, seed, ("serd",))((16, 0))
                error = abs(later["grey_weight"] / pair[0].weights[0] - 1)
                scores.append((serd["policy_kl"], irl["policy_kl"], error))
        ours, theirs, error = np.mean(scores, axis=0)
        print(f"{tails:5g} {scale:5} {steps:5} | {ours:.3f} {theirs:.3f} | {error:.0%}")


if __name__ == "__main__":
    main()
