"""Simulated GPS tracks in a town, and the asv benchmarks of fitting them."""

from itertools import pairwise

import networkx as nx
import numpy as np

import fastserd as fs

from .costs import _Benchmark

BLOCK = 100.0  # metres between junctions
# For 100 m of any street, 100 m of a main road on top of that, a left turn and a U-turn.
TOWN_WEIGHTS = np.array([-2.0, 0.6, -0.9, -4.0])


def town(side: int, irregular: bool = False, seed: int = 0) -> nx.DiGraph:
    """Return a lattice of side² junctions, in which every fourth street is a main road.

    If it is `irregular`, the junctions are moved by up to 30 m along each axis, and a fifth of the
    other streets' segments are missing.
    """
    rng, lattice = np.random.default_rng(seed), nx.grid_2d_graph(side, side)
    points = BLOCK * (np.array(lattice.nodes) + irregular * rng.uniform(-0.3, 0.3, (side**2, 2)))
    graph = nx.Graph()
    graph.add_nodes_from((node, {"x": x, "y": y}) for node, (x, y) in enumerate(points.tolist()))
    for (i, j), (k, m) in lattice.edges:
        u, v, main = i * side + j, k * side + m, (i if i == k else j) % 4 == 2
        if main or not irregular or rng.random() > 0.2:
            graph.add_edge(u, v, length=float(np.linalg.norm(points[u] - points[v])), main=main)
    return graph.subgraph(max(nx.connected_components(graph), key=len)).to_directed()


def streets_of(graph: nx.DiGraph, discount: float = 1.0):
    """Return the model of a town, with the features of `TOWN_WEIGHTS`."""
    features = {
        "length": lambda edge: edge["length"] / BLOCK,
        "main_road": lambda edge: edge["main"] * edge["length"] / BLOCK,
    }
    return fs.interop.from_networkx(graph, features, ["left_turn", "u_turn"], discount)


def sample_paths(
    graph: nx.DiGraph, streets, count: int, reach: float = np.inf, seed: int = 0
) -> list[list[int]]:
    """Return paths under `TOWN_WEIGHTS`, between nodes from 300 m to `reach` apart."""
    rng, nodes = np.random.default_rng(seed), np.array(graph.nodes)
    points, pairs = _points(graph, nodes), np.empty((0, 2), int)
    while len(pairs) < count:
        drawn = rng.integers(nodes.size, size=(10 * count, 2))
        distances = np.abs(points[drawn[:, 0]] - points[drawn[:, 1]])
        pairs = np.vstack([pairs, drawn[(distances >= 3 * BLOCK) & (distances <= reach)]])
    origins, goals = nodes[pairs[:count]].T.tolist()
    ends = [("from", node) for node in origins], [("to", node) for node in goals]
    return streets.paths(streets.model.sample(TOWN_WEIGHTS, *ends, rng=rng))


def _points(graph: nx.DiGraph, nodes) -> np.ndarray:
    return np.array([complex(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in nodes])


def record_fixes(
    graph: nx.DiGraph,
    paths: list[list[int]],
    spacing,
    noise: float,
    *,
    jitter: float = 0.0,
    stops: float = 0.0,
    mid_link: bool = False,
    seed: int = 0,
) -> list[np.ndarray]:
    """Return the fixes (n, 2) of each path: one at each end, and one every `spacing` metres.

    `spacing` may have an entry for each path. Each gap varies by the share `jitter`, and is a stop
    with the probability `stops`. With `mid_link`, a track starts on its first link and ends on its
    last, at uniform positions.
    """
    rng, tracks = np.random.default_rng(seed), []
    for path, own in zip(paths, np.broadcast_to(spacing, len(paths)), strict=True):
        points = _points(graph, path)
        lengths = np.abs(np.diff(points))
        along = np.append(0, lengths.cumsum())
        start, end = along[[0, -1]] + mid_link * rng.random(2) * lengths[[0, -1]] * [1, -1]
        n = int(3 * along[-1] / own) + 10
        gaps = own * np.abs(rng.normal(1, jitter, n)) * (rng.random(n) >= stops)
        at = start + np.append(0, gaps.cumsum())
        fixes = np.interp(np.append(at[at < end - 1e-6], end), along, points)
        tracks.append(
            np.column_stack([fixes.real, fixes.imag]) + rng.normal(0, noise, (fixes.size, 2))
        )
    return tracks


def share_found(paths: list[list[int]], matched: list[list[int]]) -> float:
    """Return the share of the true links that the matched routes have."""
    links = [(set(pairwise(a)), set(pairwise(b))) for a, b in zip(paths, matched, strict=True)]
    return sum(len(true & found) for true, found in links) / sum(len(true) for true, _ in links)


def city(n_links: int, n_trips: int):
    """Return an irregular town's streets, and trips of up to 5 km with a fix every 300 m.

    The noise is 20 m, and the gaps vary by 10%.
    """
    graph = town(round((n_links / 3.4) ** 0.5) + 1, irregular=True)
    streets = streets_of(graph)
    paths = sample_paths(graph, streets, n_trips, reach=5000)
    return streets, record_fixes(graph, paths, 300, 20, jitter=0.1)


class GpsFit(_Benchmark):
    """GPS trips on 10,000 links."""

    params, param_names = [100, 1000], ("trips",)

    def setup(self, n_trips):
        if not hasattr(fs.Model, "most_likely"):
            raise NotImplementedError  # which makes asv skip an older commit
        self.streets, self.tracks = city(10_000, n_trips)
        self.demos = self.streets.trips_from_fixes(self.tracks, noise=20)
        self.streets.model.value_and_grad(TOWN_WEIGHTS, self.demos)

    def time_gradient(self, n_trips):
        self.streets.model.value_and_grad(TOWN_WEIGHTS, self.demos)

    def time_read_and_fit(self, n_trips):
        fs.fit(self.streets.model, self.streets.trips_from_fixes(self.tracks, noise=20))

    def peakmem_gradient(self, n_trips):
        self.streets.model.value_and_grad(TOWN_WEIGHTS, self.demos)
