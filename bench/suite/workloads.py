"""The problems that all benchmarks share. `workload` builds one from its name.

docs/performance.md lists them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import fastserd as fs
from fastserd.terrain import World

TOL = 1e-8  # the accuracy of the values, for fastserd and for every baseline


@dataclass(frozen=True)
class Workload:
    """A forward problem as plain arrays, from which fastserd and each baseline build their own."""

    next_states: np.ndarray  # (S, K) or (S, A, K)
    groups: np.ndarray  # (S, A)
    probabilities: np.ndarray  # (G, K)
    features: np.ndarray  # (S, d) or (S, A, d)
    weights: np.ndarray
    discount: float = 0.99
    learnable: bool = False  # whether the dynamics are BoltzmannDynamics, and not Transitions
    terminal: tuple[int, ...] = ()

    @functools.cached_property
    def reward(self) -> np.ndarray:
        """The reward, which is computed only once.

        After a matrix product, BLAS's threads spin and would slow down whatever is timed next.
        """
        return self.features @ self.weights

    def mdp(self) -> fs.MDP:
        """Return a new MDP, whose sparsity pattern and ordering are not computed yet."""
        if self.learnable:
            with np.errstate(divide="ignore"):
                dynamics = fs.BoltzmannDynamics(
                    self.next_states, self.groups, np.log(self.probabilities)
                )
        else:
            dynamics = fs.Transitions.from_neighbours(
                self.next_states, self.probabilities[self.groups]
            )
        return fs.MDP(dynamics, self.discount, self.terminal or None)

    def sparse(self, probabilities: np.ndarray | None = None) -> sp.csr_array:
        """Return P as a sparse (S * A, S) matrix, by default with the workload's probabilities."""
        p = (self.probabilities if probabilities is None else probabilities)[self.groups]
        n_states, n_actions, width = p.shape
        targets = np.broadcast_to(self.next_states.reshape(n_states, -1, width), p.shape)
        parts = p.reshape(-1), targets.astype(np.int32).reshape(-1), np.arange(0, p.size + 1, width)
        matrix = sp.csr_array(parts, shape=(n_states * n_actions, n_states))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@functools.lru_cache(maxsize=1)
def world(size: int) -> World:
    """Return the generated terrain world of `size` × `size` cells."""
    return World.generate(size, seed=0)


def terrain(size: int) -> Workload:
    """Return the paper's grid world on a generated landscape."""
    land = world(size)
    dynamics = land.mdp.dynamics
    arrays = dynamics.next_states, dynamics.groups, dynamics.probabilities, land.features
    return Workload(*map(np.array, arrays), np.array(land.weights), learnable=True)


def shuffled(size: int) -> Workload:
    """Return the terrain with its states numbered at random."""
    grid = terrain(size)
    order = np.random.default_rng(0).permutation(size * size)
    arrays = np.argsort(order)[grid.next_states[order]], grid.groups[order], grid.probabilities
    return Workload(*arrays, grid.features[order], grid.weights, learnable=True)


def walls(size: int) -> Workload:
    """Return the terrain without a fifth of its cells. A step into a wall stays in its cell."""
    grid = terrain(size)
    free = (np.random.default_rng(4).random(size * size) >= 0.2) | (grid.features[:, 1] > 0)
    targets = np.where(free[grid.next_states], grid.next_states, np.arange(free.size)[:, None])
    arrays = (np.cumsum(free) - 1)[targets[free]], grid.groups[free], grid.probabilities
    return Workload(*arrays, grid.features[free], grid.weights)


def eight(size: int) -> Workload:
    """Return the terrain with eight moves and staying.

    On open ground a move can slip by 45°. In forest it can slip to any outcome.
    """
    land = world(size)
    cells = np.arange(size)
    angles = np.pi / 4 * np.arange(8)
    down, right = (np.append(np.rint(f(angles)), 0).astype(int) for f in (np.sin, np.cos))
    rows, columns = (np.clip(cells[:, None] + step, 0, size - 1) for step in (down, right))
    ahead = np.eye(8, 9)
    sides = np.roll(ahead, 1, axis=0) + np.roll(ahead, -1, axis=0)
    probabilities = np.vstack(
        [0.8 * ahead + 0.1 * sides, 0.3 * ahead + 0.0875 * (1 - ahead), np.eye(9)[8]]
    )
    groups = np.where(land.forest.reshape(-1, 1), [*range(8, 17)], [*range(8), 16])
    arrays = (rows[:, None] * size + columns).reshape(-1, 9), groups, probabilities, land.features
    return Workload(*map(np.array, arrays), np.array(land.weights), learnable=True)


def heading(size: int) -> Workload:
    """Return the terrain with four headings. The actions are ahead, left, right and stay."""
    grid = terrain(size)
    cell, facing = np.divmod(np.arange(4 * size * size), 4)
    ahead = 4 * grid.next_states[cell, facing] + facing
    targets = np.column_stack([ahead, *(4 * cell + (facing + turn) % 4 for turn in (3, 1, 0))])
    probabilities = np.vstack([0.8 * np.eye(4) + 0.05, 0.4 * np.eye(4) + 0.15])
    groups = 4 * world(size).forest.reshape(-1, 1)[cell] + np.arange(4)
    return Workload(targets, groups, probabilities, grid.features[cell], grid.weights)


