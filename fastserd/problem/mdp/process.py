"""`Process`, the checked content of an `MDP`, on which the solvers and the likelihoods work.

It also converts a user's reward and start distribution into the form that the kernels take.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..checks import SUM_TOLERANCE, as_floats, as_numbers, check_entries, check_shape, first_index
from ..dynamics.custom import AnyDynamics, empty_rows
from ..dynamics.layout import Layout, starts_of
from ..labels import Axis, aligned, as_states, is_one_state
from ..records import Record, record_of
from .goals import Goals
from .moves import Moves
from .termination import pruning_of

# Beyond this, products of values overflow.
MAX_REWARD = 1e100


class RewardOverflowError(ValueError):
    """A reward is too large to compute with."""


@dataclass(frozen=True, eq=False)
class Process(Record):
    """A decision problem with S states and A actions, without its reward."""

    dynamics: AnyDynamics
    layout: Layout  # that of the dynamics, except that a terminal state has no successors
    discount: float
    horizon: int | None
    terminal: np.ndarray  # (S,) bool
    allowed: np.ndarray  # (S, A) bool
    has_terminal: bool  # whether some state is terminal
    restricted: bool  # whether some action is not allowed
    states: Axis
    actions: Axis
    goals: Goals | None = None  # None if every trajectory has the same terminal states
    dead: np.ndarray | None = None  # (S,) bool, only in a `pruned` process: where the value is -inf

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
        """The flat array of transition probabilities, which `layout` indexes."""
        return record_of(self.dynamics).probabilities

    @property
    def undiscounted(self) -> bool:
        """Whether the discount is 1 and there is no horizon, so that the process must terminate."""
        return self.discount == 1 and self.horizon is None

    @property
    def admits_dead_ends(self) -> bool:
        """Whether a state that is not terminal may have no allowed action."""
        return self.horizon is None and (self.discount == 1 or self.goals is not None)

    def under(self, dynamics: AnyDynamics) -> "Process":
        """Return this problem with other dynamics, which have the same states and actions."""
        empty = empty_rows(dynamics)
        if empty is not None and (used := empty & self.allowed & ~self.terminal[:, None]).any():
            state, action = first_index(used)
            raise ValueError(
                f"the probabilities of {self.name_state(state)}, {self.name_action(action)} sum "
                "to 0, not 1; that is so only in a terminal state (terminal=...) or for an action "
                "that is not allowed (allowed=...)"
            )
        layout = record_of(dynamics).layout
        layout = layout.with_terminal(self.terminal) if self.has_terminal else layout
        return replace(self, dynamics=dynamics, layout=layout)

    def with_terminal(self, terminal: np.ndarray) -> "Process":
        """Return this problem with the states in the mask `terminal` as its terminal states.

        A terminal state with no allowed action gets them all, as it must still give its reward.
        """
        allowed = self.allowed
        if self.restricted:
            allowed = allowed | (terminal & ~allowed.any(axis=1))[:, None]
        process = replace(
            self,
            terminal=terminal,
            allowed=allowed,
            has_terminal=bool(terminal.any()),
            restricted=self.restricted and not allowed.all(),
        )
        return process.under(self.dynamics)

    @property
    def pruned(self) -> "Process":
        """The problem that the solvers take, in which no value is -inf. It is often this one.

        A dead state (see `termination.py`) is terminal in it, and an action that may lead to a dead
        state is not allowed.
        """
        return self._pruned or self

    @cached_property
    def _pruned(self) -> "Process | None":
        """`pruned`, or None if that is this process, which must not be cached in itself."""
        if self.dead is not None or not (self.undiscounted or self.has_dead_end):
            return None
        dead, usable, layout = pruning_of(
            self.layout, self.probabilities, self.terminal, self.allowed, self.undiscounted
        )
        if not dead.any():
            return None
        return replace(
            self,
            layout=layout,
            terminal=self.terminal | dead,
            allowed=usable | dead[:, None],
            has_terminal=True,
            restricted=True,
            dead=dead,
        )

    @property
    def has_dead_end(self) -> bool:
        """Whether some state has no allowed action."""
        return self.restricted and not self.allowed.any(axis=1).all()

    def goal_states(self, goal: Any) -> np.ndarray:
        """Return the states of a user's goal: a region's name, a state or a state's label."""
        if self.goals is None:
            raise ValueError("this MDP has no goals; make it with MDP(..., goals=True)")
        return self.goals.states_of(goal, self.states, "goal")

    def towards(self, states: np.ndarray) -> "Process":
        """Return the problem without goals in which `states` are terminal too."""
        terminal = self.terminal.copy()
        terminal[states] = True
        return replace(self, goals=None).with_terminal(terminal)

    def name_state(self, state: int) -> str:
        return self.states.name(state)

    def name_action(self, action: int) -> str:
        return self.actions.name(action)

    def aligned(self, value: Any, name: str, *, by_action: bool = True) -> Any:
        """Return an array that carries labels in this problem's order; see `labels.aligned`."""
        axes = self.states, self.actions
        return aligned(value, name, *axes, by_action=by_action, needed=self.allowed)

    def check_termination(self) -> None:
        """Raise ValueError if the process must terminate and has no terminal state or goal."""
        if self.undiscounted and not self.has_terminal and self.goals is None:
            raise ValueError(
                "discount 1 needs a horizon or terminal states or goals, or values are infinite"
            )

    @cached_property
    def terminal_average(self) -> sp.csr_array:
        """The symmetric (S * A, S * A) matrix that averages over a terminal state's actions.

        It replaces the entry of each allowed action of a terminal state by their mean, and leaves
        all other entries as they are.
        """
        averaged = self.allowed & self.terminal[:, None]
        pairs = np.flatnonzero(averaged)
        states = pairs // self.n_actions
        weights = 1 / np.sqrt(averaged.sum(axis=1)[states])
        factor = sp.csr_array((weights, (pairs, states)), shape=(averaged.size, self.n_states))
        return sp.csr_array(factor @ factor.T + sp.diags_array(1.0 - averaged.reshape(-1)))

    def as_reward(self, reward: ArrayLike, name: str = "reward") -> np.ndarray:
        """Check a user's reward, (S,) or (S, A), and return it as `kernel_reward` does."""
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
            if self.has_terminal:
                # A terminal state whose rewards are all -inf had no action, and gets 0.
                values[self.terminal & ~(values > -np.inf).any(axis=1)] = 0.0
        if not values.min() > -np.inf or values.max() == np.inf:
            index = first_index(~np.isfinite(values))
            hint = " (forbid an action with MDP(allowed=...))" if values[index] < 0 else ""
            raise ValueError(f"{name}{list(index)} is {values[index]}; it must be finite{hint}")
        if self.has_terminal and values.ndim == 2:
            values = self.terminal_average @ values.reshape(-1)
        return self.kernel_reward(values.reshape(self.n_states, -1))

    def kernel_reward(self, reward: np.ndarray) -> np.ndarray:
        """Return a reward, (S, 1) or (S, A), in the form that the kernels take. It is overwritten.

        A terminal state's reward must already be the same for all its actions. The logarithm of
        their number is subtracted from it, so that their soft maximum is that reward. An action
        that is not allowed gets -inf. The kernels then need no special case for either.
        """
        if not -MAX_REWARD <= reward.min() <= reward.max() <= MAX_REWARD:
            index = first_index(~(np.abs(reward) <= MAX_REWARD))
            raise RewardOverflowError(
                f"the reward of {self.name_state(index[0])} is {reward[index]}; "
                f"its size must be below {MAX_REWARD}"
            )
        if self.has_terminal:
            reward[self.terminal] -= np.log(self.allowed[self.terminal].sum(axis=1))[:, None]
        return np.where(self.allowed, reward, -np.inf) if self.restricted else reward

    def as_start(self, start: Any) -> np.ndarray:
        """Return a start distribution (S,), given a distribution or one state's number or label."""
        if is_one_state(start, self.states):
            distribution = np.zeros(self.n_states)
            distribution[as_states(start, "start", self.states)] = 1.0
            return distribution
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
