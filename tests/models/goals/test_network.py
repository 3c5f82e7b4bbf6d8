"""Networks as users give them: tables, ids, graphs, hubs; and what can be done with them."""

import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from bench.suite.networks import ROAD_WEIGHTS, roads
from fastserd.interop import from_networkx

# Two roads from a to the goal, of 400 m and 500 m, and a lane to a dead end.
FORK = [("a", "dead_end", 50), ("b", "goal", 250), ("a", "goal", 400), ("a", "b", 250)]
TRIPS = [["a", "goal"]] * 73 + [["a", "b", "goal"]] * 27
SLOPE, ERROR = np.log(27 / 73) / 100, (100 * 0.73 * 0.27) ** -0.5 / 100
IDS = {"a": 9_000_000_001, "b": 2, "goal": 2**53 + 1, "dead_end": 0}


def fork(names=None):
    rows = [(names[a], names[b], m) if names else (a, b, m) for a, b, m in FORK]
    steps = [(i, names[s] if names else s) for i, trip in enumerate(TRIPS) for s in trip]
    moves = pd.DataFrame(rows, columns=["state", "next_state", "metres"])
    return moves, pd.DataFrame(steps, columns=["episode", "state"])


@pytest.fixture(scope="module")
def town():
    network, rng = roads(300), np.random.default_rng(0)
    return network.table(), rng.integers(200, size=80), rng.integers(200, 208, size=80)


@pytest.mark.parametrize("names", [None, IDS], ids=["labels", "ids"])
def test_a_fork_has_the_logit_estimate_and_comes_back_from_a_file(names, tmp_path):
    moves, steps = fork(names)
    moves.rename(columns={"next_state": "to"}).to_csv(
        tmp_path / "m.csv", sep=";", encoding="utf-16"
    )
    model = fs.Model.from_network(tmp_path / "m.csv", columns={"next_state": "to"})
    fs.fit(model, fs.Demonstrations.from_frame(steps), prior=None).save(tmp_path / "r.zip")
    result = fs.load(tmp_path / "r.zip")
    assert result.model.parameter_names == ("metres",)
    assert result.reward_weights[0] == pytest.approx(SLOPE, rel=1e-4)
    assert result.standard_errors().reward_weights[0] == pytest.approx(ERROR, rel=1e-4)
    assert "metres" in result.summary()

    model, (a, b, goal) = result.model, ((names or {}).get(x, x) for x in ("a", "b", "goal"))
    row = model.mdp.state_labels.index(str(a))
    assert_allclose(model.flows(result.theta, [a], goal, 100)[row], [0, 73, 27], atol=1e-2)
    assert_allclose(model.towards(goal).solve(result.theta).policy[row], [0, 0.73, 0.27], atol=1e-4)
    assert model.flows(result.theta, b, goal).sum() == pytest.approx(1)
    so_far = fs.Demonstrations([([a, b], None)])
    chances = model.goal_probabilities(result.theta, so_far, [b, goal])
    assert_allclose(chances, [[1 / 1.27, 0.27 / 1.27]], atol=1e-4)
    drawn = model.sample(result.theta, [a] * 4000, goal, rng=0)
    assert drawn.n_steps / 4000 == pytest.approx(1.27, abs=0.025)
    assert model.log_likelihood(result.theta, drawn) < 0


@pytest.mark.parametrize(
    ("trip", "goal", "message"),
    [
        (["b", "a"], "a", "no action leads from state 'b' to state 'a'"),
        (["a", "dead_end"], "goal", "cannot reach its goal"),
        (["a", "b", "goal"], "b", "passes its goal"),
        (["a", "c"], "b", "'c' is not among"),
    ],
)
def test_an_impossible_trip_is_named(trip, goal, message):
    with pytest.raises(ValueError, match=message):
        fs.fit(fs.Model.from_network(fork()[0]), fs.Demonstrations([(trip, None)], goals=[goal]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metres": [1, 2, np.nan, 4]}, "row 2: metres"),
        ({"next_state": ["b", None, "b", "b"]}, "row 1: the next_state is missing"),
        ({"metres": [1e200, 1, 1, 1]}, "rescale"),
    ],
)
def test_a_bad_table_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fs.Model.from_network(fork()[0].assign(**change))


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_network_is_the_sum_of_its_goals_and_a_pool_of_its_halves(town, discount):
    table, origins, goals = town
    model = fs.Model.from_network(table, discount)
    demos = model.sample(ROAD_WEIGHTS, origins, goals, length=40, rng=0)
    value, gradient = pickle.loads(pickle.dumps(model)).value_and_grad(ROAD_WEIGHTS, demos)
    for goal in np.unique(goals):
        own = fs.Demonstrations(list(demos[np.flatnonzero(goals == goal)]))
        part = model.towards(goal).value_and_grad(ROAD_WEIGHTS, own)
        value, gradient = value - part[0], gradient - part[1]
    assert_allclose([value, *gradient], 0, atol=1e-5)
    whole = fs.fit(model, demos)
    pooled = fs.fit(fs.Pool([model, model]), [demos[:40], demos[40:]])
    assert_allclose(pooled.theta, whole.theta, atol=1e-3)
    errors = (x.standard_errors("sandwich").reward_weights for x in (whole, pooled))
    assert_allclose(*errors, rtol=0.05)


