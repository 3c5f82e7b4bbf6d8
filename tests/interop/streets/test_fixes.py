"""GPS fixes: the likelihood against enumeration, the reading of tracks, and recovery of weights."""

import doctest
import itertools
import pickle
import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastserd as fs
from bench.suite.fixes import (
    TOWN_WEIGHTS,
    record_fixes,
    sample_paths,
    share_found,
    streets_of,
    town,
)
from fastserd.files.memory import TooLargeError
from fastserd.interop.streets import streets as streets_module
from fastserd.problem.coordinates import LocalProjection
from fastserd.problem.demonstrations.storage import deserialise_demonstrations, serialise_steps
from fastserd.problem.records import record_of

from .graphs import street_graph

# Along the southern street of a town, with one fix in the middle of each link.
STRAIGHT = np.array([(x, 0.0) for x in (0, 50, 150, 250, 350, 450, 550, 650, 700)])
STRAIGHT_PATH = list(range(0, 64, 8))


@pytest.fixture(scope="module")
def small():
    graph = town(8)
    streets = streets_of(graph)
    return graph, streets, sample_paths(graph, streets, 100)


def matched(streets, demos, theta=TOWN_WEIGHTS):
    return streets.paths(streets.model.most_likely(theta, demos))


def gaps_of(demos):
    """Return the rows of `Fixes.gaps` that lie between two fixes."""
    gaps = record_of(demos).own_readings().fixes.gaps
    return gaps[gaps.any(axis=1)]


def density(distance, gap, noise):
    spacing, spread, stopped, partial, limit = gap
    at_rest = stats.norm(0, 2**0.5 * noise)
    share = stats.norm.sf(distance, spacing, spread) * at_rest.cdf(distance)
    total = (1 - stopped - partial) * stats.t.pdf(distance, 5, spacing, spread)
    total += stopped * at_rest.pdf(distance) + partial * share / np.hypot(spacing, spread / 2)
    return total * (distance <= limit)


def by_enumeration(graph, streets, demos, theta):
    """Sum over all walks of up to 7 links, and over all ways to put one trip's fixes on them."""
    readings = record_of(demos).own_readings()
    fixes, labels = readings.fixes, streets.model.mdp.state_labels
    candidates = [range(a, b) for a, b in itertools.pairwise(readings.starts)]
    walks = growing = [[u] for u in graph if labels.index(str(("from", u))) == readings.states[0]]
    for _ in range(7):
        growing = [[*walk, v] for walk in growing for v in graph[walk[-1]]]
        walks = walks + growing
    trips, total = streets.trips(walks[1:]), 0.0
    assert len(candidates[0]) == 1
    logs = streets.model.log_likelihood(theta, trips, each=True)
    for (states, _), log_probability in zip(trips, logs, strict=True):
        if states[-1] not in readings.states[candidates[-1]]:
            continue
        before = np.append(0, fixes.lengths[states].cumsum())
        options = [
            [(k, i) for i in own for k in np.flatnonzero(states == readings.states[i])]
            for own in candidates
        ]
        for placed in itertools.product(*options):
            k, i = np.transpose(placed)
            if (np.diff(k) >= 0).all():
                distances = np.diff(before[k] + fixes.positions[i])
                weight = density(distances, fixes.gaps[1:].T, fixes.noise).prod()
                total += weight * np.exp(log_probability + readings.log_likelihoods[i].sum())
    return np.log(total)


@pytest.mark.parametrize("discount", [1.0, 0.9])
def test_the_likelihood_is_the_sum_over_all_routes(discount):
    graph = town(3, irregular=True, seed=3)
    streets, theta = streets_of(graph, discount), np.array([-2.0, 0.3, -0.5, -1.0])
    paths = [list(nx.shortest_path(graph, 0, 8))] * 20
    demos = streets.trips_from_fixes(record_fixes(graph, paths, 170, 8, jitter=0.1), noise=8)[:1]
    value, gradient = streets.model.value_and_grad(theta, demos)
    assert value == pytest.approx(by_enumeration(graph, streets, demos, theta), abs=0.02)
    values = [
        [streets.model.log_likelihood(theta + h * step, demos) for h in (-1e-4, 1e-4)]
        for step in np.eye(4)
    ]
    assert_allclose(gradient, np.diff(values).ravel() / 2e-4, atol=1e-4)


