"""A huge penalty changes nothing for the states that avoid it, on every path of the solvers."""

import numpy as np
import pytest
from scipy.special import logsumexp

import fastserd as fs
from fastserd.problem.mdp.process import moves_of
from fastserd.problem.records import record_of
from tests import twins
from tests.solvers.test_batch import batch_of, values

KINDS = {"discounted": (0.95, False), "terminal": (0.99, True), "undiscounted": (1.0, True)}


def slipping_grid(size):
    """Return dynamics in which a move succeeds with probability 0.8, and otherwise stays."""
    energies = np.full((5, 5), -np.inf)
    energies[:, 4] = np.log(0.2)
    energies[np.arange(5), np.arange(5)] = np.log(0.8)
    groups = np.tile(np.arange(5), (size * size, 1))
    return fs.BoltzmannDynamics(twins.grid(size).next_states, groups, energies)


def walled(size, kind, pocket=False):
    """Return an MDP, its twin that forbids entering a wall, a reward, the walls and the outside.

    With `pocket`, walls enclose four cells, from which a terminal state is beyond a wall.
    """
    discount, has_terminal = KINDS[kind]
    walls, inside = np.zeros((2, size, size), bool)
    walls[2, 2] = True
    if pocket:
        walls[:3, :3], inside[:2, :2] = True, True
    walls, outside = (walls & ~inside).reshape(-1), ~(walls | inside).reshape(-1)
    dynamics, terminal = slipping_grid(size), [size * size - 1] if has_terminal else None
    allowed = ~walls[dynamics.next_states] | ~outside[:, None]
    reward = -2 - np.random.default_rng(0).random(size * size)
    mdp, forbidding = (fs.MDP(dynamics, discount, terminal, x) for x in (None, allowed))
    return mdp, forbidding, reward, walls, outside


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("size", "method", "pocket", "penalty"),
    [
        (5, "auto", True, -1e100),
        (8, "auto", False, -1e20),
        (8, "iterative", True, -1e99),
        (8, "direct", True, -1e15),
        (8, "plain", False, -1e9),
    ],
)
def test_a_wall_acts_as_if_entering_it_were_forbidden(kind, size, method, pocket, penalty):
    mdp, forbidding, reward, walls, outside = walled(size, kind, pocket)
    v, _, policy = twins.solve(forbidding, reward)
    start = outside / outside.sum()
    visits = np.linalg.solve(
        np.eye(v.size) - mdp.discount * twins.chain(mdp, twins.dense(mdp.dynamics), policy).T, start
    )
    by_action = reward[:, None] + penalty * walls[mdp.dynamics.next_states]
    solution = None
    for huge in reward + penalty * walls, by_action, reward + penalty / 7 * walls:
        solution = fs.solve(mdp, huge, method=method, warm_start=solution)
        np.testing.assert_allclose(solution.v[outside], v[outside], rtol=0, atol=1e-8)
        np.testing.assert_allclose(solution.policy[outside], policy[outside], atol=1e-8)
        occupancy = solution.occupancy(start)
        np.testing.assert_allclose(occupancy, visits, atol=1e-7)
        assert not occupancy[walls].any()
    moderate = fs.solve(mdp, reward - 1e3 * walls, method=method, warm_start=solution)
    np.testing.assert_allclose(moderate.v[outside], v[outside], rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_values_of_every_size_keep_their_digits(method):
    # No action is safe on this corridor, so the values fall by a factor with each state.
    n, s = 60, np.arange(60)
    targets = np.clip(np.stack([s - 1, s + 1], axis=1), 0, n - 1)
    p = np.broadcast_to([[0.9, 0.1], [0.01, 0.99]], (n, 2, 2))
    mdp = fs.MDP(fs.Transitions.from_neighbours(targets, p), 0.8)
    reward = np.where(s == 0, -1e80, np.sin(s))
    v = np.zeros(n, np.longdouble)
    for _ in range(400):
        v = reward + logsumexp(0.8 * (p * v[targets][:, None]).sum(axis=2), axis=1)
    assert abs(v[-1]) < 10
    solution = fs.solve(mdp, reward, method=method)
    np.testing.assert_allclose(solution.v, v.astype(float), rtol=1e-12, atol=1e-8)
    assert np.abs(solution.v - v).max() <= solution.error_bound


@pytest.mark.parametrize("kind", KINDS)
def test_the_float32_solver_hands_over_to_the_careful_one(force, kind):
    force("levels")
    mdp, forbidding, reward, walls, outside = walled(16, kind, pocket=True)
    v = fs.solve(mdp, reward - 1e60 * walls).v
    expected = fs.solve(forbidding, reward, method="direct").v
    np.testing.assert_allclose(v[outside], expected[outside], rtol=0, atol=2e-8)


@pytest.mark.parametrize("factors", ["incomplete", "complete"])
@pytest.mark.parametrize("kind", ["terminal", "undiscounted"])
def test_batches_avoid_walls(force, factors, kind):
    force(f"{factors} LU in batches")
    mdp, forbidding, reward, walls, outside = walled(6, kind, pocket=True)
    process, goals = record_of(mdp), np.array([35, 5, 20])
    reward[35] = 0.0
    rewards = (reward + np.array([[-1e20], [-1e3], [-1e90]]) * walls).repeat(5, axis=1)
    batch = batch_of(moves_of(process), mdp.discount, rewards, goals, process.probabilities)
    cold = values(batch)[0]
    for goal, *found in zip(goals, cold, values(batch, start=cold[::-1])[0], strict=True):
        twin = fs.MDP(mdp.dynamics, mdp.discount, np.unique([35, goal]), forbidding.allowed)
        expected = twins.solve(twin, reward * ~twin.terminal)[0]
        for v in found:
            np.testing.assert_allclose(v[outside], expected[outside], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"discount": 0.95},
        {"discount": 1, "terminal": [63]},
        {"horizon": 12},
        {"discount": 0.95, "goals": True},
        {"discount": 1, "goals": True},
    ],
)
def test_the_likelihood_and_the_fit_do_not_depend_on_the_size_of_the_penalty(options):
    mdp, _, reward, walls, _ = walled(8, "undiscounted")
    demos = fs.solve(mdp, reward - 1e3 * walls).sample(0, 30, 12, rng=0)
    if "goals" in options:
        demos = fs.Demonstrations(list(demos), goals=[63, 62] * 15)
    model = fs.Model(fs.MDP(mdp.dynamics, **options), np.stack([reward, walls], axis=1))

    def at(penalty):
        theta = np.concatenate([[1.0, penalty], mdp.dynamics.parameters])
        return model.value_and_grad(theta, demos)

    value, gradient = at(-1e3)
    for penalty in -1e15, -1e20, -1e99:
        assert at(penalty)[0] == pytest.approx(value, abs=1e-6)
        np.testing.assert_allclose(at(penalty)[1], gradient, atol=1e-5)

    fixed = np.arange(model.n_parameters) > 0
    moderate, huge = (
        fs.fit(model, demos, start=np.r_[1.5, penalty, mdp.dynamics.parameters], fixed=fixed)
        for penalty in (-1e3, -1e20)
    )
    assert huge.converged
    assert huge.theta[0] == pytest.approx(moderate.theta[0], abs=1e-5)


