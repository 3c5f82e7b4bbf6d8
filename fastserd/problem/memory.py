"""A problem whose states remember the previous state or action."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from .checks import (
    Frozen,
    as_floats,
    as_labels,
    as_numbers,
    check_choice,
    check_shape,
    check_type,
    read_only,
)
from .demonstrations.demonstrations import Demonstrations
from .demonstrations.matching import match_goals, match_steps
from .demonstrations.steps import UNOBSERVED, Steps
from .dynamics.boltzmann import BoltzmannDynamics, Dynamics
from .dynamics.custom import AnyDynamics, Renumbered, as_dynamics, as_given
from .dynamics.layout import starts_of
from .dynamics.transitions import Transitions, from_entries
from .labels import Axis
from .mdp.goals import Goals
from .mdp.mdp import MDP
from .mdp.process import Process
from .records import record_of, wrap


class Memory(Frozen):
    """An MDP whose states also hold the previous state or action, so that features can use it.

    Its first S states are the MDP's own, with nothing remembered, and trajectories start in them.
    The others, labelled like "den after hall", are each a state and a way of arriving there. A
    terminal state or a goal is all the states that stand for it. Learned dynamics keep their
    parameters.

    Parameters
    ----------
    mdp : MDP
    of : {"state", "action"}
        What is remembered.
    belief : Transitions, BoltzmannDynamics or Dynamics, optional
        To be carried along, for `Model(belief=...)`.

    Attributes
    ----------
    mdp : MDP
    belief : the dynamics of that kind, or None
    current : ndarray, (S′,)
        The original state that each new one stands for.
    previous : ndarray, (S′,)
        The state or action that each remembers, or -1.

    Examples
    --------
    >>> import fastserd as fs
    >>> swap = fs.MDP(fs.Transitions.from_dense([[[1, 0], [0, 1]], [[0, 1], [1, 0]]]))
    >>> memory = fs.Memory(swap, of="action")
    >>> memory.current.tolist(), memory.previous.tolist()
    ([0, 1, 0, 1, 0, 1], [-1, -1, 0, 0, 1, 1])
    >>> repeats = memory.previous[:, None] == [0, 1]  # a feature of states and actions
    >>> model = fs.Model(memory.mdp, repeats[:, :, None])
    >>> memory.demonstrations(fs.Demonstrations([([0, 1, 1], [1, 0])]))[0][0].tolist()
    [0, 5, 3]
    """

    mdp: MDP
    belief: Any
    _original: Process
    _of_action: bool
    _keys: np.ndarray  # (previous + 1) * S + current of each new state, sorted

    def __init__(
        self, mdp: MDP, of: str = "state", *, belief: Transitions | Dynamics | None = None
    ) -> None:
        check_type(mdp, "mdp", MDP)
        check_choice(of, "of", ("state", "action"))
        processes = [process := record_of(mdp)]
        if belief is not None:
            believed = as_dynamics(belief, "belief")
            check_shape(record_of(believed).layout.rows.offsets, "belief", SA=mdp.allowed.shape)
            processes.append(process.under(believed))
        self._set(_original=process, _of_action=of == "action")
        arrivals = [self._key(*_possible_steps(x)) for x in processes]
        self._set(_keys=np.unique(np.concatenate([np.arange(mdp.n_states), *arrivals])))
        size = self._keys.size * mdp.n_actions * max(x.layout.longest for x in processes)
        require_memory(40 * size, f"an MDP of {self._keys.size:,} states", 'Try of="action".')
        dynamics, current = [self._carry(x.dynamics) for x in processes], self.current
        labels = self._labels()
        carried = replace(
            process,
            terminal=process.terminal[current],
            allowed=process.allowed[current],
            states=Axis("state", current.size, as_labels(labels, "the new labels", current.size)),
            goals=None if process.goals is None else self._regions(process.goals, labels),
        )
        self._set(mdp=wrap(MDP, carried.under(dynamics[0])))
        self._set(belief=None if belief is None else as_given(dynamics[1]))

    @property
    def current(self) -> np.ndarray:
        """The original state that each new one stands for, (S′,)."""
        return read_only(self._keys % self._original.n_states)

    @property
    def previous(self) -> np.ndarray:
        """The state or action that each new state remembers, or -1, (S′,)."""
        return read_only(self._keys // self._original.n_states - 1)

    def features(self, features: Any) -> Any:
        """The original MDP's features, or its reward, for the new states.

        Sparse ones stay so, and a data frame stays one, with its columns.
        """
        n_states, n_actions = self._original.allowed.shape
        if sp.issparse(features):
            width = features.shape[-1]
            check_shape(
                features, "features", Sd=(n_states, width), Nd=(n_states * n_actions, width)
            )
            rows = np.arange(features.shape[0]).reshape(n_states, -1)
            return sp.csr_array(features)[rows[self.current].reshape(-1)]
        by_action = len(getattr(features, "shape", ())) == 3
        array = as_numbers(
            self._original.aligned(features, "features", by_action=by_action), "features"
        )
        if array.shape[:1] != (n_states,):
            raise ValueError(
                f"features has shape {array.shape}; its first axis must be S = {n_states}"
            )
        carried = array[self.current]
        if not hasattr(features, "columns"):
            return carried
        if not hasattr(features, "index"):  # Polars
            return type(features)(carried, schema=features.columns, orient="row")
        index: Any = list(self.mdp.state_labels or ())
        if carried.ndim == 3:
            actions = self.mdp.action_labels or range(n_actions)
            index = features.index.from_product([index, list(actions)])
        return type(features)(carried.reshape(len(index), -1), index, features.columns)

    def demonstrations(self, demos: Demonstrations) -> Demonstrations:
        """Demonstrations in the new states. Steps that pad an ended trajectory are left out.

        To remember an action that was not seen, it must be the only one that leads to the next
        state.
        """
        check_type(demos, "demos", Demonstrations)
        process, steps = self._original, record_of(demos)
        states, actions, targets = match_steps(steps, process.states, process.actions)
        ended, goals = process.terminal[states], dict[str, Any]()
        if process.goals is not None:
            arrived, goals = self._goals(steps, states)
            ended = ended | arrived
        kept = ~(ended & ((targets == states) | (targets == UNOBSERVED)))
        known = self._told(steps, states, actions, targets, kept) if self._of_action else actions
        reached = np.where(targets == UNOBSERVED, UNOBSERVED, self._after(states, known, targets))
        # A trajectory's first step, and one after a gap, has nothing to remember.
        follows = np.append(False, targets[:-1] == states[1:])
        follows[steps.bounds[:-1][steps.lengths > 0]] = False
        carried = replace(
            steps,
            states=np.where(follows, np.roll(reached, 1), states)[kept],
            actions=actions[kept],
            next_states=reached[kept],
            bounds=starts_of(kept)[steps.bounds],
            state_labels=self.mdp.state_labels,
            action_labels=process.action_labels,
            origin=steps.origin and (steps.origin[0], steps.origin[1][kept]),
            times=None if steps.times is None else steps.times[kept],
            trip_ends=None,
            **goals,
        )
        return wrap(Demonstrations, carried)

    def forget(self, amounts: ArrayLike) -> np.ndarray:
        """Visits or flows of the new states, (S′,) or (S′, A), added up for each original state."""
        given, shape = as_floats(amounts, "amounts"), self.mdp.allowed.shape
        check_shape(given, "amounts", S=shape[:1], SA=shape)
        totals = np.zeros((self._original.n_states, *given.shape[1:]))
        np.add.at(totals, self.current, given)
        return totals

    def __repr__(self) -> str:
        return f"Memory({self.mdp!r}, of={'action' if self._of_action else 'state'!r})"

    def _key(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return ((actions if self._of_action else states) + 1) * self._original.n_states + targets

    def _after(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The new state that each step reaches. One that is impossible leaves no memory."""
        keys = self._key(states, actions, targets)
        found = np.minimum(np.searchsorted(self._keys, keys), self._keys.size - 1)
        return np.where(self._keys[found] == keys, found, targets)

    def _carry(self, dynamics: AnyDynamics) -> AnyDynamics:
        (n_states, n_actions), current = self._original.allowed.shape, self.current
        if isinstance(dynamics, Transitions):
            pairs = (current[:, None] * n_actions + np.arange(n_actions)).reshape(-1)
            rows = dynamics.to_sparse()[pairs].tocoo()
            states, actions = np.divmod(pairs[rows.row], n_actions)
            targets = self._after(states, actions, rows.col)
            return from_entries(rows.row, targets, rows.data, (pairs.size, current.size))
        given = as_given(dynamics)
        listed = np.asarray(given.next_states, np.int64)
        states, actions = np.arange(n_states)[:, None, None], np.arange(n_actions)[:, None]
        targets = self._after(states, actions, listed.reshape(n_states, -1, listed.shape[-1]))
        targets = (targets[:, 0] if targets.shape[1] == 1 else targets)[current]
        groups = np.asarray(given.groups)[current]
        if isinstance(dynamics, BoltzmannDynamics):
            return BoltzmannDynamics(targets, groups, dynamics.energies)
        return as_dynamics(Renumbered(targets, groups, given), "dynamics")

    def _labels(self) -> tuple[str, ...]:
        process = self._original
        names = process.state_labels or tuple(map(str, range(process.n_states)))
        before = (process.action_labels or range(process.n_actions)) if self._of_action else names
        pairs = zip(self.current.tolist(), self.previous.tolist(), strict=True)
        return tuple(names[s] if x < 0 else f"{names[s]} after {before[x]}" for s, x in pairs)

    def _regions(self, goals: Goals, labels: tuple[str, ...]) -> Goals:
        """Where any state may be a goal, each becomes a region with its own name."""
        current = self.current
        if goals.names:
            regions = (np.flatnonzero(np.isin(current, region)) for region in goals.regions)
            return Goals(goals.names, tuple(regions))
        copies = np.split(np.argsort(current, kind="stable"), np.cumsum(np.bincount(current))[:-1])
        return Goals(labels[: len(copies)], tuple(copies))

    def _goals(self, steps: Steps, states: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Which steps start in their goal, and the goals as the new MDP names them."""
        process, carried = self._original, record_of(self.mdp).goals
        assert process.goals is not None
        assert carried is not None
        steps.check_goals(used=True)
        codes = match_goals(steps, process.states, process.goals)
        first = process.n_states if process.goals.names else 0
        for code in codes[(codes != UNOBSERVED) & (codes < first)][:1]:
            raise ValueError(
                f"a trajectory's goal is {process.name_state(code)}; to be carried along beside "
                "named regions, it must be one of them"
            )
        distinct, each = np.unique(np.repeat(codes, steps.lengths), return_inverse=True)
        goals = np.where(codes == UNOBSERVED, UNOBSERVED, codes - first)
        arrived = process.goals.regions_for(distinct, process.states).contain(each, states)
        return arrived, {"goals": goals, "goal_labels": carried.names}

    def _told(
        self,
        steps: Steps,
        states: np.ndarray,
        actions: np.ndarray,
        targets: np.ndarray,
        kept: np.ndarray,
    ) -> np.ndarray:
        """The actions, with each unseen one that the next state tells."""
        hidden = np.flatnonzero(kept & (actions == UNOBSERVED) & (targets != UNOBSERVED))
        process, known = self._original, actions.copy()
        if hidden.size:
            here, taken, there = _possible_steps(process)
            ways = np.unique((here * process.n_states + there) * process.n_actions + taken)
            first = (states[hidden] * process.n_states + targets[hidden]) * process.n_actions
            low, high = np.searchsorted(ways, [first, first + process.n_actions])
            for step in hidden[high - low != 1][:1]:
                several = (high - low)[hidden == step][0] > 1
                raise ValueError(
                    f"{steps.name_step(step)}: its action was not seen, and "
                    f"{'several lead' if several else 'none leads'} from "
                    f"{process.name_state(states[step])} to {process.name_state(targets[step])}"
                    + '; use Memory(of="state")'
                    * bool(several)
                )
            known[hidden] = ways[low] % process.n_actions
        return known


def _possible_steps(process: Process) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state, action and next state of all that can happen, under any parameters."""
    pairs = np.flatnonzero(process.allowed)
    owner, targets, place = process.layout.outcomes(pairs)
    if isinstance(process.dynamics, BoltzmannDynamics):
        possible = process.dynamics.parameters[place] > -np.inf
        owner, targets = owner[possible], targets[possible]
    states, actions = np.divmod(pairs[owner], process.n_actions)
    return states, actions, targets
