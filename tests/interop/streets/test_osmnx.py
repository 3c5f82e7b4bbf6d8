"""Graphs as the real OSMnx gives them, offline."""

import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from bench.suite.fixes import share_found
from tests.interop import peer

from .graphs import angles_of, street_graph

ox, geopandas, shapely = peer("osmnx"), peer("geopandas"), peer("shapely")

TURNS, TRUTH = ["left_turn", "right_turn", "u_turn"], [-0.02, -1.0, -0.3, -3.0]


def read_oakland(simplify):
    if "FASTSERD_DATA" not in os.environ:
        pytest.skip("FASTSERD_DATA is not set")
    path = Path(os.environ["FASTSERD_DATA"]) / "streets" / "west_oakland.osm.bz2"
    return ox.graph_from_xml(path, simplify=simplify)


@pytest.fixture(scope="module")
def oakland():
    return read_oakland(simplify=True)


@pytest.mark.parametrize("projected", [False, True])
def test_gps_fixes_in_another_crs_are_matched_to_curved_streets(oakland, projected):
    graph = ox.truncate.largest_component(oakland, strongly=True)
    in_metres, rng = ox.project_graph(graph), np.random.default_rng(0)
    pairs = (rng.choice(list(graph), 2, replace=False).tolist() for _ in range(60))
    paths, rows = [ox.shortest_path(graph, *pair) for pair in pairs], []
    for trip, path in enumerate(paths):
        lines = ox.routing.route_to_gdf(in_metres, path).geometry
        line = shapely.LineString(shapely.get_coordinates(lines))
        points = line.interpolate(np.append(np.arange(0, line.length, 120), line.length))
        rows += [(trip, *xy) for xy in rng.normal(shapely.get_coordinates(points), 5)]
    trips, x, y = np.transpose(rows)
    fixes = geopandas.GeoDataFrame(
        {"track": trips}, geometry=geopandas.points_from_xy(x, y), crs=in_metres.graph["crs"]
    )
    streets = fs.interop.from_networkx(in_metres if projected else graph, ["length"], ["u_turn"])
    demos = streets.trips_from_fixes(fixes.to_crs(4326) if projected else fixes, noise=5)
    found = streets.paths(streets.model.most_likely([-0.1, -3], demos))
    assert share_found(paths, found) > 0.95


def through_graphml(graph, folder, load=ox.load_graphml):
    ox.save_graphml(graph, folder / "graph.graphml")
    return load(folder / "graph.graphml")


def through_plain_graphml(graph, folder):
    return through_graphml(graph, folder, lambda path: nx.read_graphml(path, force_multigraph=True))


def through_geoparquet(graph, folder):
    """Keep only columns that Parquet can store, which leaves out lists of original nodes."""
    kept = ["x", "y", "length", "u_original", "v_original", "geometry"]
    frames = []
    for frame in ox.graph_to_gdfs(graph):
        frame.filter(kept).to_parquet(folder / "part.parquet")
        frames.append(geopandas.read_parquet(folder / "part.parquet"))
    return ox.graph_from_gdfs(*frames)


def with_extra_vertices(graph, folder):
    graph = graph.copy()
    for *_, data in graph.edges(data=True):
        if "geometry" in data:
            data["geometry"] = shapely.segmentize(data["geometry"], data["geometry"].length / 60)
    return graph


FORMS = {
    "GraphML": through_graphml,
    "GraphML as text": through_plain_graphml,
    "GeoParquet": through_geoparquet,
    "degrees": lambda graph, _: ox.project_graph(graph, to_latlong=True),
    "Web Mercator": lambda graph, _: ox.project_graph(graph, to_crs="EPSG:3857"),
    "equal area": lambda graph, _: ox.project_graph(graph, to_crs="EPSG:6933"),
    "feet": lambda graph, _: ox.project_graph(graph, to_crs="EPSG:2227"),
    "extra vertices": with_extra_vertices,
}


def random_pairs(graph, count):
    nodes = sorted(max(nx.strongly_connected_components(graph), key=len))
    rng = np.random.default_rng(0)
    return np.array([rng.choice(nodes, 2, replace=False) for _ in range(count)]).T.tolist()


def estimate(graph, paths):
    streets = fs.interop.from_networkx(graph, ["length"], TURNS)
    return fs.fit(streets.model, streets.trips(paths), prior=None).reward_weights