def test_a_hub_pads_no_other_state():
    n, spokes = 20_000, np.arange(1, 20_000)
    table = {
        "state": np.r_[0 * spokes, spokes, spokes],
        "next_state": np.r_[spokes, 0 * spokes, spokes % (n - 1) + 1],
    }
    table["cost"] = np.repeat([12.0, 1.0, 1.0], n - 1)
    demos = fs.Demonstrations([([1, 2, 3], None), ([5, 0, 900], None), ([7, 0, 8], None)])
    fs.fit(fs.Model.from_network(fork()[0]), fs.Demonstrations.from_frame(fork()[1]))  # compiles
    tracemalloc.start()
    result = fs.fit(fs.Model.from_network(table), demos)
    assert "20000 states" in repr(result.model)
    assert "cost" in result.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < n * n / 4


def test_a_graph_of_streets_has_turns_and_parallel_edges():
    nx = pytest.importorskip("networkx")
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((10**10 + i, {"x": i % 2, "y": i // 2}) for i in range(4))
    a, east, north, far = graph
    edges = (a, east, 1), (east, far, 1), (a, north, 1), (north, far, "2"), (north, far, 3)
    graph.add_edges_from((u, v, {"length": length}) for u, v, length in edges)
    streets = from_networkx(graph, ["length"], ["left_turn", "right_turn", "u_turn"])
    theta, weights = [-1.0, -0.5, -0.2, -9], np.exp([-2.5, -3.2, -4.2])
    for via, weight in (east, weights[0]), (north, weights[1:].sum()):
        value = streets.model.log_likelihood(theta, streets.trips([[a, via, far]]))
        assert value == pytest.approx(np.log(weight / weights.sum()))

    so_far = streets.trips([[a, east]], finished=False)
    chances = streets.model.goal_probabilities(
        theta, so_far, [("to", x) for x in (east, north, far)]
    )
    assert_allclose(chances[0] / chances[0, 0], [1, 0, weights[0] / weights.sum()])

    flows = streets.model.flows(theta, [("from", a)], [("to", far)], 10)
    drawn = fs.plot_flows(streets.model, flows, streets.coordinates).axes[0].collections[1]
    assert_allclose(
        drawn.get_array(), np.repeat([weights[1:].sum(), weights[0]], 2) / weights.sum() * 10
    )
    with pytest.raises(
        ValueError, match=f"path 0, step 0: the graph has no edge from {a} to {far}"
    ):
        streets.trips([[a, far]])
    with pytest.raises(ValueError, match="no attribute 'time'"):
        from_networkx(graph, ["time"])


@pytest.mark.skipif("FASTSERD_DATA" not in os.environ, reason="FASTSERD_DATA is not set")
def test_borlange_has_the_published_estimates():
    folder = Path(os.environ["FASTSERD_DATA"]) / "borlange"
    model = fs.Model.from_network(folder / "moves.csv")
    result = fs.fit(model, fs.Demonstrations.from_csv(folder / "trips.csv"), prior=None)
    assert_allclose(result.theta, [-2.49412, -0.93308, -0.41112, -4.45882], atol=2e-5)
    assert result.log_likelihood == pytest.approx(-6302.929, abs=1e-3)
    errors = [result.standard_errors(kind).reward_weights for kind in ("fisher", "sandwich")]
    assert_allclose(
        errors, [[0.0644, 0.0263, 0.0103, 0.1128], [0.0980, 0.0297, 0.0127, 0.1140]], atol=1e-4
    )
