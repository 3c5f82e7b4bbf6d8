"""Demonstrations matched to a model, with equal steps counted together."""

import copy
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.matching import match_steps
from ...problem.demonstrations.rejection import NoStepsError
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import starts_of
from ...problem.mdp.process import Process
from ..seam.dynamics import SMALLEST_PROBABILITY
from ..seam.likelihood import ImpossibleStepError, OutcomeCounts
from .choices import Choices, PairChoices
from .distinct import DistinctSteps

Observed = TypeVar("Observed", bound="ObservedSteps")


class ObservedSteps:
    """The distinct steps of the given demonstrations, and the total weight of each.

    A step that stays in a state in which its trajectory has terminated is padding, and is not
    counted.

    Parameters
    ----------
    choices : Choices
    source : Steps
    matched : tuple of three arrays
        The states, actions and next states of `source` in the model's numbering.
    layers : ndarray or None
        The layer of each step (see `DistinctSteps`), or None if one policy applies to all.
    terminated : ndarray of bool
        Whether each step starts in a state in which its trajectory has terminated.
    """

    source: Steps
    counted: np.ndarray  # the indices in `source` of the steps that are not padding
    distinct: DistinctSteps
    distinct_index: np.ndarray  # for each counted step, its index in `distinct`
    visited: np.ndarray  # the nodes in which a step starts, sorted
    visit_index: np.ndarray  # for each distinct step, the index of its node in `visited`
    trajectory_goals: np.ndarray | None = None  # each trajectory's goal code, if there are goals
    derived: dict[str, Any]  # a cache of what does not depend on the weights

    # The attributes that depend on the weights.
    weights: np.ndarray  # the weight of each counted step
    counts: np.ndarray  # the total weight of each distinct step
    visits: np.ndarray  # the total weight of the steps from each visited node
    n_steps: int  # the number of counted steps with a positive weight
    total_weight: float
    unobserved_weight: float  # the total weight of the steps whose action was not observed
    derived_from_weights: dict[str, Any]  # a cache that is emptied when the weights change

    def __init__(
        self,
        choices: Choices,
        source: Steps,
        matched: tuple[np.ndarray, np.ndarray, np.ndarray],
        layers: np.ndarray | None,
        terminated: np.ndarray,
    ) -> None:
        states, _, next_states = matched
        stays = (next_states == states) | (next_states == UNOBSERVED)
        self.source = source
        self.counted = np.flatnonzero(~(terminated & stays))
        if not self.counted.size:
            raise NoStepsError("the demonstrations have no step outside a terminal state")
        self.distinct, self.distinct_index = _find_distinct(choices, matched, layers, self.counted)
        self.refuse(self.distinct.n_latent == 0)
        nodes = self.distinct.nodes
        first_at_node = np.append(True, nodes[1:] != nodes[:-1])
        self.visited = nodes[first_at_node]
        self.visit_index = np.cumsum(first_at_node) - 1
        self.derived = {}
        if source.weights is None:
            self._set_weights(np.broadcast_to(1.0, self.counted.shape))
        else:
            self._set_weights(source.weights[source.trajectory_of(self.counted)])
        if not self.n_steps:
            raise NoStepsError("every trajectory with a step outside a terminal state has weight 0")

    @staticmethod
    def in_process(process: Process, steps: Steps) -> "ObservedSteps":
        """Match steps to an MDP without goals. With a horizon, the layer of a step is its time."""
        matched = match_steps(steps, process.states, process.actions)
        times = None if process.horizon is None else steps.times_within(process.horizon)
        terminated = process.terminal[matched[0]]
        return ObservedSteps(PairChoices(process), steps, matched, times, terminated)

    def _set_weights(self, weights: np.ndarray) -> None:
        self.weights = weights
        self.counts = np.bincount(self.distinct_index, weights)
        self.visits = np.bincount(self.visit_index, self.counts)
        self.n_steps = int(np.count_nonzero(weights))
        self.total_weight = float(self.counts.sum())
        self.unobserved_weight = float(self.counts[self.distinct.actions == UNOBSERVED].sum())
        self.derived_from_weights = {}

    def weighted(self: Observed, step_weights: np.ndarray) -> Observed:
        """Return a copy with other weights, given one for each step of `source`."""
        other = copy.copy(self)
        other._set_weights(step_weights[self.counted])  # noqa: SLF001
        return other

    @property
    def trajectory_counts(self) -> sp.csr_array:
        """How often each trajectory has each distinct step, without weights."""
        if "trajectory_counts" not in self.derived:
            entries = self.source.trajectory_of(self.counted), self.distinct_index
            shape = self.source.n_trajectories, self.distinct.size
            counts = sp.csr_array((np.ones(self.counted.size), entries), shape=shape)
            self.derived["trajectory_counts"] = counts
        return self.derived["trajectory_counts"]

    def possible_next_states(self) -> tuple[DistinctSteps, np.ndarray]:
        """Return what the steps that show a next state, but no action, might have shown instead.

        These are the same steps with every next state that was possible. Each comes with the total
        weight of the steps that had its node. The information is an expectation over them.
        """
        distinct = self.distinct
        chosen = (distinct.actions == UNOBSERVED) & (distinct.next_states != UNOBSERVED)
        if "next states" not in self.derived:
            self.derived["next states"] = _with_every_next_state(distinct, chosen)
        alternatives, group_of_step, group_of_alternative = self.derived["next states"]
        return alternatives, np.bincount(group_of_step, self.counts[chosen])[group_of_alternative]

    def possible_transitions(self) -> tuple[sp.csr_array, np.ndarray]:
        """Return what the steps that show an action and a next state might have shown instead.

        The matrix has a row for each transition. A row lists the indices of the flat probabilities
        that add up to the transition's probability. The second result is the total weight of the
        steps in which each transition was possible.
        """
        distinct = self.distinct
        chosen = (distinct.actions != UNOBSERVED) & (distinct.next_states != UNOBSERVED)
        if "transitions" not in self.derived:
            steps, group_of_step, group_of_alternative = _with_every_next_state(distinct, chosen)
            outcomes, rows = _merge_transitions(steps)
            shape = outcomes.shape[0], group_of_step.max(initial=-1) + 1
            entries = np.ones(rows.size), rows, starts_of(np.bincount(group_of_alternative))
            self.derived["transitions"] = outcomes, sp.csc_array(entries, shape), group_of_step
        outcomes, groups, group_of_step = self.derived["transitions"]
        return outcomes, groups @ np.bincount(group_of_step, self.counts[chosen])

    def outcome_counts(self) -> OutcomeCounts:
        """Return the transitions whose action and next state were both observed."""
        step, _, index = self.distinct.latent
        used = (self.distinct.actions[step] != UNOBSERVED) & (index >= 0)
        step, index = step[used], index[used]
        # Transitions with only one possible outcome are added up by outcome, which keeps the result
        # small however large the map is.
        certain = self.distinct.n_latent[step] == 1
        totals = np.bincount(index[certain], self.counts[step[certain]])
        outcomes, ambiguous = np.flatnonzero(totals), step[~certain]
        numbers = outcomes.size + np.unique(ambiguous, return_inverse=True)[1]
        return OutcomeCounts(
            transitions=np.append(np.arange(outcomes.size), numbers),
            indices=np.append(outcomes, index[~certain]),
            counts=np.append(totals[outcomes], self.counts[ambiguous]),
        )

    def refuse(self, impossible: np.ndarray, probabilities: np.ndarray | None = None) -> None:
        """Raise an error that names the impossible steps, given a mask over `distinct`.

        With the true `probabilities`, the error can say whether the policy rules the step out.
        """
        if not self.source.hypothetical and impossible.any():

            def explain(step: int) -> str:
                index = self.distinct_index[np.searchsorted(self.counted, step)]
                why = _why_impossible(self.distinct, index, probabilities)
                return f" is impossible in this model: {why}"

            bad_steps = self.counted[impossible[self.distinct_index]]
            raise ImpossibleStepError(self.source, bad_steps, explain)


