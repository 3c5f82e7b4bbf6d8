"""Nested dissection, and the multifrontal solver for many columns against SuperLU."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import fastserd as fs
from bench.suite.networks import lattice, roads
from fastserd.kernels.paths.tree import count_fill
from fastserd.solvers.linear import direct
from fastserd.solvers.paths import ordering, schedule
from fastserd.solvers.paths.columns import plan_columns
from tests import twins


def edges(kind):
    """Return the number of states, the sources and the targets of a graph."""
    rng = np.random.default_rng(0)
    if kind in ("lattice", "roads"):
        network = lattice(50) if kind == "lattice" else roads(2500)
        return network.n_states, network.sources, network.targets
    if kind == "hub":
        return 500, np.tile(np.arange(499), 2), np.append(np.arange(1, 500), np.zeros(499, int))
    n, m = {"scattered": (400, 300), "random": (300, 3000), "single": (1, 1)}[kind]
    return n, *rng.integers(n, size=(2, m))


def weights_of(kind, row_sum=0.99):
    n, sources, targets = edges(kind)
    weights = np.random.default_rng(1).random(sources.size)
    weights *= row_sum / np.bincount(sources, weights)[sources]
    return sp.csr_array((weights, (sources, targets)), shape=(n, n))


@pytest.mark.parametrize("kind", ["lattice", "roads", "hub", "scattered", "random", "single"])
@pytest.mark.parametrize("n_columns", [1, 131])
def test_columns_agree_with_superlu_on_any_number_of_threads(monkeypatch, kind, n_columns):
    weights = weights_of(kind)
    n = weights.shape[0]
    b = np.random.default_rng(2).normal(size=(n, n_columns))
    solver, answers = plan_columns(weights.indptr, weights.indices), [b.copy(), b.copy()]
    monkeypatch.setattr(schedule, "_MIN_THREAD_COST", 1000)
    for threads, x in zip((1, 3), answers, strict=True):
        with monkeypatch.context() as patch:
            patch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
            assert solver.solve(weights, x)
    np.testing.assert_array_equal(*answers)
    expected = splu(sp.csc_array(sp.eye_array(n) - weights)).solve(b)
    np.testing.assert_allclose(answers[0], expected, atol=1e-10)
    wanted = np.arange(0, n, 97)
    assert solver.solve(weights, b, wanted)
    np.testing.assert_array_equal(b[wanted], answers[0][wanted])


def test_infinite_sums_are_reported():
    weights = weights_of("lattice", 1.01)
    assert not plan_columns(weights.indptr, weights.indices).solve(weights, np.ones((2500, 2)))


@pytest.mark.parametrize("kind", ["lattice", "roads", "hub", "scattered", "random"])
def test_dissection_fills_about_as_little_as_minimum_degree(force, kind):
    graph = ordering.symmetric_pattern(*edges(kind))

    def fill():
        order = ordering.fill_reducing_order(graph)
        np.testing.assert_array_equal(np.sort(order), np.arange(graph.shape[0]))
        ordered = graph[order][:, order]
        return count_fill(ordered.indptr, ordered.indices, 10**9)

    force("minimum degree")
    by_minimum_degree = fill()
    force("nested dissection")
    assert fill() < 1.6 * by_minimum_degree


def test_the_q_gradient_and_the_errors_need_no_superlu(monkeypatch, force):
    model = fs.Model(fs.MDP(twins.grid(9), 0.95), np.random.default_rng(0).normal(size=(81, 2)))
    theta = model.pack([1, -1])
    demos = model.solve(theta).sample(np.full(81, 1 / 81), 50, 20, rng=0)
    expected = model.q_gradient(theta, "plain")
    results = [fs.fit(model, demos) for _ in range(2)]
    errors = results[0].standard_errors().reward_weights
    force("multifrontal LU", "Q-gradient in blocks")
    monkeypatch.setattr(direct.Direct, "solve_columns", None)
    np.testing.assert_allclose(model.q_gradient(theta, "direct"), expected, atol=1e-5)
    np.testing.assert_allclose(results[1].standard_errors().reward_weights, errors, rtol=1e-6)
