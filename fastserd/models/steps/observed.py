"""Demonstrations matched to a problem, with equal steps counted together."""

from functools import cached_property

import numpy as np

from ...problem.demonstrations.matching import match_steps
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.mdp.process import Process
from ..seam.likelihood import ImpossibleStepError
from .distinct import Choices, PairChoices, Records


class CountedSteps(Records):
    """The distinct steps of some demonstrations, and how often each was seen.

    Steps that sit where their trajectory has `ended` are padding, and are left out.
    """

    def __init__(
        self,
        choices: Choices,
        demos: Steps,
        columns: tuple[np.ndarray, np.ndarray, np.ndarray],
        layers: np.ndarray | None,
        ended: np.ndarray,
    ) -> None:
        (states, actions, targets), self.source = columns, demos
        self.steps = np.flatnonzero(~(ended & ((targets == states) | (targets == UNOBSERVED))))
        if not self.steps.size:
            raise ValueError("the demonstrations have no step outside a terminal state")
        n_states, n_actions = choices.states.size, choices.actions.size
        keys = ((states * (n_actions + 1) + actions + 1) * (n_states + 1) + targets + 1)[self.steps]
        keys, self.step_record = np.unique(keys, return_inverse=True)
        shift = 0
        if layers is not None:  # in two stages, as one key for all four could overflow
            layered = layers[self.steps] * keys.size + self.step_record
            layered, self.step_record = np.unique(layered, return_inverse=True)
            shift, keys = layered // keys.size * n_states, keys[layered % keys.size]
        self.counts = np.bincount(self.step_record).astype(float)
        keys, targets = np.divmod(keys, n_states + 1)
        states, actions = np.divmod(keys, n_actions + 1)
        super().__init__(choices, shift + states, actions - 1, targets - 1)
        self.refuse(self.n_ways == 0)
        new = np.append(True, self.nodes[1:] != self.nodes[:-1])
        self.visited, self.record_visit = self.nodes[new], np.cumsum(new) - 1
        self.visits = np.bincount(self.record_visit, self.counts)
        self.n_unseen = int(self.counts[self.actions == UNOBSERVED].sum())

    def refuse(self, impossible: np.ndarray, table: np.ndarray | None = None) -> None:
        """Name the first step whose record is in the mask `impossible`, if there is one.

        With the true `table`, the error can tell whether it is the policy that rules the step out.
        """
        if impossible.any():
            first = int(np.argmax(impossible[self.step_record]))
            where = self.source.name_step(int(self.steps[first]))
            why = self._explain(self.step_record[first], table)
            raise ImpossibleStepError(f"{where} is impossible in this model: {why}")

    def _explain(self, record: int, table: np.ndarray | None) -> str:
        choices, action, target = self.choices, self.actions[record], self.targets[record]
        state = self.nodes[record] % choices.states.size
        here, there = choices.states.name(state), choices.states.name(target)
        if choices.terminal[state]:
            return f"{here} is terminal, and the step leaves it"
        if table is not None and self.chances(table)[self.way_record == record].any():
            return (
                f"after this step from {here} the agent could not be sure of ending, as it may "
                "meet a dead end or lose the way to its goal, so its policy never takes it"
            )
        if self.n_ways[record]:
            return f"its probability, from {here} to {there}, is below 1e-250"
        last, hint = choices.states.size - 1, ""
        if choices.terminal[last] and choices.ways(*np.array([[state], [action], [last]]))[0].size:
            hint = (
                f". If its episode ended with this step, give {choices.states.name(last)} as the "
                "state reached; from_gymnasium adds such a state"
            )
        labels = choices.states.labels
        if labels and any(x.startswith(f"{labels[target]} after ") for x in labels):
            hint = ". These states remember: pass memory.demonstrations(demos)"
        if action == UNOBSERVED:
            return f"no action leads from {here}" + f" to {there}{hint}" * bool(
                target != UNOBSERVED
            )
        if not choices.ways(*np.array([[state], [action], [UNOBSERVED]]))[0].size:
            return f"{choices.actions.name(action)} is not allowed in {here}"
        return f"{choices.actions.name(action)} in {here} never leads to {there}{hint}"

    @cached_property
    def after_seen_actions(self) -> tuple[Records, np.ndarray]:
        """Every record that a step with a seen action might have been, and how many such steps."""
        return self._alternatives(self.actions != UNOBSERVED)

    @cached_property
    def after_unseen_actions(self) -> tuple[Records, np.ndarray]:
        """The same for the steps whose action was not seen."""
        return self._alternatives(self.actions == UNOBSERVED)

    def _alternatives(self, chosen: np.ndarray) -> tuple[Records, np.ndarray]:
        choices, chosen = self.choices, chosen & (self.targets != UNOBSERVED)
        n_states, n_actions = choices.states.size, choices.actions.size
        keys = self.nodes[chosen] * (n_actions + 1) + self.actions[chosen] + 1
        keys, inverse = np.unique(keys, return_inverse=True)
        trials = np.bincount(inverse, self.counts[chosen])
        nodes, actions = np.divmod(keys, n_actions + 1)
        taken = Records(choices, nodes, actions - 1, np.full(nodes.size, UNOBSERVED))
        owner, state, _ = choices.outcomes(taken.way_choice)
        # With its counts np.unique sorts, which is ten times as quick as its hashing.
        ends = np.unique(taken.way_record[owner] * n_states + state, return_counts=True)[0]
        which, targets = np.divmod(ends, n_states)
        return Records(choices, nodes[which], actions[which] - 1, targets), trials[which]


class Observations(CountedSteps):
    """The steps of trajectories that all follow one policy. With a horizon, a layer is a time."""

    def __init__(self, process: Process, demos: Steps) -> None:
        choices = PairChoices(process)
        columns = match_steps(demos, process.states, process.actions)
        times = None if process.horizon is None else demos.times_within(process.horizon)
        super().__init__(choices, demos, columns, times, process.terminal[columns[0]])
