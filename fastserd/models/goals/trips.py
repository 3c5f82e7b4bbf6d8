"""Demonstrations matched to a model in which each has its own goal."""

from dataclasses import replace

import numpy as np

from ...problem.demonstrations.matching import match_goals, match_steps, with_id_labels
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.mdp.moves import Regions
from ...problem.mdp.reach import can_reach
from ..seam.likelihood import ImpossibleStepError
from ..steps.observed import ObservedSteps
from .problem import GoalProblem


def _require_origins(steps: Steps) -> None:
    """Raise unless each trajectory starts at the origin of its trip."""
    if steps.hypothetical:
        raise ValueError(
            'trip features with by="pair" cannot be used with hidden states, or to fill in '
            'trajectories; those with by="goal" can'
        )
    if (steps.ends != replace(steps, trip_ends=None).ends).any():
        raise ValueError(
            'trip features with by="pair" need the origin of each trip, and some of these trips '
            "were cut into pieces at gaps; leave those out"
        )


class Trips(ObservedSteps):
    """Observed steps whose layer is their goal's index in `codes`.

    With a horizon H, the layer is that index * H + time. A trip that passes its goal or cannot
    reach it is refused.
    """

    codes: np.ndarray  # the distinct `trajectory_codes`, sorted
    regions: Regions  # the states of their goals
    trajectory_codes: np.ndarray  # see `GoalProblem.codes_for`
    trajectory_goals: np.ndarray  # the code of each trip's goal; UNOBSERVED if it has no step

    def __init__(self, problem: GoalProblem, steps: Steps) -> None:
        steps = with_id_labels(steps, problem.states)
        steps.check_goals(used=True)
        matched = match_steps(steps, problem.states, problem.actions)
        states, _, next_states = matched
        self.trajectory_goals = match_goals(steps, problem.states, problem.goals)
        if problem.by_pair:
            _require_origins(steps)
        origins = np.append(states, 0)[steps.bounds[:-1]]
        self.trajectory_codes = problem.codes_for(self.trajectory_goals, origins)
        self.codes = np.unique(self.trajectory_codes[steps.lengths > 0])
        self.regions = problem.regions(self.codes)
        goal = np.repeat(np.searchsorted(self.codes, self.trajectory_codes), steps.lengths)

        arrived = self.regions.contain(goal, states)
        leaves_goal = arrived & (next_states != states) & (next_states != UNOBSERVED)
        if leaves_goal.any():
            raise ImpossibleStepError(
                steps,
                np.flatnonzero(leaves_goal),
                lambda step: (
                    f" leaves {problem.states.name(states[step])}, so the trip passes its goal, "
                    f"{problem.name_goal(self.codes[goal[step]])}, before it ends. Cut it where it "
                    "first arrives, or give it another goal"
                ),
            )
        layers = goal
        if problem.horizon:
            layers = goal * problem.horizon + steps.times_within(problem.horizon)
        terminated = arrived | problem.moves.terminal[states]
        super().__init__(problem.choices, steps, matched, layers, terminated)
        if not steps.hypothetical:
            self._refuse_unreachable(problem, goal, states, next_states)

    def _refuse_unreachable(
        self, problem: GoalProblem, goal: np.ndarray, states: np.ndarray, next_states: np.ndarray
    ) -> None:
        """Raise if some step leads to a state from which the trip's goal cannot be reached."""
        # Every step is possible, so only the last of each run of consecutive steps needs a search.
        this, following = self.counted[:-1], self.counted[1:]
        run_ends = (next_states[this] != states[following]) | (goal[this] != goal[following])
        last = self.counted[np.append(run_ends, True)]
        reached = np.where(next_states == UNOBSERVED, states, next_states)
        last = last[~self.regions.contain(goal[last], reached[last])]
        if not last.size:
            return
        # A trip may stop in a terminal state that is not its goal, such as a hole. The goal must
        # then have been reachable from the state before.
        origins = np.where(problem.moves.terminal[reached], states, reached)

        def goal_is_reachable(steps: np.ndarray) -> np.ndarray:
            moves, probabilities = problem.moves, problem.probabilities
            return can_reach(moves, probabilities, self.regions, goal[steps], origins[steps])

        reachable = goal_is_reachable(last)
        if reachable.all():
            return
        trajectory = self.source.trajectory_of(self.counted)
        suspects = self.counted[np.isin(trajectory, self.source.trajectory_of(last[~reachable]))]
        raise ImpossibleStepError(
            self.source,
            suspects[~goal_is_reachable(suspects)],
            lambda step: (
                f": from {problem.states.name(origins[step])} the trip cannot reach its goal, "
                f"{problem.name_goal(self.codes[goal[step]])}"
            ),
        )
