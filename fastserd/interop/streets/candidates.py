"""The links and the junctions near GPS fixes, and the likelihood of a fix in each of them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from ...problem.dynamics.layout import expand_runs, starts_of
from .geometry import StreetGeometry
from .links import Links

# A link within this many times the noise of a fix is a candidate.
REACH = 4.0
# A trip starts or ends at a junction if there is one within this many times the noise.
_JUNCTION_REACH = 3.0
# How many candidates are kept, and how far their log-likelihoods may lie below the best one. Ends
# have fewer, because each origin with each goal is a soft value to compute.
_ON_THE_WAY, _AT_LINK_ENDS, _AT_JUNCTIONS = (32, 9.0), (8, 4.0), (4, 3.0)
_PAIRS_PER_CHUNK, _MAX_PIECES_PER_FIX = 500_000, 5000


class Nearby(NamedTuple):
    """The C candidates of some fixes, sorted by fix."""

    fixes: np.ndarray  # (C,)
    states: np.ndarray
    log_likelihoods: np.ndarray
    positions: np.ndarray  # the expected distance from the start of the link

    @classmethod
    def joined(cls, *parts: "Nearby") -> "Nearby":
        """Return the candidates of all parts."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.select(np.argsort(whole.fixes, kind="stable"))

    def select(self, chosen: np.ndarray) -> "Nearby":
        """Return the candidates with these indices, or in this mask."""
        return Nearby(*(column[chosen] for column in self))

    def take(self, fixes: np.ndarray) -> "Nearby":
        """Return the candidates of these fixes, which are numbered anew from 0."""
        first = np.searchsorted(self.fixes, fixes)
        owner, k = expand_runs(np.searchsorted(self.fixes, fixes, "right") - first)
        return self.select(first[owner] + k)._replace(fixes=owner)

    def starts(self, n_fixes: int) -> np.ndarray:
        """Return where each fix's candidates start, (n_fixes + 1,)."""
        return starts_of(np.bincount(self.fixes, minlength=n_fixes))

    def best(self, count: int, margin: float) -> "Nearby":
        """Keep up to `count` candidates of each fix, within `margin` of its best log-likelihood."""
        ranked = self.select(np.lexsort((-self.log_likelihoods, self.fixes)))
        rank = expand_runs(np.bincount(ranked.fixes))[1]
        largest = ranked.log_likelihoods[np.arange(rank.size) - rank]
        return ranked.select((rank < count) & (ranked.log_likelihoods >= largest - margin))

    def distinct(self) -> "Nearby":
        """Keep only the most likely of a fix's candidates that have the same state."""
        ranked = self.select(np.lexsort((-self.log_likelihoods, self.states, self.fixes)))
        is_new = (np.diff(ranked.fixes, prepend=-1) != 0) | (
            np.diff(ranked.states, prepend=-1) != 0
        )
        return ranked.select(is_new)


