"""Discount 1: dead ends, infinite values, and parts of a model that play no role."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.problem.records import record_of
from fastserd.solvers.forward import gaining_loop
from fastserd.solvers.newton.undiscounted import _DampedSystems
from tests import twins

METHODS = ["plain", "iterative", "direct", "auto"]


def deterministic(*targets):
    """Return deterministic dynamics and their allowed mask, from each state's next states."""
    p = np.zeros((len(targets), max(map(len, targets)), len(targets)))
    for s, row in enumerate(targets):
        p[s, range(len(row)), row] = 1
    return p, p.any(axis=2)


def almost_surely_terminating(p, allowed, terminal):
    """Return the states that can terminate with probability 1, and the actions that keep that.

    This is the textbook algorithm with two nested fixed points.
    """
    alive = np.ones(len(p), bool)
    while True:
        safe, reached = allowed & ~p[:, :, ~alive].any(axis=2), terminal.copy()
        for _ in p:
            reached |= (safe & p[:, :, reached].any(axis=2)).any(axis=1)
        if (reached == alive).all():
            return alive, safe
        alive = reached


def random_problem(seed):
    """Return a small MDP with dead ends (state 5 is always one), and a generator."""
    rng = np.random.default_rng(seed)
    shape = 14, 3, int(rng.integers(1, 3))
    targets = np.clip(np.arange(14)[:, None, None] + rng.integers(-3, 4, shape), 0, 13)
    targets[rng.choice(14, 2)] = rng.choice(14)
    targets[5] = 5
    energies = np.where(rng.random((6, shape[2])) < 0.3, -np.inf, rng.normal(size=(6, shape[2])))
    energies[:, 0] = 0
    lists = targets if seed % 2 else targets[:, 0]
    dynamics = fs.BoltzmannDynamics(lists, rng.integers(6, size=shape[:2]), energies)
    mdp = fs.MDP(dynamics, 1, [0, 9], rng.random(shape[:2]) < 0.85)
    return mdp, rng


