"""A decision problem as the solvers and the likelihoods take it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..checks import SUM_TOLERANCE, as_floats, as_numbers, check_entries, check_shape, first_place
from ..dynamics.custom import AnyDynamics, empty_rows
from ..dynamics.layout import Layout, starts_of
from ..labels import Axis, aligned, as_states, is_one_state
from ..records import Record, record_of
from .ending import pruning_of
from .goals import Goals
from .moves import Moves

# Beyond this, products of values overflow.
MAX_REWARD = 1e100


class RewardOverflowError(ValueError):
    """A reward is too large to compute with."""


@dataclass(frozen=True, eq=False)
class Process(Record):
    """The content of an `MDP`."""

    dynamics: AnyDynamics
    layout: Layout  # the dynamics' own, with nothing following a terminal state
    discount: float
    horizon: int | None
    terminal: np.ndarray  # (S,) bool
    allowed: np.ndarray  # (S, A) bool
    ends: bool  # some state is terminal
    restricted: bool  # some action is not allowed
    states: Axis
    actions: Axis
    goals: Goals | None = None  # None if every trajectory has the same terminal states
    dead: np.ndarray | None = None  # only in what `pruned` makes: the states of value -inf

    @property
    def state_labels(self) -> tuple[str, ...] | None:
        return self.states.labels

    @property
    def action_labels(self) -> tuple[str, ...] | None:
        return self.actions.labels

    @property
    def n_states(self) -> int:
        return self.layout.n_states

    @property
    def n_actions(self) -> int:
        return self.layout.n_actions

    @property
    def probabilities(self) -> np.ndarray:
        return record_of(self.dynamics).probabilities

    @property
    def undiscounted(self) -> bool:
        """Whether values are finite only where the process ends."""
        return self.discount == 1 and self.horizon is None

    @property
    def admits_dead_ends(self) -> bool:
        """Whether a state that is not terminal may have no way out."""
        return self.horizon is None and (self.discount == 1 or self.goals is not None)

    def under(self, dynamics: AnyDynamics) -> "Process":
        """The same problem under other dynamics of its shape."""
        empty = empty_rows(dynamics)
        if empty is not None and (used := empty & self.allowed & ~self.terminal[:, None]).any():
            state, action = first_place(used)
            raise ValueError(
                f"the probabilities of {self.name_state(state)}, {self.name_action(action)} sum "
                "to 0, not 1; that is so only in a terminal state (terminal=...) or for an action "
                "that is not allowed (allowed=...)"
            )
        layout = record_of(dynamics).layout
        layout = layout.ending_at(self.terminal) if self.ends else layout
        return replace(self, dynamics=dynamics, layout=layout)

    def ending_at(self, terminal: np.ndarray) -> "Process":
        """The same problem with the terminal states of this mask.

        One with no allowed action gets them all, as it still has to pay its reward.
        """
        allowed = self.allowed
        if self.restricted:
            allowed = allowed | (terminal & ~allowed.any(axis=1))[:, None]
        ends, restricted = bool(terminal.any()), self.restricted and not allowed.all()
        process = replace(
            self, terminal=terminal, allowed=allowed, ends=ends, restricted=restricted
        )
        return process.under(self.dynamics)

    @property
    def pruned(self) -> "Process":
        """The problem that the solvers take, which has no infinite value; often this one itself.

        A state of value -inf is terminal in it, and an action that risks one is not allowed.
        """
        return self._pruned or self

    @cached_property
    def _pruned(self) -> "Process | None":
        if self.dead is not None or not (self.undiscounted or self._has_no_choice):
            return None
        problem = self.layout, self.probabilities, self.terminal, self.allowed
        dead, usable, layout = pruning_of(*problem, self.undiscounted)
        if not dead.any():
            return None
        masks: dict[str, Any] = {
            "terminal": self.terminal | dead,
            "allowed": usable | dead[:, None],
        }
        return replace(self, layout=layout, ends=True, restricted=True, dead=dead, **masks)

    @property
    def _has_no_choice(self) -> bool:
        return self.restricted and not self.allowed.any(axis=1).all()

    def goal_states(self, goal: Any, name: str = "goal") -> np.ndarray:
        """The states of a user's goal: a region's name, a state or a state's label."""
        if self.goals is None:
            raise ValueError("this MDP has no goals; make it with MDP(..., goals=True)")
        return self.goals.states_of(goal, self.states, name)

    def towards(self, states: np.ndarray) -> "Process":
        """The problem without goals in which these states are terminal too."""
        terminal = self.terminal.copy()
        terminal[states] = True
        return replace(self, goals=None).ending_at(terminal)

    def name_state(self, state: int) -> str:
        return self.states.name(state)

    def name_action(self, action: int) -> str:
        return self.actions.name(action)

    def aligned(self, value: Any, name: str, *, by_action: bool = True) -> Any:
        """What carries labels as an array in this problem's order; see `labels.aligned`."""
        axes = self.states, self.actions
        return aligned(value, name, *axes, by_action=by_action, needed=self.allowed)

    def check_ending(self) -> None:
        """Refuse a problem in which no value can be finite."""
        if self.undiscounted and not self.ends and self.goals is None:
            raise ValueError(
                "discount 1 needs a horizon or terminal states or goals, or values are infinite"
            )

    @cached_property
    def terminal_average(self) -> sp.csr_array:
        """The symmetric (S * A, S * A) map that averages a terminal state's allowed actions."""
        ending = self.allowed & self.terminal[:, None]
        pairs = np.flatnonzero(ending)
        states = pairs // self.n_actions
        weights = 1 / np.sqrt(ending.sum(axis=1)[states])
        half = sp.csr_array((weights, (pairs, states)), shape=(ending.size, self.n_states))
        return sp.csr_array(half @ half.T + sp.diags_array(1.0 - ending.reshape(-1)))

    def as_reward(self, reward: ArrayLike, name: str = "reward") -> np.ndarray:
        """A user's reward, checked, in the form that the kernels take."""
        values = np.array(as_numbers(self.aligned(reward, name), name), np.float64, order="C")
        if values.shape == (*self.allowed.shape, self.n_states):
            raise ValueError(
                f"{name} has shape {values.shape}, which is (S, A, S). Only its expectation over "
                'the next state matters: pass np.einsum("sat,sat->sa", p, reward), where p is '
                "the (S, A, S) array of probabilities"
            )
        check_shape(values, name, S=(self.n_states,), SA=self.allowed.shape)
        if values.ndim == 2:
            if self.restricted:
                values[~self.allowed] = 0.0
            if self.ends:  # a terminal state that was given no action has no reward to give either
                values[self.terminal & ~(values > -np.inf).any(axis=1)] = 0.0
        if not values.min() > -np.inf or values.max() == np.inf:
            place = first_place(~np.isfinite(values))
            hint = " (forbid an action with MDP(allowed=...))" * bool(values[place] < 0)
            raise ValueError(f"{name}{list(place)} is {values[place]}; it must be finite{hint}")
        if self.ends and values.ndim == 2:
            values = self.terminal_average @ values.reshape(-1)
        return self.kernel_reward(values.reshape(self.n_states, -1))

    def kernel_reward(self, reward: np.ndarray) -> np.ndarray:
        """Build `allowed` and `terminal` into a pooled reward, (S, 1) or (S, A). Takes it over.

        Taking log(number of actions) off a terminal state's reward leaves its soft maximum at
        that reward, so the kernels need no special case.
        """
        if not -MAX_REWARD <= reward.min() <= reward.max() <= MAX_REWARD:
            place = first_place(~(np.abs(reward) <= MAX_REWARD))
            raise RewardOverflowError(
                f"the reward of {self.name_state(place[0])} is {reward[place]}; "
                f"its size must be below {MAX_REWARD}"
            )
        if self.ends:
            reward[self.terminal] -= np.log(self.allowed[self.terminal].sum(axis=1))[:, None]
        return np.where(self.allowed, reward, -np.inf) if self.restricted else reward

    def as_start(self, start: Any) -> np.ndarray:
        """A distribution over the states, from one or from a state's number or label."""
        if is_one_state(start, self.states):
            return (np.arange(self.n_states) == as_states(start, "start", self.states)) * 1.0
        given = as_numbers(aligned(start, "start", self.states, missing=0.0), "start")
        if given.shape != (self.n_states,):
            raise ValueError(
                f"start has shape {given.shape}; it must be one state's number or a distribution "
                f"of shape (S,) = ({self.n_states},)"
            )
        weights = as_floats(given, "start")
        if weights.min() < 0:
            raise ValueError(f"start[{weights.argmin()}] is {weights.min()}; it must be 0 or more")
        if abs(weights.sum() - 1) > SUM_TOLERANCE:
            raise ValueError(f"start sums to {weights.sum():.8g}; a distribution sums to 1")
        return weights / weights.sum()


def moves_of(process: Process) -> Moves:
    """Return the allowed actions of a process as `Moves`, which index its own probabilities.

    The result is cached with the layout, for as long as `allowed` and `terminal` stay the same.
    """
    allowed, moves = process.layout.derived.get("moves", (None, None))
    if allowed is process.allowed and moves.terminal is process.terminal:
        return moves
    pairs = np.flatnonzero(process.allowed)
    move, successors, probability_indices = process.layout.outcomes(pairs)
    check_entries(successors.size + process.n_states, "outcomes")
    moves = Moves(
        first=starts_of(process.allowed.sum(axis=1)).astype(np.uint32),
        starts=starts_of(np.bincount(move, minlength=pairs.size)).astype(np.uint32),
        successors=successors.astype(np.uint32),
        probability_indices=probability_indices.astype(np.uint32),
        actions=pairs % process.n_actions,
        terminal=process.terminal,
    )
    process.layout.derived["moves"] = process.allowed, moves
    return moves
