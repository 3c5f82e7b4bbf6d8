"""Features that depend on a trip's goal, or on its origin and goal, and come from a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...files.memory import fits_in_memory
from ...kernels.batch.backup import ProblemInputs
from ...problem.checks import as_floats, check_shape
from ...problem.labels import Axis
from ...problem.mdp.process import MAX_REWARD, RewardOverflowError
from ...problem.records import Record
from ...solvers.batch.blocks import to_lanes
from ...solvers.batch.chunk import Direction
from ...solvers.buffers import aligned
from ..mdp.features import checked_features, named_columns, terminal_reward_map
from ..seam.parameters import Scales
from .problem import GoalProblem

# The function's results are kept until they take this much memory. Others are computed each time.
_KEPT_BYTES = 2**29


class FeatureRows(NamedTuple):
    """The m trip features of one code."""

    of_moves: np.ndarray  # (moves, m)
    of_terminals: np.ndarray  # (S, m), for terminal rewards; (0, m) on a network, which has none


class _Kept:
    """What is known of the codes so far. Threads may share it, and then at worst repeat work."""

    def __init__(self) -> None:
        self.arrays: dict[int, np.ndarray] = {}
        self.n_bytes = 0
        self.bounds: dict[int, np.ndarray] = {}  # (2, m): each feature's lowest and highest value


@dataclass(frozen=True, eq=False)
class TripFeatures(Record):
    """A user's function, with the checks of its results. See `GoalProblem.codes_for`."""

    problem: GoalProblem  # without these features
    # For a model that was loaded from a file, the results for the fitted trips, by their codes.
    function: Callable[..., Any] | Mapping[int, np.ndarray]
    names: tuple[str, ...]
    by_pair: bool
    row_of_move: np.ndarray | None = None  # on a network, each move's row in the user's table

    @cached_property
    def _kept(self) -> _Kept:
        return _Kept()

    def given(self, code: int) -> np.ndarray:
        """Return the function's checked result for a code: (S, m), (S, A, m) or (moves, m)."""
        kept = self._kept
        if code in kept.arrays:
            return kept.arrays[code]
        values = self._call(code)
        try:
            array = self._checked(values)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"the trip features of {self._describe(code)}: {error}") from None
        total = kept.n_bytes + array.nbytes
        if total <= _KEPT_BYTES and fits_in_memory(2 * total):
            kept.arrays[code], kept.n_bytes = array, total
        return array

    def rows(self, code: int) -> FeatureRows:
        """Return the features of a code for each move, and for each state if it is terminal."""
        array, moves = self.given(code), self.problem.moves
        of_states = flat = array.reshape(-1, array.shape[-1])
        if self.row_of_move is not None and array.shape[:-1] == self.row_of_move.shape:
            rows = self.row_of_move
        elif array.ndim == 2:
            rows = moves.states
        else:
            rows = moves.states * array.shape[1] + moves.actions
        if self.problem.source is None:
            of_states = flat[:0]
        elif array.ndim == 3:
            of_states = self._terminal_map @ flat
        return FeatureRows(flat.take(rows, axis=0), of_states)

    @cached_property
    def _terminal_map(self) -> sp.csr_array:
        assert self.problem.source is not None
        return terminal_reward_map(self.problem.source.world.allowed)

    def scales(self, codes: np.ndarray) -> Scales:
        """Return the magnitudes of the features over these codes."""
        known = self._kept.bounds
        for code in codes.tolist():
            if code not in known:
                of_moves = self.rows(code).of_moves
                known[code] = np.array([of_moves.min(axis=0), of_moves.max(axis=0)])
        bounds = np.array([known[code] for code in codes.tolist()])
        return Scales.between(bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0))

    def _describe(self, code: int) -> str:
        origin, goal = self.problem.origin_of(code), self.problem.name_goal(code)
        if origin is None:
            return f"a trip to {goal}"
        return f"a trip from {self.problem.states.name(origin)} to {goal}"

    def _call(self, code: int) -> Any:
        if isinstance(self.function, Mapping):
            if code not in self.function:
                raise ValueError(
                    "a saved result has the trip features of the fitted trips only, and not those "
                    f"of {self._describe(code)}; call with_trip_features on your own model again, "
                    "and use it with result.theta"
                )
            return self.function[code]
        problem, states = self.problem, self.problem.states
        origin, goal = problem.origin_of(code), int(problem.goals_of(code))
        arguments = [] if origin is None else [_as_given(states, origin)]
        is_region = goal >= states.size
        arguments += [
            problem.goals.names[goal - states.size] if is_region else _as_given(states, goal)
        ]
        try:
            return self.function(*arguments)
        except Exception as error:  # A fit must not mistake it for a step that was too long.
            raise ValueError(
                f"the function of the trip features failed for {self._describe(code)}, with the "
                f"arguments ({', '.join(map(repr, arguments))}): {type(error).__name__}: {error}"
            ) from error

    def _checked(self, values: Any) -> np.ndarray:
        problem, m = self.problem, len(self.names)
        shapes = {
            "Sm": (problem.states.size, m),
            "SAm": (problem.states.size, problem.actions.size, m),
        }
        values = named_columns(values, self.names)[0]
        if sp.issparse(values):
            values = values.toarray()
            if values.shape == (problem.states.size * problem.actions.size, m) and problem.source:
                values = values.reshape(shapes["SAm"])
        if m == 1 and np.ndim(values) == 1:
            values = values.to_frame() if hasattr(values, "to_frame") else np.array(values)[:, None]
        if problem.source is None:
            array = as_floats(values, "features")
            shapes["Mm"] = problem.moves.n_moves, m
        else:
            array = checked_features(values, problem.source.world)
        check_shape(array, "features", **shapes)
        if max(array.max(), -array.min()) >= MAX_REWARD:
            raise ValueError(f"their size must be below {MAX_REWARD:g}")
        return array


