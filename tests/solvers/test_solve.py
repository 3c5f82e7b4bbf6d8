"""`solve` and `Solution` against dense references, for every method and with a horizon."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.problem.records import record_of
from fastserd.solvers.linear import iterative
from tests import twins

METHODS = ["plain", "iterative", "direct", "auto"]
PROBLEMS = {
    "grid": lambda: twins.grid(7),
    "sparse": lambda: twins.random_sparse(60),
    "grouped": lambda: twins.random_boltzmann(40),
    "ring": lambda: twins.ring(50),
}


@pytest.mark.parametrize("discount", [0, 0.5, 0.99, 0.999, 0.9999])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_methods_keep_their_error_bounds(problem, discount):
    mdp, rng = fs.MDP(PROBLEMS[problem](), discount), np.random.default_rng(1)
    features = rng.random((mdp.n_states, 2))
    for i, weights in enumerate([(10, -10), (-10, -10), (10, 10), *rng.uniform(-10, 10, (5, 2))]):
        reward = features @ weights
        v, q, policy = twins.solve(mdp, reward)
        floor = 8 * np.finfo(float).eps * (1 + np.abs(v).max()) / (1 - discount)
        plain_is_too_slow = i > 0 and discount > 0.99
        for method in METHODS[1:] if plain_is_too_slow else METHODS:
            solution = fs.solve(mdp, reward, method=method)
            assert np.abs(solution.v - v).max() <= solution.error_bound <= max(1e-8, floor)
            assert np.abs(solution.q - q).max() <= solution.error_bound + floor
            np.testing.assert_allclose(solution.policy, policy, atol=1e-6)
            assert solution.method in ({"iterative", "direct"} if method == "auto" else {method})


@pytest.mark.parametrize("discount", [0.99, 0.9999])
@pytest.mark.parametrize("shuffled", [False, True])
def test_methods_agree_on_a_grid_of_several_blocks(discount, shuffled):
    dynamics, rng = twins.grid(96), np.random.default_rng(0)
    if shuffled:
        order = rng.permutation(96 * 96)
        targets = np.argsort(order)[dynamics.next_states[order]]
        dynamics = fs.BoltzmannDynamics(targets, dynamics.groups[order], dynamics.energies)
    mdp, reward = fs.MDP(dynamics, discount), rng.uniform(-3, 3, 96 * 96)
    a, b = (fs.solve(mdp, reward, method=method) for method in ("iterative", "direct"))
    assert np.abs(a.v - b.v).max() <= a.error_bound + b.error_bound
    visits = a.occupancy(5)
    assert visits.sum() == pytest.approx(1 / (1 - discount), rel=1e-7)
    by_lu = record_of(a).chain().solve(1.0 * (np.arange(96 * 96) == 5), "direct", transposed=True)
    np.testing.assert_allclose(by_lu, visits, atol=1e-7 * visits.sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_terminals_and_allowed_actions(method, seed):
    rng = np.random.default_rng(seed)
    allowed = rng.random((30, 3)) < 0.6
    allowed[np.arange(30), rng.integers(3, size=30)] = True
    mask = rng.random(30) < [0, 0.1, 1][seed % 3]
    dynamics = (twins.random_sparse if seed < 3 else twins.random_boltzmann)(30, seed=seed)
    mdp, reward = fs.MDP(dynamics, 0.95, mask, allowed), rng.normal(size=(30, 3))
    solution = fs.solve(mdp, reward, method=method)
    assert np.abs(solution.v - twins.solve(mdp, reward)[0]).max() <= solution.error_bound
    np.testing.assert_allclose(solution.v[mask], reward.mean(axis=1, where=allowed)[mask])
    assert not solution.policy[~allowed].any()
    by_index = fs.MDP(dynamics, 0.95, np.flatnonzero(mask), allowed)
    np.testing.assert_array_equal(fs.solve(by_index, reward, method=method).v, solution.v)


@pytest.mark.parametrize("method", METHODS)
def test_one_state_closed_form(method):
    mdp = fs.MDP(fs.Transitions.from_dense(np.ones((1, 2, 1))), 0.9)
    assert fs.solve(mdp, [0], method=method).v[0] == pytest.approx(np.log(2) / 0.1, abs=1e-8)


@pytest.mark.parametrize("scale", [1000, 1e9, 1e90, 0])
@pytest.mark.parametrize("sign", [1, -1, None])
def test_extreme_rewards(scale, sign):
    mdp, reward = fs.MDP(twins.grid(6)), np.random.default_rng(0).uniform(-1, 1, 36)
    solution = fs.solve(mdp, scale * (sign * np.abs(reward) if sign else reward))
    assert solution.error_bound <= 1e-8 + 1e-11 * np.abs(solution.v).max()
    np.testing.assert_allclose(solution.policy.sum(axis=1), 1)
    assert solution.sample(0, 3, 10, 0).n_steps == 30


def test_relabelled_states_give_the_relabelled_result():
    p, rng = twins.dense(twins.random_sparse(25)), np.random.default_rng(0)
    reward, order = rng.normal(size=25), rng.permutation(25)
    first = fs.solve(fs.MDP(fs.Transitions.from_dense(p)), reward)
    second = fs.solve(fs.MDP(fs.Transitions.from_dense(p[order][:, :, order])), reward[order])
    np.testing.assert_allclose(second.v, first.v[order], atol=2e-8)


def test_a_large_ring_stays_sparse():
    n = 200_000  # as a dense array, this would be 640 GB
    moves = [sp.eye_array(n, k=k) + sp.eye_array(n, k=k - k * n) for k in (1, -1)]
    solution = fs.solve(fs.MDP(fs.Transitions.from_sparse(moves), 0.9), np.arange(n) == 7)
    assert solution.v[n // 2] == pytest.approx(np.log(2) / 0.1)
    assert solution.v[4] == pytest.approx(solution.v[10])
    assert solution.v.argmax() == 7


@pytest.mark.parametrize("method", METHODS)
def test_too_few_iterations_raise(method):
    mdp = fs.MDP(twins.grid(8), 0.9999)
    with pytest.raises(fs.ConvergenceError, match="max_iter"):
        fs.solve(mdp, np.arange(64) % 7, method=method, max_iter=2)


@pytest.mark.parametrize("method", METHODS)
def test_warm_starts_change_only_the_work(method):
    mdp, reward = fs.MDP(twins.grid(10)), np.random.default_rng(0).normal(size=100)
    cold = fs.solve(mdp, reward, method=method)
    near = fs.solve(mdp, reward, method=method, warm_start=fs.solve(mdp, 1.001 * reward))
    assert near.iterations < cold.iterations
    for warm in near, fs.solve(mdp, reward, method=method, warm_start=1e200 * reward):
        assert np.abs(warm.v - cold.v).max() <= 2e-8


@pytest.mark.parametrize("junk", [np.nan, 1e6, 0.0])
def test_the_safeguard_converges_when_every_inner_solve_is_wrong(monkeypatch, junk):
    rng = np.random.default_rng(0)
    mdp, reward = fs.MDP(twins.ring(40), 0.95), rng.normal(size=40)
    monkeypatch.setattr(
        iterative.Iterative, "improve", lambda self, b, *_: junk * rng.normal(size=b.size)
    )
    solution = fs.solve(mdp, reward, method="iterative")
    assert np.abs(solution.v - twins.solve(mdp, reward)[0]).max() <= solution.error_bound <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_discount_one_with_a_terminal(method):
    mdp = fs.MDP(twins.grid(6), 1, terminal=[35])
    reward = np.random.default_rng(0).uniform(-3, -2, 36)
    solution = fs.solve(mdp, reward, method=method)
    assert np.abs(solution.v - twins.solve(mdp, reward)[0]).max() <= solution.error_bound <= 1e-8
    assert solution.occupancy(0)[35] == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stay", [1.0, 1e-3, 0.0, -1e-3])
def test_discount_one_is_finite_only_if_looping_loses(method, stay):
    mdp = fs.MDP(fs.Transitions.from_dense([np.eye(2), [[0, 1], [0, 1]]]), 1, terminal=[1])
    reward = [[stay, 0], [50, 50]]
    if stay < 0:
        v = fs.solve(mdp, reward, method=method).v[0]
        assert v == pytest.approx(50 - np.log(-np.expm1(stay)), abs=1e-8)
    else:
        with pytest.raises(ValueError, match="state 0 is infinite"):
            fs.solve(mdp, reward, method=method)


def test_discount_one_without_termination_is_rejected():
    with pytest.raises(ValueError, match="needs a horizon or terminal"):
        fs.MDP(twins.ring(5), 1)
    with pytest.raises(ValueError, match="infinite"):
        fs.solve(fs.MDP(twins.ring(3000), 1, terminal=[0]), np.zeros(3000) + 0.1)


@pytest.mark.parametrize("discount", [0, 0.9, 1])
def test_finite_horizon(discount):
    mdp = fs.MDP(twins.random_sparse(20), discount, terminal=[3], horizon=7)
    reward, start = np.random.default_rng(0).normal(size=(20, 3)), np.full(20, 0.05)
    solution, (v, q, policy) = fs.solve(mdp, reward), twins.solve(mdp, reward)
    for ours, theirs in (solution.v, v), (solution.q, q), (solution.policy, policy):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    visits = [start]
    for t in range(6):
        visits.append(visits[-1] @ twins.chain(mdp, twins.dense(mdp.dynamics), policy[t]))
    np.testing.assert_allclose(solution.visits_by_time(start), visits, atol=1e-14)
    np.testing.assert_allclose(solution.occupancy(start), discount ** np.arange(7) @ visits)


@pytest.mark.parametrize("terminal", [None, [4, 9]])
def test_occupancy_against_a_dense_solve(terminal):
    mdp = fs.MDP(twins.grid(12), 0.97, terminal)
    solution = fs.solve(mdp, np.random.default_rng(0).normal(size=144))
    m = np.eye(144) - 0.97 * twins.chain(mdp, twins.dense(mdp.dynamics), solution.policy)
    np.testing.assert_allclose(solution.occupancy(30), np.linalg.inv(m)[30], atol=1e-10)


def test_samples_follow_the_policy_and_repeat():
    mdp = fs.MDP(twins.grid(3), 1, terminal=[8], horizon=6)
    solution = fs.solve(mdp, np.random.default_rng(0).normal(size=(9, 5)))
    demos = solution.sample(0, 40_000, 6, rng=1)
    assert 8 not in demos.states
    assert 8 in demos.next_states
    counts = np.zeros((9, 5))
    np.add.at(counts, (demos.states, demos.actions), 1)
    expected = np.einsum("ts,tsa->sa", solution.visits_by_time(0), solution.policy)
    np.testing.assert_allclose(counts[:8] / 40_000, expected[:8], atol=0.015)
    again = solution.sample(0, 40_000, 6, rng=np.random.default_rng(1))
    np.testing.assert_array_equal(again.next_states, demos.next_states)


@pytest.mark.parametrize("far", [1e6, 1e14, -1e90])
def test_a_distant_warm_start_keeps_the_tolerance(far):
    mdp = fs.MDP(fs.Transitions.from_dense(np.ones((1, 2, 1))))
    solution = fs.solve(mdp, [0], warm_start=[far])
    assert abs(solution.v[0] - np.log(2) / (1 - 0.99)) <= solution.error_bound <= 1e-8


def test_infinite_visits_are_rejected():
    p = twins.dense(twins.ring(16))
    p[0, 0], p[15] = np.eye(16)[0], np.eye(16)[15]
    world, mirrored = (fs.Transitions.from_dense(x) for x in (p, p[:, ::-1]))
    agent = fs.Model(fs.MDP(world, 1, terminal=[15]), np.ones((16, 1)), mirrored).solve([-3])
    with pytest.raises((ValueError, fs.ConvergenceError), match=r"never terminates|singular"):
        agent.occupancy(0)


@pytest.mark.parametrize("form", ["array", "states", "function"])
def test_a_reward_that_changes_with_time_and_a_scrap_value(form):
    mdp, rng = fs.MDP(twins.random_sparse(6), 0.9, [2], horizon=4), np.random.default_rng(0)
    reward, scrap = rng.normal(size=(4, 6, 1 if form == "states" else 3)), rng.normal(size=6)
    given = (lambda t: reward[t]) if form == "function" else reward
    solution, v = fs.solve(mdp, given, scrap_value=scrap), scrap
    for t in reversed(range(4)):
        v, q, _ = twins.backup(mdp, twins.dense(mdp.dynamics), reward[t], v)
        np.testing.assert_allclose(solution.q[t], q, atol=1e-12)


@pytest.mark.parametrize(
    ("horizon", "shape", "options", "message"),
    [
        (None, (4, 2, 4), {}, r"\(S, A, S\). Only its expectation .*einsum"),
        (3, (4, 2, 4), {}, r"\(S, A, S\). Only its expectation"),
        (3, (3, 4), {}, r"changes with time \(H, S, A\) or \(H, S, 1\)"),
        (None, (4,), {"scrap_value": np.zeros(4)}, "needs a horizon"),
        (3, (4,), {"scrap_value": np.zeros(3)}, "scrap_value has shape"),
    ],
)
def test_rewards_of_other_shapes_are_explained(horizon, shape, options, message):
    with pytest.raises(ValueError, match=message):
        fs.solve(fs.MDP(twins.ring(4), horizon=horizon), np.zeros(shape), **options)


def test_a_reward_that_could_be_by_time_or_by_outcome_is_rejected():
    with pytest.raises(ValueError, match="pass lambda t"):
        fs.solve(fs.MDP(twins.ring(2), horizon=2), np.zeros((2, 2, 2)))
