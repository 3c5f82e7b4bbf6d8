"""Trips over slippery terrain, each to its own goal, and their asv benchmarks."""

import copy
from collections.abc import Callable

import numpy as np

import fastserd as fs

from .workloads import nudged, world

Trips = dict[int, list]  # the trajectories to each goal


def _model(size: int, **termination: object) -> tuple[fs.Model, np.ndarray]:
    """Return a model with 47 parameters, and a theta near the truth with every outcome possible.

    `termination` is the MDP's argument `terminal` or `goals`.
    """
    land = world(size)
    features = np.column_stack([np.ones(size * size), 1 - land.features[:, 0]])
    model = fs.Model(fs.MDP(land.model.mdp.dynamics, discount=1, **termination), features)
    return model, model.pack([-2.0, -3.0], dynamics=np.log(land.mdp.dynamics.probabilities + 1e-3))


def simulate(size: int, n_goals: int, n_trips: int = 10) -> Trips:
    """Return `n_trips` trips to each of `n_goals` random goals, from starts all over the map."""
    rng = np.random.default_rng(0)
    trips = {}
    for goal in rng.choice(size * size, n_goals, replace=False).tolist():
        model, theta = _model(size, terminal=[goal])
        start = np.full(size * size, 1 / size**2)
        trips[goal] = list(model.solve(theta).sample(start, n_trips, 100 * size, rng))
    return trips


def short_trips(size: int, n_goals: int, per_goal: int = 1, max_steps: int = 60) -> Trips:
    """Return trips of up to `max_steps` steps to random goals, from origins up to 30 cells away.

    Each is simulated on a window around its goal, so the time does not depend on the map's size.
    """
    rng, (model, theta) = np.random.default_rng(0), _model(size, goals=True)
    dynamics = model.mdp.dynamics.with_parameters(theta[2:])
    reach, trips = 45, {}
    side = 2 * reach + 1
    own = world(side).model.mdp.dynamics.next_states
    for corner in rng.choice((size - side) ** 2, n_goals, replace=False):
        row, column = divmod(corner, size - side)
        cells = np.add.outer(size * (row + np.arange(side)), column + np.arange(side)).reshape(-1)
        window = fs.BoltzmannDynamics(own, dynamics.groups[cells], dynamics.energies)
        mdp = fs.MDP(window, discount=1, terminal=[cells.size // 2])
        solution = fs.solve(mdp, model.features[cells] @ theta[:2], tol=1e-3)
        distance = np.add.outer(*[np.abs(np.arange(side) - reach)] * 2).reshape(-1)
        start = (distance > 0) & (distance <= 30)
        walks = solution.sample(start / start.sum(), 200, max_steps, rng)
        arrived = [(cells[s], a) for s, a in walks if s[-1] == cells.size // 2]
        trips[int(cells[cells.size // 2])] = arrived[:per_goal]
    return trips


def together(size: int, trips: Trips) -> tuple[fs.Model, np.ndarray, fs.Demonstrations]:
    """Return a model with goals, its theta, and all the trips."""
    demos = fs.Demonstrations([trip for own in trips.values() for trip in own])
    return *_model(size, goals=True), demos


_prepared: dict[tuple, tuple] = {}


def warm_gradient(size: int, trips: Trips) -> Callable[[], np.ndarray]:
    """Prepare `value_and_grad` with a warm start from 1% away.

    The call returns one array: the log-likelihood, and then its gradient.
    """
    key = size, len(trips)
    if key not in _prepared:
        _prepared.clear()
        _prepared[key] = model, theta, demos, warm = *together(size, trips), fs.WarmStart()
        model.value_and_grad(nudged(theta), demos, warm_start=warm)
    model, theta, demos, before = _prepared[key]
    warm = copy.copy(before)
    return lambda: np.append(*model.value_and_grad(theta, demos, warm_start=warm))


class Goals:
    """The gradient with 64 goals on a 64² map."""

    number, repeat, rounds, warmup_time = 1, (3, 10, 3.0), 2, 0
    timeout = 600

    def setup(self):
        trips = simulate(64, 64)
        self.warm = warm_gradient(64, trips)
        self.model, self.theta, self.demos = together(64, trips)

    def time_warm_value_and_grad(self):
        self.warm()

    def time_cold_value_and_grad(self):
        self.model.value_and_grad(self.theta, self.demos)

    def peakmem_cold_value_and_grad(self):
        self.model.value_and_grad(self.theta, self.demos)


class ShortTrips:
    """The gradient with short trips to 16 goals, which should take as long on any size of map."""

    params, param_names = [256, 512], ("side",)
    number, repeat, rounds, warmup_time = 1, (3, 10, 3.0), 1, 0
    timeout = 600

    def setup(self, side):
        self.warm = warm_gradient(side, short_trips(side, 16))

    def time_warm_value_and_grad(self, side):
        self.warm()

    def peakmem_warm_value_and_grad(self, side):
        self.warm()
