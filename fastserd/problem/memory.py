"""`Memory`, an MDP whose states remember the previous state or action.

`mdp/history.py` builds that MDP. This file translates features and demonstrations into its states.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..files.tables.frame_types import frame_like, is_frame
from .checks import as_floats, as_numbers, check_choice, check_shape, check_type, read_only
from .demonstrations.demonstrations import Demonstrations
from .demonstrations.likelihoods import steps_of_readings
from .demonstrations.matching import match_detection, match_goals, match_readings, match_steps
from .demonstrations.readings import Detection
from .demonstrations.steps import UNOBSERVED, Steps
from .dynamics.boltzmann import Dynamics
from .dynamics.custom import as_dynamics, as_given
from .dynamics.layout import expand_runs, starts_of
from .dynamics.transitions import Transitions
from .mdp.goals import Goals
from .mdp.history import HistoryStates, possible_steps
from .mdp.mdp import MDP
from .mdp.process import Process
from .records import Wrapper, record_of, wrap


class Memory(Wrapper[HistoryStates]):
    """An MDP whose states also hold the previous state or action, so that features can use it.

    Its first S states are the MDP's own, with nothing remembered, and trajectories start in them.
    The others, labelled like "den after hall", are each a state and what came before it. A
    terminal state or a goal becomes all the new states that stand for it. Learned dynamics keep
    their parameters.

    Parameters
    ----------
    mdp : MDP
    of : {"state", "action"}
        What is remembered.
    belief : Transitions, BoltzmannDynamics or Dynamics, optional
        The agent's belief, to be translated to the new states for `Model(belief=...)`.

    Attributes
    ----------
    mdp : MDP
    belief : dynamics of the same kind as the argument, or None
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

    def __init__(
        self, mdp: MDP, of: str = "state", *, belief: Transitions | Dynamics | None = None
    ) -> None:
        check_type(mdp, "mdp", MDP)
        check_choice(of, "of", ("state", "action"))
        process = record_of(mdp)
        processes = [process]
        if belief is not None:
            believed = as_dynamics(belief, "belief")
            check_shape(record_of(believed).layout.rows.offsets, "belief", SA=mdp.allowed.shape)
            processes.append(process.under(believed))
        history = HistoryStates.of(processes, remembers_action=of == "action")
        self._set(
            _record=history,
            mdp=wrap(MDP, history.process()),
            belief=None if belief is None else as_given(history.dynamics(believed)),
        )

    @property
    def current(self) -> np.ndarray:
        """The original state that each new one stands for, (S′,)."""
        return read_only(self._record.current)

    @property
    def previous(self) -> np.ndarray:
        """The state or action that each new state remembers, or -1, (S′,)."""
        return read_only(self._record.previous)

    def features(self, features: Any) -> Any:
        """Return features of the original MDP, or its reward, for the new states.

        Parameters
        ----------
        features : array_like with S rows, sparse (S, d) or (S * A, d), or a data frame
            Sparse features stay sparse, and a data frame stays a data frame with its columns.

        Examples
        --------
        >>> import fastserd as fs
        >>> memory = fs.Memory(fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]])))
        >>> memory.mdp.state_labels, memory.features([5, 7]).tolist()
        (('0', '1', '1 after 0', '0 after 1'), [5, 7, 7, 5])
        """
        original = self._record.original
        n_states, n_actions = original.allowed.shape
        if sp.issparse(features):
            width = features.shape[-1]
            check_shape(
                features, "features", Sd=(n_states, width), Nd=(n_states * n_actions, width)
            )
            rows = np.arange(features.shape[0]).reshape(n_states, -1)
            matrix = sp.csr_array(features)
            entries = np.diff(matrix.indptr[:: rows.shape[1]].astype(np.int64))
            self._require_memory(16 * entries + 24 * rows.shape[1])
            return matrix[rows[self.current].reshape(-1)]
        by_action = len(getattr(features, "shape", ())) == 3
        array = as_numbers(original.aligned(features, "features", by_action=by_action), "features")
        if array.shape[:1] != (n_states,):
            raise ValueError(
                f"features has shape {array.shape}; its first axis must be S = {n_states}"
            )
        self._require_memory(np.full(n_states, array[0].nbytes))
        array = array[self.current]
        if not is_frame(features):
            return array
        states = list(self.mdp.state_labels or ())
        if array.ndim == 2:
            return frame_like(features, array, states)
        actions = list(self.mdp.action_labels or range(n_actions))
        return frame_like(features, array.reshape(len(states) * n_actions, -1), states, actions)

    def demonstrations(self, demos: Demonstrations) -> Demonstrations:
        """Return demonstrations of the original MDP in the new states.

        Steps that stay in a terminal state or in their goal are padding, and are left out. Goals,
        weights and persons are kept.

        Parameters
        ----------
        demos : Demonstrations
            If actions are remembered, an unobserved action must be the only one that can lead to
            its step's next state, unless some states are hidden too.

        Examples
        --------
        >>> import fastserd as fs
        >>> memory = fs.Memory(fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]])))
        >>> demos = memory.demonstrations(fs.Demonstrations([[0, 1, 0]]))
        >>> [demos.state_labels[state] for state in demos.next_states]
        ['1 after 0', '0 after 1']
        """
        check_type(demos, "demos", Demonstrations)
        history, steps = self._record, record_of(demos)
        original = history.original
        states, actions, targets = match_steps(steps, original.states, original.actions)
        if steps.hidden:
            return wrap(Demonstrations, self._hidden_steps(steps, actions))
        terminated = original.terminal[states]
        if original.goals is not None:
            codes, goals = _translate_goals(original, original.goals, steps)
            distinct, goal_of_step = np.unique(codes.repeat(steps.lengths), return_inverse=True)
            regions = original.goals.regions_for(distinct, original.states)
            terminated = terminated | regions.contain(goal_of_step, states)
            steps = replace(steps, goals=goals, goal_labels=self._goal_names())
        is_padding = terminated & ((targets == states) | (targets == UNOBSERVED))
        remembered = actions
        if history.remembers_action:
            remembered = _infer_actions(original, steps, (states, actions, targets), ~is_padding)
        reached = history.after(states, remembered, targets)
        reached = np.where(targets == UNOBSERVED, UNOBSERVED, reached)
        # The first step of a trajectory, and a step after a gap, has nothing to remember.
        continues = np.append(False, targets[:-1] == states[1:])
        continues[steps.bounds[:-1][steps.lengths > 0]] = False
        steps = replace(
            steps,
            states=np.where(continues, np.roll(reached, 1), states),
            actions=actions,
            next_states=reached,
            state_labels=self.mdp.state_labels,
            action_labels=original.action_labels,
            trip_ends=None,
            readings=None,
            first_readings=None,
        )
        kept = ~is_padding
        return wrap(Demonstrations, steps.select_steps(kept, starts_of(kept)[steps.bounds]))

    def _hidden_steps(self, steps: Steps, actions: np.ndarray) -> Steps:
        """Return steps with hidden states, in which a reading allows whatever is remembered."""
        original, current = self._record.original, self._record.current
        readings = match_readings(steps, original.states)
        if readings.fixes is not None:
            raise ValueError(
                "states that remember cannot take GPS trips; model.most_likely(theta, demos) gives "
                "their routes, which they can take"
            )
        by_state, first = np.argsort(current, kind="stable"), starts_of(np.bincount(current))
        sizes = np.diff(first)[readings.states]
        require_memory(40 * int(sizes.sum()), "the readings in the new states", "Use fewer.")
        candidate, k = expand_runs(sizes)
        readings = replace(
            readings,
            starts=starts_of(sizes)[readings.starts],
            states=by_state[first[readings.states[candidate]] + k].astype(np.int32),
            log_likelihoods=readings.log_likelihoods[candidate],
            n_states=current.size,
            n_start_states=original.n_states,
        )
        own = steps_of_readings(readings, steps.lengths, actions)
        if original.goals is not None:
            goals = _translate_goals(original, original.goals, steps)[1]
            steps = replace(steps, goals=goals, goal_labels=self._goal_names())
        detection = steps.detection
        if detection is not None:
            detection = Detection(match_detection(detection, original.states)[current])
        return replace(
            steps,
            states=own.states,
            actions=actions,
            next_states=own.next_states,
            state_labels=self.mdp.state_labels,
            action_labels=original.action_labels,
            trip_ends=None,
            readings=readings,
            first_readings=own.first_readings,
            detection=detection,
        )

    def forget(self, amounts: ArrayLike) -> np.ndarray:
        """Return visits or flows of the new states, added up for each original state.

        Parameters
        ----------
        amounts : array_like, (S′,) or (S′, A)

        Examples
        --------
        >>> import fastserd as fs
        >>> memory = fs.Memory(fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]])))
        >>> memory.current.tolist(), memory.forget([1, 0, 2, 3]).tolist()
        ([0, 1, 1, 0], [4.0, 2.0])
        """
        given, shape = as_floats(amounts, "amounts"), self.mdp.allowed.shape
        check_shape(given, "amounts", S=shape[:1], SA=shape)
        totals = np.zeros((self._record.original.n_states, *given.shape[1:]))
        np.add.at(totals, self.current, given)
        return totals

    def __repr__(self) -> str:
        return (
            f"Memory({self.mdp!r}, of={'action' if self._record.remembers_action else 'state'!r})"
        )

    def _require_memory(self, n_bytes: np.ndarray) -> None:
        """Raise unless features fit whose rows take `n_bytes` (S,) for each original state."""
        what = f"a feature matrix for {self.mdp.n_states:,} states"
        require_memory(int(n_bytes[self.current].sum()), what, "Use fewer or sparse features.")

    def _goal_names(self) -> tuple[str, ...]:
        goals = record_of(self.mdp).goals
        return () if goals is None else goals.names