@pytest.fixture(scope="module", params=["degrees", "projected", "consolidated"])
def study(request, oakland):
    """A graph, paths that were simulated on it, and their estimate."""
    graph = oakland if request.param == "degrees" else ox.project_graph(oakland)
    if request.param == "consolidated":
        graph = ox.consolidate_intersections(graph, tolerance=10)
    streets = fs.interop.from_networkx(graph, ["length"], TURNS)
    origins, goals = random_pairs(graph, 400)
    ends = [("from", u) for u in origins], [("to", v) for v in goals]
    paths = streets.paths(streets.model.sample(TRUTH, *ends, rng=0))
    return graph, paths, estimate(graph, paths)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_estimates_agree_where_the_streets_are_the_same(study, form, tmp_path):
    graph, paths, expected = study
    assert (np.abs(expected - TRUTH) < [0.005, 0.4, 0.4, 0.8]).all()
    assert_allclose(estimate(FORMS[form](graph, tmp_path), paths), expected, rtol=1e-4)


def test_a_projection_changes_no_angle(oakland):
    assert angles_of(ox.project_graph(oakland)) == pytest.approx(angles_of(oakland), abs=0.01)


@pytest.mark.slow
def test_simplifying_changes_no_value(oakland):
    """Without turning back, the nodes that simplifying removes offer no choice."""
    detailed = read_oakland(simplify=False)
    # Turns out of parallel edges are those of the shortest, so keep the nodes that part them.
    parallel = [x for u, v, x in oakland.edges(data="geometry") if x and len(oakland[u][v]) > 1]
    kept = {point for line in parallel for point in line.coords}
    for _, data in detailed.nodes(data=True):
        data.update({"kept": True} if (data["x"], data["y"]) in kept else {})
    simplified = ox.simplify_graph(detailed, node_attrs_include=["kept"])
    assert len(simplified) < len(detailed) / 2
    origins, goals = random_pairs(oakland, 200)
    turns, values = {"back": lambda turn: 1000 * (turn.angle == -180)}, []
    for graph in detailed, simplified:
        streets = fs.interop.from_networkx(graph, ["length"], turns)
        ends = [("from", u) for u in origins], [("to", v) for v in goals]
        values.append([streets.model.values([x, -1], *ends) for x in (-0.05, -0.1)])
    # The likelihood of a trip is its reward minus this value, so it is the same function.
    assert_allclose(*values, atol=1e-6)


@pytest.mark.parametrize("side", [8, 19], ids=["short connectors", "long connectors"])
@pytest.mark.parametrize("form", [None, "GraphML as text", "GeoParquet", "extra vertices"])
def test_consolidating_a_junction_keeps_its_turns(side, form, tmp_path):
    places = {1: (-100, 0), 2: (0, 0), 3: (100, 0), 4: (0, side), 5: (0, 100)}
    roads = [(1, 2), (2, 3), (2, 4), (4, 5)]
    graph = street_graph(places, roads + [road[::-1] for road in roads], "EPSG:32610")
    graph = ox.consolidate_intersections(graph, tolerance=10, dead_ends=True)
    graph = FORMS[form](graph, tmp_path) if form else graph
    at = {(round(float(x["x"])), round(float(x["y"]))): n for n, x in graph.nodes(data=True)}
    west, east, north = (at.pop(places[i]) for i in (1, 3, 5))
    (centre,), angles = at.values(), angles_of(graph)
    turns = (west, east), (west, north), (north, west), (north, east), (west, west)
    assert [angles[u, centre, v] for u, v in turns] == pytest.approx(
        [0, 90, -90, 90, -180], abs=1e-6
    )


def test_routes_and_flows_fit_osmnxs_own_functions(oakland):
    streets = fs.interop.from_networkx(oakland)
    origins, goals = random_pairs(oakland, 20)
    shortest = ox.routing.shortest_path(oakland, origins, goals)
    ends = [("from", u) for u in origins], [("to", v) for v in goals]
    assert streets.paths(streets.model.best_routes([-1], *ends)) == shortest
    by_key = [ox.routing.route_to_gdf(oakland, path).index for path in shortest]
    assert streets.paths(streets.trips(by_key)) == shortest

    edges = ox.graph_to_gdfs(oakland, nodes=False)
    edges["flow"] = pd.Series(streets.flows([-30], origins, goals))
    assert edges["flow"].notna().all()
    metres = sum(edges.loc[index, "length"].sum() for index in by_key)
    assert edges["flow"] @ edges["length"] == pytest.approx(metres, rel=1e-3)