@pytest.mark.parametrize("seed", range(40))
def test_dead_ends_against_the_problem_without_them(seed):
    mdp, rng = random_problem(seed)
    p, reward = twins.dense(mdp.dynamics), rng.uniform(-4, -1.2, (14, 3))
    alive, safe = almost_surely_terminating(p, mdp.allowed, mdp.terminal)
    safe[mdp.terminal] = mdp.allowed[mdp.terminal]
    inner = fs.MDP(mdp.dynamics, 1, mdp.terminal | ~alive, safe | ~alive[:, None])
    solution = fs.solve(mdp, reward, method=METHODS[seed // 2 % 4])
    v, q, policy = twins.backup(inner, p, reward, np.where(alive, solution.v, 0))
    np.testing.assert_allclose(solution.v, np.where(alive, v, -np.inf), atol=1e-8)
    np.testing.assert_allclose(solution.q, np.where(alive[:, None], q, -np.inf), atol=1e-7)
    np.testing.assert_allclose(solution.policy, policy * alive[:, None], atol=1e-7)
    start = alive / alive.sum()
    visits = np.linalg.solve(np.eye(14) - twins.chain(inner, p, policy).T, start)
    np.testing.assert_allclose(solution.occupancy(start), visits, atol=1e-6)
    assert alive[solution.sample(start, 20, 50, 0).next_states].all()
    again = fs.solve(mdp, reward, warm_start=solution)
    assert again.iterations <= 3
    for call in solution.occupancy, lambda s: solution.sample(s, 1, 1):
        with pytest.raises(ValueError, match="from state 5 the agent cannot be sure"):
            call(5)


@pytest.mark.parametrize("seed", [1, 3, 7])
def test_gradients_with_dead_ends(seed):
    mdp, rng = random_problem(seed)
    model = fs.Model(mdp, rng.uniform(1, 2, (14, 3, 2)))
    theta = model.pack([-1, -0.5])
    solution = model.solve(theta)
    alive = np.isfinite(solution.v)
    assert (alive & ~mdp.terminal).any()
    demos = twins.without_actions(solution.sample(alive / alive.sum(), 30, 20, 0), 0.3)
    theta = np.where(np.isfinite(theta), theta, 0)
    expected = twins.central_differences(lambda x: model.log_likelihood(x, demos), theta, 1e-4)
    np.testing.assert_allclose(model.value_and_grad(theta, demos)[1], expected, atol=1e-3)
    tensor, usable = model.q_gradient(theta), np.isfinite(solution.q)
    expected = twins.central_differences(lambda x: model.solve(x).q[usable], theta, 1e-4)
    np.testing.assert_allclose(tensor[usable], expected, atol=1e-3)
    assert np.isfinite(tensor).all()


def grouped(p):
    """Return a dense P as next states, groups and probabilities, with a group per row."""
    n = len(p)
    return np.tile(np.arange(n), (n, 1)), np.arange(p.size // n).reshape(n, -1), p.reshape(-1, n)


def own_class(p):
    """Return a dense P as an object of a user's own dynamics class."""
    members = dict(zip(("next_states", "groups", "probabilities"), grouped(p), strict=True))
    return SimpleNamespace(**members, parameters=np.zeros(0), with_parameters=None, jacobian=None)


FORMS = {
    "energies": lambda p: fs.BoltzmannDynamics(*grouped(np.where(p > 0, 0, -np.inf))),
    "own class": own_class,
    "dense": fs.Transitions.from_dense,
    "sparse": lambda p: fs.Transitions.from_sparse(sp.csr_array(p.reshape(-1, len(p)))),
    "list": lambda p: fs.Transitions.from_sparse([sp.coo_array(x) for x in p.swapaxes(0, 1)]),
    "neighbours": lambda p: fs.Transitions.from_neighbours([range(len(p))] * len(p), p),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_that_are_never_used_may_be_zero(form):
    p, allowed = deterministic([2, 1], [2], [])
    mdp = fs.MDP(FORMS[form](p), 1, [2], allowed)
    for unused_reward in 0, -np.inf:
        v = fs.solve(mdp, np.where(allowed, -1, unused_reward)).v
        np.testing.assert_allclose(v, [-0.686738, -1, 0], atol=1e-6)
    assert fs.solve(mdp, [[-1, -1], [-1, np.nan], [3, 3]]).v[0] == pytest.approx(2.313262)
    for options in {"terminal": [2]}, {"allowed": allowed | [[0], [0], [1]]}:
        with pytest.raises(ValueError, match=r"state \d, action \d sum to 0, not 1; that is so"):
            fs.MDP(FORMS[form](p), 0.9, **options)


@pytest.mark.parametrize("dead_end", [[], [1], [1, 1]])
@pytest.mark.parametrize("form", FORMS)
def test_a_one_way_dead_end_is_never_entered(form, dead_end):
    p, allowed = deterministic([2, 1], dead_end, [])
    mdp = fs.MDP(FORMS[form](p), 1, [2], allowed if len(dead_end) == 1 else None)
    solution = fs.solve(mdp, [-1, 7, 0])
    assert solution.v.tolist() == pytest.approx([-1, -np.inf, 0])
    assert solution.policy[:2].tolist() == [[1, 0], [0, 0]]


def test_dynamics_with_unused_groups_are_fitted_and_saved(tmp_path):
    energies = [[0, 0], [-np.inf, -np.inf]]
    dynamics = fs.BoltzmannDynamics([[0, 1], [0, 1]], [[0, 1], [1, 1]], energies)
    model = fs.Model(fs.MDP(dynamics, 0.9, [1], [[1, 0], [0, 0]]), [[1], [0]])
    fs.fit(model, fs.Demonstrations([([0, 0, 0, 1], [0, 0, 0])])).save(tmp_path / "fit")
    # Two stays and one move, and the prior's pseudo-count of one for each.
    assert fs.load(tmp_path / "fit").dynamics.probabilities[0] == pytest.approx([0.6, 0.4], 1e-3)


def test_a_goal_without_a_way_out_is_a_dead_end_for_other_goals():
    p, _ = deterministic([1, 2], [], [])
    solution = fs.solve(fs.MDP(FORMS["dense"](p), 0.5, goals=True).towards(1), [-1, 4, 9])
    assert solution.v.tolist() == pytest.approx([1, 4, -np.inf])


def test_a_belief_decides_what_is_risked():
    safe, _ = deterministic([2, 1], [2, 2], [2, 2])
    trap, _ = deterministic([2, 1], [1, 1], [2, 2])
    safe, trap, features = FORMS["dense"](safe), FORMS["dense"](trap), [[1], [1], [0]]
    wary = fs.Model(fs.MDP(safe, 1, [2]), features, trap).solve([-1])
    assert wary.occupancy(0).tolist() == pytest.approx([1, 0, 1])
    rash = fs.Model(fs.MDP(trap, 1, [2]), features, safe)
    stuck = fs.Demonstrations([([0, 1, 1], [1, 0])])
    assert rash.log_likelihood([-1], stuck) == pytest.approx(np.log(1 / (2 + np.e)))
    assert rash.solve([-1]).occupancy(2).tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="never terminates"):
        rash.solve([-1]).occupancy(0)


def test_pruning_follows_the_support_of_learned_dynamics():
    targets = [[[2, 2], [2, 1]], [[1, 1], [1, 1]], [[2, 2], [2, 2]]]
    model = fs.Model(fs.MDP(fs.BoltzmannDynamics(targets, [[0, 0]] * 3), 1, [2]), [[1], [1], [0]])
    warm = fs.WarmStart()
    for energy, probability in (0, 0), (-2000, 0.5), (-30, 0):
        assert model.solve([-1, 0, energy], warm_start=warm).policy[0, 1] == pytest.approx(
            probability
        )


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("cost", [1e4, 1e10, 1e13])
def test_an_expensive_way_out_of_a_cul_de_sac_is_finite(method, cost):
    p, allowed = deterministic([3, 1, 0], [2], [1, 0], [])
    reward = [[-1, -1, -2], [-1, 0, 0], [-1, -cost, 0], [0, 0, 0]]
    solution = fs.solve(fs.MDP(FORMS["dense"](p), 1, [3], allowed), reward, method=method)
    first = -1 - np.log(1 - np.exp(-2))
    inner = first - cost - np.log(1 - np.exp(-2))
    np.testing.assert_allclose(solution.v, [first, inner - 1, inner, 0], rtol=1e-14, atol=1e-8)
    assert abs(solution.v[2] - inner) <= solution.error_bound


def test_an_expensive_cul_de_sac_that_cannot_be_avoided():
    p, allowed = deterministic([0, 2], [1, 2], [])
    p[0, 1] = 0, 0.5, 0.5
    v = fs.solve(fs.MDP(FORMS["dense"](p), 1, [2], allowed), [[-1, -1], [-1, -1e10], [0, 0]]).v
    lingering = -np.log(1 - np.exp(-1))
    np.testing.assert_allclose(
        v[:2], [(lingering - 1e10) / 2 - 1 + lingering, lingering - 1e10], 1e-14
    )


@pytest.mark.parametrize("start", [0, 1e6, -1e14, 1e200])
def test_a_warm_start_does_not_change_the_outcome(start):
    mdp, rng = fs.MDP(twins.grid(7), 1, [20]), np.random.default_rng(0)
    reward, junk = rng.uniform(-3, -2, 49), start * rng.random(49)
    cold, warm = fs.solve(mdp, reward), fs.solve(mdp, reward, warm_start=junk)
    assert np.abs(cold.v - warm.v).max() <= cold.error_bound + warm.error_bound <= 2e-8
    assert fs.solve(mdp, 1.01 * reward, warm_start=cold).iterations <= 4


@pytest.mark.parametrize("seed", range(30))
def test_values_are_infinite_exactly_if_a_loop_gains(seed):
    """With deterministic dynamics, a loop gains if exp(reward) has an eigenvalue of 1 or more."""
    rng = np.random.default_rng(seed)
    targets = rng.integers(25, size=(25, 3))
    targets[:, 0] = np.arange(25) - 1
    p, _ = deterministic(*targets)
    base, mdp = rng.normal(size=(25, 3)) * 3 ** (seed % 3), fs.MDP(FORMS["dense"](p), 1, [0])
    w = np.einsum("sa,sat->st", np.exp(base), p)
    base -= np.log(np.abs(np.linalg.eigvals(w[1:, 1:])).max())
    base[0], margin, process = 0, 10.0 ** -(seed % 5), record_of(mdp)
    finite = base - margin * ~mdp.terminal[:, None]
    w = np.einsum("sa,sat->st", np.exp(finite), p)
    solution = fs.solve(mdp, finite)
    z = np.exp(solution.v)
    np.testing.assert_allclose(np.log(w[1:] @ z), solution.v[1:], atol=1e-8)
    assert gaining_loop(process, process.as_reward(finite)) is None
    with pytest.raises(ValueError, match="infinite"):
        fs.solve(mdp, base + margin, warm_start=solution)
    frequencies, entropy, _ = gaining_loop(process, process.as_reward(base + margin))
    np.testing.assert_allclose(
        np.einsum("sa,sat->t", frequencies, p), frequencies.sum(1), atol=1e-6
    )
    assert frequencies.sum() == pytest.approx(1)
    gain = (frequencies * (base + margin)).sum() + entropy
    assert 0 < gain <= margin + 1e-6


@pytest.mark.parametrize("useless_steps", [25, 1000])
def test_a_stalled_run_is_continued_but_not_for_ever(monkeypatch, useless_steps):
    mdp, reward = fs.MDP(twins.grid(7), 1, [20]), np.full(49, -2.0)
    expected, solve_roughly = fs.solve(mdp, reward), _DampedSystems.solve_roughly
    calls = itertools.count()

    def useless_at_first(self, b, tol):
        return 0 * b if next(calls) < useless_steps else solve_roughly(self, b, tol)

    monkeypatch.setattr(_DampedSystems, "solve_roughly", useless_at_first)
    if useless_steps == 25:
        np.testing.assert_allclose(fs.solve(mdp, reward).v, expected.v, atol=2e-8)
    else:
        with pytest.raises(fs.ConvergenceError, match="have not converged"):
            fs.solve(mdp, reward)


def test_a_model_whose_terminal_state_cannot_be_reached_has_no_finite_value_elsewhere():
    mdp = fs.MDP(fs.Transitions.from_dense(np.eye(2)[:, None]), discount=1, terminal=[0])
    assert fs.Model(mdp, [[-1.0], [-2.0]]).solve([1]).v.tolist() == [-1, -np.inf]
