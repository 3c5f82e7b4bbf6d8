"""The imitation adapter, against imitation itself."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from fastserd.interop import from_imitation
from fastserd.interop import imitation as ours
from tests import twins
from tests.interop import peer

theirs = peer("imitation.algorithms.mce_irl")
base_envs, torch = peer("seals.base_envs"), peer("torch")
NAMES = "mce_partition_fh", "mce_occupancy_measures"


def tabular(p, horizon=12, seed=0):
    rng = np.random.default_rng(seed)
    return base_envs.TabularModelPOMDP(
        transition_matrix=p,
        observation_matrix=np.eye(len(p), dtype=np.float32),
        reward_matrix=rng.normal(size=len(p)),
        horizon=horizon,
        initial_state_dist=rng.dirichlet(np.ones(len(p))),
    )


def full(n_states, n_actions=3):
    return np.random.default_rng(1).dirichlet(np.ones(n_states), (n_states, n_actions))


def cliff(width=7, height=4):
    world = peer("seals.diagnostics.cliff_world").CliffWorldEnv
    return world(width=width, height=height, horizon=9, use_xy_obs=True)


def random(n_states, branch_factor):
    return peer("seals.diagnostics.random_trans").RandomTransitionEnv(
        n_states=n_states,
        n_actions=3,
        branch_factor=branch_factor,
        horizon=20,
        random_obs=False,
        generator_seed=3,
    )


def leaking():
    p = twins.dense(twins.grid(9))
    p[7], p[8, 1] = 0, p[8, 1] / 2
    return tabular(p)


ENVIRONMENTS = {
    "cliff": cliff,
    "large cliff": lambda: cliff(15, 9),
    "wrapped": lambda: base_envs.ExposePOMDPStateWrapper(cliff()),
    "grid": lambda: tabular(twins.dense(twins.grid(12)), horizon=100),
    "random float32, sparse": lambda: random(70, 3),
    "random float32, dense": lambda: random(6, 5),
    "full": lambda: tabular(full(30)),
    "full, in several parts": lambda: tabular(full(250)),
    "Fortran order": lambda: tabular(np.asfortranarray(twins.dense(twins.grid(8)))),
    "integers": lambda: tabular(twins.dense(twins.ring(65)).astype(int)),
    "rows below 1": leaking,
    "no transitions": lambda: tabular(np.zeros((3, 2, 3))),
    "one step": lambda: tabular(full(4), horizon=1),
    "one action": lambda: tabular(full(5, 1)),
    "one state": lambda: tabular(full(1)),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*to get variables from other wrappers")


def compare(name, env, **options):
    got, expected = (getattr(side, name)(env, **options) for side in (ours, theirs))
    for a, b in zip(got, expected, strict=True):
        assert a.flags.writeable
        assert_allclose(a, b, rtol=0, atol=1e-9, strict=True)


@pytest.mark.parametrize("discount", [0, 0.9, 1])
@pytest.mark.parametrize("kind", ENVIRONMENTS)
def test_numbers_match(kind, discount):
    env = ENVIRONMENTS[kind]()
    before = env.transition_matrix.copy()
    for name in NAMES:
        compare(name, env, discount=discount)
    assert_array_equal(env.transition_matrix, before)


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_of_zeros(seed):
    rng = np.random.default_rng(seed)
    p = full(int(rng.integers(2, 200)), int(rng.integers(1, 5)))
    p *= rng.random(p.shape) < 0.3 * rng.random((len(p), 1, 1)) ** 3
    p[rng.integers(len(p))] = 1 / len(p)
    for name in NAMES:
        compare(name, tabular(p, 5, seed))


@pytest.mark.parametrize("dtype", [int, np.float32])
@pytest.mark.parametrize("scale", [0, 3, 1000, -1000])
def test_rewards_of_any_type_and_size(dtype, scale):
    reward = (scale * np.random.default_rng(0).random(28)).astype(dtype)
    for name in NAMES:
        compare(name, cliff(), reward=reward)


@pytest.mark.parametrize("steps", [9, 15])
def test_a_given_policy(steps):
    pi = np.random.default_rng(0).dirichlet(np.ones(4), (steps, 28))
    compare("mce_occupancy_measures", cliff(), pi=pi, discount=0.5)


@pytest.mark.parametrize("kind", ["grid", "full"])
def test_changes_to_the_environment_take_effect(kind):
    env = ENVIRONMENTS[kind]()
    compare("mce_occupancy_measures", env)
    env.transition_matrix[0] = np.roll(env.transition_matrix[0], 9, axis=1)
    env.reward_matrix[3], env.horizon = 2.0, 4
    compare("mce_occupancy_measures", env)


@pytest.mark.parametrize("name", NAMES)
def test_signatures_and_errors_match(name):
    def signature(side):
        parameters = inspect.signature(getattr(side, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    assert signature(ours) == signature(theirs)
    for side in ours, theirs:
        with pytest.raises(ValueError, match=r"^Only finite-horizon environments are supported\.$"):
            getattr(side, name)(tabular(full(3), horizon=None))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "include nan"),
        (-0.1, "include -0.1"),
        (np.inf, "sum to inf"),
        (0.075, "sum to 1.075"),
    ],
)
def test_bad_probabilities_are_named(value, message):
    p = twins.dense(twins.grid(10))
    p[4, 2, 90] = value
    with pytest.raises(ValueError, match=f"state 4, action 2 {message}"):
        ours.mce_partition_fh(tabular(p))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": np.zeros(5)}, "reward has shape"),
        ({"reward": np.full(28, np.nan)}, r"reward\[0\] is nan"),
        ({"pi": np.ones((8, 28, 4))}, "pi has shape"),
        ({"pi": -np.ones((9, 28, 4))}, r"pi\[0, 0, 0\] is -1"),
        ({"discount": 1.5}, "discount"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ours.mce_occupancy_measures(cliff(), **options)


def test_patch_as_a_call_and_as_a_context():
    original = theirs.mce_partition_fh
    handle = ours.patch()
    with ours.patch():
        pass
    assert all(getattr(theirs, name) is getattr(ours, name) for name in NAMES)
    handle.close()
    with pytest.raises(KeyError), ours.patch():
        raise KeyError
    assert theirs.mce_partition_fh is original


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_whole_training_run(discount, monkeypatch, tmp_path):
    env, calls = cliff(), []
    expert = theirs.mce_occupancy_measures(env, discount=discount)[1]
    monkeypatch.setattr(ours, "solve", lambda *a: calls.append(1) or fs.solve(*a))

    def train():
        torch.manual_seed(0)
        spaces = env.observation_space, env.action_space
        net = peer("imitation.rewards.reward_nets").BasicRewardNet(*spaces, use_action=False)
        log = peer("imitation.util.logger").configure(tmp_path, [])
        rng = np.random.default_rng(0)
        trainer = theirs.MCEIRL(expert, env, net, rng, discount=discount, custom_logger=log)
        return trainer.train(100), trainer.policy.pi

    expected = train()
    assert not calls
    with ours.patch():
        got = train()
    assert len(calls) == 101
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, atol=1e-5)
    assert np.abs(got[0] - expert).max() < 1


def test_demonstrations_from_real_rollouts():
    rollout, rng = peer("imitation.data.rollout"), np.random.default_rng(0)
    vectorised = peer("stable_baselines3.common.vec_env").DummyVecEnv
    until = rollout.make_min_episodes(5)
    states = vectorised([ENVIRONMENTS["wrapped"]])
    trajectories = rollout.generate_trajectories(None, states, until, rng)
    demos = from_imitation(iter(trajectories))
    for (visited, actions), trajectory in zip(demos, trajectories, strict=True):
        assert_array_equal(visited, trajectory.obs)
        assert_array_equal(actions, trajectory.acts)
    assert cliff().transition_matrix[demos.states, demos.actions, demos.next_states].min() > 0
    with pytest.raises(TypeError, match="from_steps"):
        from_imitation(rollout.flatten_trajectories(trajectories))
    with pytest.raises(ValueError, match="ExposePOMDPStateWrapper"):
        from_imitation(rollout.generate_trajectories(None, vectorised([cliff]), until, rng))
