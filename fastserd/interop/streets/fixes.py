"""From tracks of GPS fixes to demonstrations whose links are hidden.

The fixes are first matched roughly, with length as a route's only cost. That tells how far apart
they are, which of them are strays, and which tracks no route explains. The likelihood does not use
the matched routes: it sums over all routes that fit the fixes.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.tables.frame_types import geometry_of
from ...kernels.hidden.along import Matches, Places, empty_search, match_by_length
from ...kernels.hidden.trellis import Candidates, StepLists
from ...problem.checks import as_positive
from ...problem.coordinates import read_crs
from ...problem.demonstrations.likelihoods import steps_of_readings
from ...problem.demonstrations.readings import Fixes, Readings
from ...problem.demonstrations.steps import Steps, check_total_weight
from ...problem.dynamics.layout import starts_of
from ...problem.tables.losses import list_losses
from ...problem.tables.tracks import Positions, as_positions
from .candidates import REACH, Nearby, StreetIndex
from .detours import with_corrected_spacing
from .geometry import StreetGeometry
from .links import Links
from .spacing import Spacing, estimate_spacing

# The rough matching looks for routes up to this many metres plus so many times the straight line.
_SEARCH_METRES, _SEARCH_FACTOR = 2000.0, 3.0
# A gap is too long if it exceeds its spacing by this many spreads. The likelihood considers no such
# distance, unless the matched one is as long.
_MAX_SPREADS = 3.5
# A fix may be a stray if a gap beside it exceeds its spacing by this many spreads.
_STRAY_SPREADS = 5.0
# The likelihood leaves out routes that are this many metres longer than the matched one in a gap.
_MAX_DETOUR = 1000.0
_STRAY_ROUNDS, _MAX_STRAYS_IN_A_ROW = 3, 2


def read_fixes(
    tracks: Any,
    noise: float,
    columns: Mapping[str, str | None] | None,
    links: Links,
    geometry: StreetGeometry,
    lists: StepLists,
) -> Steps:
    """Return one trajectory for each track. It is empty if no route explains the track."""
    noise, positions = as_positive(noise, "noise"), as_positions(tracks, columns)
    if positions.lost.all():
        raise ValueError("the tracks have no position")
    points = _on_plane(positions, geometry, _crs_of(tracks, positions))
    matcher = _Matcher(positions, points, StreetIndex(links, geometry, noise), lists)
    near = np.unique(matcher.nearby.fixes)
    if not near.size:
        x, y = positions.points[positions.lost.argmin()]
        low, high = geometry.positions.min(axis=0), geometry.positions.max(axis=0)
        raise ValueError(
            f"no fix is within {REACH * noise:g} m of a street. The first is at ({x:g}, {y:g}), "
            f"and the graph spans ({low[0]:g}, {low[1]:g}) to ({high[0]:g}, {high[1]:g}). Give the "
            "fixes in the graph's coordinates, with x first, or as a table with the columns lon "
            "and lat"
        )
    kept, distances, strays = matcher.without_strays(near)
    track_of = positions.track_of
    is_broken = np.isinf(distances) & ~matcher.are_first(kept)
    is_explained = ~np.isin(track_of[kept], track_of[kept[is_broken]])
    where_broken = {track_of[fix]: fix for fix in kept[is_broken][::-1]}
    kept, distances = kept[is_explained], distances[is_explained]

    def reason(track: int) -> str:
        if track in where_broken:
            return f"; no route leads to {positions.where(where_broken[track])}"
        return "; fewer than two can be used"

    names, totals = positions.names.tolist(), np.bincount(track_of, minlength=len(positions.names))
    is_empty = np.bincount(track_of[kept], minlength=totals.size) == 0
    sizes = np.maximum(totals, 1)
    unexplained = list_losses("track", names, is_empty * sizes, sizes, "fixes", reason)
    if not kept.size:
        raise ValueError(f"no route explains any of the tracks: {unexplained}")
    far = np.setdiff1d(np.flatnonzero(~positions.lost), near)
    for dropped, why in (
        (far, f"have no street within {REACH * noise:g} m"),
        (strays, "lie too far from the route of the fixes around them"),
    ):
        if (dropped := dropped[~is_empty[track_of[dropped]]]).size:
            counts = np.bincount(track_of[dropped], minlength=totals.size)
            warnings.warn(
                f"{dropped.size:,} of the {track_of.size:,} fixes, such as "
                f"{positions.where(dropped[0])}, {why}, and are left out: "
                f"{list_losses('track', names, counts, totals, 'fixes')}",
                stacklevel=3,
            )
    if is_empty.any():
        warnings.warn(
            f"no route explains {is_empty.sum():,} of the {totals.size:,} tracks, so their trips "
            f"are empty: {unexplained}",
            stacklevel=3,
        )
    if positions.weights is not None:
        check_total_weight(positions.weights[~is_empty], "the weights of the explained tracks")
    steps = with_corrected_spacing(matcher.as_steps(kept, distances), links)
    return replace(steps, weights=positions.weights, persons=positions.persons)


def _crs_of(tracks: Any, positions: Positions) -> Any:
    """Return the coordinate system of the positions, or None if the tracks do not tell it."""
    shapes, points = geometry_of(tracks), positions.points[~positions.lost]
    if shapes is not None and shapes.crs is not None:
        bounds = np.append(points.min(axis=0), points.max(axis=0))
        if np.allclose(bounds, shapes.total_bounds):  # Otherwise other columns were read.
            return shapes.crs
    return "EPSG:4326" if positions.in_degrees else None


def _on_plane(positions: Positions, geometry: StreetGeometry, crs: Any) -> np.ndarray:
    """Return the points on the graph's plane. `crs` is their own system, or None."""
    points, plane = positions.points, geometry.plane
    source, target = read_crs(crs), read_crs(geometry.crs)
    if source is not None and target is not None:
        from pyproj import Transformer

        if source != target:
            transformer = Transformer.from_crs(source, target, always_xy=True)
            points = np.column_stack(transformer.transform(*points.T.tolist()))
    elif positions.in_degrees and not plane.from_degrees:
        raise ValueError(
            "the fixes are in degrees, and the graph is not known to be. Give the graph its crs, "
            'as in graph.graph["crs"] = "EPSG:4326"; a projected one also needs pyproj'
        )
    is_valid = (np.abs(points) < ((361, 90) if plane.from_degrees else np.inf)).all(axis=1)
    converted = np.full(points.shape, np.nan)
    if is_valid.any():
        converted[is_valid] = plane.convert(points[is_valid])
    return converted


