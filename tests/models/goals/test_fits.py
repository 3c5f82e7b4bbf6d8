"""Fits to trips with goals, and what is refused."""

import pickle

import numpy as np
import pytest

import fastserd as fs
from fastserd.problem.records import record_of
from tests.models.goals.problems import CASES, REGIONS, steering, streets, with_goals


def street_model(discount=1.0, slip=0.0, **mdp):
    mdp = fs.MDP(discount=discount, **({"goals": True} | streets(slip) | mdp))
    return fs.Model(mdp, np.ones((12, 1)))


def test_weights_and_slipping_are_recovered_from_trips_to_100_goals():
    land, rng = fs.terrain.World.generate(12), np.random.default_rng(0)
    features = np.column_stack([np.ones(144), 1 - land.features[:, 0]])
    model = fs.Model(fs.MDP(land.model.mdp.dynamics, 1, goals=True), features)
    truth, trips = np.append([-2.0, -1.5], land.theta[2:]), []
    for goal in rng.choice(144, 100, replace=False):
        trips += model.towards(goal).solve(truth).sample(np.full(144, 1 / 144), 10, 1000, rng)
    result = fs.fit(model, fs.Demonstrations(trips))
    errors = result.standard_errors().reward_weights
    assert result.converged
    assert errors.max() < 0.1
    assert (np.abs(result.reward_weights - truth[:2]) < 3 * errors).all()
    assert np.abs(result.dynamics.probabilities - land.mdp.dynamics.probabilities).max() < 0.05


@pytest.mark.parametrize("goals", [None, True])
def test_the_default_start_is_finite_on_two_way_streets(goals, force):
    force("no elimination")
    roads = [(0, 1, 20, 0), (0, 2, 400, 1), (1, 2, 600, 1), (1, 3, 20, 0), (2, 3, 50, 1)]
    roads += [(3, 4, 50, 0), (0, 3, 200, 1), (2, 4, 20, 0)]
    p, features = np.zeros((5, 5, 5)), np.zeros((5, 5, 2))
    for a, b, *road in roads:
        p[a, b, b] = p[b, a, a] = 1
        features[a, b] = features[b, a] = road
    ending = {"goals": True} if goals else {"terminal": [4]}
    mdp = fs.MDP(fs.Transitions.from_dense(p), 1, allowed=p.any(axis=2), **ending)
    model, truth = fs.Model(mdp, features), [-0.03, -0.5]
    demos = (
        (model.towards(4) if goals else model).solve(truth).sample([0.25] * 4 + [0], 2000, 200, 0)
    )
    result = fs.fit(model, demos, prior=None)
    assert result.converged
    assert (np.abs(result.theta - truth) < 3 * result.standard_errors().reward_weights).all()


def test_a_pool_of_members_with_goals_is_the_sum_of_them(tmp_path, cluster):
    cases = [CASES[name](0.9) for name in ("a hole", "regions")]
    models, demos = [x[0] for x in cases], [with_goals(*x[3:]) for x in cases]
    pool, theta = fs.Pool(models), cases[0][1]
    each = [np.append(*m.value_and_grad(theta, d)) for m, d in zip(models, demos, strict=True)]
    np.testing.assert_allclose(np.append(*pool.value_and_grad(theta, demos)), sum(each), atol=1e-8)
    result = fs.fit(pool, demos)
    with cluster.get_client() as client:
        remote = fs.fit(pool, demos, executor=client)
    np.testing.assert_allclose(remote.theta, result.theta, atol=1e-6)
    result.save(tmp_path / "pool.fastserd")
    loaded = fs.load(tmp_path / "pool.fastserd")
    np.testing.assert_allclose(
        loaded.covariance("sandwich"), result.covariance("sandwich"), atol=1e-6
    )


def test_a_result_with_goals_is_saved_and_resampled(tmp_path, cluster):
    model, _, _, demos, goals = CASES["regions"](1.0)
    result = fs.fit(pickle.loads(pickle.dumps(model)), demos := with_goals(demos, goals))
    result.save(tmp_path / "goals.fastserd")
    loaded = fs.load(tmp_path / "goals.fastserd")
    assert loaded.model.log_likelihood(loaded.theta, demos) == pytest.approx(result.log_likelihood)
    assert loaded.summary() == result.summary()
    with cluster.get_client() as client:
        remote = loaded.bootstrap(2, executor=client)
    np.testing.assert_allclose(remote.reward_weights, result.bootstrap(2).reward_weights, atol=1e-6)


def test_the_default_goal_is_where_a_trip_ends():
    trips = [([1, 4, 5], [2, 1]), ([4, 3, 3], [3, None]), ([2], [])]
    for goals, given in (True, [5, 3, 0]), ({"west": [0, 3], "east": [5]}, ["east", 3, None]):
        model = fs.Model(fs.MDP(steering(), 1, goals=goals), np.ones((9, 1)))
        value = model.log_likelihood(theta := model.pack([-2]), fs.Demonstrations(trips))
        ends = ["east", "west"] if goals is not True else [5, 3]
        parts = zip(map(model.towards, ends), trips, strict=False)
        assert value == pytest.approx(
            sum(m.log_likelihood(theta, fs.Demonstrations([t])) for m, t in parts)
        )
        explicit = model.log_likelihood(theta, fs.Demonstrations(trips, goals=given))
        assert (explicit == pytest.approx(value)) == (goals is True)


