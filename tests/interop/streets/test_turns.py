"""The angles of turns, whatever the coordinate system and however the streets are drawn."""

import sys

import networkx as nx
import numpy as np
import pytest

import fastserd as fs
from tests.interop import peer

from .graphs import angles_of, street_graph

pyproj, shapely = peer("pyproj"), peer("shapely")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:You will likely lose")

ABC = [("a", "b"), ("b", "c")]
HOOK = {"a": (0, 0), "b": (100, 10), "c": (100, 100)}
HOOK_WKT = "LINESTRING (0 0, 100 0, 100 10)"


def only_angle(positions, edges=ABC, crs=None):
    (angle,) = angles_of(street_graph(positions, edges, crs)).values()
    return angle


@pytest.fixture
def _no_extra(monkeypatch):
    for name in "shapely", "shapely.geometry", "pyproj":
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize("form", ["to_json", "to_json_dict", "to_wkt", "to_proj4"])
def test_utm_is_not_degrees_though_its_definition_mentions_them(form):
    positions = {"a": (560000, 4184900), "b": (560000, 4185000), "c": (559900, 4185000)}
    assert only_angle(positions, crs=getattr(pyproj.CRS(32610), form)()) == 90


def north_then_north_west(longitude, latitude):
    geod = pyproj.Geod(ellps="WGS84")
    a, c = (geod.fwd(longitude, latitude, azimuth, 100)[:2] for azimuth in (180, -45))
    return {"a": a, "b": (longitude, latitude), "c": c}


@pytest.mark.parametrize("crs", ["EPSG:4258", "OGC:CRS84", "WGS84", "EPSG:4167", 4326])
@pytest.mark.parametrize("place", [(10, 60), (-179.9999, -45)])
def test_degrees_give_true_angles(crs, place):
    assert only_angle(north_then_north_west(*place), crs=crs) == pytest.approx(45, abs=0.01)


def test_metres_that_claim_to_be_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="not a longitude and a latitude"):
        assert only_angle({"a": (0, 900), "b": (0, 1000), "c": (-9, 1000)}, crs=4326) == 90


@pytest.mark.parametrize(
    "geometry",
    [
        HOOK_WKT,
        shapely.from_wkt(HOOK_WKT),
        shapely.from_wkt(HOOK_WKT).wkb,
        bytearray(shapely.from_wkt(HOOK_WKT).wkb),
        memoryview(shapely.from_wkt(HOOK_WKT).wkb),
        f"SRID=32610;{HOOK_WKT}",
        shapely.from_wkt(HOOK_WKT).__geo_interface__,
        "LINESTRING Z (100 10 5, 100 10 5, 100 0 2, 0 0 1)",
        shapely.from_wkt("MULTILINESTRING ((100 10, 100 0), (0 0, 100 0))"),
        "LINESTRING (0 0, 100.5 0, 100.5 9.5, 100.5 9.5, 100 10)",
    ],
)
def test_a_geometry_counts_in_any_form(geometry):
    assert only_angle(HOOK, [("a", "b", geometry), ("b", "c")]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-3, 1])
def test_a_kink_at_the_end_does_not_count_in_any_unit(unit):
    line = shapely.LineString(unit * np.array([(-100, 0), (0, 0), (0, 4)]))
    positions = {"a": (-100 * unit, 0), "b": (0, 4 * unit), "c": (0, 100 * unit)}
    assert only_angle(positions, [("a", "b", line), ("b", "c")]) == pytest.approx(90)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ("a road", "is not WKT"),
        (shapely.box(0, 0, 1, 1), "is not a line"),
        ("LINESTRING (5e5 4e6, 500100 4e6)", "lies far from their nodes"),
    ],
)
def test_an_unusable_geometry_is_named(geometry, message):
    with pytest.warns(UserWarning, match=rf"such as \('a', 'b', 0\).*{message}"):
        angle = only_angle(HOOK, [("a", "b", geometry), ("b", "c")])
    assert angle == pytest.approx(np.degrees(np.arctan(10)))


@pytest.mark.parametrize("missing", [None, np.nan, "", shapely.LineString()])
def test_a_missing_geometry_is_a_straight_line(missing):
    assert only_angle(HOOK, [("a", "b", missing), ("b", "c")]) == pytest.approx(84.2894, abs=1e-4)


def test_graphs_work_without_shapely_and_pyproj(request):
    in_degrees = north_then_north_west(10, 60)
    request.getfixturevalue("_no_extra")
    assert only_angle({"a": (0, 0), "b": (0, 1), "c": (-1, 1)}) == 90
    assert only_angle(in_degrees, crs="epsg:4326") == pytest.approx(45, abs=0.01)
    with pytest.warns(UserWarning, match="needs Shapely"):
        assert only_angle(HOOK, [("a", "b", HOOK_WKT), ("b", "c")]) == pytest.approx(84.3, abs=0.1)


