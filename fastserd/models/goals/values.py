"""A model's values for many goals at one theta, a wave of goals at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...problem.mdp.moves import Regions
from ...solvers.batch.blocks import from_lanes, place_of
from ...solvers.batch.chunk import Chunk, ProblemBatch
from ...solvers.batch.solve import chunks_of, solve_chunk
from ..seam.likelihood import VALUE_TOL
from ..steps.distinct import Records
from .problem import GoalModel

# Values beyond this many are not kept for the next evaluation, whose other goals start cold.
_KEPT_VALUES = 2**25


class GoalGuess(NamedTuple):
    """The values of the first goals of one evaluation, for the next to start from."""

    codes: np.ndarray  # sorted
    v: np.ndarray  # (len(codes), S)


class GoalValues:
    """The goals that have some sorted `codes`, at theta. A guess that does not suit is ignored."""

    def __init__(
        self,
        model: GoalModel,
        theta: np.ndarray,
        codes: np.ndarray,
        goals: Regions,
        guess: Any = None,
    ) -> None:
        self.model, self.guess, self._codes = model, guess, codes
        self.believed, self.world = model.motions(theta)
        reward, terminal_reward = model.rewards(theta)
        self.batch = ProblemBatch(
            size=codes.size,
            moves=self.believed.moves,
            discount=model.discount_at(theta),
            horizon=model.horizon,
            reward=reward[None],
            by_move=model.by_move,
            terminal_reward=terminal_reward[None],
            probabilities=self.believed.probabilities[None],
            goals=goals,
            name=lambda i, s: (
                f"{model.states.name(s)}, bound for {model.goals.name(codes[i], model.states)},"
            ),
        )

    def chunks(self, tol: float = VALUE_TOL, solves: int = 1) -> Iterator[Chunk]:
        """Each wave, solved. After the last, `guess` is a new one."""
        n_states = self.model.states.size
        kept = np.empty(
            (0 if self.model.horizon else min(self._codes.size, _KEPT_VALUES // n_states), n_states)
        )
        for chunk in chunks_of(self.batch, solves):
            some = slice(chunk.span.start, chunk.span.stop)
            solve_chunk(chunk, tol, self._start(self._codes[some]))
            if count := len(kept[some]):
                kept[some] = from_lanes(chunk.v[0], count)
            yield chunk
        self.guess = GoalGuess(self._codes[: len(kept)], kept)

    def _start(self, codes: np.ndarray) -> np.ndarray | None:
        guess = self.guess
        if not isinstance(guess, GoalGuess) or guess.v.shape[1] != self.model.states.size:
            return None
        at = np.searchsorted(guess.codes, codes)
        return guess.v[at] if (np.append(guess.codes, -1)[at] == codes).all() else None

    def part(self, chunk: Chunk, records: Records) -> tuple[slice, Records]:
        """The records whose goals are in a wave: where they are, and by themselves."""
        nodes = self.model.states.size * len(chunk.v)
        return records.between(chunk.span.start * nodes, chunk.span.stop * nodes)

    def weigh(self, chunk: Chunk, part: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each record's log-probability; each way's share, and its place in the wave's policy."""
        places = places_in(chunk, part.way_pair, self.model.moves.n_moves)
        log_policy = chunk.log_policy.reshape(-1)[places]
        return *part.weigh(log_policy, part.chances(self.world.probabilities)), places


def places_in(chunk: Chunk, numbers: np.ndarray, n: int) -> np.ndarray:
    """Where items that are numbered layer * n + item are in a wave's flat arrays of n items."""
    layers, items = np.divmod(numbers, n)
    goals, times = np.divmod(layers, len(chunk.v))
    return place_of(goals - chunk.span.start, items + times * chunk.blocks * n, n)