@pytest.mark.parametrize("method", ["iterative", "direct", "plain"])
def test_the_q_gradient_does_not_depend_on_the_size_of_the_penalty(method):
    mdp, forbidding, reward, walls, outside = walled(6, "discounted")
    features, safe = np.stack([reward, walls], axis=1), forbidding.allowed & outside[:, None]
    expected, found = (
        fs.Model(x, features).q_gradient(np.r_[1, penalty, mdp.dynamics.parameters], method=method)
        for x, penalty in ((forbidding, 0), (mdp, -1e80))
    )
    np.testing.assert_allclose(found[safe], expected[safe], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"horizon": 3}, {"goals": True}])
def test_a_trip_may_start_in_a_wall(options):
    features = np.stack([np.arange(6.0), np.arange(6) == 2], axis=1)
    model = fs.Model(fs.MDP(twins.ring(6), 0.9, **options), features)
    demos = fs.Demonstrations([([2, 3, 4], [1, 1])], goals=[4] if "goals" in options else None)
    expected = model.log_likelihood([-0.3, -1e3], demos)
    assert model.log_likelihood([-0.3, -1e30], demos) == pytest.approx(expected, abs=1e-7)


def test_a_wall_hides_no_infinite_values():
    mdp, _, reward, walls, outside = walled(8, "undiscounted", pocket=True)
    with pytest.raises(ValueError, match="infinite"):
        fs.solve(mdp, np.where(outside, reward, 0.0) - 1e20 * walls)


def test_a_huge_penalty_can_make_a_loop_lose():
    # Each round of this loop gains 5e4 and loses 1e20.
    p = np.eye(3)[[[1, 2], [0, 2], [2, 2]]]
    mdp = fs.MDP(fs.Transitions.from_dense(p), 1, terminal=[2])
    v = fs.solve(mdp, [[5e4, 0], [-1e20, 0], [0, 0]]).v
    np.testing.assert_allclose(v, [5e4, 0, 0], rtol=0, atol=1e-8)
