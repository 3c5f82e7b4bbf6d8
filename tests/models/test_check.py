"""`Model.check` lists exactly the trajectories that are rejected when each is given alone."""

import numpy as np
import pytest

import fastserd as fs

# A line 0 - 1 - 2 - 3, from which state 1 also leads to the trap 4.
MOVES = {"state": [0, 1, 1, 1, 2, 2, 3, 4], "next_state": [1, 0, 2, 4, 1, 3, 2, 4], "km": [1] * 8}


def line(discount=1.0, **options):
    network = fs.Model.from_network(MOVES)
    mdp = fs.MDP(network.mdp.dynamics, discount, allowed=network.mdp.allowed, **options)
    return fs.Model(mdp, network.features)


MODELS = {
    "network": lambda: fs.Model.from_network(MOVES),
    "discounted goals": lambda: line(0.9, goals=True),
    "goals and a horizon": lambda: line(goals=True, horizon=3),
    "a dead end": lambda: line(terminal=[3]),
    "a horizon": lambda: line(horizon=3),
}


def is_rejected(model, demos):
    try:
        model.log_likelihood([-2.0], demos)
    except ValueError:
        return True
    return False


@pytest.mark.parametrize("name", MODELS)
def test_check_agrees_with_trying_each_trajectory_alone(name):
    model, rng, trips = MODELS[name](), np.random.default_rng(0), []
    for _ in range(60):
        states = [int(rng.integers(3))]
        for _ in range(rng.integers(1, 5)):
            onward = [t for s, t in zip(*list(MOVES.values())[:2], strict=True) if s == states[-1]]
            states.append(int(rng.choice(onward if onward and rng.random() < 0.9 else 7)))
        trips.append((states, None))
    goals = rng.choice([3, 3, 3, 4, 9], 60) if model.mdp.goals else None
    demos = fs.Demonstrations(trips, goals=goals)
    expected = [i for i in range(60) if is_rejected(model, demos[[i]])]
    reasons = model.check(demos)
    assert 5 < len(expected) < 55
    assert list(reasons) == expected
    assert all(reason.startswith(f"trajectory {i}, step") for i, reason in reasons.items())
    assert model.check(demos[[i for i in range(60) if i not in reasons]]) == {}


def test_an_error_counts_the_bad_trips_of_all_kinds_and_says_how_to_list_them():
    trips = [[0, 1, 2], [0, 2], [0, 9], [1, 2, 3, 2], [0, 1], [1, 3]]
    model, demos = fs.Model.from_network(MOVES), fs.Demonstrations([(x, None) for x in trips])
    with pytest.raises(ValueError, match=r"4 of the 6 trajectories .* model\.check\(demos\)"):
        fs.fit(model, demos)
    reasons = model.check(demos)
    assert "no action leads from state 0 to state 2" in reasons[1]
    assert "the next state is 9" in reasons[2]
    assert "passes its goal" in reasons[3]
    assert list(model.check(demos[[1, 2]])) == [0, 1]


def test_a_pool_lists_the_bad_trips_of_each_member():
    model = fs.Model.from_network(MOVES)
    good, mixed = fs.Demonstrations([[0, 1, 2]]), fs.Demonstrations([[0, 1], [0, 2], [3, 0]])
    reasons = fs.Pool({"north": model, "south": model}).check({"south": mixed, "north": good})
    assert {key: list(own) for key, own in reasons.items()} == {"north": [], "south": [1, 2]}
    assert [list(own) for own in fs.Pool([model, lambda: model]).check([good, good[[0, 0]]])] == [
        [],
        [],
    ]


def test_check_works_where_no_weights_give_finite_values_and_on_trips_without_steps():
    model = fs.Model.from_network({"state": [0, 1, 1], "next_state": [1, 0, 2], "km": [0, 0, 1]})
    assert list(model.check(fs.Demonstrations([([0, 1, 2], None), ([0, 2], None)]))) == [1]
    assert line(goals=True).check(line(goals=True).best_routes([-2.0], 0, 0)) == {}
