"""The choice between BiCGSTAB and LU, the prediction of fill, and the limits of SuperLU."""

from types import SimpleNamespace

import numpy as np
import pytest

import fastserd as fs
from bench.suite.workloads import roads, workload
from fastserd.problem.records import record_of
from fastserd.solvers.linear import direct
from fastserd.solvers.linear.choice import choose_method
from fastserd.solvers.linear.pattern import PatternShape, pattern_of
from tests import twins


def test_factors_are_chosen_when_they_are_cheap_and_used_again(monkeypatch):
    grid, random_graph = (
        pattern_of(record_of(x).layout) for x in (twins.grid(32), twins.random_sparse(3000))
    )
    assert choose_method(grid, 0.01, 50, 9) == "direct"
    assert (
        choose_method(grid, 0.01, 1, 9) == choose_method(random_graph, 0.01, 50, 9) == "iterative"
    )
    monkeypatch.setattr(direct, "fits_in_memory", lambda size: False)
    assert choose_method(grid, 0.01, 50, 9) == "iterative"


def test_a_close_choice_on_a_road_network_uses_the_counted_fill():
    pattern = pattern_of(record_of(roads(30_000).mdp()).layout)
    assert choose_method(pattern, 0.01, 8, 9) == "direct"
    assert pattern.fill < direct.estimate_fill(pattern.shape) / 3


@pytest.mark.parametrize("dynamics", [twins.grid(40), twins.ring(900)])
def test_the_counted_fill_is_what_superlu_makes(monkeypatch, dynamics):
    solution = fs.solve(fs.MDP(dynamics), np.zeros(dynamics.n_states))
    chain, pattern = record_of(solution).chain(), pattern_of(record_of(dynamics).layout)
    factors = chain._lu()._factors
    room = 0.6 * direct.estimate_fill(pattern.shape)
    monkeypatch.setattr(direct, "_has_room_for", lambda fill: fill <= room)
    assert direct._reliable_fill(pattern) == factors.L.nnz + factors.U.nnz


def test_auto_changes_to_an_lu_when_iterating_fails(monkeypatch):
    mdp, reward = fs.MDP(twins.ring(40), 0.95), np.random.default_rng(0).normal(size=40)
    monkeypatch.setattr(
        "fastserd.solvers.linear.iterative.Iterative.improve", lambda _, b, *a: np.nan * b
    )
    solution = fs.solve(mdp, reward)
    assert solution.method == "direct"
    assert np.abs(solution.v - twins.solve(mdp, reward)[0]).max() <= solution.error_bound
    assert solution.occupancy(0).sum() == pytest.approx(20)


@pytest.mark.parametrize(
    ("n_states", "entries", "fits"),
    [(8000, 64 * 10**6, True), (8500, 8500**2, False), (12 * 10**6, 24 * 10**6, False)],
)
def test_superlu_is_not_given_a_matrix_on_which_its_integers_overflow(
    monkeypatch, n_states, entries, fits
):
    monkeypatch.setattr(direct, "fits_in_memory", lambda size: True)
    shape = PatternShape(n_states, entries, hubs=0, width=entries // n_states)
    pattern = SimpleNamespace(n_states=n_states, indices=np.broadcast_to(0, entries), shape=shape)
    pattern.levels_for = lambda one_minus_discount: None
    assert direct.lu_fits(pattern) == fits
    assert (choose_method(pattern, 1e-4, 5000, 9) == "direct") == fits


@pytest.mark.parametrize("limit", ["entries", "states"])
def test_beyond_superlu_auto_iterates_and_direct_says_why_not(monkeypatch, force, limit):
    model = fs.Model(fs.MDP(twins.grid(8)), np.random.default_rng(0).normal(size=(64, 2)))
    theta = model.pack([1, -1])
    expected = model.q_gradient(theta, "direct")
    force(f"too many {limit} for SuperLU")
    monkeypatch.setattr(direct, "splu", None)
    np.testing.assert_allclose(model.q_gradient(theta), expected, atol=1e-5)
    with pytest.raises(MemoryError, match=r"64 states.*SuperLU's limits.*iterative"):
        model.q_gradient(theta, "direct")


@pytest.mark.parametrize("name", ["terrain-64", "shuffled-96"])
def test_many_columns_are_solved_together_as_they_are_alone(name):
    load = workload(name)
    chain = record_of(fs.solve(load.mdp(), load.reward, method="direct")).chain()
    b = np.random.default_rng(0).normal(size=(len(load.groups), 19))
    expected = np.column_stack([chain.solve(column, "direct") for column in b.T])
    chain.solve_columns(b, "direct")
    np.testing.assert_allclose(b, expected, atol=1e-11)


def test_a_tiny_problem_uses_a_dense_lu_for_the_matrix_and_its_transpose():
    mdp, rng = fs.MDP(twins.random_boltzmann(9), 0.999), np.random.default_rng(0)
    solution, b = fs.solve(mdp, rng.normal(size=9)), rng.normal(size=9)
    m = np.eye(9) - 0.999 * twins.chain(mdp, twins.dense(mdp.dynamics), solution.policy)
    chain = record_of(solution).chain()
    np.testing.assert_allclose(m @ chain.solve(b), b)
    np.testing.assert_allclose(m.T @ chain.solve(b, transposed=True), b)
    assert chain.iterations == 0
