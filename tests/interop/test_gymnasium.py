"""`from_gymnasium`, against rollouts in the real environments."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from fastserd.interop import from_gymnasium
from tests import twins
from tests.interop import peer

gymnasium = peer("gymnasium")


def make(prefix, **options):
    name = max(name for name in gymnasium.registry if name.startswith(f"{prefix}-v"))
    return gymnasium.make(name, **options)


def roll_out(env, policy, discount, episodes):
    """Discounted returns and trajectories from the real `env.step`."""
    rng, returns, trajectories = np.random.default_rng(0), [], []
    cumulative = policy.cumsum(axis=-1)
    for episode in range(episodes):
        states, actions, total, over = [env.reset(seed=None if episode else 0)[0]], [], 0.0, False
        while not over:
            now = cumulative[len(actions)] if policy.ndim == 3 else cumulative
            action = int(now[states[-1]].searchsorted(rng.random()))
            state, reward, terminated, truncated, _ = env.step(action)
            total += discount ** len(actions) * reward
            states.append(state)
            actions.append(action)
            over = terminated or truncated
        returns.append(total)
        trajectories.append((states, actions))
    return np.array(returns), fs.Demonstrations(trajectories)


@pytest.mark.parametrize(
    ("name", "options", "scale", "episodes"),
    [
        ("FrozenLake", {}, 300, 2000),
        ("FrozenLake", {"is_slippery": False}, 300, 300),
        ("CliffWalking", {}, 3, 300),
        ("Taxi", {}, 3, 500),
    ],
)
def test_returns_match_real_rollouts(name, options, scale, episodes):
    env = make(name, **options).unwrapped
    mdp, reward, start = from_gymnasium(env, discount=0.95)
    assert mdp.n_states == env.observation_space.n
    solution = fs.solve(mdp, scale * reward)
    returns, demos = roll_out(env, solution.policy, 0.95, episodes)
    expected = solution.occupancy(start) @ (solution.policy * reward).sum(axis=1)
    assert abs(expected) > 0.1
    assert abs(returns.mean() - expected) < 4 * returns.std() / np.sqrt(episodes) + 1e-3
    # Real steps, the last of each episode too, are possible in the model.
    assert twins.dense(mdp.dynamics)[demos.states, demos.actions, demos.next_states].min() > 0
    assert not mdp.terminal[demos.states].any()


def test_the_time_limit_as_a_horizon():
    env = make("FrozenLake", max_episode_steps=25)
    mdp, reward, start = from_gymnasium(env, discount=1, horizon=env.spec.max_episode_steps)
    assert_array_equal(np.flatnonzero(mdp.terminal), [5, 7, 11, 12, 15])
    solution = fs.solve(mdp, 300 * reward)
    returns, _ = roll_out(env, solution.policy, 1, 2000)
    expected = np.einsum("ts,tsa,sa", solution.visits_by_time(start), solution.policy, reward)
    assert abs(returns.mean() - expected) < 4 * returns.std() / np.sqrt(2000)


@pytest.mark.parametrize("start", [{}, {"initial_state_distrib": [1.0, 0.0]}])
def test_a_state_that_is_both_ended_in_and_passed_through(start):
    split = [(0.25, 1, 4.0, True), (0.25, 1, 0.0, True), (0.5, 1, 2.0, False)]
    transitions = {0: {0: split}, 1: {0: [(1.0, 0, 3.0, False)]}}
    problem = from_gymnasium(SimpleNamespace(P=transitions, **start), discount=1)
    # V0 = 2 + V1 / 2 and V1 = 3 + V0.
    assert_allclose(fs.solve(problem.mdp, problem.reward).v, [7, 10, 0], atol=1e-7)
    assert problem.start.tolist() == [1, 0, 0] if start else problem.start is None


def test_an_action_that_is_not_listed_is_not_allowed():
    transitions = [[[(1, 1, 0, False)], [(1, 0, 1, False)]], {1: [(1, 0, 0, False)]}]
    assert from_gymnasium(SimpleNamespace(P=transitions)).mdp.allowed.tolist() == [[1, 1], [0, 1]]


@pytest.mark.parametrize(
    "outcome",
    [(1, 1, 0, False), (1, -1, 0, False), (1, 0, np.nan, False), (1, 0, 0), (-1, 0, 0, 0)],
)
def test_a_bad_outcome_is_named(outcome):
    with pytest.raises(ValueError, match=r"P\[0\]\[0\] holds"):
        from_gymnasium(SimpleNamespace(P={0: {0: [outcome]}}))


def test_an_environment_without_transitions_is_refused():
    with pytest.raises(TypeError, match="CartPoleEnv does not"):
        from_gymnasium(make("CartPole"))


@pytest.mark.skipif(gymnasium.__version__ < "1.2", reason="the passenger is fickle from 1.2 on")
def test_a_fickle_passenger_is_warned_of():
    with pytest.warns(UserWarning, match="fickle_passenger"):
        from_gymnasium(make("Taxi", fickle_passenger=True))


def test_other_steps_that_differ_from_the_listed_ones_are_warned_of(recwarn):
    class Windy(type(make("FrozenLake").unwrapped)):
        def step(self, action):
            return super().step(0)

    from_gymnasium(make("FrozenLake"))
    assert not recwarn
    doubled = gymnasium.wrappers.TransformReward(make("FrozenLake"), lambda reward: 2 * reward)
    for env, message in (Windy(), "Windy has a step"), (doubled, "TransformReward changes"):
        with pytest.warns(UserWarning, match=message):
            from_gymnasium(env)


@pytest.mark.parametrize("unused", [[], [(0.0, 0, 0, False)]])
def test_states_and_actions_without_outcomes(unused):
    def move(target):
        return [(1, target, -1, target == 2)]

    transitions = [[move(2), move(1)], [move(2), unused], [unused, unused], [unused]]
    core = SimpleNamespace(P=transitions, initial_state_distrib=[1, 0, 0, 0])
    problem = from_gymnasium(core, discount=1)
    assert fs.solve(problem.mdp, problem.reward).v[0] == pytest.approx(-0.686738)
    assert from_gymnasium(core, discount=0.9).mdp.terminal.tolist() == [0, 0, 1, 1]
    transitions[1][0] = unused
    problem = from_gymnasium(core, discount=1)
    assert fs.solve(problem.mdp, problem.reward).v[:2].tolist() == pytest.approx([-1, -np.inf])


@pytest.mark.parametrize("actions", [[0, 1], None])
def test_a_rollout_that_ends_in_a_state_that_others_pass(actions):
    transitions = [[[(1, 1, 0, False)]] * 2, [[(1, 1, 0, False)], [(1, 0, 1, True)]]]
    problem = from_gymnasium(
        SimpleNamespace(P=transitions, initial_state_distrib=[1, 0]), discount=0.9
    )
    model = fs.Model(problem.mdp, problem.reward[:, :, None])
    with pytest.raises(ValueError, match="episode ended with this step, give state 2"):
        model.log_likelihood([1], fs.Demonstrations([([0, 1, 0], actions)]))
    assert -np.inf < model.log_likelihood([1], fs.Demonstrations([([0, 1, 2], actions)])) < 0
