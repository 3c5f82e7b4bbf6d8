"""An MDP whose states remember the previous state or action."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.problem.tracks.motion import motion_features
from tests import twins

DYNAMICS = {
    "known": lambda: twins.random_sparse(9),
    "shared": lambda: twins.grid(3),
    "grouped": lambda: twins.random_boltzmann(9),
    "own": lambda: twins.Slippery(9),
}


@pytest.mark.parametrize("of", ["state", "action"])
@pytest.mark.parametrize("case", ["plain", "ends", "horizon", "belief"])
@pytest.mark.parametrize("kind", DYNAMICS)
def test_features_that_ignore_the_memory_give_the_same_likelihood(kind, case, of):
    rng, dynamics = np.random.default_rng(0), DYNAMICS[kind]()
    n_actions = fs.MDP(dynamics).n_actions
    allowed = (rng.random((9, n_actions)) < 0.8) | (np.arange(n_actions) == 0)
    options = {"ends": {"terminal": [4], "allowed": allowed}, "horizon": {"horizon": 8}}
    mdp = fs.MDP(dynamics, 0.9, **options.get(case, {}), state_labels=list("abcdefghi"))
    belief = twins.random_boltzmann(9, n_actions, seed=1) if case == "belief" else None
    features = rng.normal(size=(9, n_actions, 2))
    model, memory = fs.Model(mdp, features, belief), fs.Memory(mdp, of, belief=belief)
    theta = model.pack([0.5, -1])
    demos = model.solve(theta).sample("b", 20, 8, 0)
    demos = twins.without_actions(demos, 0.5) if of == "state" else demos
    given = sp.csr_array(features.reshape(-1, 2)) if case == "plain" else features
    memory = pickle.loads(pickle.dumps(memory))
    carried = fs.Model(memory.mdp, memory.features(given), memory.belief)
    ours = carried.value_and_grad(theta, memory.demonstrations(demos))
    for x, y in zip(ours, model.value_and_grad(theta, demos), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-5)
    visits = memory.forget(carried.solve(theta).occupancy("b"))
    np.testing.assert_allclose(visits, model.solve(theta).occupancy("b"), atol=1e-6)


@pytest.mark.parametrize("of", ["state", "action"])
def test_inertia_on_a_ring_has_a_closed_form(of):
    """Every state is worth the same, so the odds of going on are e to the weight."""
    memory = fs.Memory(fs.MDP(twins.ring(5), 0.9), of)
    turns_back = memory.previous[:, None] == [1, 0]
    if of == "state":
        turns_back = memory.previous[:, None] == (memory.current[:, None] + [-1, 1]) % 5
    demos = memory.demonstrations(fs.Demonstrations([[0, 1, 2, 3, 2, 1], [3, 2, 1]]))
    result = fs.fit(fs.Model(memory.mdp, turns_back[:, :, None]), demos, None)
    assert result.reward_weights[0] == pytest.approx(np.log(1 / 4), abs=1e-3)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("goals", [True, {"low": [1, 2], "high": [5]}])
def test_goals_are_carried_and_saved(tmp_path, goals, discount):
    mdp, features = fs.MDP(twins.ring(8), discount, goals=goals), np.ones((8, 1))
    demos = fs.Demonstrations([[7, 0, 7, 0, 1], [3, 4, 5], [7, 6, 5, 5, 5], [4, 3, 2]])
    memory = fs.Memory(mdp)
    carried = fs.Model(memory.mdp, memory.features(features))
    fs.fit(carried, memory.demonstrations(demos)).save(tmp_path / "fit")
    result, plain = fs.load(tmp_path / "fit"), fs.Model(mdp, features)
    expected = plain.log_likelihood(result.theta, demos)
    assert result.model.log_likelihood(result.theta, result.demos) == pytest.approx(expected)
    goal = 5 if goals is True else "high"
    np.testing.assert_array_equal(memory.mdp.towards(goal).terminal, memory.current == 5)


def test_a_gap_leaves_nothing_to_remember():
    memory = fs.Memory(fs.MDP(twins.ring(6), state_labels=list("uvwxyz")))
    demos = fs.Demonstrations.from_steps(list("uvy"), None, list("vwz"), episodes=[0, 0, 0])
    carried = memory.demonstrations(demos)
    assert [carried.state_labels[s] for s in carried.states] == ["u", "v after u", "y"]


def test_an_action_that_cannot_be_inferred_is_refused():
    memory = fs.Memory(fs.MDP(twins.grid(3)), "action")
    with pytest.raises(ValueError, match=r'step 0.* several lead from state 0 .*of="state"'):
        memory.demonstrations(fs.Demonstrations([[0, 1]]))


def test_a_memory_of_a_memory_looks_two_steps_back():
    first = fs.Memory(fs.MDP(twins.ring(5)))
    second = fs.Memory(first.mdp)
    last = second.demonstrations(first.demonstrations(fs.Demonstrations([[0, 1, 2]])))[0][0][-1]
    assert first.current[second.current[last]] == 2
    assert (first.current[second.previous[last]], first.previous[second.previous[last]]) == (1, 0)


def test_features_of_motion():
    grid = fs.grid_from_tracks([[(0, 1), (1, 1), (1, 1), (2, 2)]], 1, neighbours=8, goals=True)
    memory = fs.Memory(grid.mdp, "action")
    values, names = motion_features(grid, memory)
    first, walking, standing = memory.demonstrations(grid.demos).states
    assert names == ["distance", "time", "ahead", "back", "stands on"]
    # After a step east: east again, northwest, and staying.
    expected = [[1, 1, 1, 0, 0], [2**0.5, 1, 0, 0.5**0.5, 0], [0, 1, 0, 0, 0]]
    np.testing.assert_allclose(values[walking, [2, 8, 0]], expected)
    assert (values[first, :, 2:].sum(), values[standing, 0, 4]) == (0, 1)
