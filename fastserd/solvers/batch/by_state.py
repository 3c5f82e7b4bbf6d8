"""A chunk whose rewards have a wide range, in the form that `newton/by_state.py` solves."""

import numpy as np
import scipy.sparse as sp

from ...kernels.simd.vectors import WIDTH
from ..errors import PolicyLoop
from ..newton.by_state import solve_by_state
from ..wide_range import NEGLIGIBLE_PROBABILITY, relative_sizes
from .blocks import aligned_copy
from .chunk import Chunk
from .newton import BatchNewton, sweep_rounding
from .systems import BatchSystems


class WideChunk:
    """A `WideProblem` whose arrays are (blocks, S, 8). Its sweeps leave their results in `chunk`.

    As in `split_reward`, each state's best reward is left out of a sweep and added afterwards.
    """

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self.v = chunk.start
        self.discount = chunk.batch.discount
        self._tol = 0.0
        self._sweeps = 0
        self._true = self._clipped = inputs = chunk.inputs
        self._is_terminal = _unpacked(chunk.is_terminal)
        moves, best = chunk.batch.moves, inputs.reward
        if inputs.by_move:
            best = np.zeros((len(best), moves.n_states, best.shape[2]))
            has_moves = np.diff(moves.first) > 0
            firsts = moves.first[:-1][has_moves].astype(int)
            best[:, has_moves] = np.maximum.reduceat(inputs.reward, firsts, axis=1)
        relative = inputs.reward - (best[:, moves.states] if inputs.by_move else best)
        self._relative = inputs._replace(reward=_as_input(relative))
        self._best_reward = np.where(self._is_terminal | _unpacked(chunk.is_lost), 0.0, best)

    @property
    def _systems(self) -> BatchSystems:
        assert self._chunk.systems is not None
        return self._chunk.systems

    def run(self, limit: float, tol: float, *, warm: bool) -> int:
        """Solve all problems, which have no horizon, and return the number of sweeps."""
        self._tol = tol
        solve_by_state(self, limit, tol, warm=warm)
        return self._sweeps

    def backward_induction(self) -> None:
        """Sweep all blocks once for each time, from the last time to the first."""
        chunk, blocks = self._chunk, np.arange(self._chunk.blocks)
        chunk.inputs = self._relative
        for t in reversed(range(len(chunk.v))):
            chunk.back_up(blocks, t)
            chunk.v[t] += self._best_reward
        chunk.inputs = self._true
        if chunk.systems is not None:
            chunk.systems.note_change(blocks)
            chunk.systems.value_sizes = relative_sizes(chunk.v[0], axis=1)

    def solve_clipped(self, limit: float) -> None:
        chunk, true = self._chunk, self._true
        chunk.inputs = self._clipped = true._replace(
            reward=_as_input(np.clip(true.reward, -limit, limit)),
            terminal_reward=_as_input(np.clip(true.terminal_reward, -limit, limit)),
        )
        self.v[:] = 0.0
        self._sweeps += BatchNewton(chunk, self._systems, self._tol).run()
        self._systems.note_change(np.arange(chunk.blocks))

    def _excess(self) -> np.ndarray:
        """Return the true reward minus the clipped one, for each move."""
        excess = self._true.reward - self._clipped.reward
        return excess if self._true.by_move else excess[:, self._chunk.batch.moves.states]

    def clipped_part(self) -> np.ndarray:
        moves, policy = self._chunk.batch.moves, self._chunk.policy[0]
        parts = np.where(policy > NEGLIGIBLE_PROBABILITY, policy * self._excess(), 0.0)
        entries = np.ones(moves.n_moves), np.arange(moves.n_moves), moves.first.astype(int)
        sum_by_state = sp.csr_array(entries, shape=(moves.n_states, moves.n_moves))
        of_terminals = self._true.terminal_reward - self._clipped.terminal_reward
        return np.where(self._is_terminal, of_terminals, [sum_by_state @ part for part in parts])

    def has_clipped_penalty(self, loop: PolicyLoop) -> bool:
        return bool((self._excess()[:, loop.frequencies > 0] < 0).any())

    def sweep(self) -> np.ndarray:
        self._sweeps += 1
        self.backward_induction()
        return self._chunk.v[0]

    def rounding(self, new_v: np.ndarray) -> np.ndarray:
        own = np.abs(self.v)
        size = np.maximum(np.maximum(own, np.abs(new_v)), self._chunk.expected_next(own))
        per_unit, entropy_bound = sweep_rounding(self._chunk.batch.moves)
        return per_unit * (size + entropy_bound)

    def solve(self, b: np.ndarray, limit: np.ndarray | float, damping: float) -> np.ndarray:
        return self._systems.solve_by_state(b, limit, damping=damping)

    def name(self, index: tuple[int, ...]) -> str:
        return self._chunk.name(*index)


def _unpacked(flags: np.ndarray) -> np.ndarray:
    """Convert flags (blocks, S) to booleans (blocks, S, 8)."""
    return np.unpackbits(flags[:, :, None], axis=2, bitorder="little").view(bool)


def _as_input(array: np.ndarray) -> np.ndarray:
    """Return an array (blocks, n, 8) or (1, n, 1) in the layout that the kernels take."""
    return aligned_copy(array) if array.shape[2] == WIDTH else np.ascontiguousarray(array)
