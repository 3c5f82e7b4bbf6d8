"""Hidden trajectories in a model's numbering, each with the goals that it may have had."""

from typing import NamedTuple

import numpy as np

from ...kernels.hidden.trellis import Candidates, GoalStates, Variants
from ...problem.demonstrations.matching import (
    match_goals,
    match_readings,
    match_steps,
    with_id_labels,
)
from ...problem.demonstrations.readings import Readings
from ...problem.demonstrations.rejection import NoStepsError
from ...problem.demonstrations.steps import UNOBSERVED, Steps, TrajectoryError, first_readings_of
from ...problem.dynamics.layout import expand_runs
from ...problem.mdp.moves import Regions, StepSpace, regions_of


class MatchedReadings(NamedTuple):
    """The readings of N trajectories, and their V variants."""

    source: Steps
    readings: Readings  # one more for each trajectory than it has steps
    candidates: Candidates  # the same, with each reading's largest likelihood divided out
    offsets: np.ndarray  # (N,): the logarithm of what has been divided out of each trajectory
    actions: np.ndarray  # of each step
    variants: Variants
    start_times: np.ndarray  # (V,); zeros without a horizon
    codes: np.ndarray  # the codes of the goals that `variants.goals` index, sorted
    regions: Regions  # their states

    @classmethod
    def of(cls, space: StepSpace, steps: Steps) -> "MatchedReadings":
        """Translate the readings, actions and goals of `steps` into the numbering of `space`."""
        steps = with_id_labels(steps, space.states)
        steps.check_goals(used=space.goals is not None)
        actions = match_steps(steps, space.states, space.actions)[1]
        _require_unbroken(steps)
        readings, lengths = match_readings(steps, space.states), steps.lengths
        first_readings = first_readings_of(steps.bounds)
        trajectories = np.flatnonzero(lengths)
        if not trajectories.size:
            raise NoStepsError("the demonstrations have no step")

        sizes, largest = readings.sizes, np.zeros(readings.starts.size - 1)
        if readings.states.size:
            starts = readings.starts[:-1][sizes > 0]
            largest[sizes > 0] = np.maximum.reduceat(readings.log_likelihoods, starts)
        log_weights = readings.log_likelihoods - largest.repeat(sizes)
        offsets = np.add.reduceat(largest, first_readings) * (lengths > 0)

        codes, goals = np.empty(0, np.int64), np.full(trajectories.size, -1)
        regions, is_uncertain = regions_of([]), np.zeros(trajectories.size, bool)
        if space.goals is not None:
            known = match_goals(steps, space.states, space.goals)
            trajectories, own_codes = _possible_goals(space, steps, readings, known)
            codes, goals = np.unique(own_codes, return_inverse=True)
            regions = space.goals.regions_for(codes, space.states)
            is_uncertain = known[trajectories] == UNOBSERVED
        first_steps, start_times = steps.bounds[trajectories], np.zeros(trajectories.size, np.int64)
        if space.horizon is not None:
            start_times = steps.times_within(space.horizon)[first_steps]
        variants = Variants(
            trajectories,
            first_readings[trajectories],
            first_steps,
            lengths[trajectories],
            goals,
            is_uncertain,
        )
        candidates = Candidates(readings.starts, readings.states, log_weights)
        actions = np.array(actions, np.int64)
        return cls(
            steps, readings, candidates, offsets, actions, variants, start_times, codes, regions
        )

    @property
    def goal_states(self) -> GoalStates:
        """The goals as the kernels take them."""
        return GoalStates(*(np.array(x, np.int64) for x in self.regions))


def _require_unbroken(steps: Steps) -> None:
    """Raise unless each step of a trajectory leads to the state of the next."""
    breaks = np.setdiff1d(
        1 + np.flatnonzero(steps.next_states[:-1] != steps.states[1:]), steps.bounds
    )
    if breaks.size:
        raise TrajectoryError(
            steps,
            breaks - 1,
            lambda _: (
                " does not lead to the state after it. With detection, give each trajectory as the "
                "list of its recorded states"
            ),
        )


def _possible_goals(
    space: StepSpace, steps: Steps, readings: Readings, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the trajectory and the goal's code of each variant, sorted by trajectory.

    Where no goal is `known`, any candidate of the last reading may be the goal, or lie in it.
    """
    assert space.goals is not None
    has_steps, n_states = steps.lengths > 0, space.states.size
    uncertain = np.flatnonzero(has_steps & (known == UNOBSERVED))
    last = steps.bounds[uncertain + 1] + uncertain
    owner, k = expand_runs(readings.sizes[last])
    codes = readings.states[readings.starts[last][owner] + k].astype(np.int64)
    if space.goals.names:
        regions = regions_of(space.goals.regions)
        region, members = regions.members(np.arange(regions.size))
        region_of_state = np.full(n_states, UNOBSERVED)
        region_of_state[members] = n_states + region
        region_of_state[np.bincount(members, minlength=n_states) > 1] = UNOBSERVED
        codes = region_of_state[codes]
    n_codes = n_states + len(space.goals.names)
    certain = np.flatnonzero(has_steps & (known != UNOBSERVED))
    keys = (uncertain[owner] * n_codes + codes)[codes != UNOBSERVED]
    trajectories, codes = np.divmod(np.union1d(keys, certain * n_codes + known[certain]), n_codes)
    without_goal = np.setdiff1d(uncertain, trajectories)
    if without_goal.size:
        why = "it was not seen"
        if space.goals.names:
            why += ", or lies in no region of the MDP or in several"
        raise TrajectoryError(
            steps,
            steps.bounds[without_goal + 1] - 1,
            lambda _: (
                f": the trip's last state does not tell its goal, as {why}; give the "
                "demonstrations their goals"
            ),
        )
    return trajectories, codes
