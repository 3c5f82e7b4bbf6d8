"""Trip features, against one ordinary model with those features for each origin and goal."""

import collections
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import softmax

import fastserd as fs
from bench.suite.networks import lattice
from fastserd.problem.records import record_of
from tests import twins
from tests.goal_twins import Twin

from .problems import CASES, with_goals

MOVES = {"state": [2, 0, 1, 0, 1], "next_state": [3, 1, 2, 2, 3], "km": [2.0, 1, 1, 3, 4]}
TRIPS = fs.Demonstrations(
    [[0, 1, 2, 3], [0, 2, 3], [0, 1, 3], [1, 2, 3], [1, 3], [0, 1, 2], [0, 2]]
)


def random_features(shape):
    """Return a function whose result is random, and depends only on its arguments."""
    return lambda *ends: np.random.default_rng(list(repr(ends).encode())).random((*shape, 2)) / 3


def one_by_one(base, function, goals, *ends):
    """Return the dense twin of the model with the features of one trip as ordinary features."""
    shape = base.mdp.allowed.shape
    own = base.features.toarray() if sp.issparse(base.features) else base.features
    parts = (x.reshape(shape[0], -1, 2) for x in (own, function(*ends)))
    features = np.dstack([np.broadcast_to(x, (*shape, 2)) for x in parts])
    learns = "discount" in base.parameter_names
    return Twin(fs.Model(base.mdp, features, base.belief, learn_discount=learns), goals)


@pytest.mark.parametrize(("discount", "by", "by_action"), [(1, "goal", True), (0.9, "pair", False)])
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_agrees_with_the_twin(name, discount, by, by_action):
    base, theta, twin, demos, goals = CASES[name](discount)
    demos, goals = demos[:10], goals[:10]
    function = random_features(base.mdp.allowed.shape[: 1 + by_action])
    model, theta = base.with_trip_features(function, ["a", "b"], by), np.insert(theta, 2, [0.5, -1])
    twins_of_trips = [
        one_by_one(
            base, function, {goal: twin.goals[goal]}, *[int(states[0])] * (by == "pair"), goal
        )
        for (states, _), goal in zip(demos, goals, strict=True)
    ]

    def total(method, theta):
        parts = zip(twins_of_trips, demos, goals, strict=True)
        return [getattr(own, method)(theta, [trip], [goal]) for own, trip, goal in parts]

    def reference(theta):
        return np.hstack(total("log_steps", theta)).sum()

    value, gradient = model.value_and_grad(theta, with_goals(demos, goals))
    assert value == pytest.approx(reference(theta), abs=1e-6)
    assert_allclose(gradient, twins.central_differences(reference, theta), atol=1e-5)
    likelihood = record_of(model).bind(with_goals(demos, goals))
    information = likelihood.information(theta, np.arange(theta.size))
    assert_allclose(information, sum(total("information", theta)), atol=1e-5)


@pytest.mark.parametrize("name", ["belief", "regions", "a hole"])
def test_towards_has_the_features_of_its_goal(name):
    base, theta, _, demos, goals = CASES[name](1)
    model = base.with_trip_features(random_features(base.mdp.allowed.shape), ["a", "b"])
    theta, trip = np.insert(theta, 2, [0.5, -1]), demos[[1]]
    expected = model.log_likelihood(theta, with_goals(trip, goals[1:2]))
    assert model.towards(goals[1]).log_likelihood(theta, trip) == pytest.approx(expected)


