"""Solving each goal near its trips gives what solving the whole map gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.models.goals.batched import BatchedLikelihood
from fastserd.problem.records import record_of

SIDE = 36
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
SHIFTS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
NEIGHBOURS = np.clip(ROW[:, None] + SHIFTS[:, 0], 0, SIDE - 1) * SIDE + np.clip(
    COLUMN[:, None] + SHIFTS[:, 1], 0, SIDE - 1
)
# A cost per step, rough ground, and a road along the far side of the map.
FEATURES = np.column_stack([np.ones(SIDE**2), np.random.default_rng(0).random(SIDE**2), ROW == 14])
WEIGHTS = [-6.0, -2.0, 0.0]


@pytest.fixture(autouse=True)
def _neighbourhoods_on_small_maps(force):
    force("neighbourhoods")


def slipping(ahead, next_states=NEIGHBOURS):
    probabilities = np.where(np.eye(4), ahead, (1 - ahead) / 3)
    return fs.BoltzmannDynamics(
        next_states, np.tile(np.arange(4), (SIDE**2, 1)), np.log(probabilities)
    )


def build(
    ahead=0.97, discount=1.0, features=FEATURES, next_states=NEIGHBOURS, goals=True, **options
):
    mdp = fs.MDP(slipping(ahead, next_states), discount, goals=goals)
    return fs.Model(mdp, features, **options)


def short_trips(model, goals=(5 * SIDE + 9, 7 * SIDE + 20, 6 * SIDE + 27), length=200):
    origins = [5 * SIDE + 3, 2 * SIDE + 8, 7 * SIDE + 15, 4 * SIDE + 22, 6 * SIDE + 31, 27]
    return model.sample(model.pack(WEIGHTS), origins, list(np.repeat(goals, 2)), length, rng=0)


def both_ways(model, demos):
    """Return the likelihood that the library chooses, and one that solves the whole map."""
    record = record_of(model)
    return record.bind(demos), BatchedLikelihood(record, record.observe(demos))


def states_per_goal(likelihood):
    """Return the mean size of the neighbourhoods, or 0 if there are none."""
    _, groups = likelihood.guess.neighbourhoods or (None, ())
    return sum(group.size for group in groups) / likelihood.observed.codes.size


def assert_agree(local, whole, theta):
    assert_allclose(
        local.trajectory_values(theta), whole.trajectory_values(theta), rtol=0, atol=1e-6
    )
    assert_allclose(local.value_and_grad(theta)[1], whole.value_and_grad(theta)[1], atol=1e-4)


def by_action():
    return build(features=FEATURES[:, None] * np.array([1, 1.1, 1, 0.9])[:, None])


MODELS = {
    "plain": build,
    "strong slipping": lambda: build(ahead=0.8),
    "learned discount": lambda: build(discount=0.995, learn_discount=True),
    "belief": lambda: build(belief=slipping(0.99)),
    "features of actions": by_action,
}


@pytest.mark.parametrize("name", MODELS)
def test_values_gradients_and_information_are_those_of_the_whole_map(name):
    model = MODELS[name]()
    (local, whole), theta = both_ways(model, short_trips(model)), model.pack(WEIGHTS)
    assert_agree(local, whole, theta)
    assert 0 < states_per_goal(local) < 0.9 * SIDE**2
    columns = np.array([0, 1, 3, 5, theta.size - 1])
    for method in "information", "trajectory_scores":
        found, expected = (getattr(x, method)(theta, columns) for x in (local, whole))
        assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_the_exits_of_a_core_get_upper_bounds_on_their_values():
    model, theta = build(ahead=0.9), build(ahead=0.9).pack(WEIGHTS)
    local, _ = both_ways(model, short_trips(model))
    for scale in 1.0, 0.9:  # The second theta reuses the neighbourhoods of the first.
        theta[:3] *= scale
        local.value(theta)
        for group in local.guess.neighbourhoods[1]:
            (goal,) = local.observed.codes[group.goals]
            exits = group.stack.nodes[group.stack.model.exits] % SIDE**2
            true_values = model.towards(int(goal)).solve(theta).v[exits]
            assert exits.size > 0
            assert (group.stack.model.exit_values >= true_values).all()
            assert group.core.size <= group.size


def test_unfinished_trips_unobserved_actions_weights_and_regions():
    model = build(
        goals={"west": [5 * SIDE + 9, 6 * SIDE + 9], "east": [7 * SIDE + 20], "far": [1000]}
    )
    trips = short_trips(model, ["west", "east", "far"], length=3)
    goals = np.repeat(["west", "east", "far"], 2)
    demos = fs.Demonstrations([(s, None) for s, _ in trips], goals, weights=[1, 0, 2.5, 1, 3, 1])
    local, whole = both_ways(model, demos)
    assert_agree(local, whole, model.pack(WEIGHTS))
    assert states_per_goal(local) > 0


@pytest.mark.parametrize("discount", [1.0, 0.99])
def test_theta_may_move_far_between_calls(discount):
    model = build(discount=discount)
    local, whole = both_ways(model, short_trips(model))
    thetas = [
        model.pack(WEIGHTS),
        model.pack([-30, -2, 30.5 - 2 * np.log(4)]),  # the far road becomes almost free
        model.pack([-1.5, -0.1, 0]),
        model.pack(WEIGHTS, dynamics=slipping(0.4)),
        model.pack(WEIGHTS),
    ]
    for theta in thetas:
        assert_agree(local, whole, theta)


def test_a_far_region_that_pays_well():
    model = build(discount=0.95, features=np.column_stack([FEATURES[:, :2], ROW == SIDE - 1]))
    local, whole = both_ways(model, short_trips(model))
    values = []
    for far_reward in 0, 5, 100:
        assert_agree(local, whole, model.pack([-6, -2, far_reward]))
        values.append(local.value(model.pack([-6, -2, far_reward])))
    assert values[2] < values[0] - 100


def test_a_one_way_shortcut_from_outside_to_the_goal():
    next_states, goal = NEIGHBOURS.copy(), 30 * SIDE + 30
    next_states[10 * SIDE + 2] = goal
    model = build(next_states=next_states)
    walk = [*range(2, 31), *range(SIDE + 30, goal + 1, SIDE)]  # the long way round
    local, whole = both_ways(model, fs.Demonstrations([(walk, None)]))
    assert_agree(local, whole, model.pack(WEIGHTS))
    assert local.value(model.pack(WEIGHTS)) < -50


def test_a_trap_outside_is_not_overlooked():
    next_states = NEIGHBOURS.copy()
    next_states[-1] = SIDE**2 - 1
    demos = short_trips(build())
    with pytest.raises(ValueError, match="could not be sure of terminating"):
        build(next_states=next_states).log_likelihood(build().pack(WEIGHTS), demos)


def test_a_fit_and_its_errors(force):
    model = build()
    demos = short_trips(model)
    local = fs.fit(model, demos, fixed=["dynamics", 2])
    errors = local.standard_errors().reward_weights
    force("no neighbourhoods")
    whole = fs.fit(model, demos, fixed=["dynamics", 2])
    assert_allclose(local.theta, whole.theta, atol=1e-3)
    assert_allclose(errors, whole.standard_errors().reward_weights, rtol=1e-3)
