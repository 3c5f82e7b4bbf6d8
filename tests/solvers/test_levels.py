"""The float32 solver for large problems, against SciPy's sparse LU and a sweep in NumPy."""

import os
import subprocess
import sys
from dataclasses import replace

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp, softmax

import fastserd as fs
from bench.suite.workloads import Workload, estimation, workload
from fastserd.models.single.q_gradient import QGradient
from fastserd.problem.records import record_of
from fastserd.solvers import forward
from fastserd.solvers.levels.solver import LevelSolver
from fastserd.solvers.linear import pattern
from fastserd.solvers.newton import levels as level_newton

SIDE = 24 if numba.config.DISABLE_JIT else 48


@pytest.fixture(autouse=True)
def small_problems_in_levels(force):
    """Lower the thresholds, so that problems small enough to test use the float32 solver."""
    force("levels", "serial kernels")


@pytest.fixture
def float32_only(force):
    """Disable BiCGSTAB in float64, which would hide a fault of the float32 solver."""
    force("no float64 BiCGSTAB")


def lattice(shape, wrap):
    """Return a lattice with random steps along each axis, and a reward per state and action."""
    rng, cells = np.random.default_rng(0), np.indices(shape).reshape(len(shape), -1, 1)
    steps = np.hstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    targets = np.ravel_multi_index(cells + steps[:, None], shape, "wrap" if wrap else "clip")
    n, width = targets.shape
    groups, probabilities = np.tile(np.arange(3), (n, 1)), rng.dirichlet(np.ones(width), 3)
    return Workload(targets, groups, probabilities, rng.normal(size=(n, 3, 1)), np.ones(1))


def with_a_reset():
    """Return the terrain with a small probability of a reset to state 7, which makes it a hub."""
    grid = workload(f"terrain-{SIDE}")
    targets = np.column_stack([grid.next_states, np.full(SIDE**2, 7)])
    return replace(
        grid,
        next_states=targets,
        probabilities=np.pad(0.98 * grid.probabilities, ((0, 0), (0, 1)), constant_values=0.02),
    )


KINDS = {
    **{x: lambda x=x: workload(f"{x}-{SIDE}") for x in ("terrain", "shuffled", "walls", "eight")},
    **{x: lambda x=x: workload(f"{x}-{SIDE}") for x in ("heading", "weak")},
    "terminal": lambda: replace(workload(f"slip-{SIDE}"), discount=0.999, terminal=(0, 300)),
    "hard maximum": lambda: replace(workload(f"terrain-{SIDE}"), weights=np.array([6e4, 6e4])),
    "torus": lambda: lattice((30, 70), wrap=True),
    "cube": lambda: lattice((14, 13, 15), wrap=False),
    "reset": with_a_reset,
}


def newton_step(load, mdp, v):
    """Return the exact Newton step from `v`, and the matrix M at `v`."""
    n, n_actions = load.groups.shape
    p = sp.diags_array(np.repeat(~mdp.terminal, n_actions) * load.discount) @ load.sparse()
    q = np.where(mdp.allowed, load.reward.reshape(n, -1) + (p @ v).reshape(n, -1), -np.inf)
    new_v = logsumexp(q, axis=1) - np.log(n_actions) * mdp.terminal
    policy = softmax(q, axis=1).reshape(-1), np.arange(q.size), np.arange(n + 1) * n_actions
    m = sp.csc_array(sp.eye_array(n) - sp.csr_array(policy) @ p)
    return spsolve(m, new_v - v), m


@pytest.mark.parametrize("kind", KINDS)
def test_values_are_within_their_error_bound(kind, float32_only):
    load = KINDS[kind]()
    solution = fs.solve(mdp := load.mdp(), load.reward)
    assert np.abs(newton_step(load, mdp, solution.v)[0]).max() <= solution.error_bound
    assert solution.error_bound <= max(1e-8, 2e-15 * np.abs(solution.v).max() / (1 - load.discount))
    np.testing.assert_allclose(solution.policy, softmax(solution.q, axis=1), atol=1e-8)
    # So few iterations show that the preconditioner works.
    assert record_of(solution).inner_iterations < 400


