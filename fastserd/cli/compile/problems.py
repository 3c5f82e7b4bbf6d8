"""Generated problems that together call every kernel, with every type of argument that it gets.

The library picks a path by the size and structure of a problem, so each problem here is just large
enough for its path. The results are not used. A slow test fails if a kernel is missed.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fastserd as fs

from ...interop.autodiff.arguments import Call, prepare_solve
from ...interop.dense import borrow_dense
from ...kernels.bellman.partition import log_product
from ...terrain.grid import grid_dynamics, true_probabilities

Generator = np.random.Generator

# Sides of grids. A large one is solved by levels, and a medium one is not.
_SMALL, _MEDIUM, _LARGE = 6, 72, 176


def _slippery_grid(side: int) -> fs.BoltzmannDynamics:
    """Return the learnable dynamics of a grid with five actions, each of which can slip."""
    return grid_dynamics(np.zeros((side, side), bool), np.log(true_probabilities() + 0.01))


def _model(mdp: fs.MDP, rng: Generator, **options: bool) -> tuple[fs.Model, np.ndarray]:
    """Return a model with two features, and a theta under which every step is costly."""
    model = fs.Model(mdp, 1 + rng.random((mdp.n_states, 2)), **options)  # type: ignore[arg-type]
    return model, model.pack([-1.5, -1.0])


def _estimate(model: fs.Model, theta: np.ndarray, demos: fs.Demonstrations) -> None:
    """Take the first step of a fit, and compute standard errors."""
    model.log_likelihood(theta, demos, each=True)
    result = fs.fit(model, demos, start=theta, max_iter=1, progress=False)
    result.standard_errors()
    result.standard_errors("sandwich")


def _single_problems(rng: Generator, side: int) -> None:
    """Solve and fit on a grid: with a discount, with a terminal state, and with a horizon."""
    dynamics = _slippery_grid(side)
    for mdp in (
        fs.MDP(dynamics, 0.95),
        fs.MDP(dynamics, 1.0, terminal=[0]),
        fs.MDP(dynamics, 1.0, horizon=4),
    ):
        model, theta = _model(mdp, rng)
        solution = model.solve(theta)
        solution.occupancy(side)
        demos = solution.sample(np.full(side**2, side**-2.0), 20, 4, rng)
        _estimate(model, theta, demos)
        _estimate(model, theta, fs.Demonstrations([(states, None) for states, _ in demos]))
        if side < _LARGE:
            model.q_gradient(theta)


def _methods(rng: Generator) -> None:
    """Solve by each method, with rewards for states and for actions, and with a huge penalty."""
    for side in _SMALL, _MEDIUM:
        mdp = fs.MDP(_slippery_grid(side), 0.9)
        for shape in (mdp.n_states,), (mdp.n_states, mdp.n_actions):
            reward = rng.random(shape)
            for method in "plain", "iterative", "direct":
                solution = fs.solve(mdp, reward, method=method)
            reward[1] = -1e20
            fs.solve(mdp, reward)
        solution.stationary(0)
        fs.logsumexp(solution.q)
    fs.logsumexp(rng.random((2**17, 4)))


def _irregular_problems(rng: Generator) -> None:
    """Solve and fit with dense dynamics, and on random graphs."""
    dense = [fs.Transitions.from_dense(rng.dirichlet(np.ones(n), (n, 3))) for n in (20, 240)]
    graphs = [
        fs.Transitions.from_neighbours(rng.integers(n, size=(n, 3, 2)), np.full((n, 3, 2), 0.5))
        for n in (300, 20_000)
    ]
    for dynamics in dense + graphs:
        model, theta = _model(fs.MDP(dynamics, 0.95), rng, learn_discount=True)
        _estimate(model, theta, model.solve(theta).sample(0, 20, 5, rng))


def _trips(model: fs.Model, theta: np.ndarray, rng: Generator) -> None:
    """Sample short trips to several goals, fit them, and make predictions for them."""
    origins = rng.choice(model.mdp.n_states - 2, 10, replace=False)
    goals = origins + 2
    demos = model.sample(theta, origins, goals, length=100, rng=rng)
    _estimate(model, theta, demos)
    model.flows(theta, origins, goals)
    model.values(theta, origins, goals)
    model.goal_probabilities(theta, demos, goals)


def _goals(rng: Generator) -> None:
    """Use goals with slipping: in batches on a small grid, and by neighbourhoods on a large one."""
    for discount, horizon in (1.0, None), (0.95, None), (1.0, 30):
        mdp = fs.MDP(_slippery_grid(_SMALL), discount, horizon=horizon, goals=True)
        _trips(*_model(mdp, rng), rng)
    model, theta = _model(fs.MDP(_slippery_grid(_LARGE), 1.0, goals=True), rng)
    starts = _LARGE * np.arange(10, 120, 10) + 60
    trips = [([state, state + 1, state + 2], None) for state in starts]
    _estimate(model, theta, fs.Demonstrations(trips))


def _networks(rng: Generator) -> None:
    """Use lattices as networks. The larger one is ordered by nested dissection."""
    for side, discount in (_SMALL, 1.0), (_SMALL, 0.99), (_MEDIUM, 1.0), (_MEDIUM, 0.99):
        nodes = np.arange(side**2).reshape(side, side)
        one, other = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
        moves = {"state": np.append(one, other), "next_state": np.append(other, one)}
        lengths = 1 + rng.random(2 * one.size)
        model = fs.Model.from_network(moves | {"length": lengths}, discount)
        theta = model.pack([-2.0])
        _trips(model, theta, rng)
        model.best_routes(theta, [0], [side])
        if side == _SMALL:
            by_goal = model.with_trip_features(lambda goal: np.arange(_SMALL**2) == goal, ["goal"])
            _trips(by_goal, by_goal.pack([-2.0, 0.1]), rng)
        model.best_routes(theta, *rng.integers(side**2, size=(2, 200)))


def _hidden_states(rng: Generator) -> None:
    """Fit noisy tracks, unseen states and detected states, and fill in what was hidden."""
    tracks = 3 + rng.normal(0, 0.5, (10, 6, 2)).cumsum(axis=1)
    tracks[:, 2] = np.nan
    problems = []
    for discount, goals in (0.9, None), (1.0, True):
        grid = fs.grid_from_tracks(
            tracks, 1, discount=discount, goals=goals, noise=0.4, learn_noise=not goals
        )
        model, theta = _model(grid.mdp, rng)
        problems += [(model, 2 * theta, grid.demos)]
        problems += [(model, 2 * theta, fs.Demonstrations([[0, 2], [3, 2, 0]], detection=0.5))]
    model, theta = _model(fs.MDP(_slippery_grid(_SMALL), 0.9), rng)
    problems += [(model, theta, fs.Demonstrations([([0, None, 2], [1, None])] * 2))]
    long_gap = [None] * (2**16 // model.mdp.n_states + 2 * _SMALL)  # It needs 32-bit indices.
    problems += [(model, theta, fs.Demonstrations([[0, *long_gap, 2], [0, 1]]))]
    for model, theta, demos in problems:
        _estimate(model, theta, demos)
        model.most_likely(theta, demos)


class _Town:
    """A lattice of streets 100 m long. It has what `from_networkx` reads of a NetworkX graph."""

    def __init__(self, side: int) -> None:
        self.graph: dict[str, Any] = {}
        self._places = {(i, j): {"x": 100 * i, "y": 100 * j} for i, j in np.ndindex(side, side)}

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._places)

    def is_directed(self) -> bool:
        return True

    def is_multigraph(self) -> bool:
        return False

    def nodes(self, data: bool) -> list[Any]:
        return list(self._places.items())

    def edges(self, data: bool) -> list[Any]:
        return [(u, v, {"length": 1}) for u in self for v in self if math.dist(u, v) == 1]


def _fixes(rng: Generator) -> None:
    """Fit GPS tracks on streets, and match them to the map."""
    streets = fs.interop.from_networkx(_Town(_SMALL), ["length"])
    route = np.array([(0, 0), (150, 0), (200, 100), (250, 200), (400, 200)])
    demos = streets.trips_from_fixes(route + rng.normal(0, 10, (10, *route.shape)), noise=10)
    theta = streets.model.pack([-2.0])
    _estimate(streets.model, theta, demos)
    streets.model.most_likely(theta, demos)


def _layers(rng: Generator) -> None:
    """Run the engines of the torch and JAX layers both ways, which needs neither library."""
    dynamics = _slippery_grid(_SMALL)
    for mdp in fs.MDP(dynamics, 0.9), fs.MDP(dynamics, 1.0, [0]), fs.MDP(dynamics, horizon=3):
        for size in 1, 3:
            for dtype in np.float32, np.float64:
                reward = -2 - rng.random((size, mdp.n_states)).astype(dtype)
                for probabilities in None, np.array(dynamics.probabilities, dtype):
                    call = Call(mdp, reward, probabilities, True, None, None, 1e-8, None)
                    function, inputs = prepare_solve(
                        call, lambda x: isinstance(x, np.ndarray), True, dtype, 1e-7
                    )
                    out, saved = function.forward(inputs)
                    wanted = True, probabilities is not None, False, False
                    function.backward(inputs, saved, np.ones_like(out), wanted, False)


def _adapters(rng: Generator) -> None:
    """Run the kernels of the adapters to imitation and irl-maxent, which needs neither library."""
    for dtype in np.float32, np.float64:
        full = rng.dirichlet(np.ones(40), (40, 2))
        sparse = np.eye(40)[rng.integers(40, size=(40, 2))]
        for probabilities in full, sparse:
            dynamics = borrow_dense(probabilities.astype(dtype), "probabilities")
            fs.solve(fs.MDP(dynamics, 1.0, horizon=3), rng.random(40)).occupancy(0)
    for index_type in np.int32, np.int64:
        log_product(np.arange(2, dtype=index_type), np.zeros(1, index_type), np.ones(1), np.ones(1))


# For each line of the command's output, the function that solves its problems.
PROBLEMS: dict[str, Callable[[Generator], None]] = {
    "small problems": lambda rng: _single_problems(rng, _SMALL),
    "medium problems": lambda rng: _single_problems(rng, _MEDIUM),
    "large problems": lambda rng: _single_problems(rng, _LARGE),
    "each method of solving": _methods,
    "dense dynamics and random graphs": _irregular_problems,
    "goals": _goals,
    "networks": _networks,
    "hidden states": _hidden_states,
    "GPS fixes": _fixes,
    "layers for torch and JAX": _layers,
    "adapters": _adapters,
}