def slip(size: int) -> Workload:
    """Return the terrain at discount 1, with a terminal goal.

    A step costs from 2 in the brightest cell to 4 in the darkest.
    """
    grid = terrain(size)
    grey, goal = grid.features.T
    features = np.column_stack([grey, np.ones(grey.size)])
    terminal = (int(goal.argmax()),)
    weights = np.array([2.0, -4.0])
    return replace(grid, features=features, weights=weights, discount=1.0, terminal=terminal)


def weak(size: int) -> Workload:
    """Return the terrain with a hundredth of its reward, at discount 0.9999.

    Its policy is nearly a random walk.
    """
    grid = terrain(size)
    return replace(grid, weights=grid.weights / 100, discount=0.9999)


def _known(next_states: np.ndarray, p: np.ndarray, seed: int = 0) -> Workload:
    """Return a workload with known dynamics proportional to `p` (S, A, K), and random features."""
    n_states, n_actions, width = p.shape
    rng = np.random.default_rng(seed)
    groups = np.arange(n_states * n_actions)
    probabilities = (p / p.sum(axis=2, keepdims=True)).reshape(-1, width)
    features, weights = rng.random((n_states, 8)), rng.uniform(-3, 3, 8)
    return Workload(next_states, groups.reshape(n_states, -1), probabilities, features, weights)


def random_graph(n_states: int) -> Workload:
    """Return a problem with four actions, each with five successors drawn from all states."""
    rng = np.random.default_rng(1)
    shape = n_states, 4, 5
    return _known(rng.integers(n_states, size=shape), rng.random(shape))


def roads(n_states: int) -> Workload:
    """Return a planar network with 1 to about 12 roads per junction.

    Each of the four actions prefers the roads in one compass direction.
    """
    rng = np.random.default_rng(2)
    positions = rng.random((n_states, 2))
    indptr, neighbours = Delaunay(positions).vertex_neighbor_vertices
    sources = np.repeat(np.arange(n_states), np.diff(indptr))
    busy = rng.random(n_states)
    kept = (busy[sources] + busy[neighbours] > 0.9) | (np.arange(sources.size) == indptr[sources])
    graph = sp.csr_array((np.ones(kept.sum()), (sources[kept], neighbours[kept])))
    graph = sp.csr_array(graph + graph.T)
    used = np.arange(np.diff(graph.indptr).max()) < np.diff(graph.indptr)[:, None]
    targets = np.repeat(np.arange(n_states)[:, None], used.shape[1], axis=1)
    targets[used] = graph.indices
    east, north = np.moveaxis(positions[targets] - positions[:, None], 2, 0)
    turn = np.arctan2(north, east)[:, None] - np.pi / 2 * np.arange(4)[:, None]
    return _known(targets, np.exp(3 * np.cos(turn)) * used[:, None])


def chain(n_states: int) -> Workload:
    """Return a chain whose wear grows by 0 to 2 states per step, with a reset action."""
    s = np.arange(n_states)
    targets = np.minimum(np.stack([s, 0 * s], axis=1)[:, :, None] + np.arange(3), n_states - 1)
    features = np.zeros((n_states, 2, 2))
    features[:, 0, 0], features[:, 1, 1] = -s / n_states, -1
    probabilities = np.array([[0.39, 0.6, 0.01]])
    weights = np.array([0.2, n_states / 9])
    groups = np.zeros((n_states, 2), int)
    return Workload(
        targets, groups, probabilities, features, weights, discount=0.9999, learnable=True
    )


def dense(n_states: int) -> Workload:
    """Return a problem with eight actions, each of which can lead to any state."""
    p = np.random.default_rng(3).random((n_states, 8, n_states)) ** 8
    return _known(np.tile(np.arange(n_states), (n_states, 1)), p)


_KINDS: dict[str, Callable[[int], Workload]] = {
    "terrain": terrain,
    "shuffled": shuffled,
    "walls": walls,
    "eight": eight,
    "heading": heading,
    "slip": slip,
    "weak": weak,
    "random": random_graph,
    "roads": roads,
    "chain": chain,
    "dense": dense,
}
NAMES = (
    *(f"{kind}-{size}" for kind in ("terrain", "shuffled") for size in (10, 32, 64, 256, 1024)),
    *("random-1000", "random-100000", "roads-1000", "roads-100000"),
    *("chain-100", "chain-10000", "dense-100", "dense-400"),
)
GRIDS = "walls-256", "eight-256", "heading-128", "weak-256", "slip-256"


def workload(name: str) -> Workload:
    """Return the workload with a name such as "terrain-256".

    The number is the side of a grid, or for other kinds the number of states.
    """
    kind, size = name.split("-")
    return _KINDS[kind](int(size))


def estimation(size: int, n: int, length: int) -> tuple[fs.Model, np.ndarray, fs.Demonstrations]:
    """Return a terrain model with 47 parameters, a theta, and `n` demonstrations.

    Theta is near the truth, but makes every outcome possible. The demonstrations start all over the
    map.
    """
    land = world(size)
    start = np.full(size * size, 1 / size**2)
    demos = fs.solve(land.mdp, land.reward).sample(start, n, length, rng=0)
    theta = land.model.pack(land.weights, dynamics=np.log(land.mdp.dynamics.probabilities + 1e-3))
    return land.model, theta, demos


def nudged(theta: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return theta with every entry changed by 1%, up or down at random."""
    return theta * (1 + 0.01 * np.random.default_rng(seed).choice([-1, 1], theta.size))
