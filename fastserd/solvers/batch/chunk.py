"""As many problems as are solved at once: their values, and derivatives of those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.batch import backup, derivatives, reach
from ...kernels.batch.backup import Inputs, Sweep
from ...kernels.batch.lu import Triangle
from ...kernels.simd.vectors import ALL, WIDTH
from ...problem.mdp.moves import Moves, Regions
from ..linear.chain import TOL
from .blocks import aligned, count_blocks, to_lanes, zeros
from .pattern import pattern_of
from .systems import Systems

_NO_SLOTS = np.empty(0, np.uint32)


class ProblemBatch(NamedTuple):
    """Problems over one set of moves. Each array has a row for each, or one row for all."""

    size: int
    moves: Moves
    discount: float
    horizon: int | None
    reward: np.ndarray  # of each move, or else of each state
    by_move: bool
    terminal_reward: np.ndarray  # the value of each state, should it be terminal
    probabilities: np.ndarray
    goals: Regions | None  # for each problem, more terminal states
    name: Callable[[int, int], str]  # of a problem and a state, for errors


class Change(NamedTuple):
    """A direction in which all problems change alike."""

    reward: np.ndarray
    terminal_reward: np.ndarray
    probabilities: np.ndarray | None = None
    discount: float = 0.0


def flag_goals(goals: Regions, span: range, n_states: int) -> np.ndarray:
    """The goal of each problem in `span`, as flags (blocks, S). Spare lanes repeat the last."""
    flags = np.zeros((count_blocks(len(span)), n_states), np.uint8)
    chosen = np.minimum(span.start + np.arange(len(flags) * WIDTH), span.stop - 1)
    lanes, states = goals.members(chosen)
    np.bitwise_or.at(flags, (lanes // WIDTH, states), (1 << lanes % WIDTH).astype(np.uint8))
    return flags


def _search(
    moves: Moves, probabilities: np.ndarray, ends: np.ndarray, must_end: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Flags of the moves that may be taken, and of the states whose value is -inf."""
    if not must_end and (moves.first[1:] > moves.first[:-1]).all():
        return np.repeat(~ends, np.diff(moves.first), axis=1), np.zeros_like(ends)
    opened, lost = np.empty((len(ends), moves.n_moves), np.uint8), np.empty_like(ends)
    work, arrivals = np.empty((len(ends), 2, moves.n_states), np.uint32), pattern_of(moves).arrivals
    size = 8 * len(ends) * moves.successors.size
    reach.search(size, arrivals, probabilities, must_end, ends, opened, lost, work, passes=2)
    return opened, lost


def _shared(row: np.ndarray) -> np.ndarray:
    """One row as an input for all lanes. Numba would compile anew for a read-only one."""
    return np.require(row, float, ["C", "W"]).reshape(1, row.size, 1)