def _find_distinct(
    choices: Choices,
    matched: tuple[np.ndarray, np.ndarray, np.ndarray],
    layers: np.ndarray | None,
    counted: np.ndarray,
) -> tuple[DistinctSteps, np.ndarray]:
    """Return the distinct ones among the counted steps, and each step's index among them."""
    states, actions, next_states = matched
    n_states, n_actions = choices.states.size, choices.actions.size
    # Adding 1 makes UNOBSERVED a digit of the key like any other.
    keys = (states * (n_actions + 1) + actions + 1) * (n_states + 1) + next_states + 1
    keys, index = np.unique(keys[counted], return_inverse=True)
    first_node = 0
    if layers is not None:  # in a second stage, as one key for all four could overflow
        layered, index = np.unique(layers[counted] * keys.size + index, return_inverse=True)
        first_node = layered // keys.size * n_states
        keys = keys[layered % keys.size]
    keys, next_states = np.divmod(keys, n_states + 1)
    states, actions = np.divmod(keys, n_actions + 1)
    return DistinctSteps.of(choices, first_node + states, actions - 1, next_states - 1), index


def _with_every_next_state(
    distinct: DistinctSteps, chosen: np.ndarray
) -> tuple[DistinctSteps, np.ndarray, np.ndarray]:
    """Group the chosen steps by node and action, and list each group's possible next states.

    Returns those as steps, the group of each chosen step, and the group of each new step.
    """
    choices = distinct.choices
    n_states, n_actions = choices.states.size, choices.actions.size
    keys = distinct.nodes[chosen] * (n_actions + 1) + distinct.actions[chosen] + 1
    keys, group_of_step = np.unique(keys, return_inverse=True)
    nodes, actions = keys // (n_actions + 1), keys % (n_actions + 1) - 1
    latent = choices.latent_pairs(nodes % n_states, actions, np.full(nodes.size, UNOBSERVED))
    owner, next_states, _ = choices.outcomes(latent.choice)
    # Asking for counts makes np.unique sort, which is ten times as fast as its hashing.
    keys = np.unique(latent.step[owner] * n_states + next_states, return_counts=True)[0]
    group, next_states = np.divmod(keys, n_states)
    return (
        DistinctSteps.of(choices, nodes[group], actions[group], next_states),
        group_of_step,
        group,
    )


