"""Road networks and trips on them, as plain arrays."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

# For time, left turn, link and U-turn: about the estimates for Borlänge.
ROAD_WEIGHTS = np.array([-2.5, -0.9, -0.4, -4.5])


class Network(NamedTuple):
    """The moves of a network, sorted by the state that they leave."""

    sources: np.ndarray
    targets: np.ndarray
    features: np.ndarray  # (moves, d)
    names: tuple[str, ...]

    @property
    def n_states(self) -> int:
        return int(max(self.sources.max(), self.targets.max())) + 1

    def table(self) -> dict[str, np.ndarray]:
        """Return the table of moves that `Model.from_network` takes."""
        columns = dict(zip(self.names, self.features.T, strict=True))
        return {"state": self.sources, "next_state": self.targets} | columns


def roads(n_links: int, seed: int = 0) -> Network:
    """Return streets on a randomly perturbed lattice, with about `n_links` links as the states.

    Every eighth street is a fast main road. On the other streets, a third of the segments are
    missing and a tenth are one-way. The links are numbered at random. A move is a turn, and every
    link can reach every other.
    """
    rng = np.random.default_rng(seed)
    side = round((n_links / 2.66) ** 0.5) + 1
    node = np.arange(side * side).reshape(side, side)
    # Positions are complex numbers, so that the angle of a turn is that of a quotient.
    position = (
        node.ravel() // side
        + 1j * (node.ravel() % side)
        + rng.uniform(-0.3, 0.3, (node.size, 2)) @ [1, 1j]
    )
    a, b = np.append(node[:, :-1], node.T[:, :-1]), np.append(node[:, 1:], node.T[:, 1:])
    main = np.tile(np.repeat(np.arange(side) % 8 == 4, side - 1), 2)
    kept = main | (rng.random(a.size) > 1 / 3)
    direction = np.where(main, 0.5, rng.random(a.size))  # near 0 or 1 for a one-way street
    forward, backward = kept & (direction > 0.05), kept & (direction < 0.95)
    tail, head = np.append(a[forward], b[backward]), np.append(b[forward], a[backward])
    main = np.append(main[forward], main[backward])
    graph = sp.csr_array((np.ones(tail.size), (tail, head)), shape=(node.size, node.size))
    component = connected_components(graph, connection="strong")[1]
    inside = component == np.bincount(component).argmax()
    links = rng.permutation(np.flatnonzero(inside[tail] & inside[head]))
    tail, head, main = tail[links], head[links], main[links]

    def incidence(nodes: np.ndarray) -> sp.csr_array:
        """Return the (links, nodes) matrix with a 1 at the given node of each link."""
        entries = np.ones(nodes.size), (np.arange(nodes.size), nodes)
        return sp.csr_array(entries, shape=(nodes.size, node.size))

    sources, targets = (x.astype(int) for x in (incidence(head) @ incidence(tail).T).nonzero())
    vector = position[head] - position[tail]
    time = np.abs(vector) * np.where(main, 0.2, 0.4)
    u_turn = head[targets] == tail[sources]
    left = (np.angle(vector[targets] / vector[sources]) > 0.7) & ~u_turn
    features = np.column_stack([time[targets], left, np.ones(left.size), u_turn])
    return Network(sources, targets, features, ("time", "left_turn", "link", "u_turn"))


def borlange() -> tuple[Network, list[np.ndarray]] | None:
    """Return the Borlänge network and the states of its trips, or None without the data."""
    folder = Path(os.environ.get("FASTSERD_DATA", "")) / "borlange"
    if not folder.is_dir():
        return None
    moves, steps = (
        np.loadtxt(folder / x, delimiter=",", skiprows=1) for x in ("moves.csv", "trips.csv")
    )
    names = "time", "left_turn", "link", "u_turn"
    network = Network(*moves[:, :2].T.astype(int), moves[:, 2:], names)
    return network, np.split(steps[:, 2].astype(int), np.flatnonzero(np.diff(steps[:, 0])) + 1)


def lattice(side: int) -> Network:
    """Return a grid with four moves per cell, whose only feature counts the steps."""
    node = np.arange(side * side).reshape(side, side)
    a, b = np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:])
    order = np.argsort(np.append(a, b), kind="stable")
    return Network(
        np.append(a, b)[order], np.append(b, a)[order], np.ones((order.size, 1)), ("step",)
    )


def trips(network: Network, weights: np.ndarray, count: int, seed: int = 0) -> list[np.ndarray]:
    """Return the states of `count` trips with distinct goals, across the whole network.

    Trips are made a hundred at a time, from the cheapest routes between random origins and one
    random destination. The costs are perturbed anew for each destination. Each trip follows its
    route, and stops at a random point in the second half.
    """
    rng = np.random.default_rng(seed)
    n = network.n_states
    found: dict[int, np.ndarray] = {}
    while len(found) < count:
        costs = -(network.features @ weights) * rng.lognormal(0, 1.0, network.sources.size)
        reversed_graph = sp.csr_array((costs, (network.targets, network.sources)), shape=(n, n))
        destination = int(rng.integers(n))
        next_state = dijkstra(reversed_graph, indices=destination, return_predecessors=True)[1]
        next_state[destination] = destination
        walk = [rng.integers(n, size=100)]
        while (walk[-1] != destination).any():
            walk.append(next_state[walk[-1]])
        for route in np.transpose(walk):
            length = np.count_nonzero(route != destination)
            if length and len(found) < count:
                last = rng.integers(length // 2, length) + 1
                found.setdefault(int(route[last]), route[: last + 1].astype(int))
    return list(found.values())


def staircases(side: int, count: int, seed: int = 0) -> list[np.ndarray]:
    """Return shortest trips on `lattice(side)` to distinct goals, with moves in a random order."""
    rng = np.random.default_rng(seed)
    found = []
    for origin, goal in rng.choice(side * side, (count, 2), replace=False):
        offset = np.subtract(divmod(goal, side), divmod(origin, side))
        moves = rng.permutation(np.repeat(np.sign(offset) * [side, 1], np.abs(offset)))
        found.append(np.cumsum([origin, *moves]))
    return found