class Chunk:
    """The problems in `span`, in lanes. Results have a time axis, of length 1 without a horizon.

    A state that is `lost` has value -inf, for which `v` holds 0, and no open move leads to it.
    """

    def __init__(self, batch: ProblemBatch, span: range, part: Triangle | None) -> None:
        self.batch, self.span, self.blocks = batch, span, count_blocks(len(span))
        moves, times = batch.moves, batch.horizon or 1
        self._pattern, n_states = pattern_of(moves), moves.n_states
        self._work = 2 * (moves.successors.size + 8 * moves.n_moves)
        reward, terminal_reward, probabilities = (
            _shared(rows) if len(rows) == 1 else to_lanes(rows[span.start : span.stop])
            for rows in (batch.reward, batch.terminal_reward, batch.probabilities)
        )
        self._given = Inputs(reward, terminal_reward, probabilities, batch.by_move)
        self.ends = np.tile(moves.terminal * np.uint8(ALL), (self.blocks, 1))
        if batch.goals is not None:
            self.ends |= flag_goals(batch.goals, span, n_states)
        must_end = batch.discount == 1 and not batch.horizon
        self.opened, self.lost = _search(moves, self._given.probabilities, self.ends, must_end)
        self._values = zeros(times + 1, self.blocks, n_states)
        self.v, self.start = self._values[:-1], self._values[-1]
        self.policy, self.log_policy = (
            aligned(times, self.blocks, moves.n_moves) for _ in range(2)
        )
        self.change, self.found = (
            aligned(self.blocks, n_states),
            aligned(self.blocks, backup.N_FINDINGS),
        )
        self.systems = None if part is None else Systems(self._pattern, self.blocks, part)

    def _sweep(self, t: int) -> Sweep:
        arrays = self._values[t + 1], self.v[t], self.policy[t], self.log_policy[t]
        return Sweep(self.ends, self.opened, *arrays)

    def _nothing(self) -> np.ndarray:
        return np.empty((self.blocks, 0, WIDTH))

    @property
    def _dynamics(self) -> tuple[int, backup.Lists, np.ndarray, float]:
        return (
            self._work * self.blocks,
            self._pattern.lists,
            self._given.probabilities,
            self.batch.discount,
        )

    def back_up(self, blocks: np.ndarray, t: int = 0) -> None:
        """Sweep some blocks, from `start` or from the next time's values."""
        self._run(blocks, self._sweep(t), self.systems)

    def induct(self) -> None:
        """Sweep all blocks once for each time, last first."""
        for t in reversed(range(len(self.v))):
            self.back_up(np.arange(self.blocks), t)

    def relax(self, blocks: np.ndarray, sweeps: int) -> None:
        """Sweep `start` in place, there and back again."""
        for i in range(sweeps):
            self._run(blocks, self._sweep(0)._replace(v=self.start), None, backwards=i % 2 == 1)

    def _run(
        self, blocks: np.ndarray, sweep: Sweep, systems: Systems | None, backwards: bool = False
    ) -> None:
        slots, matrix = (
            (self._pattern.slots, systems.matrix) if systems else (_NO_SLOTS, self._nothing())
        )
        problem = self._pattern.lists, self._given, self.batch.discount, sweep, slots, backwards
        backup.back_up(self._work * blocks.size, blocks, *problem, self.change, matrix, self.found)

    def follow(self, leader: "Chunk") -> None:
        """Take the policy of a solved wave of the same problems under other dynamics."""
        self.opened = leader.opened
        if self.systems is None:
            self.policy = leader.policy
        else:  # one sweep from zero, with log π for a reward, makes the policy and its matrix
            self._given = self._given._replace(reward=leader.log_policy[0], by_move=True)
            self.induct()

    def visit(self, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Expected discounted use of each move, and arrivals in each terminal state, in lanes."""
        weights, first = zeros(*self.policy.shape[:-1]), zeros(*self.v.shape[:-1])
        first[0] = origins
        return self.pull_back(weights, first, by_move=True, tol=1e-12)[0][:2]

    def pull_back(
        self,
        of_log_policy: np.ndarray,
        of_v: np.ndarray | None = None,
        *,
        probabilities: bool = False,
        discount: bool = False,
        by_move: bool = False,
        tol: float = TOL,
    ) -> tuple[Inputs, np.ndarray]:
        """The gradient of a weighted sum of log π and V, which spoils the weights.

        It is in lanes: for reward, pay and table, and for the discount (blocks, 8). The last two
        have no rows unless they are asked for.
        """
        given, n_states = self._given, self.start.shape[1]
        by_move = by_move or given.by_move
        sizes = (
            self.policy.shape[2] if by_move else n_states,
            n_states,
            given.probabilities.shape[1] * probabilities,
        )
        d_reward, d_terminal_reward, d_probabilities = (zeros(self.blocks, size) for size in sizes)
        out = Inputs(d_reward, d_terminal_reward, d_probabilities, by_move)
        slopes, adjoint = zeros(self.blocks * discount), zeros(self.blocks, n_states)
        for t, c in enumerate(of_log_policy):
            if of_v is not None:
                adjoint += of_v[t]
            arriving = adjoint if self.systems else zeros(self.blocks, n_states)
            derivatives.push(*self._dynamics, self.policy[t], c, arriving)
            if self.systems:
                adjoint, arriving = (
                    self.systems.solve(arriving, tol, transposed=True),
                    self._nothing(),
                )
            derivatives.pull(*self._dynamics, self._sweep(t), c, adjoint, arriving, out, slopes)
            adjoint = arriving
        return out, slopes

    def differentiate(
        self, change: Change, states: np.ndarray, tol: float = TOL
    ) -> tuple[np.ndarray, np.ndarray]:
        """dQ and dV of Eq. 17. They are set only at the `states` (blocks, S) that are flagged."""
        probabilities = np.empty(0) if change.probabilities is None else change.probabilities
        inputs = Inputs(
            _shared(change.reward),
            _shared(change.terminal_reward),
            _shared(probabilities),
            self._given.by_move,
        )
        d_q, d_v = aligned(*self.policy.shape[:-1]), aligned(*self.v.shape[:-1])
        d_later, everywhere = self._nothing(), states[:, :0].copy()

        def sweep(t: int, states: np.ndarray, d_q: np.ndarray) -> None:
            arrays = self._sweep(t), inputs, states, d_later, d_q, d_v[t]
            derivatives.differentiate(*self._dynamics, float(change.discount), *arrays)

        if self.systems:
            sweep(0, everywhere, self._nothing())
            self.systems.refresh()
            d_later = self.systems.solve(d_v[0], tol)
        for t in reversed(range(len(d_v))):
            sweep(t, everywhere if t else states, d_q[t])
            d_later = d_v[t]
        return d_q, d_v