def test_goals_and_states_go_by_label():
    labels = list("abcdefghijkl")
    plain, named = street_model(0.9), street_model(0.9, state_labels=labels)
    demos = fs.Demonstrations([[0, 1, 2], [5, 4]], goals=[3, 4])
    worded = fs.Demonstrations([list("abc"), list("fe")], goals=["d", "e"])
    assert named.log_likelihood([-2], worded) == plain.log_likelihood([-2], demos)
    np.testing.assert_array_equal(named.flows([-2], "a", ["e", "c"]), plain.flows([-2], 0, [4, 2]))
    np.testing.assert_array_equal(
        named.goal_probabilities([-2], worded, ["j", "d", "j"]),
        plain.goal_probabilities([-2], demos, [9, 3, 9]),
    )


@pytest.mark.parametrize(
    ("options", "trip", "goal", "message"),
    [
        (
            {},
            [0, 1, 2, 1],
            None,
            "trajectory 1, step 1 leaves state 1, so the trip passes its goal",
        ),
        ({}, [1, 2, 10], 3, "trajectory 1, step 1: from state 10 the trip cannot reach its goal"),
        ({"discount": 0.9}, [5, 11, 11], 3, "trajectory 1, step 0: from state 11 the trip cannot"),
        ({"terminal": [4, 9]}, [2, 3, 4], 6, "trajectory 1, step 0: from state 3 the trip cannot"),
        (
            {"slip": 0.2},
            [6, 7, 8],
            None,
            "trajectory 1, step 1 is impossible .* sure of terminating",
        ),
        ({}, [0, 2], None, "trajectory 1, step 0 is impossible .* no action leads from state 0"),
        ({}, [0, 1], 12, "trajectory 1, step 0: the goal is 12; the MDP has states 0 to 11"),
        ({"goals": REGIONS}, [0, 1], None, "trajectory 1, .* state 1, which lies in no region"),
        ({"goals": REGIONS}, [9, 8], None, "state 8, which lies in 'east' and 'corner'"),
        ({"goals": REGIONS}, [0, 1], "north", "'north' is not among .* its regions are 'west'"),
    ],
)
def test_a_trip_that_does_not_suit_its_goal_is_named(options, trip, goal, message):
    demos = fs.Demonstrations([[1, 0], trip], goals=[None, goal])
    with pytest.raises(ValueError, match=message):
        street_model(**options).log_likelihood([-2], demos)


def test_steps_without_trajectories_need_goals():
    steps = [0, 1], [0, 0], [1, 2]
    with pytest.raises(ValueError, match="belong to no trajectory"):
        street_model().log_likelihood([-2], fs.Demonstrations.from_steps(*steps))
    loose = fs.Demonstrations.from_steps(*steps, goals=[2, 2])
    whole = street_model().log_likelihood([-2], fs.Demonstrations([([0, 1, 2], [0, 0])]))
    assert street_model().log_likelihood([-2], loose) == pytest.approx(whole)


def test_goals_that_the_mdp_ignores_are_pointed_out():
    model = street_model(goals=None, terminal=[3])
    with pytest.warns(UserWarning, match="the MDP has none"):
        model.log_likelihood([-2], fs.Demonstrations([[0, 1]], goals=[3]))
    with pytest.raises(ValueError, match="has no goals"):
        model.flows([-2], 0, 3)


def test_infinite_values_name_the_goal_and_give_a_loop():
    model, demos = street_model(slip=0.2), fs.Demonstrations([[0, 1, 2]])
    with pytest.raises(ValueError, match="with the goal state 2, is infinite"):
        model.log_likelihood([-0.1], demos)
    (loop,) = record_of(model).bind(demos).loops(np.array([-0.1]))
    assert loop.features == pytest.approx([1.0])
    assert 0.1 < loop.entropy < np.log(3)
    assert record_of(model).bind(demos).loops(np.array([-2.0])) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.flows([-2], [0, 1], [2, 3, 4]), "2 origins and 3 goals"),
        (lambda m: m.flows([-2], [0, 1], 2, [1, -1]), r"amounts\[1\] is -1"),
        (lambda m: m.flows([-2], [0, 11], 2), r"origins\[1\], state 11, cannot reach its goal"),
        (lambda m: m.goal_probabilities([-2], fs.Demonstrations([[0, 1]]), []), "goals is empty"),
        (lambda m: m.goal_probabilities([-2], fs.Demonstrations([[0, 1]]), [0]), "trajectory 0 is"),
        (lambda m: m.goal_probabilities([-2], fs.Demonstrations([[0, 1]]), [2], [0]), "all zeros"),
    ],
)
def test_predictions_refuse_what_has_no_answer(call, message):
    with pytest.raises(ValueError, match=message):
        call(street_model(slip=0.2))
