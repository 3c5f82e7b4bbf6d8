"""The problems that are solved at the same time: their arrays, their sweeps and their derivatives.

`solve` creates chunks and brings them to their fixed point. A solved chunk then gives gradients
(`pull_back`), directional derivatives (`differentiate`) and expected visits (`expected_visits`).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.batch import backup, derivatives
from ...kernels.batch.backup import MoveLists, ProblemInputs, SweepArrays
from ...kernels.batch.lu import UpperTriangle
from ...kernels.batch.reach import find_lost_states
from ...kernels.simd.vectors import ALL, WIDTH
from ...problem.mdp.moves import Moves, Regions
from ..buffers import aligned
from ..linear.chain import TOL
from .blocks import aligned_copy, count_blocks, to_lanes, zeros
from .pattern import pattern_of
from .systems import BatchSystems

_NO_INDICES = np.empty(0, np.uint32)


class ProblemBatch(NamedTuple):
    """Problems with the same moves. Each array has one row per problem, or one row for all."""

    size: int  # the number of problems
    moves: Moves
    discount: float
    horizon: int | None
    reward: np.ndarray  # of each move if `by_move`, and otherwise of each state
    by_move: bool
    terminal_reward: np.ndarray  # the value of each state if it is terminal
    probabilities: np.ndarray
    goals: Regions | None  # each problem's own terminal states, besides those of `moves`
    name: Callable[[int, int], str]  # gives the words for (problem, state) in an error message

    @property
    def is_linear(self) -> bool:
        """Whether exp V solves a linear system: at discount 1, with deterministic moves."""
        deterministic = (self.probabilities == 1) | (self.probabilities == 0)
        return self.discount == 1 and not self.horizon and bool(deterministic.all())


class Direction(NamedTuple):
    """A direction in which to differentiate."""

    reward: np.ndarray  # (n,) for all problems, or (blocks, n, 8)
    terminal_reward: np.ndarray  # likewise
    probabilities: np.ndarray | None = None
    discount: float = 0.0


def _goal_flags(goals: Regions, span: range, n_states: int) -> np.ndarray:
    """Return the goals of the problems in `span` as flags (blocks, S).

    The unused lanes of the last block repeat the last problem.
    """
    flags = np.zeros((count_blocks(len(span)), n_states), np.uint8)
    problems = np.minimum(span.start + np.arange(len(flags) * WIDTH), span.stop - 1)
    owners, states = goals.members(problems)
    blocks, lanes = np.divmod(owners, WIDTH)
    np.bitwise_or.at(flags, (blocks, states), (1 << lanes).astype(np.uint8))
    return flags


def _open_moves_and_lost_states(
    moves: Moves, probabilities: np.ndarray, is_terminal: np.ndarray, must_terminate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flags of the moves that may be taken, and of the states whose value is -inf."""
    has_dead_ends = (moves.first[1:] == moves.first[:-1]).any()
    if not must_terminate and not has_dead_ends:
        return np.repeat(~is_terminal, np.diff(moves.first), axis=1), np.zeros_like(is_terminal)
    blocks = len(is_terminal)
    is_open = np.empty((blocks, moves.n_moves), np.uint8)
    is_lost = np.empty_like(is_terminal)
    scratch = np.empty((blocks, 2, moves.n_states), np.uint32)
    work = 8 * blocks * moves.successors.size
    problem = pattern_of(moves).predecessors, probabilities, must_terminate, is_terminal
    find_lost_states(work, *problem, is_open, is_lost, scratch, passes=2)
    return is_open, is_lost


def _shared_input(row: np.ndarray) -> np.ndarray:
    """Return one row as a kernel input (1, n, 1) that all problems share."""
    # It must be writable, because Numba would compile the kernels again for a read-only array.
    return np.require(row, float, ["C", "W"]).reshape(1, row.size, 1)


