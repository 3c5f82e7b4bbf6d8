"""Two engines that solve a batch of problems and compute its gradients, and the choice of one.

`OneByOne` calls the solver for single problems in a loop. `InLanes` calls the batch solver, in
which each SIMD lane holds one problem. They have the same interface and give the same results.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.mdp.features import rewarded_actions, terminal_reward_map
from ...problem.dynamics.layout import Tabular
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.moves import Regions
from ...problem.mdp.process import Process, moves_of
from ...problem.records import wrap
from ...solvers.adjoint import pull_back
from ...solvers.batch.blocks import from_flags, from_lanes, sum_over_problems, to_lanes
from ...solvers.batch.chunk import Chunk, ProblemBatch
from ...solvers.batch.solve import chunks_of, resume_chunk, solve_chunk
from ...solvers.forward import solve_checked
from ...solvers.values import Values

# Lanes are used up to this many states times the number of problems, which counts up to 16.
_MAX_STATES_PER_PROBLEM = 2**12


class Problems(NamedTuple):
    """A batch of checked problems. Each array has one row per problem, or one row for all."""

    size: int
    process: Process  # has no goals, and has the layout that `probabilities` uses
    reward: np.ndarray  # (n, S) or (n, S, A)
    probabilities: np.ndarray | None  # None to use those of the process
    goals: Regions | None
    tol: float
    policy: bool  # whether the result is log π and not Q


class OneByOne:
    """Solves the problems one after another, which suits one problem or a few large ones.

    A result has the shape (size, H, S, A), with H = 1 without a horizon. Values are (size, S).
    """

    def __init__(self, problems: Problems) -> None:
        self._problems = problems

    def _solve_each(self, starts: np.ndarray | None) -> Iterator[tuple[int, Process, Values]]:
        """Yield the index, the process and the solution of each problem."""
        size, base, rewards, probabilities, goals, tol, _ = self._problems
        for i in range(size):
            process = base
            if probabilities is not None:
                known = wrap(
                    Transitions, Tabular(base.layout, probabilities[i % len(probabilities)])
                )
                process = replace(base, dynamics=known)
            if goals is not None:
                process = process.towards(goals.members(np.array([i]))[1])
            reward = process.as_reward(rewards[i % len(rewards)])
            start = None if starts is None else starts[i].copy()
            yield i, process, solve_checked(process, reward, tol, start=start)

    def forward(self, start: np.ndarray | None, out: np.ndarray, v: np.ndarray) -> None:
        """Write the result to `out` and the values to `v`, starting from the values `start`."""
        for i, _, values in self._solve_each(start):
            if self._problems.policy:
                out[i] = values.log_policy(slice(None), slice(None)).reshape(values.q.shape)
            else:
                out[i] = values.q
            v[i] = values.v[0]

    def backward(
        self,
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_probabilities: np.ndarray | None,
    ) -> None:
        """Add the VJP of `d_out` to `d_reward` and `d_probabilities`, given the solved values `v`.

        A problem adds to its own row, or to the only row if the input is shared.
        """
        for i, process, values in self._solve_each(v):
            c = np.where(values.q > -np.inf, d_out[i], np.zeros(1))
            if self._problems.policy:  # log π = Q - V, and dV = Σ π dQ
                c -= values.policy * np.einsum("tsa->ts", c)[..., None]
            pulled = pull_back(values, c, probabilities=d_probabilities is not None)
            gradient = pulled.reward if d_reward.ndim == 3 else np.einsum("sa->s", pulled.reward)
            if d_reward.ndim == 3 and process.has_terminal:
                gradient = (process.terminal_average @ gradient.reshape(-1)).reshape(gradient.shape)
            d_reward[i % len(d_reward)] += gradient
            if d_probabilities is not None:
                d_probabilities[i % len(d_probabilities)] += pulled.probabilities


class InLanes:
    """Solves many problems together, with one problem in each SIMD lane.

    A result has the shape (size, H, S, A), with H = 1 without a horizon. Values are (size, S).
    """

    def __init__(self, problems: Problems) -> None:
        size, process, reward, probabilities, goals, self._tol, self._policy = problems
        self._allowed = process.allowed
        # A terminal reward is the mean reward over these actions, (S, A).
        self._terminal_actions = rewarded_actions(process.allowed)
        self._pairs = np.flatnonzero(process.allowed) if process.restricted else slice(None)
        self._terminal_average = None  # the matrix that takes that mean, (S, S * A), if needed
        by_move = reward.ndim == 3
        terminal_reward = reward
        if by_move:
            reward = reward.reshape(len(reward), -1)
            terminal_reward = np.zeros((1, process.n_states))
            if process.has_terminal or goals is not None:
                self._terminal_average = terminal_reward_map(process.allowed)
                terminal_reward = reward @ self._terminal_average.T
        self._batch = ProblemBatch(
            size=size,
            moves=moves_of(process),
            discount=process.discount,
            horizon=process.horizon,
            reward=reward[:, self._pairs] if by_move else reward,
            by_move=by_move,
            terminal_reward=terminal_reward,
            probabilities=process.probabilities[None] if probabilities is None else probabilities,
            goals=goals,
            name=lambda i, state: f"{process.name_state(state)} in problem {i}",
        )

    def _by_pair(self, by_move: np.ndarray, fill: float) -> np.ndarray:
        """Expand (..., M) to (..., S, A), with `fill` for the pairs that are not allowed."""
        outer = by_move.shape[:-1]
        if isinstance(self._pairs, slice):
            return by_move.reshape(*outer, *self._allowed.shape)
        by_pair = np.full((*outer, self._allowed.size), fill)
        by_pair[..., self._pairs] = by_move
        return by_pair.reshape(*outer, *self._allowed.shape)

    def _chunks(self) -> Iterator[tuple[Chunk, slice, int, tuple[np.ndarray, ...]]]:
        """Yield each chunk, the slice of its problems, their number, and its terminal states.

        The terminal states are two arrays: the problem within the chunk, and the state.
        """
        for chunk in chunks_of(self._batch):
            span, count = slice(chunk.span.start, chunk.span.stop), len(chunk.span)
            yield chunk, span, count, np.nonzero(from_flags(chunk.is_terminal, count))

    def forward(self, start: np.ndarray | None, out: np.ndarray, v: np.ndarray) -> None:
        """Write the result to `out` and the values to `v`, starting from the values `start`."""
        for chunk, span, count, (owners, terminals) in self._chunks():
            solve_chunk(chunk, self._tol, None if start is None else start[span])
            result = self._by_pair(from_lanes(chunk.log_policy, count), -np.inf)
            # The policy of a terminal state is uniform.
            actions = self._terminal_actions[terminals]
            log_uniform = -np.log(actions.sum(axis=1))[:, None]
            result[:, owners, terminals] = np.where(actions, log_uniform, -np.inf)
            if not self._policy:  # Q = log π + V
                result += from_lanes(chunk.v, count)[..., None]
            out[span] = result.swapaxes(0, 1)
            v[span] = from_lanes(chunk.start, count)

    def backward(
        self,
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_probabilities: np.ndarray | None,
    ) -> None:
        """Add the VJP of `d_out` to `d_reward` and `d_probabilities`, given the solved values `v`.

        A problem adds to its own row, or to the only row if the input is shared.
        """
        for chunk, span, count, (owners, terminals) in self._chunks():
            resume_chunk(chunk, v[span])
            d_result = d_out[span].swapaxes(0, 1)  # (H, count, S, A)
            is_open = from_flags(chunk.is_open, count)
            d_log_policy = d_result.reshape(*d_result.shape[:2], -1)[..., self._pairs] * is_open
            d_v = None
            if not self._policy:  # Q = log π + V
                d_v = np.einsum("tnsa->tns", self._by_pair(d_log_policy, 0.0), dtype=float)
                at_terminals = d_result[:, owners, terminals] * self._terminal_actions[terminals]
                d_v[:, owners, terminals] = at_terminals.sum(axis=2, dtype=float)
                d_v = to_lanes(d_v, repeat=False)
            pulled = chunk.pull_back(
                to_lanes(d_log_policy, repeat=False), d_v, probabilities=d_probabilities is not None
            )[0]

            if pulled.by_move:
                gradient = self._by_pair(_rows_for(d_reward, pulled.reward, count), 0.0)
            else:
                gradient = _rows_for(d_reward, pulled.reward + pulled.terminal_reward, count)
            if self._terminal_average is not None:
                d_terminal = _rows_for(d_reward, pulled.terminal_reward, count)
                gradient += (d_terminal @ self._terminal_average).reshape(gradient.shape)
            d_reward[span if len(d_reward) > 1 else ...] += gradient
            if d_probabilities is not None:
                gradient = _rows_for(d_probabilities, pulled.probabilities, count)
                d_probabilities[span if len(d_probabilities) > 1 else ...] += gradient


def _rows_for(target: np.ndarray, blocks: np.ndarray, count: int) -> np.ndarray:
    """Convert gradients in lanes to `count` rows, or to their sum if `target` has only one row."""
    return from_lanes(blocks, count) if len(target) > 1 else sum_over_problems(blocks)[None]


def engine_for(problems: Problems) -> OneByOne | InLanes:
    """Return the engine that is faster for these problems.

    Lanes suit many small problems: an idle lane costs as much as a busy one, and the lanes of a
    large problem do not fit in the CPU cache.
    """
    many = problems.size > 1 or problems.goals is not None
    small = problems.process.n_states <= _MAX_STATES_PER_PROBLEM * min(problems.size, 16)
    return InLanes(problems) if many and small else OneByOne(problems)
