"""The values and policies for many goals at one theta, solved one chunk of goals at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import name_loop
from ...solvers.batch.blocks import flags_at, flat_index, from_lanes
from ...solvers.batch.chunk import Chunk, ProblemBatch
from ...solvers.batch.solve import chunks_of, resume_chunk, solve_chunk
from ...solvers.errors import InfiniteValuesError, PolicyLoop
from ..seam.likelihood import NO_GUESS, VALUE_TOL, Guess
from ..steps.distinct import DistinctSteps
from .problem import GoalProblem
from .trip_features import TripLanes

# A guess holds at most this many values. The goals that do not fit in it start cold next time.
_KEPT_VALUES = 2**25


class GoalValues:
    """One soft Bellman equation for each of the goals with the sorted `codes`, at theta."""

    def __init__(
        self,
        problem: GoalProblem,
        theta: np.ndarray,
        codes: np.ndarray,
        regions: Regions,
        guess: Guess = NO_GUESS,
    ) -> None:
        self.problem = problem
        self.guess = guess
        self._codes, self._trip_weights = codes, theta[problem.trip_weights]
        self.trip_features: TripLanes | None = None  # of the current chunk, if there are any
        self.believed, self.world = problem.dynamics_at(theta)
        reward, terminal_reward = problem.rewards(theta)

        def name(goal: int, state: int) -> str:
            return f"{problem.states.name(state)}, with the goal {problem.name_goal(codes[goal])},"

        self._batch = ProblemBatch(
            size=codes.size,
            moves=self.believed.moves,
            discount=float(theta[-1]) if problem.learns_discount else problem.discount,
            horizon=problem.horizon,
            reward=reward[None],
            by_move=problem.by_move,
            terminal_reward=terminal_reward[None],
            probabilities=self.believed.probabilities[None],
            goals=regions,
            name=name,
        )

    def chunks(
        self, tol: float = VALUE_TOL, solves: int = 1, resume: bool = False
    ) -> Iterator[Chunk]:
        """Yield each chunk of goals, solved. After the last one, `guess` holds the new values.

        `solves` is the number of linear systems that the caller will solve in each chunk. `resume`
        promises that the guess is the solution at this theta, for the goals that it has.
        """
        n_states = self.problem.states.size
        n_kept = 0 if self.problem.horizon else min(self._codes.size, _KEPT_VALUES // n_states)
        kept = np.empty((n_kept, n_states))
        for chunk in chunks_of(self._batch, solves):
            span = slice(chunk.span.start, chunk.span.stop)
            if self.problem.trip_features is not None:
                self.trip_features = TripLanes.of(self.problem, self._codes[span])
                chunk.inputs = self.trip_features.added_to(chunk.inputs, self._trip_weights)
            start = self._start(self._codes[span])
            try:
                if resume and start is not None:
                    resume_chunk(chunk, start)
                else:
                    solve_chunk(chunk, tol, start)
            except InfiniteValuesError as error:
                error.name_loop = partial(self.name_loop, error.loop)
                raise
            if len(kept[span]):
                kept[span] = from_lanes(chunk.v[0], len(kept[span]))
            yield chunk
        self.guess = Guess(
            kept, goals=self._codes[:n_kept], neighbourhoods=self.guess.neighbourhoods
        )

    def name_loop(self, loop: PolicyLoop | None) -> str:
        """Return the states of a loop that the solver has found, as text."""
        if loop is None:
            return ""
        moves, probabilities = self.believed.moves, self.believed.probabilities
        return name_loop(moves, probabilities, loop.frequencies, self.problem.states)

    def _start(self, codes: np.ndarray) -> np.ndarray | None:
        """Return the guessed values of these goals, or None unless the guess has them all."""
        values, goals = self.guess.values, self.guess.goals
        if values is None or goals is None or values.shape[1] != self.problem.states.size:
            return None
        rows = np.searchsorted(goals, codes)
        return values[rows] if (np.append(goals, -1)[rows] == codes).all() else None

    def steps_in(self, chunk: Chunk, steps: DistinctSteps) -> tuple[slice, DistinctSteps]:
        """Return the slice of the steps whose goals are in the chunk, and those steps."""
        nodes_per_goal = self.problem.states.size * len(chunk.v)
        return steps.between(chunk.span.start * nodes_per_goal, chunk.span.stop * nodes_per_goal)

    def require_policy(self, chunk: Chunk, goals: np.ndarray, states: np.ndarray) -> None:
        """Raise if a state has the value -inf for its goal, which is an index into the codes."""
        lost = flags_at(chunk.is_lost, goals - chunk.span.start, states)
        if lost.any():
            i = np.argmax(lost)
            raise ValueError(
                f"from {self.problem.states.name(states[i])} the agent cannot be sure of reaching "
                f"{self.problem.name_goal(self._codes[goals[i]])}, so it has no policy there"
            )


def indices_in(chunk: Chunk, layered: np.ndarray, n: int) -> np.ndarray:
    """Return where states or moves lie in a chunk's flattened arrays, which are in SIMD lanes.

    There are `n` of them per layer, and `layered` numbers them as layer * n + item.
    """
    layers, items = np.divmod(layered, n)
    goals, times = np.divmod(layers, len(chunk.v))
    return flat_index(goals - chunk.span.start, items + times * chunk.blocks * n, n)