@pytest.mark.parametrize(("end", "total"), [((0, 200), 0), ((-100, 100), 90)])
@pytest.mark.parametrize("copies", [2, 3])
def test_nodes_at_one_place_add_no_turn(end, total, copies):
    positions = dict(enumerate([(0, 0), *[(0, 100)] * copies, end]))
    road = list(nx.utils.pairwise(positions))
    angles = angles_of(street_graph(positions, road + [edge[::-1] for edge in road]))
    there = [angles[i, i + 1, i + 2] for i in range(copies)]
    back = [angles[i + 2, i + 1, i] for i in reversed(range(copies))]
    assert there == pytest.approx([0] * (copies - 1) + [total])
    assert back == pytest.approx([0] * (copies - 1) + [-total])


def test_an_edge_without_length_inside_a_junction_is_named():
    positions = {"s": (0, -9), "w": (-9, 0), "a": (0, 0), "b": (0, 0), "n": (0, 9), "e": (9, 0)}
    with pytest.warns(UserWarning, match=r"\('a', 'b', 0\), have no length"):
        angles = angles_of(street_graph(positions, ["sa", "wa", "ab", "bn", "be"]))
    assert set(angles.values()) == {0}


@pytest.mark.parametrize("far", [-80, -50], ids=["longer", "equally long"])
def test_the_order_of_parallel_edges_does_not_matter(far):
    positions = {"a": (0, 0), "b": (100, 0), "c": (200, 0)}
    sides = [("a", "b", [(0, 0), (0, y), (100, y), (100, 0)]) for y in (50, far)]
    for parallel in sides, sides[::-1]:
        assert only_angle(positions, [*parallel, ("b", "c")]) == 90


def random_town(rng):
    """Return nodes and named, crooked streets in metres, with parallel streets and a loop."""
    grid = nx.grid_2d_graph(3, 3)
    positions = {node: 80 * np.array(node) + rng.uniform(-20, 20, 2) for node in grid}
    streets = []
    for i, (u, v) in enumerate([*grid.edges, *list(grid.edges)[:3], ((1, 1), (1, 1))]):
        shares = np.sort(rng.uniform(size=(rng.integers(2, 5), 1)), axis=0)
        inner = positions[u] + shares * (positions[v] - positions[u])
        line = np.vstack([positions[u], inner + rng.normal(0, 6, inner.shape), positions[v]])
        streets += [(u, v, f"{i} there", line), (v, u, f"{i} back", line[::-1])]
    return positions, streets


def town_angles(positions, streets, crs, move=lambda points: points):
    graph = street_graph({node: move(xy[None])[0] for node, xy in positions.items()}, [], crs)
    for u, v, name, line in streets:
        graph.add_edge(u, v, name=name, geometry=shapely.LineString(move(line)))
    return angles_of(graph, lambda turn: (turn.before["name"], turn.after["name"]))


@pytest.mark.parametrize("seed", range(4))
def test_turns_survive_rotation_reprojection_reordering_and_extra_vertices(seed):
    rng = np.random.default_rng(seed)
    positions, streets = random_town(rng)
    longitude, latitude = [(10, 60), (180, -17), (-70, -50), (30, 1)][seed]
    local = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84"
    expected = town_angles(positions, streets, local)
    assert np.ptp(list(expected.values())) > 300

    def same(angles, tolerance=1e-6):
        return angles == pytest.approx(expected, abs=tolerance)

    turn = rng.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    assert same(town_angles(positions, streets, local, lambda points: points @ rotation))

    shuffled = [streets[i] for i in rng.permutation(len(streets))]
    assert same(town_angles(dict(reversed(positions.items())), shuffled, local))

    def with_more_vertices(line):
        dense = shapely.segmentize(shapely.LineString(line), rng.uniform(1, 9))
        return np.repeat(shapely.get_coordinates(dense), rng.integers(1, 3), axis=0)

    assert same(
        town_angles(positions, [(*x[:3], with_more_vertices(x[3])) for x in streets], local)
    )

    centred = f"+lon_0={longitude} +datum=WGS84"
    for crs in "EPSG:4326", f"+proj=merc {centred} +units=ft", f"+proj=cea {centred}":
        project = pyproj.Transformer.from_crs(local, crs, always_xy=True).transform

        def move(points, project=project):
            return np.column_stack(project(*points.T.tolist()))

        assert same(town_angles(positions, streets, crs, move), tolerance=0.01), crs


def test_built_in_turns_use_these_angles():
    positions = {"a": (0, 0), "b": (0, 1), "c": (-1, 1), "d": (0, 2), "e": (0, 3)}
    graph = street_graph(positions, ["ab", "bc", "bd", "ce", "de"])
    streets = fs.interop.from_networkx(graph, [], ["left_turn", "right_turn"])
    value = streets.model.log_likelihood([-1, -0.5], streets.trips(["abce"]))
    assert value == pytest.approx(-np.log1p(np.exp(1.5)))
