"""Trips, routes, flows and maps in the graph's own nodes and edges."""

import copy
import doctest
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop.networkx import from_networkx
from fastserd.interop.streets import build

from .graphs import street_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Three routes from node 0 to node 3, of which two differ only in a parallel edge.
EDGES = [(0, 1, 0, 1.0), (1, 3, 0, 1.0), (0, 2, 0, 1.0), (2, 3, 0, 2.0), (2, 3, 1, 3.0)]
SHARES = np.exp([-2, -3, -4]) / np.exp([-2, -3, -4]).sum()
NAMES = {
    "numbers": lambda i: i,
    "ids": lambda i: 12048921950 + i,
    "negative": lambda i: -1 - i,
    "text": lambda i: str(12048921950 + i),
    "tuples": lambda i: (i // 2, i % 2),
}


def diamond(name=NAMES["numbers"]):
    graph = nx.MultiDiGraph()
    graph.add_edges_from((name(u), name(v), key, {"length": x}) for u, v, key, x in EDGES)
    return from_networkx(graph)


@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_results_have_the_graphs_own_keys(name):
    streets, (a, b, c, d) = diamond(name), map(name, range(4))
    first, second, third = 10 * SHARES
    expected = {(a, b, 0): first, (b, d, 0): first, (a, c, 0): second + third}
    expected |= {(c, d, 0): second, (c, d, 1): third}
    assert streets.flows([-1], [a], [d], [10]) == pytest.approx(expected)
    assert streets.flows([-1], [a, a], d, [4, 6]) == pytest.approx(expected)
    assert streets.flows([-1], a, d, 10) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"goals\[1\], 'x', is not a node of the graph, nor are 1"):
        streets.flows([-1], a, [d, "x", "y"])

    paths = [[a, c, d], [b, d]]
    assert streets.paths(streets.trips(paths)) == paths
    assert streets.paths(streets.trips(paths, finished=False)) == paths
    pairs = [("from", a), ("from", c)], [("to", d)]
    assert streets.paths(streets.model.best_routes([-1], *pairs)) == [[a, b, d], [c, d]]
    assert streets.paths(streets.model.sample([-50], *pairs, rng=0)) == [[a, b, d], [c, d]]


def test_an_undirected_graph_has_a_flow_each_way():
    streets = from_networkx(nx.Graph([("a", "b", {"length": 1})]))
    again = np.exp(-2) / (1 - np.exp(-2))  # the expected number of returns
    assert streets.flows([-1], "a", "b") == pytest.approx({(*"ab",): 1 + again, (*"ba",): again})