class _Matcher:
    """Matches fixes roughly. `fixes` is always an ascending array of numbers of positions."""

    def __init__(
        self, positions: Positions, points: np.ndarray, index: StreetIndex, lists: StepLists
    ) -> None:
        self._positions, self._points, self._index, self._lists = positions, points, index, lists
        self._track_of = positions.track_of
        self.nearby = index.links_near(points)

    def are_first(self, fixes: np.ndarray) -> np.ndarray:
        """Return whether each of the fixes is the first of its track among them."""
        return np.diff(self._track_of[fixes], prepend=-1) != 0

    def _in_trips(self, fixes: np.ndarray) -> np.ndarray:
        """Return whether each of the fixes has another of its track among them."""
        tracks = self._track_of[fixes]
        return np.bincount(tracks)[tracks] > 1

    def _candidates(self, fixes: np.ndarray) -> Nearby:
        """Return the candidates of the fixes of whole trips."""
        is_first = self.are_first(fixes)
        ends = np.flatnonzero(is_first), np.flatnonzero(np.roll(is_first, -1))
        return self._index.with_ends(self.nearby.take(fixes), self._points[fixes], *ends)

    def _match(
        self,
        fixes: np.ndarray,
        nearby: Nearby,
        is_first: np.ndarray,
        spacing: Spacing | None = None,
    ) -> np.ndarray:
        """Return the matched distance to each fix from the one before, or inf."""
        points, index, size = self._points[fixes], self._index, nearby.states.size
        straight = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1)
        limits = np.where(is_first, 0.0, _SEARCH_METRES + _SEARCH_FACTOR * straight)
        gaps = np.column_stack([*(spacing or np.zeros((4, fixes.size))), limits])
        states = nearby.states.astype(np.int32)
        candidates = Candidates(nearby.starts(fixes.size), states, nearby.log_likelihoods)
        places = Places(nearby.positions, index.lengths, index.noise)
        matches = Matches(np.empty(size), np.empty(size, np.int64), np.empty(size))
        distances, search = np.empty(fixes.size), empty_search(index.lengths.size)
        match_by_length(self._lists, candidates, places, gaps, matches, search, distances)
        return distances

    def _between(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the matched distances between pairs of positions, whatever else was seen."""
        pairs = np.column_stack([before, after]).ravel()
        return self._match(pairs, self.nearby.take(pairs), np.arange(pairs.size) % 2 == 0)[1::2]

    def _spacing(self, fixes: np.ndarray, distances: np.ndarray) -> Spacing:
        """Return the distribution of the gap before each fix. It is 0 where a track starts."""
        after, clock = np.flatnonzero(~self.are_first(fixes)), self._positions.clock
        columns = np.zeros((4, fixes.size))
        if np.isfinite(distances[after]).any():
            clocks = [(fixes[after] - fixes[after - 1]).astype(float)]
            if clock is not None:
                times = (clock.times[fixes[after]] - clock.times[fixes[after - 1]]).astype(float)
                if times.min() > 0 and np.ptp(times / clocks[0]) > 0:
                    clocks.append(times)
            tracks = self._track_of[fixes[after]]
            columns[:, after] = estimate_spacing(
                tracks, distances[after], clocks, self._index.noise
            )
        return Spacing(*columns)

    def without_strays(self, fixes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the kept fixes, the distance to each from the one before, and the strays."""
        fixes, strays = fixes[self._in_trips(fixes)], fixes[:0]
        if not fixes.size:
            return fixes, np.empty(0), strays
        nearby, is_first = self._candidates(fixes), self.are_first(fixes)
        spacing = self._spacing(fixes, self._match(fixes, nearby, is_first))
        distances = self._match(fixes, nearby, is_first, spacing)
        # The expected distance and its variance are summed, so that they span any fixes left out.
        sums = np.cumsum([spacing.spacings, spacing.spreads**2], axis=1)
        shares = np.array([spacing.stopped, spacing.partial])
        for _ in range(_STRAY_ROUNDS):
            is_stray = self._find_strays(fixes, distances, sums)
            if not is_stray.any():
                break
            strays, kept = np.union1d(strays, fixes[is_stray]), np.flatnonzero(~is_stray)
            kept = kept[self._in_trips(fixes[kept])]
            changed = np.isin(self._track_of[fixes[kept]], self._track_of[fixes[is_stray]])
            fixes, distances, sums, shares = (
                x[..., kept] for x in (fixes, distances, sums, shares)
            )
            if (again := fixes[changed]).size:
                spacings, variances = np.diff(sums, prepend=0)[:, changed]
                spacing = Spacing(spacings, np.sqrt(variances), *shares[:, changed])
                nearby, is_first = self._candidates(again), self.are_first(again)
                distances[changed] = self._match(again, nearby, is_first, spacing)
        return fixes, distances, strays

    def _find_strays(
        self, fixes: np.ndarray, distances: np.ndarray, sums: np.ndarray
    ) -> np.ndarray:
        """Return the mask of the fixes that make a gap too long, and without which it is not.

        A suspect is a short run of fixes beside such a gap. Its gain is the excess that it causes.
        """
        is_first, n = self.are_first(fixes), fixes.size
        track = np.cumsum(is_first)
        unreachable = 1e3 * _SEARCH_METRES

        def excess(before: np.ndarray, after: np.ndarray, distance: np.ndarray) -> np.ndarray:
            spacing, variance = sums[:, after] - sums[:, before]
            return np.clip(distance - spacing - _STRAY_SPREADS * np.sqrt(variance), 0, unreachable)

        all_fixes = np.arange(n)
        excesses = excess(np.maximum(all_fixes - 1, 0), all_fixes, distances) * ~is_first
        # The matching may have chosen a poor candidate, so each such gap is also matched alone.
        after = np.flatnonzero((excesses > 0) & (distances < np.inf))
        alone = excess(after - 1, after, self._between(fixes[after - 1], fixes[after]))
        excesses[after] = np.minimum(excesses[after], alone)
        too_long, is_stray = np.flatnonzero(excesses), np.zeros(n, bool)
        lengths = np.where(is_first, 0, np.minimum(distances, unreachable))
        total_excess, total_length = (np.append(0, np.cumsum(x)) for x in (excesses, lengths))
        suspects: list[tuple[float, int, int, int]] = []
        for size in range(1, _MAX_STRAYS_IN_A_ROW + 1):
            first = np.union1d(too_long, too_long - size)
            first = first[(first >= 0) & (first + size <= n)]
            first = first[track[first] == track[first + size - 1]]
            before, after = first - 1, first + size
            at_start, at_end = is_first[first], np.append(is_first, True)[after]
            stop, inner = after + ~at_end, ~(at_start | at_end)
            gains = total_excess[stop] - total_excess[first]
            bridges = self._between(fixes[before[inner]], fixes[after[inner]])
            saved = (total_length[stop] - total_length[first])[inner] - bridges
            remaining = excess(before[inner], after[inner], bridges)
            gains[inner] -= remaining
            # A gap that is merely long, as after a loss of signal, does not get much shorter.
            gains[inner] *= saved > np.maximum(REACH * self._index.noise, 2 * remaining)
            # Nothing lies beyond an end, so only one fix of a longer track can be a stray there.
            is_ambiguous = ~inner & ((size > 1) | (np.bincount(track)[track[first]] <= 2))
            gains[is_ambiguous & (gains < unreachable / 2)] = 0
            gains[at_start & at_end] = 0
            suspects += zip(-gains / size**0.5, first.tolist(), stop.tolist(), after, strict=True)
        is_settled = np.zeros(n + 1, bool)  # by gap
        for loss, first_fix, stop_gap, stop_fix in sorted(suspects):
            if loss < 0 and not is_settled[max(first_fix - 1, 0) : stop_gap + 1].any():
                is_stray[first_fix:stop_fix] = is_settled[first_fix:stop_gap] = True
        return is_stray

    def as_steps(self, fixes: np.ndarray, distances: np.ndarray) -> Steps:
        """Return the trajectories of all tracks, of which only these fixes are used."""
        index, links, nearby = self._index, self._index.links, self._candidates(fixes)
        spacing, is_first = self._spacing(fixes, distances), self.are_first(fixes)
        matched = np.where(is_first, 0, np.maximum(distances, 0)) + 3 * index.noise
        usual = spacing.spacings + _MAX_SPREADS * spacing.spreads
        limits = np.minimum(
            np.maximum(usual, 1.1 * matched + spacing.spreads), matched + _MAX_DETOUR
        )

        # A trip that ends on a link gets one more reading: the junction at the end of that link.
        on_link = nearby.select(
            np.roll(is_first, -1)[nearby.fixes] & (nearby.states < links.n_links)
        )
        tracks, n_tracks = self._track_of[fixes], len(self._positions.names)
        counts = np.bincount(tracks, minlength=n_tracks)
        sizes = np.maximum(counts, 1)
        sizes[tracks[np.unique(on_link.fixes)]] += 1
        reading = np.arange(fixes.size) + (starts_of(sizes) - starts_of(counts))[tracks]
        goals = links.goal_state(links.state_ends[on_link.states, 1])
        ends = Nearby(reading[on_link.fixes] + 1, goals, *np.zeros((2, goals.size))).distinct()
        nearby = Nearby.joined(nearby._replace(fixes=reading[nearby.fixes]), ends)

        gaps = np.zeros((sizes.sum(), 5))
        gaps[reading[~is_first]] = np.column_stack([*spacing, limits])[~is_first]
        readings = Readings(
            nearby.starts(len(gaps)),
            nearby.states.astype(np.int32),
            nearby.log_likelihoods,
            n_states=index.lengths.size,
            fixes=Fixes(nearby.positions, gaps, index.lengths, index.noise),
        )
        return steps_of_readings(readings, sizes - 1)
