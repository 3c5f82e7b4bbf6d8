"""`MDP`, the public class for a decision problem without its reward. Its record is `Process`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import as_count, as_indices, as_labels, as_number, check_shape, first_index, read_only
from ..dynamics.boltzmann import Dynamics
from ..dynamics.custom import as_dynamics, as_given, empty_rows
from ..dynamics.transitions import Transitions
from ..labels import Axis, aligned, as_mask
from ..records import Wrapper, record_of, wrap
from .goals import as_goals
from .process import Process


class MDP(Wrapper[Process]):
    """A Markov decision process without its reward.

    Parameters
    ----------
    dynamics : Transitions, BoltzmannDynamics or Dynamics
    discount : float
        From 0 to 1. Discount 1 needs a horizon, terminal states or goals. Without a horizon, a
        state that cannot terminate with probability 1 then has value -inf, and the agent takes no
        action that may lead there.
    terminal : indices, labels or a boolean mask (S,), optional
        A terminal state gives its reward once (the mean over its actions) and nothing follows.
    allowed : boolean array_like, (S, A), optional
        A terminal state with no allowed action gets them all. Any other state without one is a
        dead end, which is accepted only with discount 1 or goals.
    horizon : int, optional
        The number of decisions. Without it the process goes on for ever.
    state_labels, action_labels : lists of names, optional
        They appear in errors and summaries, and labelled demonstrations are matched to them.
        A pandas Series or frame is matched to them too, wherever an array of states is taken.
    goals : True or dict, optional
        Each trajectory has a goal, which is terminal for it alone. With True every state can be
        one. A dict names regions, each in the form of `terminal`.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    MDP(1 states, 2 actions, discount=0.9)
    """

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
        goals: bool | Mapping[Any, Any] | None = None,
    ) -> None:
        checked = as_dynamics(dynamics, "dynamics")
        layout = record_of(checked).layout
        n_states, n_actions = layout.n_states, layout.n_actions
        if not 0 <= as_number(discount, "discount") <= 1:
            raise ValueError(f"discount must be from 0 to 1, not {discount}")
        states = Axis("state", n_states, as_labels(state_labels, "state_labels", n_states))
        actions = Axis("action", n_actions, as_labels(action_labels, "action_labels", n_actions))
        is_terminal = as_mask([] if terminal is None else terminal, "terminal", states)
        mask = _as_allowed(allowed, states, actions)
        process = Process(
            dynamics=checked,
            layout=layout,
            discount=float(discount),
            horizon=None if horizon is None else as_count(horizon, "horizon"),
            terminal=is_terminal,
            allowed=mask,
            has_terminal=bool(is_terminal.any()),
            restricted=not mask.all(),
            states=states,
            actions=actions,
            goals=as_goals(goals, states),
        )
        if process.admits_dead_ends and (empty := empty_rows(checked)) is not None:
            # A state that has no probabilities for any action is a dead end, unless it is terminal.
            mask = mask & ~(empty.all(axis=1) & ~is_terminal)[:, None]
            process = replace(process, allowed=mask, restricted=not mask.all())
        process = process.with_terminal(is_terminal)
        if process.has_dead_end and not process.admits_dead_ends:
            (state,) = first_index(~process.allowed.any(axis=1))
            raise ValueError(
                f"{process.name_state(state)} has no allowed action; if nothing "
                "follows it, make it terminal"
            )
        process.check_termination()
        self._set(_record=process)

    @property
    def n_states(self) -> int:
        """The number of states, S."""
        return self._record.n_states

    @property
    def n_actions(self) -> int:
        """The number of actions, A."""
        return self._record.n_actions

    @property
    def discount(self) -> float:
        """The discount, from 0 to 1."""
        return self._record.discount

    @property
    def horizon(self) -> int | None:
        """The number of decisions, or None."""
        return self._record.horizon

    @property
    def state_labels(self) -> tuple[str, ...] | None:
        """A name for each state, or None."""
        return self._record.state_labels

    @property
    def action_labels(self) -> tuple[str, ...] | None:
        """A name for each action, or None."""
        return self._record.action_labels

    @property
    def dynamics(self) -> Any:
        """The dynamics, as given."""
        return as_given(self._record.dynamics)

    @property
    def terminal(self) -> np.ndarray:
        """The boolean mask of the terminal states, (S,)."""
        return read_only(self._record.terminal)

    @property
    def allowed(self) -> np.ndarray:
        """The boolean mask of the allowed actions, (S, A)."""
        return read_only(self._record.allowed)

    @property
    def goals(self) -> bool | dict[str, np.ndarray] | None:
        """None, True if every state can be a goal, or the states of each named region."""
        goals = self._record.goals
        if goals is None:
            return None
        if not goals.names:
            return True
        return dict(zip(goals.names, map(read_only, goals.regions), strict=True))

    def towards(self, goal: Any) -> "MDP":
        """Return the ordinary MDP, without goals, in which one goal is terminal.

        Parameters
        ----------
        goal : a region's name, a state, or a state's label

        Examples
        --------
        >>> import fastserd as fs
        >>> swap = fs.Transitions.from_dense([[[0, 1]], [[1, 0]]])
        >>> fs.MDP(swap, discount=1, goals={"home": [1]}).towards("home").terminal.tolist()
        [False, True]
        """
        return wrap(MDP, self._record.towards(self._record.goal_states(goal)))

    def __repr__(self) -> str:
        sizes = f"{self.n_states} states, {self.n_actions} actions"
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        goals = ""
        if self._record.goals is not None:
            n_regions = len(self._record.goals.names)
            goals = f", {n_regions} goals" if n_regions else ", goals=True"
        return f"MDP({sizes}, discount={self.discount}{horizon}{goals})"


def _as_allowed(allowed: Any, states: Axis, actions: Axis) -> np.ndarray:
    """Return the `allowed` argument as a mask (S, A). A pair that a Series omits is forbidden."""
    if allowed is None:
        return np.ones((states.size, actions.size), bool)
    given = aligned(allowed, "allowed", states, actions, needed=np.zeros(1, bool))
    mask = as_indices(given, "allowed", 2).astype(bool)
    check_shape(mask, "allowed", SA=(states.size, actions.size))
    return mask