def test_a_fix_is_integrated_along_a_curved_link():
    line = np.array([(0, 0), (0, 100), (90, 220), (300, 220)])
    graph = street_graph({"a": (0, 0), "b": (300, 220)}, [("a", "b", line)])
    streets, fix = fs.interop.from_networkx(graph), (8, 95)
    readings = record_of(streets.trips_from_fixes([[(0, 0), fix, (300, 220)]], 10)).readings
    along = np.arange(0.005, 460, 0.01)
    points = np.column_stack([np.interp(along, [0, 100, 250, 460], x) for x in line.T])
    densities = stats.multivariate_normal(fix, 100).pdf(points)
    assert readings.log_likelihoods[1] == pytest.approx(np.log(densities.sum() * 0.01), abs=1e-3)
    assert readings.fixes.positions[1] == pytest.approx(along @ densities / densities.sum(), 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"jitter": 0.2}, {"stops": 0.3}, {"mid_link": True}], ids=str
)
def test_the_spacing_is_found(small, options):
    graph, streets, paths = small
    demos = streets.trips_from_fixes(record_fixes(graph, paths, 120, 6, **options), noise=6)
    spacing, spread, stopped = np.median(gaps_of(demos), axis=0)[:3]
    assert spacing == pytest.approx(120, rel=0.05)
    assert spread == pytest.approx(np.hypot(8.5, 120 * options.get("jitter", 0)), rel=0.3)
    assert stopped == pytest.approx(options.get("stops", 0), abs=0.07)
    assert share_found(paths, matched(streets, demos)) > 0.95


def test_the_spacing_of_sparse_fixes_counts_the_detours_between_them():
    graph = town(14, irregular=True)
    streets = streets_of(graph)
    tracks = record_fixes(graph, sample_paths(graph, streets, 300), 600, 8, jitter=0.1)
    assert np.median(gaps_of(streets.trips_from_fixes(tracks, 8))[:, 0]) == pytest.approx(600, 0.02)


def test_tracks_may_have_different_rates(small):
    graph, streets, paths = small
    spacings = np.resize([60, 60, 170], len(paths))
    demos = streets.trips_from_fixes(record_fixes(graph, paths, spacings, 6), noise=6)
    assert_allclose([gaps_of(demos[[i]])[0, 0] for i in range(len(paths))], spacings, rtol=0.1)


