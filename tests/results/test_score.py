"""The held-out score and its baselines."""

import collections

import numpy as np
import pytest

import fastserd as fs
from tests import twins


def counted(train, test, n_actions, memory):
    """Smoothed counts with seen actions and certain moves, step by step."""

    def contexts(demos):
        for states, actions in demos:
            for t, a in enumerate(actions):
                yield [(states[t],), (states[t], states[t - 1] if t else None)][: 1 + memory], a

    taken, total = collections.Counter(), 0.0
    for keys, a in contexts(train):
        taken.update([(key, a) for key in keys] + keys)
    for keys, a in contexts(test):
        p = 1 / n_actions
        for key in keys:
            p = (taken[key, a] + p * n_actions / 2) / (taken[key] + n_actions / 2)
        total += np.log(p)
    return total / test.n_steps


def test_the_baselines_against_counting_by_hand():
    model = fs.Model(fs.MDP(twins.ring(30), 0.9), np.random.default_rng(0).random((30, 1)))
    train, test = (model.solve([4.0]).sample(np.full(30, 1 / 30), 20, 10, seed) for seed in (0, 1))
    result = fs.fit(model, train)
    score = result.score(test)
    assert score.fitted == pytest.approx(model.log_likelihood(result.theta, test) / 200)
    assert (score.uniform, score.n_steps) == (pytest.approx(np.log(0.5)), 200)
    assert score.counts == pytest.approx(counted(train, test, 2, False))
    assert score.counts_with_memory == pytest.approx(counted(train, test, 2, True))
    assert str(score).startswith("The fit beats every baseline.")
    # On a ring the states tell the actions, and two equal members are one.
    blind = fs.fit(
        fs.Pool([model] * 2), [twins.without_actions(train)] * 2, start=result.theta, fixed=[0]
    )
    assert blind.score([twins.without_actions(test)] * 2)[:4] == pytest.approx(score[:4])


def test_with_slipping_and_unseen_actions_ample_counts_come_close_to_the_truth():
    model = fs.Model(fs.MDP(twins.grid(3), 0.9), np.arange(9)[:, None] / 4)
    theta = model.pack([2.0])
    train, test = (twins.without_actions(model.solve(theta).sample(0, 200, 20, x)) for x in (0, 1))
    score = fs.fit(model, train, start=theta, fixed="dynamics").score(test)
    assert score.uniform + 0.1 < score.counts == pytest.approx(score.fitted, abs=0.01)


def walks(rule, seed, n_states=6):
    rng, trajectories = np.random.default_rng(seed), []
    for _ in range(30):
        actions = [rng.integers(2)]
        while len(actions) < 20:
            actions.append(rule(rng, actions[-1]))
        moves = np.cumsum([0, *(np.choose(actions, [-1, 1, 0]))])
        trajectories.append(((rng.integers(n_states) + moves) % n_states, actions))
    return fs.Demonstrations(trajectories)


@pytest.mark.parametrize(
    ("rule", "n_actions", "cause"),
    [
        (lambda rng, _: rng.integers(2), 3, "6 of the 18 allowed moves .* are never taken"),
        (lambda rng, last: last ^ (rng.random() < 0.1), 2, "where the agent came from"),
        (lambda rng, _: int(rng.random() < 0.9), 2, "the features miss"),
    ],
)
def test_a_fit_that_loses_says_why(rule, n_actions, cause):
    targets = (np.arange(6)[:, None] + [-1, 1, 0]) % 6
    moves = fs.Transitions.from_neighbours(targets, np.tile(np.eye(3)[:n_actions], (6, 1, 1)))
    result = fs.fit(fs.Model(fs.MDP(moves, 0.5), np.eye(6)), walks(rule, 0))
    with pytest.warns(UserWarning, match=f"loses to .*counts.*{cause}"):
        result.score(walks(rule, 1))


def test_a_fit_that_overfits_says_so():
    model = fs.Model(fs.MDP(twins.ring(40), 0.5), np.eye(80).reshape(40, 2, 80))
    train, test = (model.solve(np.zeros(80)).sample(np.full(40, 1 / 40), 12, 5, x) for x in (0, 1))
    with pytest.warns(UserWarning, match="loses to the uniform policy.*overfits"):
        fs.fit(model, train, fs.Prior(reward_scale=30)).score(test)


def test_with_goals_the_counts_know_the_goal_too():
    model = fs.Model(fs.MDP(twins.ring(9), 1, goals=True), np.ones((9, 1)))
    trips = [
        fs.solve(model.mdp.towards(g), np.full(9, -1.5)).sample((g + 4) % 9, 60, 80, g)
        for g in (0, 3, 6)
    ]
    train, test = (fs.Demonstrations([x for own in trips for x in own[i::2]]) for i in (0, 1))
    score = fs.fit(model, train).score(test)
    assert score.fitted > score.counts_with_memory > counted(train, test, 2, True) + 0.01
    assert "every baseline" not in score.verdict
    assert "do not know in which direction a goal lies" in score.verdict


@pytest.mark.parametrize("as_network", [True, False])
def test_a_model_with_goals_is_not_advised_to_add_goals(as_network):
    # Trips pass through state 2, and keep to the side that they came from.
    sources, targets = [0, 1, 2, 2, 3, 4], [2, 2, 3, 4, 5, 5]
    model = fs.Model.from_network({"state": sources, "next_state": targets, "km": [1] * 6})
    if not as_network:
        model = fs.Model(model.mdp, model.features)
    trips = fs.Demonstrations([([0, 2, 3, 5], None), ([1, 2, 4, 5], None)] * 30)
    with pytest.warns(UserWarning, match="where the agent came from"):
        verdict = fs.fit(model, trips).score(trips).verdict
    assert "their goals" not in verdict
    assert ("Memory" in verdict) != as_network


def test_routes_that_depend_on_the_goal_are_not_blamed_on_memory():
    moves = {"state": [0, 0, 1, 2, 3, 3], "next_state": [1, 2, 3, 3, 4, 5], "km": [1] * 6}
    trips = fs.Demonstrations([([0, 1, 3, 4], None), ([0, 2, 3, 5], None)] * 30)
    with pytest.warns(UserWarning, match="trips to one goal agree"):
        fs.fit(fs.Model.from_network(moves), trips).score(trips)
