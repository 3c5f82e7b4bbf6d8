"""Path sums by multifrontal elimination, against a dense elimination in logarithms."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bench.suite.networks import ROAD_WEIGHTS, lattice, roads
from fastserd.solvers.paths import ordering
from fastserd.solvers.paths.assembly import Assembly
from fastserd.solvers.paths.elimination import DivergenceError, Elimination


def all_pairs(n, sources, targets, rewards):
    """Return log Z (n, n), by the Floyd-Warshall algorithm with log-sum-exp for the maximum."""
    logs = np.full((n, n), -np.inf)
    np.logaddexp.at(logs, (sources, targets), rewards)
    for k in range(n):
        logs = np.logaddexp(logs, logs[:, k, None] - np.log1p(-np.exp(logs[k, k])) + logs[k])
    return np.logaddexp(logs, np.where(np.eye(n), 0, -np.inf))


@pytest.mark.parametrize("seed", range(24))
def test_sums_flows_and_curvature_at_costs_of_any_size(seed, force):
    rng = np.random.default_rng(seed)
    if seed % 5 == 0:  # Force many groups of pairs, one direction per pass, and dissection.
        force("small elimination passes", "nested dissection")
    n = int(rng.integers(1, 130))
    m = int(n * rng.uniform(1, 4))
    sources = rng.integers(n, size=m)
    targets = (sources + rng.integers(-4, 5, m)) % n if seed % 2 else rng.integers(n, size=m)
    rewards = -2.5 - rng.exponential([1, 30, 300, 1e4][seed // 2 % 4], m)
    rewards[rng.random(m) < 0.03] = -np.inf
    if seed % 3 == 0:  # A potential makes some rewards large, but changes no cycle's reward.
        potential = rng.normal(0, 200, n)
        rewards += potential[sources] - potential[targets]
    origins, goals = rng.integers(n, size=(2, 200))
    directions, amounts = rng.normal(size=(3, m)), rng.normal(size=200)
    sums = Elimination(Assembly(n, sources, targets), origins, goals)
    got = sums(rewards, directions, amounts)

    logs = all_pairs(n, sources, targets, rewards)
    np.testing.assert_allclose(got.logs, logs[origins, goals], rtol=1e-13, atol=1e-11)
    found = got.logs > -np.inf
    o, g = origins[found], goals[found]
    uses = np.exp(logs[o][:, sources] + rewards + logs[targets][:, g].T - logs[o, g][:, None])
    np.testing.assert_allclose(got.flows, amounts[found] @ uses, atol=1e-8)
    np.testing.assert_allclose(got.derivatives[:, found], directions @ uses.T, atol=1e-8)
    for direction, row in zip(directions, got.curvature, strict=True):
        up, down = (sums(rewards + h * direction, None, amounts).flows for h in (1e-5, -1e-5))
        np.testing.assert_allclose(row, directions @ (up - down) / 2e-5, rtol=1e-5, atol=1e-5)


def test_roads_agree_with_superlu_on_any_number_of_threads(monkeypatch):
    network, rng = roads(8000), np.random.default_rng(0)
    n, rewards = network.n_states, network.features @ ROAD_WEIGHTS
    origins, goals = rng.integers(n, size=(2, 1000))
    assembly, answers = Assembly(n, network.sources, network.targets), []
    for threads in 1, 2, 5:
        with monkeypatch.context() as patch:
            patch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
            tasks = assembly.plan_pairs(origins, goals, np.arange(1000)).tasks
            assert len(tasks) == (threads + 1 if threads > 1 else 1)
            sums = Elimination(assembly, origins, goals)
        with pytest.raises(DivergenceError) as error:
            sums(0.4 * rewards)
        got = sums(rewards, network.features.T[:2], np.ones(1000))
        answers.append((*got, error.value.args))
    for first, *others in zip(*answers, strict=True):
        np.testing.assert_array_equal(others, [first, first])
    weights = sp.csc_array((np.exp(rewards), (network.sources, network.targets)))
    columns = splu(sp.csc_array(sp.eye_array(n) - weights)).solve(
        np.arange(n)[:, None] == goals[:20]
    )
    np.testing.assert_allclose(got.logs[:20], np.log(columns[origins[:20], range(20)]), rtol=1e-11)


def test_an_expensive_grid_counts_its_shortest_paths():
    """At a cost of 40 per step, a detour has a relative weight of only e⁻⁸⁰."""
    grid = lattice(60)
    sums = Elimination(Assembly(3600, grid.sources, grid.targets), np.array([0]), np.array([3599]))
    got = sums(np.full(grid.sources.size, -40.0), None, np.ones(1))
    count = np.log(np.arange(60, 119) / np.arange(1, 60)).sum()
    assert got.logs[0] == pytest.approx(count - 40 * 118, rel=1e-14)
    assert got.flows.sum() == pytest.approx(118, rel=1e-12)


def test_the_error_names_a_state_of_a_cycle_without_a_cost():
    sources, targets = np.array([0, 1, 2, 2]), np.array([1, 2, 1, 3])
    sums = Elimination(Assembly(4, sources, targets), np.array([0]), np.array([3]))
    with pytest.raises(DivergenceError, match=r"[12]"):
        sums(np.array([-1, 0.5, -0.5, -1]))


@pytest.mark.parametrize(("n_shortcuts", "dissected"), [(100, False), (6000, True)])
def test_only_what_is_almost_a_tree_is_not_dissected(n_shortcuts, dissected, monkeypatch):
    rng, n, calls = np.random.default_rng(0), 3000, []
    sources = np.append(np.arange(1, n), rng.integers(n, size=n_shortcuts))
    targets = np.append(rng.integers(np.arange(1, n)), rng.integers(n, size=n_shortcuts))
    dissect = ordering.nested_dissection
    monkeypatch.setattr(ordering, "nested_dissection", lambda *x: calls.append(x) or dissect(*x))
    order = ordering.fill_reducing_order(ordering.symmetric_pattern(n, sources, targets))
    assert np.array_equal(np.sort(order), np.arange(n))
    assert bool(calls) == dissected