def _translate_goals(
    original: Process, goals: Goals, steps: Steps
) -> tuple[np.ndarray, np.ndarray]:
    """Return the code of each trajectory's goal, and its number among the new MDP's regions."""
    steps.check_goals(used=True)
    codes = match_goals(steps, original.states, goals)
    first_code = original.n_states if goals.names else 0  # the code that becomes region 0
    has_no_region = (codes != UNOBSERVED) & (codes < first_code)
    if has_no_region.any():
        raise ValueError(
            f"a trajectory's goal is {original.name_state(codes[has_no_region][0])}; with named "
            "regions, Memory needs every goal to be one of them"
        )
    return codes, np.where(codes == UNOBSERVED, UNOBSERVED, codes - first_code)


def _infer_actions(
    process: Process, steps: Steps, matched: tuple[np.ndarray, ...], needed: np.ndarray
) -> np.ndarray:
    """Return the action of each step, with an unobserved one inferred from the next state.

    `matched` is the result of `match_steps`. Only the steps in the mask `needed` are looked at.
    Raises ValueError unless exactly one action can explain each of them.
    """
    states, actions, targets = matched
    hidden = np.flatnonzero(needed & (actions == UNOBSERVED) & (targets != UNOBSERVED))
    if not hidden.size:
        return actions

    def key(source: np.ndarray, action: np.ndarray | int, target: np.ndarray) -> np.ndarray:
        return (source * process.n_states + target) * process.n_actions + action

    possible = np.unique(key(*possible_steps(process)))
    lowest = key(states[hidden], 0, targets[hidden])
    start, stop = np.searchsorted(possible, [lowest, lowest + process.n_actions])
    n_candidates = stop - start
    if (n_candidates != 1).any():
        i = np.argmax(n_candidates != 1)
        step = hidden[i]
        between = f"{process.name_state(states[step])} to {process.name_state(targets[step])}"
        if n_candidates[i]:
            problem = f'several lead from {between}; use Memory(of="state")'
        else:
            problem = f"none leads from {between}"
        raise ValueError(f"{steps.name_step(step)}: its action was not observed, and {problem}")
    inferred = actions.copy()
    inferred[hidden] = possible[start] % process.n_actions
    return inferred