@pytest.mark.parametrize("kind", ["terrain", "walls", "heading", "torus", "terminal"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("scale", [1e-150, 1.0])
def test_linear_systems_reach_float64(kind, transposed, scale, float32_only):
    load = KINDS[kind]()
    solution = fs.solve(mdp := load.mdp(), load.reward)
    m, b = newton_step(load, mdp, solution.v)[1], np.zeros(mdp.n_states)
    b[[5, 200]] = 1, -2
    x = record_of(solution).chain().solve(scale * b, "iterative", transposed=transposed, tol=1e-12)
    np.testing.assert_allclose(x / scale, spsolve(m.T if transposed else m, b), atol=1e-7)


def test_actions_that_are_not_allowed(float32_only):
    load = lattice((40, 45), wrap=False)
    allowed = np.random.default_rng(1).random(load.groups.shape) < [0.5, 0.5, 2]
    solution = fs.solve(mdp := fs.MDP(load.mdp().dynamics, 0.99, allowed=allowed), load.reward)
    assert np.abs(newton_step(load, mdp, solution.v)[0]).max() <= solution.error_bound <= 1e-8


@pytest.mark.parametrize("change", [{"weights": np.array([1e60, 1e60])}, {"discount": 1 - 1e-7}])
def test_what_float32_cannot_hold_is_solved_in_float64(change):
    load = replace(KINDS["terrain"](), **change)
    solution = fs.solve(mdp := load.mdp(), load.reward)
    assert np.abs(newton_step(load, mdp, solution.v)[0]).max() <= solution.error_bound


@pytest.mark.parametrize("fault", ["no room", "no progress"])
def test_newton_continues_if_the_float32_stages_fail(monkeypatch, fault):
    if fault == "no room":
        monkeypatch.setattr(level_newton, "fits_in_memory", lambda size: False)
    else:
        monkeypatch.setattr(LevelSolver, "add_solution", lambda *_, **__: True)
    load = KINDS["walls"]()
    solution = fs.solve(mdp := load.mdp(), load.reward)
    assert np.abs(newton_step(load, mdp, solution.v)[0]).max() <= solution.error_bound <= 1e-8
    assert solution.occupancy(0).sum() == pytest.approx(100)


def test_too_few_iterations_are_an_error():
    load = KINDS["terrain"]()
    with pytest.raises(fs.ConvergenceError, match="raise max_iter"):
        fs.solve(load.mdp(), load.reward, max_iter=6)


@pytest.mark.parametrize("name", ["chain-3000", "random-3000"])
def test_shapes_that_would_leave_lanes_unused_get_no_levels(name):
    assert pattern.pattern_of(record_of(workload(name).mdp()).layout).levels is None


def test_threads_do_not_change_a_bit(force, float32_only):
    load, results = workload("walls-80"), []
    for path in "serial kernels", "parallel kernels":
        force(path)
        solution = fs.solve(load.mdp(), load.reward)
        results.append([solution.v, solution.occupancy(3)])
    np.testing.assert_array_equal(*results)


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 makes a float of uint64 + int")
def test_uncompiled():
    """Run one test without compilation, so that NumPy checks every index and every window."""
    names = "test_linear_systems_reach_float64[1.0-True-walls]"
    command = [sys.executable, "-m", "pytest", "-q", "-Wignore", f"{__file__}::{names}"]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]


@pytest.mark.parametrize("weights", [(2.0, -4.0), (1.2, -2.75)], ids=["all lose", "some gain"])
def test_discount_one(weights, float32_only):
    load = replace(workload(f"slip-{SIDE}"), weights=np.array(weights))
    cold = fs.solve(mdp := load.mdp(), 1.02 * load.reward)
    for solution in fs.solve(mdp, load.reward), fs.solve(mdp, load.reward, warm_start=cold):
        assert np.abs(newton_step(load, mdp, solution.v)[0]).max() <= solution.error_bound <= 1e-8


def test_a_start_whose_policy_never_terminates_needs_no_float64_solver(monkeypatch):
    load = replace(workload(f"slip-{SIDE}"), weights=np.array([2.0, -4.0]))
    process = record_of(mdp := load.mdp())
    expected = fs.solve(mdp, load.reward).v
    # These values lead away from the goal.
    start = np.where(mdp.terminal, 0.0, 1e4 - 8 * expected)
    monkeypatch.setattr(forward, "solve_checked", None)
    reward = process.kernel_reward(load.reward.reshape(SIDE**2, -1).copy())
    found = forward.solve_to_residual(process, reward, 1e-7, start)
    assert np.abs(found.v[0] - expected).max() < 1e-4


def test_infinite_values_are_still_noticed():
    load = replace(workload(f"slip-{SIDE}"), weights=np.array([0.2, -1.65]))
    with pytest.raises(ValueError, match="infinite"):
        fs.solve(load.mdp(), load.reward)


def test_a_fit_that_is_loose_at_first_reaches_the_same_maximum(force):
    model, _, demos = estimation(SIDE, 40, 50)
    exact = fs.fit(model, demos)
    force("inexact evaluations")
    loose = fs.fit(model, demos)
    assert loose.converged
    assert loose.log_likelihood == pytest.approx(model.log_likelihood(loose.theta, demos), abs=1e-6)
    assert 0 < np.abs(loose.reward_weights - exact.reward_weights).max() < 1e-3


@pytest.mark.parametrize("kind", ["terrain", "heading"])
def test_derivatives_from_a_few_columns_at_a_time_are_those_of_the_tensor(force, kind):
    load, rng = KINDS[kind](), np.random.default_rng(0)
    model = fs.Model(load.mdp(), rng.random((len(load.groups), 9)), learn_discount=True)
    theta, nodes = model.pack(rng.normal(size=9)), np.array([0, 3, 4, 900])
    dq, solution = model.q_gradient(theta, "direct")[nodes], model.solve(theta)
    force("Q-gradient in blocks")
    derivatives = QGradient(record_of(model), record_of(solution), np.arange(theta.size))
    blocks = [block for _, block in derivatives.at_nodes(nodes, 1e-10)]
    np.testing.assert_allclose(np.concatenate(blocks), dq, atol=1e-5)


PICKING = """
import numba, numpy as np
from fastserd.kernels.simd.singles import exp, log, pick, store

@numba.njit
def run(x, offsets, out):
    for i in range(len(offsets)):
        store(out, i, log(1.0 + exp(pick(x, 3, offsets, i))))

x, out = -np.arange(35, dtype=np.float32) / 7, np.empty((2, 16), np.float32)
offsets = np.array([np.arange(16), np.arange(16) * 7 % 32], np.uint8)
run(x, offsets, out)
np.testing.assert_allclose(out, np.log1p(np.exp(x[3 + offsets])), atol=5e-7)
"""


def test_a_processor_without_wide_vectors_picks_the_same_lanes():
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    run = subprocess.run([sys.executable, "-c", PICKING], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
