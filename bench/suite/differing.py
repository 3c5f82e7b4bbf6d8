"""Agents that differ: latent classes and trip features, with their asv benchmarks."""

import copy
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastserd as fs

from . import networks
from .workloads import nudged

# The weights under which the link size is a link's expected number of visits.
LINK_SIZE_WEIGHTS = [-2.5, -1.0, -0.4, -20.0]


def class_gradients(
    model: fs.Model, theta: np.ndarray, demos: fs.Demonstrations, classes: int
) -> tuple[Callable, Callable]:
    """Return contenders for a mixture's warm gradient, and for the model's at each class's theta.

    Each class has reward weights 2% larger than the one before. Both contenders start each class
    from the same point, 1% away.
    """
    d, mixture = model.features.shape[-1], fs.Mixture(model, classes)
    thetas = [np.append(1.02**k * theta[:d], theta[d:]) for k in range(classes)]

    def joined(rows: list[np.ndarray]) -> np.ndarray:
        return np.r_[np.array(rows)[:, :d].reshape(-1), rows[0][d:], np.zeros(classes)]

    def contender(own: fs.Model | fs.Mixture, points: list, earlier: list) -> Callable:
        warm_starts = [fs.WarmStart() for _ in points]
        for x, warm in zip(earlier, warm_starts, strict=True):
            own.value_and_grad(x, demos, warm_start=warm)
        return lambda: (
            lambda: [
                own.value_and_grad(x, demos, warm_start=copy.copy(warm))
                for x, warm in zip(points, warm_starts, strict=True)
            ]
        )

    before = list(map(nudged, thetas))
    return contender(mixture, [joined(thetas)], [joined(before)]), contender(model, thetas, before)


def swiss_panel() -> tuple[fs.Model, fs.Demonstrations]:
    """Return the Swiss route choices from FASTSERD_DATA. Each choice is a state of its own."""
    path = Path(os.environ["FASTSERD_DATA"]) / "swiss" / "route_choice.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    n, states = len(table), np.arange(len(table))
    stay = fs.Transitions.from_neighbours(states[:, None], np.ones((n, 2, 1)))
    model = fs.Model(fs.MDP(stay, discount=0), table[:, 2:].reshape(n, 2, 4))
    return model, fs.Demonstrations.from_steps(states, table[:, 1] - 1, states, persons=table[:, 0])


def link_size(network: networks.Network, model: fs.Model) -> Callable[[int, int], np.ndarray]:
    """Return the function that gives each move the expected visits to the link that it enters."""
    return lambda origin, goal: model.flows(LINK_SIZE_WEIGHTS, origin, goal).sum(axis=1)[
        network.targets, None
    ]


class Differing:
    """Gradients on 8,000 links with 200 trips."""

    number, repeat, rounds, warmup_time = 1, (3, 10, 3.0), 2, 0
    timeout = 300

    def setup(self):
        network = networks.roads(8000)
        model = fs.Model.from_network(network.table())
        self.demos = fs.Demonstrations(networks.trips(network, networks.ROAD_WEIGHTS, 200))
        self.of_classes = class_gradients(model, networks.ROAD_WEIGHTS, self.demos, 3)[0]()
        self.by_pair = model.with_trip_features(link_size(network, model), ["link size"], "pair")
        self.time_link_size()

    def time_three_classes(self):
        self.of_classes()

    def time_link_size(self):
        self.by_pair.value_and_grad(np.append(networks.ROAD_WEIGHTS, -0.2), self.demos)
