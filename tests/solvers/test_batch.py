"""A batch of problems, one in each SIMD lane, against the same problems solved one by one."""

import itertools

import numpy as np
import pytest

import fastserd as fs
from bench.suite import networks
from fastserd.kernels.jit import threads
from fastserd.problem.mdp.moves import Moves, regions_of
from fastserd.problem.mdp.process import moves_of
from fastserd.problem.records import record_of
from fastserd.solvers.batch import solve
from fastserd.solvers.batch.blocks import from_flags, from_lanes
from fastserd.solvers.batch.chunk import ProblemBatch
from fastserd.solvers.batch.newton import BatchNewton
from fastserd.solvers.errors import InfiniteValuesError
from tests import goal_twins, twins


@pytest.fixture(params=["incomplete", "complete"])
def factors(request, force):
    """Force each kind of LU in turn, and prevent the switch to the other kind."""
    force(f"{request.param} LU in batches")


def batch_of(moves, discount, reward, goals, probabilities=(1.0,)):
    """Return a batch with a reward for each move, and terminal rewards of zero."""
    return ProblemBatch(
        size=len(goals),
        moves=moves,
        discount=discount,
        horizon=None,
        reward=np.atleast_2d(reward),
        by_move=True,
        terminal_reward=np.zeros((1, moves.n_states)),
        probabilities=np.atleast_2d(probabilities),
        goals=regions_of(np.reshape(goals, (len(goals), -1))),
        name="problem {}, state {}".format,
    )


def network(sources, targets):
    """Return deterministic moves along some edges, which must be sorted by their source."""
    n, m = max(*sources, *targets) + 1, len(sources)
    first = np.searchsorted(sources, np.arange(n + 1))
    lists = (np.array(x, np.uint32) for x in (first, range(m + 1), targets, np.zeros(m)))
    return Moves(*lists, np.arange(m) - first[sources], np.zeros(n, bool))


def values(batch, tol=1e-8, start=None):
    """Return V (problems, S), and the largest number of Newton steps that a chunk took."""
    parts, steps = [], 0
    for chunk in solve.chunks_of(batch):
        steps = max(steps, solve.solve_chunk(chunk, tol, start))
        v, lost = (
            from_lanes(chunk.v[0], len(chunk.span)),
            from_flags(chunk.is_lost, len(chunk.span)),
        )
        parts.append(np.where(lost, -np.inf, v))
    return np.concatenate(parts), steps


def varied_batch(dynamics, discount, size=9):
    """Return problems that differ in goal, reward and probabilities, and their dense values."""
    rng, mdp = np.random.default_rng(0), fs.MDP(dynamics, discount, goals=True)
    goals = rng.integers(mdp.n_states, size=size)
    rewards = -1.7 - rng.random((size, *mdp.allowed.shape))
    rewards[np.arange(size), goals] = 0.0
    all_dynamics = [
        dynamics.with_parameters(x + dynamics.parameters)
        for x in rng.normal(size=(size, dynamics.parameters.size)) / 3
    ]
    probabilities = [x.probabilities.ravel() for x in all_dynamics]
    expected = [
        goal_twins.solve(mdp, twins.dense(x), *problem)[0][0]
        for x, *problem in zip(all_dynamics, rewards, goals, strict=True)
    ]
    batch = batch_of(
        moves_of(record_of(mdp)), discount, rewards.reshape(size, -1), goals, probabilities
    )
    return batch, np.array(expected)


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.9999, 1.0])
@pytest.mark.parametrize("dynamics", [twins.grid(7), twins.random_boltzmann(30, 4, 4)])
def test_each_problem_is_within_the_tolerance_from_any_start(dynamics, discount, factors):
    batch, expected = varied_batch(dynamics, discount)
    for tol in 1e-2, 1e-9:
        for start in None, 1.1 * expected, np.full_like(expected, 1e30), -1e6 * expected[::-1]:
            assert np.abs(values(batch, tol, start)[0] - expected).max() <= tol
    assert values(batch, 1e-8, expected)[1] <= 1
    assert values(batch, 1e-8, 1.001 * expected)[1] <= 4