def test_a_table_gives_times_weights_and_persons(small):
    graph, streets, paths = small
    rng, rows = np.random.default_rng(0), []
    for trip, track in enumerate(record_fixes(graph, paths[:40], 40, 5)):
        kept = np.flatnonzero(np.append(rng.random(len(track) - 1) < 0.4, True))
        rows += [(trip, 4 * i, *track[i], 1 + trip % 2, trip // 2) for i in np.union1d(0, kept)]
    table = dict(zip(["trip", "time", "x", "y", "w", "who"], np.transpose(rows), strict=True))
    columns = {"episode": "trip", "weight": "w", "person": "who"}
    demos = streets.trips_from_fixes(table, 5, columns=columns)
    assert demos.weights[:3].tolist() == [1, 2, 1]
    assert demos.persons[:3].tolist() == ["0", "0", "1"]
    intervals = np.diff(table["time"])[np.diff(table["trip"]) == 0]
    assert np.median(np.abs(gaps_of(demos)[:, 0] / intervals - 10)) < 0.3


def test_fixes_much_closer_together_than_their_noise(small):
    graph, streets, paths = small
    demos = streets.trips_from_fixes(record_fixes(graph, paths[:10], 8, 12), noise=12)
    assert matched(streets, demos) == paths[:10]


@pytest.mark.parametrize("strays", [[4], [3, 4], [1], [7], [0], [8]], ids=str)
def test_stray_fixes_are_left_out(small, strays):
    track = STRAIGHT.copy()
    track[strays, 1] = 400
    with pytest.warns(UserWarning, match=rf"too far .* track 1 \({len(strays)} of 9 fixes\)"):
        demos = small[1].trips_from_fixes([STRAIGHT, track, STRAIGHT], noise=5)
    assert matched(small[1], demos) == [STRAIGHT_PATH] * 3


def test_lost_and_distant_fixes_leave_a_longer_gap(small):
    track = STRAIGHT.copy()
    track[3], track[4] = np.nan, (350, -1e6)
    with pytest.warns(UserWarning, match=r"tracks\[0\]\[4\], have no street within 20 m"):
        demos = small[1].trips_from_fixes([track], noise=5)
    assert gaps_of(demos)[2, 0] == pytest.approx(300, rel=0.05)
    assert matched(small[1], demos) == [STRAIGHT_PATH]


@pytest.mark.filterwarnings("error")
def test_a_loss_of_signal_makes_no_strays(small):
    track = [(0, 100), (0, 50), (50, 0), (700, 550), (700, 650), (700, 700)]
    demos = small[1].trips_from_fixes([STRAIGHT] * 5 + [[(100, 100), *track]], noise=5)
    assert len(matched(small[1], demos)[-1]) == 17


def test_tracks_that_no_route_explains_are_named_and_keep_their_numbers():
    graph = street_graph({i: (100 * i, 0) for i in range(8)}, itertools.pairwise(range(8)))
    streets = fs.interop.from_networkx(graph)
    tracks = {"back": STRAIGHT[::-1], "short": STRAIGHT[:1], "good": STRAIGHT, "none": STRAIGHT[:0]}
    with pytest.warns(UserWarning, match=r"3 of the 4 tracks.*'back'.*'short'.*'none'"):
        demos = streets.trips_from_fixes(tracks, noise=5)
    assert matched(streets, demos, [-1.0]) == [[], [], list(range(8)), []]
    with pytest.raises(ValueError, match="no route explains any of the tracks"):
        streets.trips_from_fixes([STRAIGHT[::-1]], noise=5)


def test_links_without_length_make_no_cycle():
    positions = {0: (0, 0), 1: (100, 0), 2: (100, 0), 3: (100, 1e-3), 4: (200, 0)}
    graph = street_graph(positions, [(0, 1), (1, 2), (2, 1), (2, 3), (3, 1), (3, 4)])
    streets = fs.interop.from_networkx(graph)
    demos = streets.trips_from_fixes([[(0, 0), (200, 0)]], noise=5)
    assert matched(streets, demos, [-2.0]) == [[0, 1, 2, 3, 4]]
    # Every route is equally long, so together they have the same likelihood under any weight.
    values = [streets.model.log_likelihood([weight], demos) for weight in (-1.0, -3.0)]
    assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_degrees_give_the_same_as_metres(small):
    graph, streets, paths = small
    projection, in_degrees = LocalProjection(18.0, 59.0), graph.copy()
    in_degrees.graph["crs"] = "EPSG:4326"
    for _, data in in_degrees.nodes(data=True):
        data["x"], data["y"] = projection.to_degrees([[data["x"], data["y"]]])[0]
    tracks, other = record_fixes(graph, paths[:20], 130, 8), streets_of(in_degrees)
    lon, lat = projection.to_degrees(np.concatenate(tracks)).T
    table = {"track": np.repeat(range(20), list(map(len, tracks))), "lon": lon, "lat": lat}
    expected = streets.model.log_likelihood(TOWN_WEIGHTS, streets.trips_from_fixes(tracks, 8))
    for given in table, [projection.to_degrees(track) for track in tracks]:
        value = other.model.log_likelihood(TOWN_WEIGHTS, other.trips_from_fixes(given, 8))
        assert value == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="in degrees, and the graph is not"):
        streets.trips_from_fixes(table)
    with pytest.raises(ValueError, match="no fix is within 60 m of a street"):
        other.trips_from_fixes([track + 1000 for track in tracks])
    del in_degrees.graph["crs"]
    with pytest.raises(ValueError, match=r"the whole graph is only .* across"):
        streets_of(in_degrees).trips_from_fixes([np.column_stack([lon, lat])])


def test_the_docstring_example():
    assert doctest.testmod(streets_module)[:] == (0, 6)


def test_bad_arguments(small, monkeypatch):
    streets = small[1]
    without_positions = fs.interop.from_networkx(nx.path_graph(3), {"link": lambda edge: 1})
    with pytest.raises(ValueError, match="attributes x and y"):
        without_positions.trips_from_fixes([STRAIGHT])
    with pytest.raises(ValueError, match="noise"):
        streets.trips_from_fixes([STRAIGHT], noise=0)
    with pytest.raises(ValueError, match="no position"):
        streets.trips_from_fixes([])
    demos = streets.trips_from_fixes([STRAIGHT[[0, -1]]])
    with pytest.raises(ValueError, match="take no detection"):
        fs.Demonstrations(demos, detection=0.5)
    monkeypatch.setattr("fastserd.models.hidden.unroll._MAX_GAP_NODES", 3)
    with pytest.raises(TooLargeError, match="trajectory 0, step 0 lies in a gap that is too long"):
        streets.model.log_likelihood(TOWN_WEIGHTS, demos)


def test_trips_can_be_selected_saved_and_scored(small, tmp_path, monkeypatch):
    graph, streets, paths = small
    demos = streets.trips_from_fixes(record_fixes(graph, paths, 150, 8, mid_link=True), noise=8)
    each = streets.model.log_likelihood(TOWN_WEIGHTS, demos, each=True)
    monkeypatch.setattr("fastserd.models.hidden.unroll._NODES_PER_PIECE", 40)
    chosen = pickle.loads(pickle.dumps(demos[[7, 3, 3, 90]]))
    meta, arrays = serialise_steps(record_of(chosen))
    for same in chosen, deserialise_demonstrations(meta, arrays):
        values = streets.model.log_likelihood(TOWN_WEIGHTS, same, each=True)
        assert_allclose(values, each[[7, 3, 3, 90]])
    for name, factor in ("positions", 1e3), ("gaps", [1, 0, 1, 1, 1]), ("lengths", -1):
        damaged = {f"fixes_{name}": arrays[f"fixes_{name}"] * factor}
        with pytest.raises(ValueError, match=f"fixes_{name}"):
            deserialise_demonstrations(meta, arrays | damaged)
    monkeypatch.undo()
    result = fs.fit(streets.model, demos[:70])
    result.save(tmp_path / "fit.npz")
    errors = (x.standard_errors().reward_weights for x in (fs.load(tmp_path / "fit.npz"), result))
    assert_allclose(*errors)
    score = result.score(demos[70:])
    assert score[0] > score[1]


def test_a_pool_and_a_start_from_a_sample_give_the_same_fit(small, monkeypatch):
    graph, streets, paths = small
    demos = streets.trips_from_fixes(record_fixes(graph, paths, 150, 8), noise=8)
    expected = fs.fit(streets.model, demos).theta
    pooled = fs.fit(fs.Pool([streets.model] * 2), [demos[:40], demos[40:]])
    assert_allclose(pooled.theta, expected, rtol=1e-3)
    monkeypatch.setattr("fastserd.models.hidden.likelihood._MIN_TRIPS_TO_SAMPLE", 50)
    whole = record_of(streets.model).bind(demos)
    assert whole.surrogate().sizes.total_weight == pytest.approx(whole.sizes.total_weight)
    assert_allclose(fs.fit(streets.model, demos).theta, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("spacing", "noise"), [(100, 10), (300, 20), (600, 20)])
def test_the_weights_are_those_of_whole_paths(spacing, noise):
    graph = town(16)
    streets = streets_of(graph)
    paths = sample_paths(graph, streets, 1500)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(no route explains )?\d of the")
        demos = streets.trips_from_fixes(record_fixes(graph, paths, spacing, noise), noise)
    whole, theta = (fs.fit(streets.model, x).theta for x in (streets.trips(paths), demos))
    assert (np.abs(theta / whole - 1)[:3] < [0.08, 0.08, 0.2]).all()
    if spacing > 100:
        by_length = matched(streets, demos, TOWN_WEIGHTS * [1, 0, 0, 0])
        found = share_found(paths, matched(streets, demos, theta))
        assert found > share_found(paths, by_length) + 0.02
