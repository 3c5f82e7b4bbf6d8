"""The likelihood, gradient and information under a single policy, against dense twins."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.models.estimable import guess_of
from fastserd.problem.records import record_of
from tests import twins

CASES = ["borders", "terminal", "belief", "known", "custom", "horizon", "undiscounted", "sparse"]


def make(case, hidden=0.0):
    rng = np.random.default_rng(CASES.index(case))
    dynamics = {
        "known": twins.random_sparse(9, 5),
        "custom": twins.Slippery(9),
        "sparse": twins.random_boltzmann(9, 5),
    }.get(case, twins.grid(3))
    n_actions = 2 if case == "custom" else 5
    allowed = rng.random((9, n_actions)) < (0.7 if case in ("terminal", "sparse") else 1)
    allowed[:, 0] = True
    mdp = fs.MDP(
        dynamics,
        discount=1 if case in ("horizon", "undiscounted") else 0.9,
        terminal=None if case in ("borders", "custom") else [8],
        allowed=allowed,
        horizon=6 if case == "horizon" else None,
    )
    features = rng.random((9, 2) if case in ("borders", "belief") else (9, n_actions, 2))
    weights = rng.normal(size=2)
    if case == "undiscounted":
        features, weights = features + 1, [-1, -1.2]
    belief = twins.random_boltzmann(9, 5) if case in ("belief", "known", "horizon") else None
    given = sp.coo_array(features.reshape(-1, 2)) if case == "sparse" else features
    model = fs.Model(mdp, given, belief)
    theta = model.pack(weights)
    demos = model.solve(theta).sample(np.full(9, 1 / 9), 12, 6, rng)
    return model, theta, twins.without_actions(demos, hidden), features


def unpack(model, theta):
    """(dynamics, belief) at theta, by the documented order."""
    belief, dynamics, rest = model.belief, model.mdp.dynamics, theta[2:]
    if belief is not None:
        size = belief.parameters.size
        belief, rest = belief.with_parameters(rest[:size]), rest[size:]
    return dynamics.with_parameters(rest) if rest.size else dynamics, belief


def assert_close(ours, theirs, rtol=1e-6):
    assert np.abs(ours - theirs).max() <= rtol * np.abs(theirs).max()


@pytest.mark.parametrize("hidden", [0, 0.5, 1])
@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_gradient_against_the_twin(case, hidden):
    model, theta, demos, features = make(case, hidden)
    expected = twins.log_likelihood(model.mdp, features @ theta[:2], demos, *unpack(model, theta))
    value, gradient = model.value_and_grad(theta, demos)
    assert value == pytest.approx(expected, abs=1e-6)
    differences = twins.central_differences(lambda x: model.log_likelihood(x, demos), theta, 1e-4)
    for block in slice(2), record_of(model).belief_block, record_of(model).dynamics_block:
        if differences[block].size:
            assert_close(gradient[block], differences[block])


@pytest.mark.parametrize("case", CASES)
def test_tensor_against_differences_and_the_adjoint(case):
    model, theta, demos, features = make(case)

    def q(x):
        dynamics, belief = unpack(model, x)
        values = twins.solve(model.mdp, features @ x[:2], belief or dynamics)[1]
        return np.where(model.mdp.allowed, values, 0)

    differences = twins.central_differences(q, theta)
    for method in "plain", "iterative", "direct", "auto":
        tensor = model.q_gradient(theta, method)
        for block in slice(2), record_of(model).belief_block:
            assert_close(tensor[..., block], differences[..., block])
    # Without next states the likelihood is the policy term alone, which Eq. 14 gives.
    first = [(states[:1], actions[:1]) for states, actions in demos if len(actions)]
    policy = model.solve(theta).policy
    tensor, policy = (tensor[0], policy[0]) if model.mdp.horizon else (tensor, policy)
    expected = sum(tensor[s[0], a[0]] - policy[s[0]] @ tensor[s[0]] for s, a in first)
    assert_close(model.value_and_grad(theta, fs.Demonstrations(first))[1], expected)


def test_tensor_methods_agree_on_a_grid_of_several_blocks():
    model = fs.Model(fs.MDP(twins.grid(90)), np.random.default_rng(0).random((8100, 2)))
    theta = model.pack([6, -3])
    assert_close(model.q_gradient(theta, "iterative"), model.q_gradient(theta, "direct"), 1e-7)


@pytest.mark.parametrize("hidden", [0, 0.5, 1])
@pytest.mark.parametrize("case", ["borders", "belief", "custom", "horizon", "sparse"])
def test_fisher_matrix_against_its_definition(case, hidden):
    model, theta, demos, features = make(case, hidden)

    def probabilities(x):
        """Of every action, every next state after it, and every next state, at each step."""
        dynamics, belief = unpack(model, x)
        policy = twins.solve(model.mdp, features @ x[:2], belief or dynamics)[2]
        p, parts = twins.dense(dynamics), []
        for states, actions in demos:
            for t, (s, a) in enumerate(zip(states, actions, strict=False)):
                pi = policy[t, s] if model.mdp.horizon else policy[s]
                parts += [pi @ p[s]] if a is None else [pi, p[s, a]]
        return np.concatenate(parts)

    p, derivatives = probabilities(theta), twins.central_differences(probabilities, theta)
    likelihood, columns = record_of(model).bind(demos), np.arange(theta.size)
    assert_close(
        likelihood.information(theta, columns), derivatives[p > 0].T / p[p > 0] @ derivatives[p > 0]
    )
    gradient = model.value_and_grad(theta, demos)[1]
    assert_close(likelihood.observed.counts @ likelihood.step_scores(theta, columns), gradient)


def test_one_action_leaves_the_reward_no_gradient():
    model = fs.Model(fs.MDP(twins.random_sparse(8, 1)), np.eye(8))
    demos = model.solve(np.arange(8)).sample(0, 3, 10, 0)
    assert not model.value_and_grad(np.arange(8), demos)[1].any()


def test_each_step_of_uneven_and_cut_off_trajectories_counts_once():
    model, theta, _, features = make("borders")
    states, actions = model.solve(theta).sample(0, 1, 50, 0)[0]
    pieces = [(states[:1], actions[:1]), (states[:4], actions[:3]), (states[:50], actions)]
    demos = fs.Demonstrations(pieces)
    expected = twins.log_likelihood(model.mdp, features @ theta[:2], pieces, model.mdp.dynamics)
    assert demos.n_steps == 54
    assert model.log_likelihood(theta, demos) == pytest.approx(expected)


def test_padding_in_a_terminal_state_is_left_out():
    model = fs.Model(fs.MDP(twins.ring(4), terminal=[2]), np.eye(4))
    short, padded = ([0, 1, 2], [1, 1]), ([0, 1, 2, 2, 2], [1, 1, 0, 1, 0])
    values = [model.log_likelihood(np.arange(4), fs.Demonstrations([x])) for x in (short, padded)]
    assert values[0] == values[1] < 0


@pytest.mark.parametrize(
    ("trajectory", "message"),
    [
        (([0, 1, 3], [1, 1]), "trajectory 1, step 1 .* action 1 in state 1 never leads to state 3"),
        (([0, 2], None), "trajectory 1, step 0 .* no action leads from state 0 to state 2"),
        (([4, 5], [1]), "state 4 is terminal"),
        (([2, 1], [0]), "action 0 is not allowed in state 2"),
        (([0, 6], [1]), "trajectory 1, step 0: the next state is 6"),
        (([0, 1], [1, 2]), "trajectory 1, step 1: the action is 2"),
        (([0, 1] * 3, [1, 0] * 3), "trajectory 1, step 5 is beyond the horizon"),
    ],
)
def test_impossible_steps_are_named(trajectory, message):
    allowed = np.arange(12).reshape(6, 2) != 4
    model = fs.Model(fs.MDP(twins.ring(6), 0.9, [4], allowed, horizon=5), np.eye(6))
    with pytest.raises(ValueError, match=message):
        model.log_likelihood(np.zeros(6), fs.Demonstrations([([0, 1], [1]), trajectory]))


def test_a_step_that_theta_makes_impossible_is_named():
    model = fs.Model(fs.MDP(fs.BoltzmannDynamics([[0, 1], [1, 0]], [[0], [0]])), [[0], [1]])
    demos = fs.Demonstrations([([0, 0, 1], [0, 0])])
    with pytest.raises(ValueError, match="trajectory 0, step 1 is impossible"):
        model.value_and_grad([0, 0, -np.inf], demos)


def test_a_warm_start_saves_work_and_keeps_the_result():
    model = fs.Model(fs.MDP(twins.grid(40)), np.random.default_rng(0).random((1600, 2)))
    theta, warm, cold = model.pack([6, 3]), fs.WarmStart(), fs.WarmStart()
    demos = model.solve(theta).sample(0, 5, 30, 0)
    model.value_and_grad(1.001 * theta, demos, warm_start=warm)
    before = guess_of(warm).iterations
    ours, theirs = (model.value_and_grad(theta, demos, warm_start=x) for x in (warm, cold))
    assert guess_of(warm).iterations - before < guess_of(cold).iterations
    assert ours[0] == pytest.approx(theirs[0], abs=1e-6)
    assert_close(ours[1], theirs[1])