class Chunk:
    """The problems of a batch whose indices are in `span`, with one problem in each lane.

    Results have a leading time axis, which has length 1 if there is no horizon.

    Attributes
    ----------
    blocks
        The number of blocks.
    inputs
        The rewards and probabilities that the sweeps read.
    is_terminal, is_lost
        Flags (blocks, S) of the terminal states, and of the states whose value is -inf.
    is_open
        Flags (blocks, moves) of the moves that may be taken. None of them leads to a lost state.
    v
        The values, (times, blocks, S, 8). A lost state has 0 here.
    policy, log_policy
        π and log π, (times, blocks, moves, 8).
    start
        The values (blocks, S, 8) that the sweeps start from. Without a horizon, this is the current
        iterate of Newton's method.
    residuals, statistics
        T(V) - V in the last sweep, and the summary of it that `kernels.batch.backup` describes.
    systems
        The linear systems in M, or None if there is a horizon.
    """

    def __init__(
        self, batch: ProblemBatch, span: range, factor_pattern: UpperTriangle | None
    ) -> None:
        moves = batch.moves
        n_states, times = moves.n_states, batch.horizon or 1
        self.batch = batch
        self.span = span
        self.blocks = count_blocks(len(span))
        self._pattern = pattern_of(moves)
        self._work_per_block = 2 * (moves.successors.size + 8 * moves.n_moves)
        reward, terminal_reward, probabilities = (
            _shared_input(rows) if len(rows) == 1 else to_lanes(rows[span.start : span.stop])
            for rows in (batch.reward, batch.terminal_reward, batch.probabilities)
        )
        self.inputs = ProblemInputs(reward, terminal_reward, probabilities, batch.by_move)

        self.is_terminal = np.tile(moves.terminal * np.uint8(ALL), (self.blocks, 1))
        if batch.goals is not None:
            self.is_terminal |= _goal_flags(batch.goals, span, n_states)
        must_terminate = batch.discount == 1 and not batch.horizon
        self.is_open, self.is_lost = _open_moves_and_lost_states(
            moves, probabilities, self.is_terminal, must_terminate
        )

        self._values = zeros(times + 1, self.blocks, n_states)
        self.v, self.start = self._values[:-1], self._values[-1]
        self.policy = aligned(times, self.blocks, moves.n_moves)
        self.log_policy = aligned(times, self.blocks, moves.n_moves)
        self.residuals = aligned(self.blocks, n_states)
        self.statistics = aligned(self.blocks, backup.N_STATISTICS_ROWS)
        self.systems: BatchSystems | None = None
        if factor_pattern is not None:
            self.systems = BatchSystems(self._pattern, self.blocks, factor_pattern)

    def release(self) -> None:
        """Delete all attributes, which frees the arrays even if a caller still holds the chunk."""
        self.__dict__.clear()

    def problem_in(self, block: int, lane: int) -> int:
        """Return the index in the batch of the problem in a lane. Unused lanes repeat the last."""
        return self.span[min(block * WIDTH + lane, len(self.span) - 1)]

    def name(self, block: int, state: int, lane: int) -> str:
        """Return the words for a state of one problem, for an error message."""
        return self.batch.name(self.problem_in(block, lane), int(state))

    def _sweep_arrays(self, t: int) -> SweepArrays:
        """Return the arrays of the sweep that computes the values at time t."""
        arrays = self._values[t + 1], self.v[t], self.policy[t], self.log_policy[t]
        return SweepArrays(self.is_terminal, self.is_open, *arrays)

    def _omitted(self) -> np.ndarray:
        """Return an empty array, which tells a kernel to leave out an input or an output."""
        return np.empty((self.blocks, 0, WIDTH))

    @property
    def _leading_arguments(self) -> tuple[int, MoveLists, np.ndarray, float]:
        """The first arguments of each derivative kernel: work, dynamics and discount."""
        work = self._work_per_block * self.blocks
        return work, self._pattern.lists, self.inputs.probabilities, self.batch.discount

    def back_up(self, blocks: np.ndarray, t: int = 0) -> None:
        """Sweep the listed blocks at time t, from the next time's values or else from `start`."""
        self._sweep(blocks, self._sweep_arrays(t), self.systems)

    def backward_induction(self) -> None:
        """Sweep all blocks once for each time, from the last time to the first."""
        for t in reversed(range(len(self.v))):
            self.back_up(np.arange(self.blocks), t)

    def relax(self, blocks: np.ndarray, sweeps: int) -> None:
        """Improve `start` in the listed blocks by Gauss-Seidel sweeps in alternating directions."""
        in_place = self._sweep_arrays(0)._replace(v=self.start)
        for i in range(sweeps):
            self._sweep(blocks, in_place, None, backwards=i % 2 == 1)

    def _sweep(
        self,
        blocks: np.ndarray,
        arrays: SweepArrays,
        systems: BatchSystems | None,
        backwards: bool = False,
    ) -> None:
        """Run the backup kernel, which also assembles the matrix of `systems` if that is given."""
        if systems is None:
            matrix_indices, matrix = _NO_INDICES, self._omitted()
        else:
            matrix_indices, matrix = self._pattern.matrix_indices, systems.matrix
        work = self._work_per_block * blocks.size
        problem = self._pattern.lists, self.inputs, self.batch.discount
        outputs = self.residuals, matrix, self.statistics
        backup.back_up(work, blocks, *problem, arrays, matrix_indices, backwards, *outputs)

    def copy_policy(self, source: "Chunk") -> None:
        """Adopt the policy of a solved chunk that has the same problems under other dynamics."""
        self.is_open = source.is_open
        if self.systems is None:
            self.policy = source.policy
        else:
            # One sweep from V = 0, with log π as the reward, gives that policy and its matrix.
            self.inputs = self.inputs._replace(reward=source.log_policy[0], by_move=True)
            self.backward_induction()

    def expected_next(self, x: np.ndarray) -> np.ndarray:
        """Return γ P_π x for the policy of the last sweep, where x is (blocks, S, 8)."""
        no_reward = _shared_input(np.zeros(x.shape[1]))
        no_change = ProblemInputs(no_reward, no_reward, _shared_input(np.empty(0)), False)
        all_states, out = np.empty((self.blocks, 0), np.uint8), aligned(*x.shape[:2])
        arrays = self._sweep_arrays(0), no_change, all_states, aligned_copy(x), self._omitted(), out
        derivatives.differentiate(*self._leading_arguments, 0.0, *arrays)
        return out

    def expected_visits(self, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected discounted uses of each move, and arrivals in each terminal state.

        `origins` (blocks, S, 8) is the initial mass on each state. The results are
        (blocks, moves, 8) and (blocks, S, 8). They are the gradient of Σ origins V in the rewards.
        """
        of_log_policy = zeros(*self.policy.shape[:-1])
        of_v = zeros(*self.v.shape[:-1])
        of_v[0] = origins
        gradient, _ = self.pull_back(of_log_policy, of_v, by_move=True, tol=1e-12)
        return gradient.reward, gradient.terminal_reward

    def pull_back(
        self,
        of_log_policy: np.ndarray,
        of_v: np.ndarray | None = None,
        *,
        probabilities: bool = False,
        discount: bool = False,
        by_move: bool = False,
        tol: float = TOL,
    ) -> tuple[ProblemInputs, np.ndarray]:
        """Return the gradient of Σ `of_log_policy` log π + Σ `of_v` V, by the adjoint method.

        The weights have the shapes of `log_policy` and `v`, and `of_log_policy` is overwritten.

        The first result is each problem's gradient with respect to its rewards, terminal rewards
        and probabilities. The second is the derivative with respect to the discount, (blocks, 8).
        The parts for the probabilities and the discount are empty unless they are requested. With
        `by_move`, the gradient is given for each move even if the rewards are given for each state.
        """
        n_states = self.start.shape[1]
        by_move = by_move or self.inputs.by_move
        n_probabilities = self.inputs.probabilities.shape[1] if probabilities else 0
        gradient = ProblemInputs(
            reward=zeros(self.blocks, self.policy.shape[2] if by_move else n_states),
            terminal_reward=zeros(self.blocks, n_states),
            probabilities=zeros(self.blocks, n_probabilities),
            by_move=by_move,
        )
        d_discount = zeros(self.blocks if discount else 0)
        leading = self._leading_arguments
        adjoint = zeros(self.blocks, n_states)
        for t, weights in enumerate(of_log_policy):
            if of_v is not None:
                adjoint += of_v[t]
            if self.systems is None:  # With a horizon, the adjoint passes on to the next time.
                next_adjoint = zeros(self.blocks, n_states)
                derivatives.adjoint_rhs(*leading, self.policy[t], weights, next_adjoint)
            else:  # Without one, it solves Mᵀ λ = γ Pᵀ c + of_v.
                next_adjoint = self._omitted()
                derivatives.adjoint_rhs(*leading, self.policy[t], weights, adjoint)
                adjoint = self.systems.solve(adjoint, tol, transposed=True)
            adjoints = weights, adjoint, next_adjoint
            derivatives.accumulate_gradient(
                *leading, self._sweep_arrays(t), *adjoints, gradient, d_discount
            )
            adjoint = next_adjoint
        return gradient, d_discount

    def differentiate(
        self, change: Direction, states: np.ndarray, tol: float = TOL
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return dQ and dV of Eq. 17 in the direction `change`, shaped like `policy` and `v`.

        They are valid only at the states that have a flag in `states` (blocks, S).
        """
        probabilities = np.empty(0) if change.probabilities is None else change.probabilities
        reward, terminal_reward = (x if x.ndim == 3 else _shared_input(x) for x in change[:2])
        direction = ProblemInputs(
            reward, terminal_reward, _shared_input(probabilities), self.inputs.by_move
        )
        d_q = aligned(*self.policy.shape[:-1])
        d_v = aligned(*self.v.shape[:-1])
        all_states = states[:, :0].copy()  # The kernel takes empty flags to mean all states.

        def sweep(t: int, wanted: np.ndarray, d_v_next: np.ndarray, d_q_out: np.ndarray) -> None:
            arrays = self._sweep_arrays(t), direction, wanted, d_v_next, d_q_out, d_v[t]
            derivatives.differentiate(*self._leading_arguments, float(change.discount), *arrays)

        d_v_next = self._omitted()
        if self.systems is not None:  # Solve M dV = b, where b is the result of a sweep from zero.
            sweep(0, all_states, d_v_next, self._omitted())
            self.systems.refresh()
            d_v_next = self.systems.solve(d_v[0], tol)
        for t in reversed(range(len(d_v))):
            sweep(t, all_states if t else states, d_v_next, d_q[t])
            d_v_next = d_v[t]
        return d_q, d_v
