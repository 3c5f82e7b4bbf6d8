"""States, goals and arrays that are given by label are matched to the MDP."""

import pickle

import numpy as np
import pytest

import fastserd as fs
from tests import twins

ROOMS, MOVES = ["hall", "den", "attic", "cellar"], ["right", "left"]
RING = twins.ring(4)
HOUSE = fs.MDP(RING, 0.9, state_labels=ROOMS, action_labels=MOVES)
REWARD = np.random.default_rng(0).normal(size=(4, 2))


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize(("goal", "states"), [("up", [1, 2]), (3, [3]), ("den", [1])])
def test_towards_makes_a_goal_terminal(discount, goal, states):
    mdp = fs.MDP(RING, discount, [0], state_labels=ROOMS, goals={"up": ["attic", "den"], "x": 3})
    towards = pickle.loads(pickle.dumps(mdp)).towards(goal)
    assert towards.goals is None
    assert {name: list(region) for name, region in mdp.goals.items()} == {"up": [1, 2], "x": [3]}
    expected = twins.solve(fs.MDP(RING, discount, [0, *states]), REWARD - 3)[0]
    np.testing.assert_allclose(fs.solve(towards, REWARD - 3).v, expected, atol=1e-8)


def test_goals_that_cannot_be_used_are_refused():
    mdp = fs.MDP(RING, 1, goals=True)
    assert mdp.goals is True
    for call, message in [
        (lambda: fs.solve(mdp, np.zeros(4)), r"mdp.towards\(goal\)"),
        (lambda: mdp.towards(4), "goal is 4; it must be from 0 to 3"),
        (lambda: mdp.towards([1, 2]), "one state or a region"),
        (lambda: mdp.towards("den"), "state_labels, which were not given"),
        (lambda: HOUSE.towards(1), "has no goals"),
        (lambda: fs.MDP(RING, goals=[1, 2]), "True.* or a dict"),
        (lambda: fs.MDP(RING, goals={"a": []}), "has no state"),
        (lambda: fs.MDP(RING, goals={"a": [1]}).towards("b"), "goals are 'a'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_states_are_named_by_label():
    for labels in ROOMS, [(0, 0), (0, 1), (1, 0), (1, 1)], [7001, 7002, 12, 9]:
        for terminal in labels[1], [labels[1]], {labels[1]}:
            mdp = fs.MDP(RING, terminal=terminal, state_labels=labels)
            assert mdp.terminal.tolist() == [False, True, False, False]
        solution = fs.solve(mdp, REWARD)
        np.testing.assert_array_equal(solution.occupancy(labels[2]), solution.occupancy(2))
        assert solution.sample(labels[3], 1, 1, 0).states[0] == 3
    with pytest.raises(ValueError, match="terminal: 'loft' is not among"):
        fs.MDP(RING, terminal=["den", "loft"], state_labels=ROOMS)
    with pytest.warns(UserWarning, match="taken as positions"):
        assert fs.MDP(RING, terminal=[1], state_labels=[1, 2, 3, 4]).terminal[1]


def test_a_labelled_reward_is_aligned(pd):
    frame, expected = pd.DataFrame(REWARD, ROOMS, MOVES), fs.solve(HOUSE, REWARD).q
    for reward in (
        frame.sort_index().sort_index(axis=1),
        frame.stack().sort_index(),
        pd.DataFrame(REWARD),
        pd.DataFrame(REWARD).iloc[[2, 0, 3, 1], ::-1],
    ):
        np.testing.assert_array_equal(fs.solve(HOUSE, reward).q, expected)
    by_state = fs.solve(HOUSE, REWARD[:, 0])
    warm = pd.Series(by_state.v, ROOMS).sort_index()
    again = fs.solve(HOUSE, frame["right"].sort_index(), warm_start=warm)
    assert again.iterations == 1
    np.testing.assert_allclose(again.v, by_state.v, atol=1e-8)


def test_labelled_masks_and_starts_are_aligned(pd):
    allowed = pd.DataFrame([[1, 0], [1, 1], [0, 1], [1, 1]], ROOMS, MOVES).astype(bool)
    terminal = pd.Series([False, True, False, False], ROOMS)
    labels = {"state_labels": ROOMS, "action_labels": MOVES}
    mdp = fs.MDP(RING, 0.9, terminal.sort_index(), allowed.iloc[::-1, ::-1], **labels)
    np.testing.assert_array_equal(mdp.terminal, terminal)
    np.testing.assert_array_equal(mdp.allowed, allowed)
    solution = fs.solve(mdp, REWARD)
    start = pd.Series(["cellar", "hall", "cellar", "cellar"]).value_counts(normalize=True)
    np.testing.assert_array_equal(solution.occupancy(start), solution.occupancy([0.25, 0, 0, 0.75]))


def test_labels_that_do_not_match_are_reported(pd):
    for index, message in [
        (["hall", "den", "attic", "loft"], "'loft' is not among"),
        (["hall", "den", "den", "attic"], "state 'den' twice"),
        (["hall", "den", "attic"], "no entry for state 'cellar'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fs.solve(HOUSE, pd.Series(0.0, index))
    with pytest.warns(UserWarning, match="no state_labels"):
        fs.solve(fs.MDP(RING), pd.Series(0.0, ROOMS))
