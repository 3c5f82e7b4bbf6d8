"""Two ways to solve some problems and to pull a gradient back: one by one, and in lanes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.goals.problem import paid_actions, paying
from ...problem.dynamics.layout import Tabular
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.moves import Regions
from ...problem.mdp.process import Process, moves_of
from ...problem.records import wrap
from ...solvers.adjoint import pull_back
from ...solvers.batch.blocks import add_lanes, from_flags, from_lanes, to_lanes
from ...solvers.batch.chunk import Chunk, ProblemBatch
from ...solvers.batch.solve import chunks_of, resume_chunk, solve_chunk
from ...solvers.forward import solve_checked
from ...solvers.values import Values

_STATES_A_PROBLEM = 2**12


class Problems(NamedTuple):
    """Checked problems. An array has a row for each, or one row for all."""

    size: int
    process: Process  # without goals, and with the layout that `probabilities` belongs to
    reward: np.ndarray  # (n, S) or (n, S, A)
    probabilities: np.ndarray | None  # None for the process's own
    goals: Regions | None
    tol: float
    policy: bool  # the result is log π, not Q


class OneByOne:
    """For one problem, or a few large ones.

    A result is (size, H, S, A), with H = 1 without a horizon, and values are (size, S).
    """

    def __init__(self, problems: Problems) -> None:
        self._problems = problems

    def _solved(self, starts: np.ndarray | None) -> Iterator[tuple[int, Process, Values]]:
        size, base, rewards, tables, goals, tol, _ = self._problems
        for i in range(size):
            process = base
            if tables is not None:
                known = wrap(Transitions, Tabular(base.layout, tables[i % len(tables)]))
                process = replace(base, dynamics=known)
            if goals is not None:
                process = process.towards(goals.members(np.array([i]))[1])
            reward = process.as_reward(rewards[i % len(rewards)])
            start = None if starts is None else starts[i].copy()
            yield i, process, solve_checked(process, reward, tol, start=start)

    def forward(self, start: np.ndarray | None, out: np.ndarray, v: np.ndarray) -> None:
        """Fill in the result and the values."""
        for i, _, values in self._solved(start):
            out[i] = values.q - values.v[..., None] if self._problems.policy else values.q
            v[i] = values.v[0]

    def backward(
        self,
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_probabilities: np.ndarray | None,
    ) -> None:
        """Add each problem's gradients to its row of the last two, or to their only row."""
        for i, process, values in self._solved(v):
            c = np.where(values.q > -np.inf, d_out[i], np.zeros(1))
            if self._problems.policy:
                c -= values.policy * np.einsum("tsa->ts", c)[..., None]
            back = pull_back(values, c, probabilities=d_probabilities is not None)
            own = back.reward if d_reward.ndim == 3 else np.einsum("sa->s", back.reward)
            if d_reward.ndim == 3 and process.ends:
                own = (process.terminal_average @ own.reshape(-1)).reshape(own.shape)
            d_reward[i % len(d_reward)] += own
            if d_probabilities is not None:
                d_probabilities[i % len(d_probabilities)] += back.probabilities


class InLanes:
    """The same for many problems."""

    def __init__(self, problems: Problems) -> None:
        size, process, reward, probabilities, goals, self._tol, self._policy = problems
        self._allowed, self._paid = process.allowed, paid_actions(process.allowed)
        self._pairs = np.flatnonzero(process.allowed) if process.restricted else slice(None)
        by_move, terminal_reward, self._paying = reward.ndim == 3, reward, None
        if by_move:
            reward, terminal_reward = (
                reward.reshape(len(reward), -1),
                np.zeros((1, process.n_states)),
            )
            if process.ends or goals is not None:
                self._paying = paying(process.allowed)
                terminal_reward = reward @ self._paying.T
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

    def _by_pair(self, moves: np.ndarray, fill: float) -> np.ndarray:
        """From (..., M) to (..., S, A)."""
        if not isinstance(self._pairs, slice):
            moves, given = np.full((*moves.shape[:-1], self._allowed.size), fill), moves
            moves[..., self._pairs] = given
        return moves.reshape(*moves.shape[:-1], *self._allowed.shape)

    def _waves(self) -> Iterator[tuple[Chunk, slice, int, tuple[np.ndarray, ...]]]:
        """Each wave, its problems, their number, and the problem and the state of each end."""
        for chunk in chunks_of(self._batch):
            some, count = slice(chunk.span.start, chunk.span.stop), len(chunk.span)
            yield chunk, some, count, np.nonzero(from_flags(chunk.ends, count))

    def forward(self, start: np.ndarray | None, out: np.ndarray, v: np.ndarray) -> None:
        for chunk, some, count, (ending, states) in self._waves():
            solve_chunk(chunk, self._tol, None if start is None else start[some])
            result, paid = (
                self._by_pair(from_lanes(chunk.log_policy, count), -np.inf),
                self._paid[states],
            )
            result[:, ending, states] = np.where(paid, -np.log(paid.sum(axis=1))[:, None], -np.inf)
            if not self._policy:
                result += from_lanes(chunk.v, count)[..., None]
            out[some], v[some] = result.swapaxes(0, 1), from_lanes(chunk.start, count)

    def backward(
        self,
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_probabilities: np.ndarray | None,
    ) -> None:
        for chunk, some, count, (ending, states) in self._waves():
            resume_chunk(chunk, v[some])
            given, of_v = d_out[some].swapaxes(0, 1), None
            weights = given.reshape(*given.shape[:2], -1)[..., self._pairs] * from_flags(
                chunk.opened, count
            )
            if not self._policy:  # Q = log π + V
                of_v = np.einsum("tnsa->tns", self._by_pair(weights, 0.0), dtype=float)
                of_v[:, ending, states] = (given[:, ending, states] * self._paid[states]).sum(
                    axis=2, dtype=float
                )
                of_v = to_lanes(of_v, repeat=False)
            back = chunk.pull_back(
                to_lanes(weights, repeat=False), of_v, probabilities=d_probabilities is not None
            )[0]

            def rows(blocks: np.ndarray, target: np.ndarray, count: int = count) -> np.ndarray:
                return from_lanes(blocks, count) if len(target) > 1 else add_lanes(blocks)[None]

            own = rows(
                back.reward if back.by_move else back.reward + back.terminal_reward, d_reward
            )
            if back.by_move:
                own = self._by_pair(own, 0.0)
            if self._paying is not None:
                own += (rows(back.terminal_reward, d_reward) @ self._paying).reshape(own.shape)
            d_reward[some if len(d_reward) > 1 else ...] += own
            if d_probabilities is not None:
                d_probabilities[some if len(d_probabilities) > 1 else ...] += rows(
                    back.probabilities, d_probabilities
                )


def engine_for(problems: Problems) -> OneByOne | InLanes:
    """The faster. Idle lanes cost as much as busy ones, and a large map leaves the cache."""
    many = problems.size > 1 or problems.goals is not None
    small = problems.process.n_states <= _STATES_A_PROBLEM * min(problems.size, 16)
    return InLanes(problems) if many and small else OneByOne(problems)
