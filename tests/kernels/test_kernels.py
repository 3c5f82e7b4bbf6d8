"""The float64 kernels against dense references: serial, parallel and uncompiled."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special

import fastserd as fs
from fastserd.kernels.bellman.backup import soft_backup
from fastserd.kernels.bellman.q_gradient import q_gradient_sweep
from fastserd.kernels.linear import chain, krylov
from fastserd.problem.records import record_of
from fastserd.solvers.linear.iterative import Iterative
from fastserd.solvers.linear.pattern import Pattern
from tests import twins


def shared_lists(width):
    """Return random dynamics in which a state's actions share one list of `width` successors."""
    own = twins.random_boltzmann(261, 2, width)
    return fs.BoltzmannDynamics(own.next_states[:, 0], own.groups, own.energies)


DYNAMICS = {
    "grid": lambda: twins.grid(12),
    "own successors": lambda: twins.random_boltzmann(131, 7, width=6),
    **{f"lists of {k}": lambda k=k: shared_lists(k) for k in (2, 3, 4, 6, 7)},
    "ragged": lambda: twins.random_sparse(150),
    "dense": lambda: fs.Transitions.from_dense(
        np.random.default_rng(0).dirichlet(np.ones(19), (19, 2))
    ),
}


@pytest.fixture(params=["serial", "parallel"], autouse=True)
def flavour(request, force):
    """Run each test with the serial and with the parallel version of the kernels."""
    force(f"{request.param} kernels")


@pytest.fixture(params=[*((name, [2]) for name in DYNAMICS), ("dense", None)], ids=str)
def case(request):
    """Return an MDP, its dense P without rows for terminal states, a policy and a generator."""
    name, terminal = request.param
    mdp, rng = fs.MDP(DYNAMICS[name](), 0.9, terminal), np.random.default_rng(0)
    p = twins.dense(mdp.dynamics) * ~mdp.terminal[:, None, None]
    return mdp, p, rng.dirichlet(np.ones(mdp.n_actions), mdp.n_states), rng


@pytest.mark.parametrize("shape", [(300, 1), (300, 5), (7, 48), (7, 49), (2, 5003)])
@pytest.mark.parametrize("scale", [1e-3, 1, 50, 1e300])
def test_logsumexp_against_scipy(shape, scale):
    x = scale * np.random.default_rng(0).normal(size=shape)
    expected = scipy.special.logsumexp(x, axis=1)
    np.testing.assert_allclose(fs.logsumexp(x), expected, rtol=1e-14, atol=1e-15 * min(scale, 1))


@pytest.mark.parametrize("width", [3, 70])
def test_logsumexp_at_the_extremes(width):
    x = np.full((6, width), -np.inf)
    x[1, 1] = 2
    x[2:, :2] = [(np.inf, 0), (1e308, 1e308), (0, -50), (0, -800)]
    expected = [-np.inf, 2, np.inf, 1e308, np.exp(-50), 0]
    np.testing.assert_allclose(fs.logsumexp(x), expected, rtol=1e-15)
    for row in range(6):
        bad = x.copy()
        bad[row, 2] = np.nan
        with pytest.raises(ValueError, match=rf"x\[{row}, 2\] is nan"):
            fs.logsumexp(bad)


def test_exp_and_log_are_accurate_over_their_whole_range():
    x = -np.geomspace(1e-18, 707, 3000)
    ours = fs.logsumexp(np.stack([0 * x, x], axis=1))
    np.testing.assert_allclose(ours, np.log1p(np.exp(x)), rtol=1e-15)


@pytest.mark.parametrize("axis", [0, 1, -1, None])
def test_logsumexp_axes(axis):
    x = np.arange(24, dtype=np.int8).reshape(2, 3, 4)[:, ::-1]
    np.testing.assert_allclose(fs.logsumexp(x, axis), scipy.special.logsumexp(x * 1.0, axis))
    assert fs.logsumexp(np.empty((2, 0))).tolist() == [-np.inf] * 2