class StreetIndex:
    """Finds the candidates of points on the plane of a street graph.

    The lines of the edges are cut into short, straight pieces. Points are complex numbers here.
    """

    lengths: np.ndarray  # (S,): a link is as long as its shortest edge, and other states are points

    def __init__(self, links: Links, geometry: StreetGeometry, noise: float) -> None:
        self.links, self.noise = links, noise
        points = np.concatenate(geometry.plane_lines) @ [1, 1j]
        edge_of_point = expand_runs(np.array([len(line) for line in geometry.plane_lines]))[0]
        vectors = np.diff(points)
        is_segment = (np.diff(edge_of_point) == 0) & (vectors != 0)
        starts, vectors, edges = (x[is_segment] for x in (points[:-1], vectors, edge_of_point[1:]))
        extent = max(np.ptp(points.real), np.ptp(points.imag))
        if noise > extent:
            raise ValueError(
                f"noise is {noise:g}, and the whole graph is only {extent:.3g} across. If its x "
                'and y are degrees, set graph.graph["crs"] = "EPSG:4326" before from_networkx'
            )
        self._edge_lengths = np.bincount(edges, np.abs(vectors), len(links.edge_keys))
        self.lengths = np.zeros(len(links.state_ends))
        self.lengths[: links.n_links] = np.inf
        np.minimum.at(self.lengths, links.link_of_edge, self._edge_lengths)

        longest = max(REACH * noise, np.abs(vectors).mean() / 4)
        counts = np.ceil(np.abs(vectors) / longest).astype(np.int64)
        segment, k = expand_runs(counts)
        vectors = (vectors / counts)[segment]
        self._starts, self._edges = starts[segment] + k * vectors, edges[segment]
        self._sizes = np.abs(vectors)
        self._directions = vectors / self._sizes
        before = np.cumsum(self._sizes) - self._sizes
        self._offsets = before - before[np.searchsorted(self._edges, self._edges)]
        middles = self._starts + vectors / 2
        self._pieces = cKDTree(np.column_stack([middles.real, middles.imag]))
        self._radius = REACH * noise + self._sizes.max() / 2

        on_plane = geometry.plane.convert(geometry.positions)
        self._nodes = [np.unique(links.edge_ends[:, end]) for end in (0, 1)]
        self._junctions = [cKDTree(on_plane[nodes]) for nodes in self._nodes]

    def links_near(self, points: np.ndarray) -> Nearby:
        """Return the candidates of the points (n, 2). One that is not finite has none."""
        usable = np.flatnonzero((np.abs(points) < 1e100).all(axis=1))
        sample = points[usable[:: usable.size // 200 + 1]]
        counts = self._pieces.query_ball_point(sample, self._radius, return_length=True)
        per_fix = np.sum(counts) / max(len(sample), 1)
        if per_fix > _MAX_PIECES_PER_FIX:
            raise ValueError(
                f"with a noise of {self.noise:g} m, a fix is near about {per_fix:,.0f} pieces of "
                "street, which is too many to tell a route; give the noise in metres"
            )
        chunks = np.array_split(usable, int(usable.size * per_fix / _PAIRS_PER_CHUNK) + 1)
        return Nearby.joined(*(self._links_near(points[chunk], chunk) for chunk in chunks))

    def _links_near(self, points: np.ndarray, numbers: np.ndarray) -> Nearby:
        """Integrate the normal density of each point along the edges near it."""
        tree, noise, n_edges = cKDTree(points), self.noise, self._edge_lengths.size
        pairs = tree.sparse_distance_matrix(self._pieces, self._radius, output_type="ndarray")
        fix, piece = pairs["i"], pairs["j"]
        local = ((points @ [1, 1j])[fix] - self._starts[piece]) / self._directions[piece] / noise
        low, high = -local.real, self._sizes[piece] / noise - local.real
        is_near = np.hypot(np.clip(0, low, high), local.imag) <= REACH
        fix, piece, local, low, high = (x[is_near] for x in (fix, piece, local, low, high))
        across = _normal(local.imag) / noise
        masses = across * (ndtr(high) - ndtr(low))
        moments = masses * (self._offsets[piece] + noise * local.real)
        moments += across * noise * (_normal(low) - _normal(high))
        keys, group = np.unique(fix * n_edges + self._edges[piece], return_inverse=True)
        masses, moments = (np.bincount(group, x, keys.size) for x in (masses, moments))
        keys, masses, moments = (x[masses > 0] for x in (keys, masses, moments))
        fix, edge = np.divmod(keys, n_edges)
        link = self.links.link_of_edge[edge]
        positions = np.clip(moments / masses / self._edge_lengths[edge], 0, 1) * self.lengths[link]
        found = Nearby(numbers[fix], link, np.log(masses), positions)
        return (found.distinct() if n_edges > self.links.n_links else found).best(*_ON_THE_WAY)

    def with_ends(
        self, nearby: Nearby, points: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
    ) -> Nearby:
        """Return the candidates of `points`, of which `firsts` start trips and `lasts` end them.

        Such a fix gets the junctions near it in place of its links, if there are any.
        """
        parts, (count, margin) = [], _AT_JUNCTIONS
        state_of = self.links.origin_state, self.links.goal_state
        for end, fixes in enumerate((firsts, lasts)):
            distances, found = self._junctions[end].query(points[fixes], count)
            z = distances / self.noise
            row, column = np.nonzero((z[:, :1] <= _JUNCTION_REACH) & (z < np.inf))
            states = state_of[end](self._nodes[end][found[row, column]])
            log_likelihoods = -(z[row, column] ** 2) / 2 - math.log(2 * math.pi * self.noise**2)
            junctions = Nearby(fixes[row], states, log_likelihoods, np.zeros(row.size))
            on_links = nearby.select(np.isin(nearby.fixes, np.setdiff1d(fixes, junctions.fixes)))
            parts += [junctions.best(count, margin), on_links.best(*_AT_LINK_ENDS)]
        on_the_way = nearby.select(~np.isin(nearby.fixes, np.append(firsts, lasts)))
        return Nearby.joined(on_the_way, *parts)


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