class TripLanes(NamedTuple):
    """The trip features of the problems of one chunk, with one problem in each lane."""

    of_moves: np.ndarray  # (m, blocks, moves, 8)
    of_terminals: np.ndarray  # (m, blocks, S, 8); on a network the third axis is empty

    @classmethod
    def of(cls, problem: GoalProblem, codes: np.ndarray) -> "TripLanes":
        """Return the features of these codes."""
        rows = [problem.trip_features.rows(code) for code in codes.tolist()]
        of_moves, of_terminals = (
            to_lanes(np.stack([x.T for x in own], 1)) for own in zip(*rows, strict=True)
        )
        return cls(of_moves, of_terminals)

    def added_to(self, inputs: ProblemInputs, weights: np.ndarray) -> ProblemInputs:
        """Return the inputs of a chunk with these features, times their weights, in the rewards."""
        rewards = [inputs.reward, inputs.terminal_reward]
        for i, features in enumerate(self):
            if features.size:
                with np.errstate(over="ignore", invalid="ignore"):
                    total = np.einsum(
                        "f,fbnl->bnl", weights, features, out=aligned(*features.shape[1:3])
                    )
                    total += rewards[i]
                if not max(total.max(), -total.min()) <= MAX_REWARD:
                    raise RewardOverflowError(
                        f"the trip features give a reward whose size is not below {MAX_REWARD}"
                    )
                rewards[i] = total
        return inputs._replace(reward=rewards[0], terminal_reward=rewards[1])

    def gradient(self, of_inputs: ProblemInputs) -> np.ndarray:
        """Return the gradient in the features' weights, from that in the chunk's rewards."""
        parts = zip(self, (of_inputs.reward, of_inputs.terminal_reward), strict=True)
        return np.sum([np.einsum("fbnl,bnl->f", x, of_x) for x, of_x in parts if x.size], axis=0)

    def direction(self, i: int, n_states: int) -> Direction:
        """Return the derivative of the rewards in the weight of feature i."""
        of_terminals = self.of_terminals[i] if self.of_terminals.size else np.zeros(n_states)
        return Direction(self.of_moves[i], of_terminals)


def _as_given(states: Axis, state: int) -> int | str:
    """Return a state as the user names it: by its id, its label or its number."""
    if not states.labels:
        return state
    return int(states.labels[state]) if states.ids else states.labels[state]
