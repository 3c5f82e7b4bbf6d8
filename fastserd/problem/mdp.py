"""The decision problem, without its reward."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import breadth_first_order

from .checks import (
    SUM_TOLERANCE,
    Frozen,
    as_count,
    as_floats,
    as_indices,
    as_labels,
    as_number,
    as_numbers,
    check_shape,
    first_place,
    read_only,
)
from .custom import AnyDynamics, as_dynamics, as_given
from .dynamics import Dynamics
from .layout import Layout
from .transitions import Transitions

# Beyond this, products of values overflow.
MAX_REWARD = 1e100


class RewardOverflowError(ValueError):
    """A reward is too large to compute with."""


class MDP(Frozen):
    """A Markov decision process without its reward.

    Parameters
    ----------
    dynamics : Transitions, BoltzmannDynamics or Dynamics
    discount : float
        From 0 to 1. Discount 1 needs a horizon, or a terminal state that every state can reach.
    terminal : indices or a boolean mask (S,), optional
        A terminal state pays its reward once (the mean over its actions) and nothing follows.
    allowed : boolean array_like, (S, A), optional
    horizon : int, optional
        The number of decisions. Without it the process goes on for ever.
    state_labels, action_labels : lists of names, optional
        They appear in errors and summaries, and labelled demonstrations are matched to them.

    Attributes
    ----------
    n_states, n_actions : int
    discount, horizon, state_labels, action_labels
        As given.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    MDP(1 states, 2 actions, discount=0.9)
    """

    n_states: int
    n_actions: int
    discount: float
    horizon: int | None
    state_labels: tuple[str, ...] | None
    action_labels: tuple[str, ...] | None
    _dynamics: AnyDynamics
    _layout: Layout
    _terminal: np.ndarray
    _allowed: np.ndarray
    _ends: bool  # some state is terminal
    _restricted: bool  # some action is not allowed

    def __init__(
        self,
        dynamics: Transitions | Dynamics,
        discount: float = 0.99,
        terminal: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        horizon: int | None = None,
        *,
        state_labels: Iterable[Any] | None = None,
        action_labels: Iterable[Any] | None = None,
    ) -> None:
        checked = as_dynamics(dynamics, "dynamics")
        layout = checked._layout
        n_states, n_actions = layout.n_states, layout.n_actions
        if not 0 <= as_number(discount, "discount") <= 1:
            raise ValueError(f"discount must be from 0 to 1, not {discount}")
        ends, mask = _terminal_mask(terminal, n_states), _allowed_mask(allowed, n_states, n_actions)
        self._set(
            n_states=n_states,
            n_actions=n_actions,
            discount=float(discount),
            horizon=None if horizon is None else as_count(horizon, "horizon"),
            state_labels=as_labels(state_labels, "state_labels", n_states),
            action_labels=as_labels(action_labels, "action_labels", n_actions),
            _dynamics=checked,
            _layout=layout.ending_at(ends) if ends.any() else layout,
            _terminal=ends,
            _allowed=mask,
            _ends=bool(ends.any()),
            _restricted=not mask.all(),
        )
        if self._restricted and not (choices := mask.any(axis=1)).all():
            raise ValueError(f"{self._name_state(*first_place(~choices))} has no allowed action")
        if self.discount == 1 and self.horizon is None:
            self._check_ending()

    @property
    def dynamics(self) -> Any:
        """The dynamics, as given."""
        return as_given(self._dynamics)

    @property
    def terminal(self) -> np.ndarray:
        """A boolean mask, (S,)."""
        return read_only(self._terminal)

    @property
    def allowed(self) -> np.ndarray:
        """A boolean mask, (S, A)."""
        return read_only(self._allowed)

    def __repr__(self) -> str:
        sizes = f"{self.n_states} states, {self.n_actions} actions"
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        return f"MDP({sizes}, discount={self.discount}{horizon})"

    @property
    def _table(self) -> np.ndarray:
        return self._dynamics._table

    def _under(self, dynamics: Any) -> "MDP":
        """The same problem under other dynamics."""
        labels = {"state_labels": self.state_labels, "action_labels": self.action_labels}
        return MDP(dynamics, self.discount, self._terminal, self._allowed, self.horizon, **labels)

    def _name_state(self, state: int) -> str:
        return f"state {repr(self.state_labels[state]) if self.state_labels else state}"

    def _name_action(self, action: int) -> str:
        return f"action {repr(self.action_labels[action]) if self.action_labels else action}"

    def _check_ending(self) -> None:
        if not self._ends:
            raise ValueError(
                "discount 1 needs a horizon or terminal states, or values are infinite"
            )
        pairs = np.flatnonzero(self._allowed)
        owner, target, place = self._layout.outcomes(pairs)
        possible = self._table[place] > 0
        # Search backwards from one extra state, which leads to all terminal ones.
        ends, extra = np.flatnonzero(self._terminal), self.n_states
        heads = np.concatenate([target[possible], np.full(ends.size, extra)])
        tails = np.concatenate([pairs[owner[possible]] // self.n_actions, ends])
        graph = sp.csr_matrix((np.ones(heads.size), (heads, tails)), shape=(extra + 1, extra + 1))
        stuck = np.ones(extra + 1, bool)
        stuck[breadth_first_order(graph, extra, return_predecessors=False)] = False
        if stuck.any():
            raise ValueError(
                f"with discount 1 every state must be able to reach a terminal state, and "
                f"{self._name_state(*first_place(stuck))} cannot; use a horizon or a lower discount"
            )

    @cached_property
    def _pooling(self) -> sp.csr_array:
        """The symmetric (S * A, S * A) map that averages a terminal state's allowed actions."""
        ending = self._allowed & self._terminal[:, None]
        pairs = np.flatnonzero(ending)
        states = pairs // self.n_actions
        weights = 1 / np.sqrt(ending.sum(axis=1)[states])
        half = sp.csr_array((weights, (pairs, states)), shape=(ending.size, self.n_states))
        return sp.csr_array(half @ half.T + sp.diags_array(1.0 - ending.reshape(-1)))

    def _as_reward(self, reward: ArrayLike) -> np.ndarray:
        """A user's reward, checked, in the form that the kernels take."""
        values = as_floats(reward, "reward", minus_infinity=True)
        check_shape(values, "reward", S=(self.n_states,), SA=self._allowed.shape)
        if self._restricted and values.ndim == 2:
            values[~self._allowed] = 0.0
        if values.min() == -np.inf:
            raise ValueError(
                f"reward{list(first_place(values == -np.inf))} is -inf; it must be finite "
                "(forbid an action with MDP(allowed=...))"
            )
        if self._ends and values.ndim == 2:
            values = self._pooling @ values.reshape(-1)
        return self._kernel_reward(values.reshape(self.n_states, -1))

    def _kernel_reward(self, reward: np.ndarray) -> np.ndarray:
        """Build `allowed` and `terminal` into a pooled reward, (S, 1) or (S, A). Takes it over.

        Taking log(number of actions) off a terminal state's reward leaves its soft maximum at
        that reward, so the kernels need no special case.
        """
        if not -MAX_REWARD <= reward.min() <= reward.max() <= MAX_REWARD:
            place = first_place(~(np.abs(reward) <= MAX_REWARD))
            raise RewardOverflowError(
                f"the reward of {self._name_state(place[0])} is {reward[place]}; "
                f"its size must be below {MAX_REWARD}"
            )
        if self._ends:
            reward[self._terminal] -= np.log(self._allowed[self._terminal].sum(axis=1))[:, None]
        return np.where(self._allowed, reward, -np.inf) if self._restricted else reward

    def _as_start(self, start: ArrayLike) -> np.ndarray:
        """A distribution over the states, from one or from a state's number."""
        given = as_numbers(start, "start")
        if given.ndim == 0:
            return (np.arange(self.n_states) == as_indices(given, "start", self.n_states)) * 1.0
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


def _terminal_mask(terminal: Any, n_states: int) -> np.ndarray:
    mask = np.zeros(n_states, bool)
    if terminal is None:
        return mask
    given = as_numbers(sorted(terminal) if isinstance(terminal, set) else terminal, "terminal")
    if given.dtype == bool:
        check_shape(given, "terminal", S=(n_states,))
        return given.copy()
    indices = as_indices(given, "terminal", n_states)
    if given.ndim > 1:
        raise ValueError(f"terminal has shape {given.shape}; give indices or a boolean mask (S,)")
    if indices.size == n_states > 1 and indices.max() <= 1 and len(set(indices)) < n_states:
        raise ValueError(
            "terminal has one 0 or 1 for each state, so it could be indices or a mask; "
            "for a mask, pass booleans"
        )
    mask[indices] = True
    return mask


def _allowed_mask(allowed: Any, n_states: int, n_actions: int) -> np.ndarray:
    if allowed is None:
        return np.ones((n_states, n_actions), bool)
    mask = as_indices(allowed, "allowed", 2).astype(bool)
    check_shape(mask, "allowed", SA=(n_states, n_actions))
    return mask
