"""Compare candidates for the default prior: `python -m bench.choose_prior`.

The maps and weights here are never used in the evaluation that docs/reproduction.md reports.
"""

from unittest import mock

import numpy as np

import fastserd as fs
from fastserd.terrain import World
from fastserd.terrain.trial import Trial

GAUSSIAN = 1e9  # a Student t with this many degrees of freedom is practically Gaussian
# Each is (degrees of freedom, reward_scale, dynamics_weight).
CANDIDATES = (GAUSSIAN, 5, 1), (GAUSSIAN, 2, 2), (2, 1, 2), (4, 1, 2), (8, 1, 2)
MAPS = range(1000, 1024)


def tuning_worlds(seed: int) -> tuple[World, World]:
    """Return a training map and a transfer map with the same random weights.

    The weights are log-uniform from 1 to 16 in size, and negative one time in four.
    """
    rng = np.random.default_rng(seed)
    weights = 16 ** rng.random(2) * rng.choice([1, 1, 1, -1], 2)
    training, transfer = (World.generate(20, seed=s, weights=weights) for s in (seed, seed + 1000))
    return training, transfer


def main() -> None:
    """Print the mean policy KL and the mean error of the grey weight for each candidate."""
    worlds = {seed: tuning_worlds(seed) for seed in MAPS}
    print("   df scale count | policy KL, 1 demo: serd, mdce_irl | grey weight error, 16 demos")
    for degrees, scale, pseudo_counts in CANDIDATES:
        prior, scores = fs.Prior(reward_scale=scale, dynamics_weight=pseudo_counts), []
        with mock.patch("fastserd.estimation.prior._TAILS", degrees):
            for seed, pair in worlds.items():
                serd, irl = Trial(*pair, 60, prior, seed, ("serd", "mdce_irl"))((1, 0))
                (with_16,) = Trial(*pair, 60, prior, seed, ("serd",))((16, 0))
                error = abs(with_16["grey_weight"] / pair[0].weights[0] - 1)
                scores.append((serd["policy_kl"], irl["policy_kl"], error))
        serd_kl, irl_kl, error = np.mean(scores, axis=0)
        print(
            f"{degrees:5g} {scale:5} {pseudo_counts:5} | {serd_kl:.3f} {irl_kl:.3f} | {error:.0%}"
        )


if __name__ == "__main__":
    main()