def _merge_transitions(steps: DistinctSteps) -> tuple[sp.csr_array, np.ndarray]:
    """Return a matrix whose rows list the indices of steps' outcomes, and the row of each step.

    Steps whose only outcome has the same index share a row. So the matrix stays small on a large
    map, where many moves share their probabilities.
    """
    step, _, index = steps.latent
    is_single = steps.n_latent == 1
    shared, row_of_single = np.unique(index[is_single[step]], return_inverse=True)
    rows = np.cumsum(~is_single) + (shared.size - 1)
    rows[is_single] = row_of_single
    indices = np.append(shared, index[~is_single[step]])
    starts = starts_of(np.append(np.ones(shared.size, int), steps.n_latent[~is_single]))
    shape = starts.size - 1, indices.max(initial=0) + 1
    return sp.csr_array((np.ones(indices.size), indices, starts), shape), rows


def _why_impossible(distinct: DistinctSteps, step: int, probabilities: np.ndarray | None) -> str:
    """Return the reason for which one distinct step has probability zero."""
    choices = distinct.choices
    state, action = distinct.nodes[step] % choices.states.size, distinct.actions[step]
    next_state = distinct.next_states[step]
    here, there = choices.states.name(state), choices.states.name(next_state)

    def can_lead_to(target: int) -> bool:
        return choices.latent_pairs(*np.array([[state], [action], [target]])).step.size > 0

    if choices.terminal[state]:
        return f"{here} is terminal, and the step leaves it"
    has_pairs = distinct.n_latent[step] > 0
    own_pairs = slice(*distinct.latent_starts[step : step + 2])
    if probabilities is not None and distinct.outcome_probabilities(probabilities)[own_pairs].any():
        return (
            f"after this step from {here} the agent could not be sure of terminating, as it may "
            "meet a dead end or lose the way to its goal, so its policy never takes it"
        )
    if has_pairs:
        return f"its probability, from {here} to {there}, is below {SMALLEST_PROBABILITY:g}"

    last_state, labels, hint = choices.states.size - 1, choices.states.labels, ""
    if labels and " after " in labels[-1] and " after " not in labels[next_state]:
        hint = ". These states remember: pass memory.demonstrations(demos)"
    elif choices.terminal[last_state] and can_lead_to(last_state):
        hint = (
            f". If its episode ended with this step, give {choices.states.name(last_state)} as the "
            "state reached; from_gymnasium adds such a state"
        )
    if action == UNOBSERVED and next_state == UNOBSERVED:
        return f"no action leads from {here}"
    if action == UNOBSERVED:
        return f"no action leads from {here} to {there}{hint}"
    if not can_lead_to(UNOBSERVED):
        return f"{choices.actions.name(action)} is not allowed in {here}"
    return f"{choices.actions.name(action)} in {here} never leads to {there}{hint}"