@pytest.mark.parametrize("by", ["goal", "pair"])
def test_predictions_on_a_network_are_those_of_one_network_per_journey(by):
    function, theta = random_features((5,)), [-1.0, 4.0, -6.0]
    model = fs.Model.from_network(MOVES).with_trip_features(function, ["a", "b"], by)

    def alone(origin, goal):
        a, b = function(*[origin] * (by == "pair"), goal).T
        return fs.Model.from_network(MOVES | {"a": a, "b": b})

    journeys = [(0, 3), (1, 3), (0, 2), (0, 3)]
    origins, goals = np.transpose(journeys)
    assert_allclose(
        model.flows(theta, origins, goals), sum(alone(*x).flows(theta, *x) for x in journeys)
    )
    values = [alone(*x).values(theta, *x)[0] for x in journeys]
    assert_allclose(model.values(theta, origins, goals), values)
    best = [alone(*x).best_routes(theta, *x)[0][0].tolist() for x in journeys]
    assert [states.tolist() for states, _ in model.best_routes(theta, origins, goals)] == best
    drawn = model.sample(theta, origins.repeat(2000), goals.repeat(2000), rng=0)
    assert drawn.goals[::2000].tolist() == goals.tolist()
    assert_allclose(
        np.bincount(drawn.states) / 2000, model.flows(theta, origins, goals).sum(1)[:3], atol=0.06
    )

    so_far = [[0, 1], [1, 2]]
    logs = [
        [alone(x[0], g).log_likelihood(theta, fs.Demonstrations([x], goals=[g])) for g in (2, 3)]
        for x in so_far
    ]
    found = model.goal_probabilities(theta, fs.Demonstrations(so_far), [2, 3])
    assert_allclose(found, softmax(logs, axis=1))


def test_hidden_states_sum_over_the_paths_for_features_of_the_goal():
    base, function = fs.Model.from_network(MOVES), random_features((5,))
    model, theta = base.with_trip_features(function, ["a", "b"]), [-1.0, 2.0, -3.0]
    hidden = fs.Demonstrations([[0, None, 3]])
    expected = np.logaddexp(*model.log_likelihood(theta, TRIPS[1:3], each=True))
    assert model.log_likelihood(theta, hidden) == pytest.approx(expected)
    with pytest.raises(ValueError, match='by="pair" cannot be used with hidden states'):
        base.with_trip_features(function, ["a", "b"], "pair").log_likelihood(theta, hidden)


@pytest.mark.parametrize(
    ("states", "expected"),
    [([0, 1], (0, 1)), (["a", "b"], ("a", "b")), ([10**9, 7 * 10**9], (10**9, 7 * 10**9))],
)
def test_the_function_gets_states_as_the_user_names_them(states, expected):
    calls = []
    base = fs.Model.from_network({"state": states[:1], "next_state": states[1:], "km": [1]})
    model = base.with_trip_features(lambda *ends: calls.append(ends) or [1.0], "x", by="pair")
    assert model.values([-1, -2], *states).tolist() == model.values([-3, 0], *states).tolist()
    assert calls == [expected]


def test_frames_and_sparse_matrices_are_read_like_other_features():
    mdp = fs.MDP(twins.ring(3), 0.9, goals=True, state_labels=list("abc"))
    base, values = fs.Model(mdp, np.ones((3, 1))), np.arange(6.0).reshape(3, 2)
    frame = pd.DataFrame(values, list("abc"), ["x", "y"]).iloc[::-1, ::-1]
    found = [
        base.with_trip_features(lambda _, x=x: x, ["x", "y"]).values([-1, 0.2, -0.3], "a", "c")
        for x in (values, frame, sp.csr_array(values), sp.csr_array(values.repeat(2, axis=0)))
    ]
    assert_allclose(found[1:], [found[0]] * 3)


def test_memory_does_not_grow_with_the_goals(force):
    force("no kept trip features", "small guess", "small chunks")
    base, calls = fs.Model.from_network(lattice(20).table()), collections.Counter()

    def distance(goal):
        calls[goal] += 1
        return np.abs(np.arange(400)[:, None] - goal) * np.ones(10) / 1000

    def peak(n_goals):
        model = base.with_trip_features(distance, [f"x{i}" for i in range(10)])
        demos = fs.Demonstrations([[goal ^ 1, goal] for goal in range(n_goals)])
        tracemalloc.start()
        try:
            model.value_and_grad([-2] + [-0.1] * 10, demos)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(16)
    assert peak(320) - peak(16) < 304 * 400 * 10 * 8 / 10
    assert calls[319] == 2  # for the scales, and for the gradient