def test_threads_change_no_digit(force):
    batch = varied_batch(twins.grid(5), 1.0, size=20)[0]
    with threads.serial_kernels():
        expected = values(batch)[0]
    force("parallel kernels")
    np.testing.assert_array_equal(values(batch)[0], expected)


@pytest.mark.parametrize("gain", [1.0, 1e-4, 0.0])
@pytest.mark.parametrize("warm", [False, True])
def test_a_loop_without_a_cost_is_rejected(gain, warm, factors):
    # States 1 and 2 form a loop, which does no harm if one of them is the goal.
    moves = network([0, 1, 1, 2], [1, 2, 3, 1])
    assert np.isfinite(values(batch_of(moves, 1.0, [-1, gain, -1, 0], [1]))[0][0, :3]).all()
    batch = batch_of(moves, 1.0, [-1, gain, -1, 0], [1, 3])
    with pytest.raises(InfiniteValuesError, match="problem 1, state") as caught:
        values(batch, start=np.zeros((2, 4)) if warm else None)
    np.testing.assert_allclose(caught.value.loop.frequencies, [0, 0.5, 0, 0.5], atol=1e-6)


def test_a_grid_whose_steps_are_too_cheap_is_rejected(factors):
    process = record_of(fs.MDP(twins.grid(20)))
    batch = batch_of(moves_of(process), 1.0, np.full(2000, -1.0), range(8), process.probabilities)
    with pytest.raises(InfiniteValuesError):
        values(batch)


@pytest.mark.parametrize(("loop", "exit_reward"), [(-1e-5, -1.0), (-1.0, -1e10), (-800.0, -900.0)])
def test_a_loop_and_an_exit_in_closed_form(loop, exit_reward, factors):
    v = values(batch_of(network([0, 0], [0, 1]), 1.0, [loop, exit_reward], [1]))[0]
    assert v[0, 0] == pytest.approx(exit_reward - np.log(-np.expm1(loop)), abs=1e-8, rel=1e-14)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_dead_ends_and_loops_without_an_exit(discount):
    # State 0 leads to 1, 2 and 4. State 2 leads only to the dead end 3. State 4 leads to itself.
    moves = network([0, 0, 0, 2, 4], [1, 2, 4, 3, 4])
    v = values(batch_of(moves, discount, np.full(5, -1.0), [1, 3]))[0]
    looping = -10.0 if discount < 1 else -np.inf
    first = -1 + np.logaddexp([0.0, -discount], discount * looping)
    expected = [[first[0], 0, -np.inf, -np.inf, looping], [first[1], -np.inf, -1, 0, looping]]
    np.testing.assert_allclose(v, expected, atol=1e-8)


def test_a_hub_is_not_padded(factors):
    n = 5000
    moves = network([0] * n + list(range(1, n + 1)), list(range(1, n + 1)) + [0] * n)
    v = values(batch_of(moves, 1.0, np.full(2 * n, -5.0), [1, n]))[0]
    np.testing.assert_allclose(v[:, 0], -5 - np.log(1 - (n - 1) * np.exp(-10)), atol=1e-8)


@pytest.mark.parametrize("cost", [1.0, 100.0])
def test_a_linear_problem_needs_no_newton_step_even_if_exp_underflows(force, cost):
    force("complete LU in batches")
    moves = network(np.arange(30).repeat(2), np.arange(1, 31).repeat(2))
    found, steps = values(batch_of(moves, 1.0, np.full(60, -cost), [30]))
    np.testing.assert_allclose(found[0], np.arange(30, -1, -1) * (np.log(2) - cost), atol=1e-9)
    assert steps == 0


def test_many_loops_that_gain_are_noticed_within_a_few_steps(factors, monkeypatch):
    roads, steps, step = networks.roads(1000), itertools.count(), BatchNewton._step

    def counted(self, unfinished):
        assert next(steps) < 30
        step(self, unfinished)

    monkeypatch.setattr(BatchNewton, "_step", counted)
    order = np.argsort(roads.sources, kind="stable")
    moves = network(roads.sources[order], roads.targets[order])
    reward = 3 + 2 * np.random.default_rng(0).random(order.size)
    with pytest.raises(InfiniteValuesError):
        values(batch_of(moves, 1.0, reward, range(0, 800, 100)))
