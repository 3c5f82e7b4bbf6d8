"""Demonstrations matched to a model in which each has its own goal."""

import numpy as np

from ...problem.demonstrations.matching import match_goals, match_steps
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import can_reach
from ..seam.likelihood import ImpossibleStepError
from ..steps.observed import CountedSteps
from .problem import GoalModel


class Trips(CountedSteps):
    """Steps whose layer is their goal, or with a horizon H, goal * H + time.

    A goal's code is its state, or S + i for the model's region i.
    """

    codes: np.ndarray  # of the distinct goals, sorted
    goals: Regions  # their states
    goal_of: np.ndarray  # which of them each trajectory has; -1 if it has no step

    def __init__(self, model: GoalModel, demos: Steps) -> None:
        demos.check_goals(used=True)
        states, _, targets = columns = match_steps(demos, model.states, model.actions)
        codes, lengths = match_goals(demos, model.states, model.goals), demos.lengths
        self.codes, self.goal_of = np.unique(codes[lengths > 0]), np.full(codes.size, -1)
        self.goal_of[lengths > 0] = np.searchsorted(self.codes, codes[lengths > 0])
        self.goals, goal = (
            model.goals.regions_for(self.codes, model.states),
            np.repeat(self.goal_of, lengths),
        )
        arrived = self.goals.contain(goal, states)
        for step in np.flatnonzero(arrived & (targets != states) & (targets != UNOBSERVED))[:1]:
            raise ImpossibleStepError(
                f"{demos.name_step(step)} leaves {model.states.name(states[step])}, so the trip "
                f"passes its goal, {model.goals.name(self.codes[goal[step]], model.states)}, "
                "before it ends. Cut it where it first arrives, or give it another goal"
            )
        layers = goal * model.horizon + demos.times_within(model.horizon) if model.horizon else goal
        ended = arrived | model.moves.terminal[states]
        super().__init__(model.choices, demos, columns, layers, ended)
        self._refuse_unreachable(model, goal, states, targets)

    def refuse_among(self, some: slice, log_records: np.ndarray, table: np.ndarray) -> None:
        """Name the first step of some records whose log-probability is -inf, if there is one."""
        if log_records.min() == -np.inf:
            impossible = np.zeros(self.nodes.size, bool)
            impossible[some] = log_records == -np.inf
            self.refuse(impossible, table)

    def _refuse_unreachable(
        self, model: GoalModel, goal: np.ndarray, states: np.ndarray, targets: np.ndarray
    ) -> None:
        # Each step is possible, so it is enough to look from where a run of them breaks off.
        # A trip may end in a terminal state that is not its goal, as one falls into a hole.
        this, following = self.steps[:-1], self.steps[1:]
        breaks = (targets[this] != states[following]) | (goal[this] != goal[following])
        last, seen = self.steps[np.append(breaks, True)], np.where(targets < 0, states, targets)
        last = last[~self.goals.contain(goal[last], seen[last])]
        there = np.where(model.moves.terminal[seen], states, seen)
        if (
            not last.size
            or (
                reached := can_reach(
                    model.moves, model.probabilities, self.goals, goal[last], there[last]
                )
            ).all()
        ):
            return
        failed = last[np.argmin(reached)]
        steps = np.arange(self.source.bounds[self.source.trajectory_of(failed)], failed + 1)
        step = steps[
            np.argmin(
                can_reach(model.moves, model.probabilities, self.goals, goal[steps], there[steps])
            )
        ]
        raise ImpossibleStepError(
            f"{self.source.name_step(step)}: from {model.states.name(there[step])} the trip "
            f"cannot reach its goal, {model.goals.name(self.codes[goal[step]], model.states)}"
        )
