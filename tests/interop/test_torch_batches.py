"""Batches, torch.func, and the likelihood of demonstrations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop.torch import log_likelihood, log_policy, soft_q
from tests import twins
from tests.interop import peer
from tests.interop.torch_helpers import ALLOWED, DYNAMICS, PROBLEMS, leaf, rewards, with_zeros
from tests.models.goals.problems import CASES, REGIONS, steering, streets, with_goals

torch = peer("torch")


def finite(out):
    return out.masked_fill(out == -np.inf, 0.0)


def gradients(out, *given):
    weights = torch.tensor(np.random.default_rng(2).normal(size=out.shape))
    return torch.autograd.grad((weights * finite(out)).sum(), given)


def require_same(got, expected, *given):
    assert_allclose(got.detach(), expected.detach(), atol=1e-7)
    for a, b in zip(gradients(got, *given), gradients(expected, *given), strict=True):
        assert_allclose(a, b, atol=1e-6)


@pytest.mark.parametrize("goals", [None, np.arange(11) % 5])
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize(
    ("function", "shape", "p_shape"),
    [
        (soft_q, (11, 5, 3), (11, 4, 3)),
        (soft_q, (1, 5), (11, 5, 3, 3)),
        (log_policy, (11, 5), (1, 5, 3, 3)),
        (log_policy, (1, 5, 3), (11, 4, 3)),
    ],
)
def test_a_batch_equals_its_members(kind, function, shape, p_shape, goals):
    reward, p = leaf(rewards(*shape)), leaf(with_zeros(*p_shape))
    members = []
    for i in range(11):
        terminal = [*PROBLEMS[kind].get("terminal", []), *([] if goals is None else [goals[i]])]
        mdp = fs.MDP(DYNAMICS, **PROBLEMS[kind] | {"terminal": terminal})
        members.append(function(mdp, reward[i % len(reward)], p[i % len(p)]))
    got = function(fs.MDP(DYNAMICS, **PROBLEMS[kind]), reward, p, batched=True, goals=goals)
    require_same(got, torch.stack(members), reward, p)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("function", [soft_q, log_policy])
@pytest.mark.parametrize("paths", [(), ("batches one by one",)], ids=["lanes", "one by one"])
def test_dead_ends_labels_and_regions(function, discount, paths, force):
    force(*paths)
    labels, goals = list("abcdefghijkl"), ["west", "k", "l", "e", "east"]
    mdp = fs.MDP(discount=discount, goals=REGIONS, state_labels=labels, **streets(0.2))
    reward = leaf(rewards(12, 3))
    members = torch.stack([function(mdp.towards(goal), reward) for goal in goals])
    require_same(function(mdp, reward, batched=True, goals=goals), members, reward)
    assert_allclose(function(mdp, reward, goals="east").detach(), members[-1].detach(), atol=1e-7)


@pytest.mark.parametrize("kind", ["terminal and allowed", "undiscounted", "horizon and masks"])
@pytest.mark.parametrize("function", [soft_q, log_policy])
def test_gradcheck_of_a_batch(kind, function):
    mdp, goals = fs.MDP(DYNAMICS, **PROBLEMS[kind]), torch.tensor([0, 2, 3])
    assert torch.autograd.gradcheck(
        lambda r, p: finite(function(mdp, r, p, True, goals, tol=1e-13)),
        (leaf(rewards(3, 5, 3)), leaf(with_zeros(3, 4, 3))),
        atol=1e-6,
    )


def test_grad_vmap_and_jacrev_of_torch_func():
    mdp = fs.MDP(DYNAMICS, 0.9, allowed=ALLOWED)
    reward, p, goals = leaf(rewards(3, 5)), leaf(with_zeros(4, 3)), torch.tensor([0, 2, 2])

    def loss(reward, p, goal):
        return finite(log_policy(mdp, reward, p, goals=goal)).square().sum()

    each = [torch.autograd.grad(loss(reward[i], p, goals[i]), (reward, p)) for i in range(3)]
    expected = sum(x for x, _ in each), torch.stack([x for _, x in each])
    inside = torch.vmap(torch.func.grad(loss, (0, 1)), (1, None, 0))(reward.T, p, goals)
    outside = torch.func.grad(lambda *x: torch.vmap(loss, (0, None, 0))(*x).sum(), (0, 1))
    for got, wanted in zip(
        (*inside, *outside(reward, p, goals)),
        (*expected, expected[0], expected[1].sum(0)),
        strict=True,
    ):
        assert_allclose(got.detach(), wanted, atol=1e-7)
    table = torch.vmap(torch.vmap(loss, (0, None, None)), (None, None, 0))(reward, p, goals)
    assert table[1, 0].item() == pytest.approx(loss(reward[0], p, 2).item())

    def batch(p):
        return finite(soft_q(mdp, reward.detach(), p, batched=True))

    jacobian = torch.autograd.functional.jacobian(batch, p)
    assert_allclose(torch.func.jacrev(batch)(p).detach(), jacobian, atol=1e-7)


def test_warm_starts_save_steps_and_change_nothing(monkeypatch):
    mdp, reward, warm = fs.MDP(twins.grid(6), 0.99), torch.tensor(rewards(9, 36)), fs.WarmStart()
    expected = soft_q(mdp, reward, batched=True, warm_start=warm)
    far = soft_q(mdp, reward, batched=True, warm_start=100 * reward[0])
    assert_allclose(far, expected, atol=1e-7)
    monkeypatch.setattr("fastserd.solvers.batch.newton.BatchNewton._step", None)
    for start in warm, expected.logsumexp(-1):
        assert_allclose(soft_q(mdp, reward, batched=True, warm_start=start, tol=1e-7), expected)


def test_batches_of_none_and_of_one():
    for size in 0, 1:
        reward = leaf(rewards(size, 5))
        out = soft_q(fs.MDP(DYNAMICS, 0.5), reward, batched=True)
        out.sum().backward()
        assert out.shape == (size, 5, 3)
        assert reward.grad.sum() == pytest.approx(size * 30)


@pytest.mark.parametrize(
    ("mdp", "reward", "options", "message"),
    [
        ({}, rewards(2, 5), {"batched": False}, "a batch needs batched=True"),
        ({}, rewards(2, 5), {"goals": [0, 1, 2]}, "2 in reward, 3 in goals"),
        ({}, rewards(2, 5), {"goals": torch.tensor([0, 5])}, r"goals\[1\] is 5"),
        ({}, torch.tensor([[0.0] * 5, [0, 0, np.nan, 0, 0]]), {}, r"reward\[1\]\[2\] is nan"),
        ({}, rewards(5), {"probabilities": with_zeros(2, 4, 3) * [[[1]], [[2]]]}, "in problem 1"),
        ({"goals": True}, rewards(2, 5), {}, "pass goals="),
        ({"discount": 1, "terminal": [4]}, [[-3] * 5, [3] * 5], {}, "in problem 1 is infinite"),
    ],
)
def test_a_bad_batch_is_named(mdp, reward, options, message):
    with pytest.raises(ValueError, match=message):
        soft_q(fs.MDP(DYNAMICS, **mdp), reward, **{"batched": True} | options)


def test_probabilities_of_two_meanings_are_refused():
    mdp = fs.MDP(twins.random_boltzmann(5, n_groups=3))
    with pytest.raises(ValueError, match=r"could be \(N, G, K\) or \(S, A, K\)"):
        soft_q(mdp, rewards(5, 5), with_zeros(5, 3, 3), batched=True)


def require_the_models_likelihood(problem, model, theta, demos, features):
    weights = leaf(theta[: features.shape[-1]])
    value = log_likelihood(problem, torch.tensor(features) @ weights, demos)
    (2 * value).backward()
    expected, gradient = model.value_and_grad(theta, demos)
    assert value.item() == pytest.approx(expected)
    assert_allclose(weights.grad, 2 * gradient[: len(weights)], atol=1e-7)


@pytest.mark.parametrize("case", ["belief", "risky moves", "a hole", "horizon"])
def test_the_likelihood_with_goals_is_the_models(case):
    model, theta, _, demos, goals = CASES[case](1.0)
    problem = model if model.belief else model.mdp
    require_the_models_likelihood(problem, model, theta, with_goals(demos, goals), model.features)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_the_likelihood_of_a_network_is_the_models(discount):
    links = np.array([[7, 9], [5, 7], [7, 5], [5, 9], [9, 3], [5, 7], [3, 5], [7, 8]]) + 10**10
    features = np.random.default_rng(0).random((8, 2)) + 1
    moves = dict(zip(("state", "next_state", "a", "b"), [*links.T, *features.T], strict=True))
    model, theta = fs.Model.from_network(moves, discount), np.array([-1.0, -0.3])
    demos = fs.Demonstrations([np.add(x, 10**10) for x in ([5, 7, 9], [3, 5, 7, 5, 9], [9, 3, 5])])
    for form in features, model.features:
        require_the_models_likelihood(model, model, theta, demos, form)


def test_the_likelihood_without_goals_under_gradcheck_and_vmap():
    mdp, reward, warm = fs.MDP(steering(), 0.9), leaf(rewards(2, 9, 4)), fs.WarmStart()
    demos = fs.solve(mdp, np.arange(9)).sample(0, 5, 6, rng=0)
    expected = twins.log_likelihood(mdp, rewards(2, 9, 4)[1], demos, mdp.dynamics)
    both = torch.vmap(lambda x: log_likelihood(mdp, x, demos, warm_start=warm))
    assert both(reward)[1].item() == pytest.approx(expected)
    assert torch.autograd.gradcheck(both, reward, eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_huge_penalty_changes_neither_the_policy_nor_its_gradient(force, one_by_one):
    if one_by_one:
        force("batches one by one")
    mdp, reward = fs.MDP(twins.ring(8), 0.9), leaf(rewards(3, 8))
    wall = torch.tensor(np.arange(8) == 2, dtype=torch.float64)
    moderate, huge = (log_policy(mdp, reward - size * wall, batched=True) for size in (1e3, 1e40))
    taken = moderate > -100
    require_same(huge[taken], moderate[taken], reward)
