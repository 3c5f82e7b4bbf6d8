"""The irl-maxent adapter, against irl-maxent itself."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import fastserd as fs
from fastserd.interop import irl_maxent as ours
from tests import twins
from tests.interop import peer

package = peer("irl_maxent")
theirs, optimizer, worlds = package.maxent, package.optimizer, package.gridworld
FUNCTIONS = dict(inspect.getmembers(theirs, inspect.isfunction))


@pytest.fixture(autouse=True)
def _old_numpy(monkeypatch):
    monkeypatch.setattr(np, "float", float, raising=False)


@pytest.fixture(scope="module", params=[worlds.GridWorld, worlds.IcyGridWorld])
def world(request):
    return request.param(size=4)


@pytest.fixture(scope="module")
def trajectories(world):
    reward = np.zeros(16)
    reward[15], reward[6] = 1.0, 0.65
    value = package.solver.value_iteration(world.p_transition, reward, 0.7)
    policy = package.solver.stochastic_policy_from_value(world, value, w=lambda x: x**5)
    np.random.seed(0)  # noqa: NPY002 (irl-maxent samples from the global generator)
    act = package.trajectory.stochastic_policy_adapter(policy)
    return list(package.trajectory.generate_trajectories(40, world, act, 0, [15]))


REWARD = np.random.default_rng(0).normal(-1.5, 0.3, 16)
START = np.eye(16)[[0, 5]].mean(axis=0)


def compare(name, *arguments, atol=1e-8, **options):
    got, expected = (getattr(side, name)(*arguments, **options) for side in (ours, theirs))
    assert_allclose(got, expected, rtol=0, atol=atol, strict=True)


def test_every_function_is_there_with_its_signature_and_is_patched():
    def signature(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert {*FUNCTIONS, "patch"} == set(ours.__all__)
    with ours.patch():
        for name, original in FUNCTIONS.items():
            assert getattr(theirs, name) is getattr(ours, name)
            assert signature(getattr(ours, name)) == signature(original)
    assert dict(inspect.getmembers(theirs, inspect.isfunction)) == FUNCTIONS


def test_statistics_of_trajectories(world, trajectories):
    features = worlds.coordinate_features(world)
    compare("feature_expectation_from_trajectories", features, trajectories)
    compare("initial_probabilities_from_trajectories", 16, trajectories)
    compare("softmax", REWARD, START)


@pytest.mark.parametrize("terminal", [[15], [3, 12], [-1], np.arange(16) == 9])
def test_non_causal(world, terminal):
    p = world.p_transition
    compare("local_action_probabilities", p, terminal, REWARD, atol=1e-12)
    compare("compute_expected_svf", p, START, terminal, REWARD, eps=1e-12)
    policy = np.random.default_rng(0).dirichlet(np.ones(4), 16)
    compare("expected_svf_from_policy", p, START, terminal, policy, eps=1e-12)
    # The original stops with up to eps = 1e-5 left in each state, and does not count its visits.
    uncounted = 1e-5 * theirs.expected_svf_from_policy(p, np.ones(16), terminal, policy).max()
    compare("expected_svf_from_policy", p, START, terminal, policy, atol=uncounted)


@pytest.mark.parametrize("discount", [0, 0.7, 0.9])
@pytest.mark.parametrize("terminal", [[15], [3, 12]])
def test_causal(world, terminal, discount):
    p = world.p_transition
    compare("local_causal_action_probabilities", p, terminal, REWARD, discount, atol=1e-4)
    compare("compute_expected_causal_svf", p, START, terminal, REWARD, discount, 1e-12, 1e-12)


def test_causal_without_discount(world):
    compare("local_causal_action_probabilities", world.p_transition, [15], REWARD - 1, 1.0, 1e-12)
    with pytest.raises(ValueError, match="infinite"):  # the original never returns
        ours.local_causal_action_probabilities(world.p_transition, [15], REWARD + 2, 1.0)


def test_rewards_for_stopping(world):
    p, phi = world.p_transition, np.where(np.arange(16) % 3, -np.inf, REWARD + 2)
    compare("local_causal_action_probabilities", p, phi, REWARD, 0.8, 1e-12)
    policy = theirs.local_causal_action_probabilities(p, phi, REWARD, 0.8, 1e-12)
    expected = theirs.expected_svf_from_policy(p, START, [], policy, 1e-12)
    got = ours.compute_expected_causal_svf(p, START, phi, REWARD, 0.8)
    assert_allclose(got, expected, atol=1e-7)


def test_terminal_states_in_any_form(world):
    forms = [3, 12], {3, 12}, (3, -4), np.isin(np.arange(16), [3, 12])
    p = world.p_transition
    first, *others = (ours.compute_expected_causal_svf(p, START, x, REWARD, 0.8) for x in forms)
    assert_allclose(others, [first] * 3)


def test_rows_of_zeros(world):
    p = world.p_transition.copy()
    p[15] = 0
    compare("compute_expected_causal_svf", p, START, [15], REWARD, 0.8, 1e-12, 1e-12)


@pytest.mark.parametrize(("name", "discount"), [("irl", ()), ("irl_causal", (0.5,))])
@pytest.mark.parametrize("kind", [optimizer.Sga, optimizer.ExpSga])
def test_whole_fits_with_its_optimisers(world, trajectories, name, discount, kind):
    optim, features = kind(lr=optimizer.linear_decay(lr0=0.1)), worlds.state_features(world)
    arguments = world.p_transition, features, [15], trajectories, optim, optimizer.Constant(1.0)
    compare(name, *arguments, *discount, eps=2e-3, atol=2e-3)


@pytest.mark.parametrize(("side", "scale"), [(20, 1), (6, 1000), (6, -1000)])
def test_where_the_original_overflows(side, scale):
    p, n = twins.dense(twins.grid(side)), side * side
    reward, by_target = scale * np.random.default_rng(0).random(n), p.transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        assert not np.isfinite(theirs.local_action_probabilities(by_target, [n - 1], reward)).all()
    targets = np.argsort(-p, axis=2)[:, :, :5]
    with np.errstate(divide="ignore"):
        log_p, log_z = np.log(np.take_along_axis(p, targets, 2)), np.log(np.eye(n)[-1])
    for _ in range(2 * n):
        scores = reward[:, None] + np.logaddexp.reduce(log_p + log_z[targets], axis=2)
        log_z = logsumexp(scores, axis=1)
    got = ours.local_action_probabilities(by_target, [n - 1], reward)
    assert_allclose(got, softmax(scores, axis=1), atol=1e-9)


def test_where_the_original_hangs():
    p = np.zeros((3, 3, 2))
    p[0, 1, 0] = p[0, 2, 1] = p[1, 1] = p[2, 2] = 1
    with pytest.raises(ValueError, match="visits state 1 and never reaches a terminal"):
        ours.compute_expected_causal_svf(p, [1, 0, 0], [2], np.zeros(3), 0.9)
    with pytest.raises(ValueError, match="no path"):
        ours.local_action_probabilities(p, [], np.zeros(3))
    # The trap does no harm to a policy that keeps out of it; the original gives NaN.
    assert_allclose(ours.compute_expected_svf(p, [1, 0, 0], [2], np.zeros(3)), [1, 0, 1])


@pytest.mark.parametrize("probability", [1e-3, 1e-8, 1e-14, 1e-30])
def test_slow_termination_is_counted_or_refused(probability):
    p = np.zeros((2, 2, 2))
    p[0, 0, 0] = p[0, 1, 1] = p[1, 1] = 1
    arguments = p, [1, 0], [1], [[1 - probability, probability], [1, 0]]
    if probability > 1e-10:
        assert_allclose(ours.expected_svf_from_policy(*arguments), [1 / probability, 1], rtol=1e-6)
    else:
        with pytest.raises(ValueError, match="too many to count"):
            ours.expected_svf_from_policy(*arguments)


def test_an_ascent_that_never_settles_is_stopped(world, trajectories, force):
    force("short irl-maxent ascent")
    problem = world.p_transition, np.eye(16), [15], trajectories
    with pytest.raises(fs.ConvergenceError, match="no longer slow down"):
        ours.irl(*problem, optimizer.Sga(0.05).normalize_grad(np.inf), optimizer.Constant(1.0))
    with pytest.raises(fs.ConvergenceError, match="not finite"):
        ours.irl(*problem, optimizer.ExpSga(1e9), optimizer.Constant(1.0))


def test_bad_input_is_named(world):
    p, trajectory = world.p_transition, package.trajectory.Trajectory
    with pytest.raises(ValueError, match=r"\(S, S, A\)"):
        ours.local_action_probabilities(p.transpose(0, 2, 1), [15], REWARD)
    with pytest.raises(ValueError, match=r"state 0, action 0 sum to 1\.075"):
        ours.local_action_probabilities(1.075 * p, [15], REWARD)
    with pytest.raises(ValueError, match=r"terminal\[0\] is 16"):
        ours.local_action_probabilities(p, [16], REWARD)
    with pytest.raises(ValueError, match=r"p_action\[0\] sums to 4"):
        ours.expected_svf_from_policy(p, START, [15], np.ones((16, 4)))
    with pytest.raises(ValueError, match=r"trajectory 0: states\[1\] is 16"):
        ours.initial_probabilities_from_trajectories(16, [trajectory([(0, 0, 16)])])
    with pytest.raises(ValueError, match="trajectory 0 has no steps"):
        ours.initial_probabilities_from_trajectories(16, [trajectory([])])


def test_a_dead_end_at_discount_one():
    p = np.zeros((3, 3, 2))
    p[0, 2, 0] = p[0, 1, 1] = p[1, 1] = 1
    visits = ours.compute_expected_causal_svf(p, [1, 0, 0], [2], [-1, -1, -50], 1.0)
    assert visits.tolist() == pytest.approx([1, 0, 1])
    with pytest.raises(ValueError, match="visits state 1 and never reaches"):
        ours.compute_expected_causal_svf(p, [0, 1, 0], [2], [-1, -1, -50], 1.0)