def test_soft_backup(case):
    mdp, p, _, rng = case
    reward, v = rng.normal(size=p.shape[:2]), 30 * rng.normal(size=mdp.n_states)
    out = np.empty(v.size), np.empty(reward.shape), np.empty(reward.shape)
    process = record_of(mdp)
    arguments = process.layout.rows, process.probabilities, process.as_reward(reward), 0.9
    min_change, max_change, size, *_ = soft_backup(*arguments, v, *out)
    for ours, theirs in zip(out, twins.backup(mdp, p, reward, v), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13)
    assert (min_change, max_change, size) == (
        (out[0] - v).min(),
        (out[0] - v).max(),
        np.abs(out[0]).max(),
    )
    without_policy = np.empty(v.size)
    soft_backup(*arguments, v, without_policy)
    np.testing.assert_allclose(without_policy, out[0], rtol=1e-14, atol=1e-14)
    v[5] = np.nan
    assert soft_backup(*arguments, v, *out).max_change == np.inf


def test_push_forward(case):
    mdp, p, mass, _ = case
    out = np.zeros(mdp.n_states)
    chain.push_forward(record_of(mdp).layout.rows, record_of(mdp).probabilities, mass, out)
    np.testing.assert_allclose(out, np.einsum("sa,sat->t", mass, p))


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("transposed", [False, True])
def test_assembly_and_bicgstab(case, blocks, transposed):
    mdp, p, policy, rng = case
    pattern, b = Pattern(record_of(mdp).layout), rng.normal(size=mdp.n_states)
    pattern.blocks = blocks
    data = pattern.assemble(record_of(mdp).probabilities, policy, 0.9)
    m = np.eye(mdp.n_states) - 0.9 * twins.chain(mdp, p, policy)
    np.testing.assert_allclose(pattern.matrix(data).toarray(), m, atol=1e-15)
    solver = Iterative(pattern, transposed).factor(data)
    expected = np.linalg.solve(m.T if transposed else m, b)
    np.testing.assert_allclose(solver.improve(b, 1e-12, 50), expected, atol=1e-9)


def test_the_incomplete_factors_of_a_path_are_exact():
    n = 30
    p = np.eye(n, k=1) * 0.7 + np.eye(n, k=-1) * 0.3
    mdp = fs.MDP(fs.Transitions.from_dense((p + np.diag(1 - p.sum(axis=1)))[:, None]))
    pattern, policy = Pattern(record_of(mdp).layout), np.ones((n, 1))
    data = pattern.assemble(record_of(mdp).probabilities, policy, 0.99)
    solver = Iterative(pattern).factor(data)
    solver.improve(np.arange(n) * 1.0, 1e-10, 50)
    assert solver.iterations == 1
    np.testing.assert_allclose(
        pattern.matrix(data) @ solver._vectors[krylov.X], np.arange(n), atol=1e-9
    )


def test_q_gradient_sweep(case):
    mdp, p, policy, rng = case
    constant, dq = rng.normal(size=(2, *policy.shape, 7))
    dv, new_dv = np.einsum("sa,sai->si", policy, dq), np.empty((mdp.n_states, 7))
    process = record_of(mdp)
    problem = process.layout.rows, process.probabilities, 0.9, np.arange(mdp.n_states)
    out = np.empty(dq.shape)
    change = q_gradient_sweep(*problem, constant, dv, out, policy, new_dv)
    expected = constant + 0.9 * np.einsum("sat,tb,tbi->sai", p, policy, dq, optimize=True)
    np.testing.assert_allclose(out, expected, atol=1e-13)
    np.testing.assert_allclose(new_dv, np.einsum("sa,sai->si", policy, expected), atol=1e-13)
    np.testing.assert_array_equal(change, np.abs(new_dv - dv).max(axis=0))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 makes a float of uint64 + int")
@pytest.mark.parametrize("flavour", ["serial"], indirect=True)
def test_uncompiled():
    """Run the tests of this file without compilation, so that NumPy checks every index."""
    selection = "serial and not uncompiled and not lists"
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", selection]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([*command, "-Wignore"], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]