def test_flows_pad_no_state_to_a_hub():
    graph = nx.DiGraph()
    graph.add_edges_from(((0, i) for i in range(1, 3000)), length=1.0)
    streets = from_networkx(graph)
    diamond().flows([-1], 0, 3)  # compiles
    tracemalloc.start()
    flows = streets.flows([-1], 0, 7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert flows[0, 7] == pytest.approx(sum(flows.values())) == 1
    assert peak < 8 * 9000 * 3000 / 10


@pytest.mark.parametrize("name", [NAMES["numbers"], NAMES["tuples"]])
def test_a_trip_may_name_edges_by_key(name):
    streets, (a, c, d) = diamond(name), map(name, (0, 2, 3))
    paths = [[(a, c, 0), (c, d, 0)], [(a, c), (c, d, "1")], [(a, c), (c, d)], [a, c, d]]
    values = streets.model.log_likelihood([-1], streets.trips(paths), each=True)
    assert_allclose(np.exp(values), [*SHARES[1:], SHARES[1:].sum(), SHARES[1:].sum()])
    assert streets.paths(streets.trips(paths, finished=False)) == [[a, c, d]] * 4


@pytest.mark.parametrize("name", [NAMES["ids"], NAMES["text"]])
def test_an_id_may_change_its_type(name):
    streets, ids = diamond(name), 12048921950 + np.array([0, 1, 3])
    forms = [ids, ids.astype(float), pd.Series(ids, dtype=float), ids.astype(str)]
    forms.append([f"{x}.0" for x in ids])
    assert streets.paths(streets.trips(forms)) == [[name(0), name(1), name(3)]] * 5
    assert streets.flows([-1], float(ids[1]), ids[2])[name(1), name(3), 0] == pytest.approx(1)
    for form in forms[:4]:
        best = streets.model.best_routes([-1], [("from", form[0])], [("to", form[2])])
        assert streets.paths(best) == [[name(0), name(1), name(3)]]
    with pytest.raises(ValueError, match=r"origins: \('from', 5\) is not among"):
        streets.model.values([-1], [("from", 5)], [("to", ids[2])])


@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_missing_path_is_left_out_with_a_warning(missing):
    streets = diamond()
    with pytest.warns(UserWarning, match="1 of the 3 paths are None.*from path 1 on"):
        trips = streets.trips(pd.Series([[0, 1, 3], missing, [2, 3]]))
    assert streets.paths(trips) == [[0, 1, 3], [2, 3]]
    with pytest.raises(ValueError, match="all 1 paths are None"):
        streets.trips([missing])


def test_bad_paths_are_counted_and_listed():
    streets = diamond()
    paths = [[0, 1], [0, 3], None, [0], [0, 9], [(2, 3, 5)], [(0, 1, 0), (2, 3, 0)], 7]
    with pytest.raises(ValueError, match=r"path 1, step 0: .* 6 of the 8 paths.*streets\.check"):
        streets.trips(paths)
    reasons = streets.check(paths)
    assert list(reasons) == [1, 2, 3, 4, 5, 6, 7]
    parts = ["from 0 to 3", "None", "two nodes", "no node 9", "key 5", "ends at 1", "not a list"]
    assert all(part in reason for part, reason in zip(parts, reasons.values(), strict=True))


def test_steps_that_do_not_join_are_no_path():
    steps = fs.Demonstrations([([("from", 0), (2, 3)], None)])
    with pytest.raises(ValueError, match="trajectory 0, step 0 does not lead"):
        diamond().paths(steps)


def test_nodes_given_to_the_model_lead_to_streets_flows():
    model = diamond().model
    with pytest.warns(UserWarning, match=r"read as numbers of states.*streets\.flows"):
        flows = model.flows([-1], [1], [3])
    labels = model.mdp.state_labels
    assert_allclose(flows, model.flows([-1], [labels[1]], [labels[3]]))
    for name in NAMES["ids"], NAMES["text"], NAMES["tuples"]:
        with pytest.raises(ValueError, match=r"origins has nodes.*streets\.flows"):
            diamond(name).model.flows([-1], [name(0)], [name(3)])


@pytest.mark.parametrize("longitude", [10, 179.999])
def test_a_map_has_true_proportions_and_shapes(longitude):
    bend = np.array([(0, 0), (0, 0.001), (0.002, 0.001), (0.002, 0)]) + np.array([longitude, 60])
    stored = np.column_stack([(bend[:, 0] + 180) % 360 - 180, bend[:, 1]])
    edges = [("a", "b", stored), ("b", "a", stored[::-1]), ("a", "b")]
    graph = street_graph({"a": stored[0], "b": stored[-1]}, edges, "EPSG:4326")
    graph.edges["a", "b", 1]["length"] = 1.01
    streets = pickle.loads(pickle.dumps(from_networkx(graph)))
    by_edge = streets.flows([-50], "a", "b")
    for flows in by_edge, streets.model.flows([-50], [("from", "a")], [("to", "b")]):
        axes = fs.plot_flows(streets.model, flows, streets.coordinates).axes[0]
        assert axes.get_aspect() == pytest.approx(2, rel=1e-3)
        assert np.ptp(axes.get_xlim()) < 0.003
        drawn = axes.collections[1]
        assert_allclose(drawn.get_array(), 1 / (1 + np.exp([0.5, -0.5])))
        assert [len(line) for line in drawn.get_segments()] == [2, 4]
    with pytest.raises(ValueError, match="not an edge of the graph"):
        fs.plot_flows(streets.model, {("a", "b"): 1}, streets.coordinates)


def test_a_map_keeps_its_proportions_for_as_long_as_its_numbers():
    places = {"a": (10, 60), "b": (10.002, 60.001)}
    streets = from_networkx(street_graph(places, [("a", "b")], "EPSG:4326"))
    model, coordinates = streets.model, streets.coordinates
    by_edge, by_state = streets.flows([-1], "a", "b"), model.flows([-1], ("from", "a"), ("to", "b"))

    def aspect(flows, given):
        return round(fs.plot_flows(model, flows, given).axes[0].get_aspect(), 3)

    assert aspect(by_edge, coordinates.copy()) == 2
    assert aspect(pd.Series(by_edge), copy.deepcopy(coordinates)[:]) == 2
    assert aspect(by_state, coordinates[:, 2:]) == 2
    assert aspect(by_state, coordinates[:, ::-1]) == 1
    table = dict(zip(["lon", "lat", "lon2", "lat2"], coordinates.T.tolist(), strict=True))
    assert aspect(by_state, table | {"state": model.mdp.state_labels}) == 2
    coordinates[:] *= 1000
    axes = fs.plot_flows(model, by_state, coordinates).axes[0]
    assert (axes.get_aspect(), round(np.mean(axes.get_xlim()))) == (1, 10001)


def test_flows_name_a_loop_and_a_factor_if_the_weights_are_too_small():
    graph = nx.complete_graph(4)
    nx.set_edge_attributes(graph, 1.0, "length")
    # Each link has three successors, so the weight must be below -log 3, which is 2.2 times -0.5.
    with pytest.raises(ValueError, match=r"multiplied by 2\.[2-6]"):
        from_networkx(graph).flows([-0.5], 0, 3)


def test_containers_are_not_mistaken_for_their_keys():
    streets = diamond()
    with pytest.raises(TypeError, match="of a dict"):
        streets.trips({(0, 1): [0, 1, 3]})
    with pytest.raises(TypeError, match="give one column"):
        streets.flows([-1], pd.DataFrame([1, 2]), 3)
    with pytest.raises(ValueError, match=r"must be \(n\) = \(1,\)$"):
        streets.flows([-1], 0, 3, amounts=[1, 2])
    assert streets.check([pd.NA, [0, 1]]) == {0: "path 0 is None"}


def test_the_docstring_example():
    assert doctest.testmod(build)[:] == (0, 8)


def test_interop_comes_with_the_package_and_imports_no_extra():
    code = "import sys, fastserd as fs; fs.interop.from_networkx, fs.interop.networkx.Turn; "
    command = [sys.executable, "-c", code + "print(*sys.modules)"]
    modules = subprocess.check_output(command, cwd=Path(__file__).parents[3], text=True).split()
    assert not {"networkx", "shapely", "pyproj", "torch", "jax"} & set(modules)
