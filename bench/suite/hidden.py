"""Demonstrations with hidden states, and their asv benchmarks."""

import functools

import numpy as np
import scipy.sparse as sp

import fastserd as fs

from . import networks
from .calls import warm_gradient
from .workloads import estimation

WINDOW = 5  # A reading's candidates are a square of this many cells per side.


def noisy_positions(demos: fs.Demonstrations, size: int, noise: float, seed: int = 0) -> np.ndarray:
    """Return x and y near the centre of each visited cell of a square map, (walks, states, 2)."""
    rows, columns = np.divmod([states for states, _ in demos], size)
    centres = np.stack([columns, rows], axis=-1) + 0.5
    return np.random.default_rng(seed).normal(centres, noise)


def windows(positions: np.ndarray, size: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each position's lowest candidate (column, row), and the densities of its window."""
    corners = np.clip(np.floor(positions).astype(int) - WINDOW // 2, 0, size - WINDOW)
    errors = corners[..., None] + np.arange(WINDOW) + 0.5 - positions[..., None]
    densities = np.exp(-(errors**2) / (2 * noise**2)) / np.sqrt(2 * np.pi * noise**2)
    return corners, densities[..., 1, :, None] * densities[..., 0, None, :]


@functools.lru_cache(maxsize=1)
def noisy_walks(size: int, n: int, length: int, noise: float = 0.4) -> tuple:
    """Return the terrain's model, a theta, exact and noisy walks, and the `windows`."""
    model, theta, exact = estimation(size, n, length)
    corners, densities = windows(noisy_positions(exact, size, noise), size, noise)
    offsets = np.add.outer(size * np.arange(WINDOW), np.arange(WINDOW)).reshape(-1)
    starts, shape = offsets.size * np.arange(length + 2), (length + 1, size * size)
    likelihoods = [
        sp.csr_array(
            (own.reshape(-1), np.add.outer(at @ [1, size], offsets).ravel(), starts), shape
        )
        for at, own in zip(corners, densities, strict=True)
    ]
    noisy = fs.Demonstrations.from_likelihoods(likelihoods, [actions for _, actions in exact])
    return model, theta, exact, noisy, (corners, densities)


def thinned(trips: list[np.ndarray], detection: float, seed: int = 0) -> list[np.ndarray]:
    """Return the trips with each state but the first and the last kept with this probability."""
    rng = np.random.default_rng(seed)
    return [trip[np.r_[True, rng.random(trip.size - 2) < detection, True]] for trip in trips]


class NoisyWalks:
    """Walks of 100 steps on a 256² map, with 25 candidate cells per reading."""

    params, param_names = [100, 1000], ("walks",)
    number, repeat, rounds, warmup_time = 1, (3, 10, 3.0), 1, 0
    timeout = 600

    def setup(self, walks):
        self.model, self.theta, _, self.demos, _ = noisy_walks(256, walks, 100)
        self.warm = warm_gradient(self.model, self.theta, self.demos)()

    def time_warm_value_and_grad(self, walks):
        self.warm()

    def time_most_likely(self, walks):
        self.model.most_likely(self.theta, self.demos)

    def peakmem_warm_value_and_grad(self, walks):
        self.warm()


class ThinnedTrips:
    """500 trips on 10,000 road links, of which a tenth were recorded."""

    number, repeat, rounds, warmup_time = 1, (3, 10, 3.0), 2, 0
    timeout = 600

    def setup(self):
        network = networks.roads(10_000)
        trips = [x for x in networks.trips(network, networks.ROAD_WEIGHTS, 500) if x.size > 1]
        # As in most route choice data, each trip ends in a state without moves.
        ends = network.n_states + np.arange(len(trips))
        table = network.table()
        more = {"state": [trip[-1] for trip in trips], "next_state": ends}
        table = {name: np.append(x, more.get(name, 0 * ends)) for name, x in table.items()}
        recorded = thinned(list(map(np.append, trips, ends)), 0.1)
        self.model, self.demos = (
            fs.Model.from_network(table),
            fs.Demonstrations(recorded, detection=0.1),
        )
        self.time_value_and_grad()

    def time_value_and_grad(self):
        self.model.value_and_grad(networks.ROAD_WEIGHTS, self.demos)