def test_the_prior_and_so_the_fit_do_not_depend_on_the_units_of_a_trip_feature():
    def fitted(unit):
        function = random_features((5,))
        model = fs.Model.from_network(MOVES).with_trip_features(
            lambda x: unit * function(x), ["a", "b"]
        )
        results = fs.fit(model, TRIPS), fs.fit(fs.Pool([model] * 2), [TRIPS[:5], TRIPS[5:]])
        return [result.reward_weights * [1, unit, unit] for result in results]

    assert_allclose(fitted(1e4) + fitted(1), [fitted(1)[0]] * 4, atol=1e-3)


def test_a_start_is_found_where_only_a_trip_feature_makes_loops_costly():
    network = lattice(3)
    base = fs.Model.from_network(network.table() | {"step": np.zeros(network.sources.size)})
    model = base.with_trip_features(lambda goal: np.full(9, 1.0 + goal), ["cost"])
    result = fs.fit(model, fs.Demonstrations([[0, 1, 2], [0, 1, 0, 1, 2], [0, 3, 4]]))
    assert result.converged
    assert result.reward_weights[1] < 0


def test_a_loaded_result_runs_no_function_and_says_what_it_lacks(tmp_path):
    function = random_features((5,))
    model = fs.Model.from_network(MOVES).with_trip_features(function, ["a", "b"], "pair")
    result = fs.fit(model, TRIPS, checkpoint=tmp_path / "checkpoint")
    result.save(tmp_path / "saved")
    loaded = fs.load(tmp_path / "saved")
    assert loaded.summary() == result.summary()
    assert_allclose(loaded.model.flows(loaded.theta, 1, 3), model.flows(result.theta, 1, 3))
    with pytest.raises(ValueError, match="not those of a trip from state 1 to state 2"):
        loaded.model.flows(loaded.theta, 1, 2)
    other = fs.Model.from_network(MOVES).with_trip_features(
        lambda *x: -function(*x), ["a", "b"], "pair"
    )
    with pytest.raises(ValueError, match="another model"):
        fs.fit(other, TRIPS, checkpoint=tmp_path / "checkpoint")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), ["x"]), "function must be a function"),
        ((np.ones, []), "one name for each feature"),
        ((np.ones, ["km"]), "has 'km' twice"),
        ((np.ones, ["x"], "origin"), "by must be one of"),
        ((lambda goal: np.ones((7, 1)), ["x"]), r"a trip to state 2: features has shape \(7, 1\)"),
        ((lambda goal: np.ones((5, 2)), ["x"]), r"has shape \(5, 2\)"),
        ((lambda goal: [1, 1, np.nan, 1, 1], ["x"]), r"state 2: features\[2, 0\] is nan"),
        ((lambda goal: np.full(5, 1e200), ["x"]), "must be below"),
        ((lambda goal: None, ["x"]), "must hold real numbers"),
        ((lambda goal: {}[goal], ["x"]), "failed for a trip to state 2.*KeyError"),
        ((lambda goal: np.ones(5), ["x"], "pair"), r"with the arguments \(0, 2\): TypeError"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fs.fit(fs.Model.from_network(MOVES).with_trip_features(*arguments), TRIPS)


def test_what_trip_features_cannot_do_is_refused():
    with pytest.raises(ValueError, match="has no goals"):
        fs.Model(fs.MDP(twins.ring(3)), np.ones((3, 1))).with_trip_features(np.ones, ["x"])
    model = fs.Model.from_network(MOVES).with_trip_features(lambda *_: np.ones(5), ["x"], "pair")
    with pytest.raises(ValueError, match="let one function return them all"):
        model.with_trip_features(np.ones, ["y"])
    with pytest.raises(ValueError, match="towards takes only a goal"):
        model.towards(3)
    with pytest.raises(ValueError, match="size is not below"):
        model.values([-1, -1e150], 0, 3)
    table = {"episode": [0] * 4, "step": [0, 1, 5, 6], "state": [0, 1, 2, 3]}
    with pytest.warns(UserWarning, match="cut"), pytest.raises(ValueError, match="need the origin"):
        model.log_likelihood([-1, 0], fs.Demonstrations.from_frame(table))
