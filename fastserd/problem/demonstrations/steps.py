"""`Steps`, the flat arrays inside `Demonstrations`. The likelihoods work on these."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dynamics.layout import expand_runs, starts_of
from ..records import Record
from .readings import Detection, Readings

UNOBSERVED = -1
# The largest weight of a trajectory lies between the inverse of this and this. A reward may be
# 1e100, and standard errors square its product with a weight, which float64 must still hold.
MAX_WEIGHT = 1e50

Labels = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Steps(Record):
    """The checked content of `Demonstrations`: n steps of N trajectories, laid end to end.

    The integer arrays are int64. Where there are labels, a state, action or goal is an index into
    them; `matching.py` translates it to the numbering of a problem. Only some problems use times or
    goals, so a message about those is stored here, and is given only when a problem needs them.
    """

    states: np.ndarray  # (n,), which is UNOBSERVED where a state is hidden
    actions: np.ndarray  # (n,), which may be UNOBSERVED
    next_states: np.ndarray  # (n,), which may be UNOBSERVED
    bounds: np.ndarray  # (N + 1,): trajectory i has the steps from bounds[i] up to bounds[i + 1]
    timed: bool = True  # whether the trajectories have no gaps and all start at the same time
    state_labels: Labels = None
    action_labels: Labels = None
    # For steps from a table: a prefix such as "x.csv, line", and the line of each step.
    origin: tuple[str, np.ndarray] | None = None
    # (n,): the time of each step. None if that is its position in its trajectory, or is not known.
    times: np.ndarray | None = None
    time_zero_warning: str | None = None  # a warning that time 0 was guessed
    goals: np.ndarray | None = None  # (N,), with UNOBSERVED where no goal was given
    goal_labels: Labels = None
    goal_error: str | None = None  # the error message, if a table's goals could not be read
    trip_ends: np.ndarray | None = None  # (N,): `ends`, if some trajectories are pieces of a trip
    interpretation: str = ""  # for error messages: how input with two possible meanings was read
    weights: np.ndarray | None = None  # (N,) float64: how much each trajectory counts
    persons: np.ndarray | None = None  # (N,) str: the identifier of each trajectory's person
    # If states were seen with noise: the readings, and the number of each trajectory's first, (N,).
    # A trajectory has one reading before each step and one after its last.
    readings: Readings | None = None
    first_readings: np.ndarray | None = None
    # If set, a step leads from one recorded state to the next, and may stand for many steps.
    detection: Detection | None = None
    # Whether these are the steps that hidden trajectories may have taken. They are then in the
    # problem's numbering, and one that is impossible is no error.
    hypothetical: bool = False

    @cached_property
    def hidden(self) -> bool:
        """Whether the likelihood must sum over the states that the agent may have visited."""
        has_unseen = self.states.min(initial=0) == UNOBSERVED
        return bool(has_unseen or self.detection or (self.readings and not self.readings.are_plain))

    def own_readings(self) -> Readings:
        """Return the readings of all trajectories in order: one more than its steps for each."""
        trajectory, position = expand_runs(self.lengths + 1)
        if self.readings is not None and self.first_readings is not None:
            chosen = self.first_readings[trajectory] + position
            is_whole = np.array_equal(chosen, np.arange(self.readings.starts.size - 1))
            return self.readings if is_whole else self.readings.take(chosen)
        states = np.full(trajectory.size, UNOBSERVED)
        before = np.flatnonzero(position < self.lengths[trajectory])
        states[before + 1] = self.next_states
        states[before] = self.states
        return Readings.of_states(states)

    @property
    def n_trajectories(self) -> int:
        return self.bounds.size - 1

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps in each trajectory, (N,)."""
        return np.diff(self.bounds)

    @cached_property
    def ends(self) -> np.ndarray:
        """The last observed state of each trajectory's whole trip, or UNOBSERVED, (N,)."""
        if self.trip_ends is not None:
            return self.trip_ends
        has_steps = self.lengths > 0
        last_steps = self.bounds[1:][has_steps] - 1
        reached = self.next_states[last_steps]
        ends = np.full(self.n_trajectories, UNOBSERVED)
        if self.readings is None:
            reached = np.where(reached == UNOBSERVED, self.states[last_steps], reached)
        ends[has_steps] = reached
        return ends

    def check_goals(self, used: bool) -> None:
        """Raise if the problem uses goals that could not be read. Warn if it ignores any goals."""
        if used and self.goal_error:
            raise ValueError(self.goal_error)
        if not used and (self.goals is not None or self.goal_error):
            warnings.warn(
                "the demonstrations have goals, and they are not used: the MDP has none. To use "
                "them, pass MDP(..., goals=True), or --goals at the command line",
                stacklevel=2,
            )

    def require_exact(self, what: str) -> None:
        """Raise if some states are hidden, as `what` cannot work with those."""
        if self.hidden:
            raise ValueError(
                f"{what} needs exact states, and these demonstrations have hidden ones; "
                "model.most_likely(theta, demos) fills them in"
            )

    def times_within(self, horizon: int) -> np.ndarray:
        """Return the time of each step, after checking that it lies within `horizon` decisions."""
        if self.times is None and not self.timed:
            raise ValueError(
                "with a horizon, steps need a time: pass from_steps its episodes, or give the "
                "table a step column"
            )
        times = expand_runs(self.lengths)[1] if self.times is None else self.times
        if times.size and times.max() >= horizon:

            def explain(step: int) -> str:
                when = "" if self.times is None else f", at time {times[step]},"
                return f"{when} is beyond the horizon of {horizon} steps"

            raise TrajectoryError(self, np.flatnonzero(times >= horizon), explain)
        if self.time_zero_warning:
            warnings.warn(self.time_zero_warning, stacklevel=2)
        return times

    def trajectory_of(self, steps: np.ndarray | int) -> np.ndarray:
        """Return the number of the trajectory to which each of `steps` belongs."""
        return np.asarray(np.searchsorted(self.bounds, steps, "right") - 1)

    def take(self, chosen: np.ndarray) -> "Steps":
        """Return the trajectories with the numbers `chosen`, which may repeat.

        Their weights may all be zero; `check_total_weight` rejects that.
        """
        lengths = self.lengths[chosen]
        trajectory, position = expand_runs(lengths)
        return replace(
            self.select_steps(self.bounds[chosen][trajectory] + position, starts_of(lengths)),
            goals=_select(self.goals, chosen),
            trip_ends=_select(self.trip_ends, chosen),
            weights=_select(self.weights, chosen),
            persons=_select(self.persons, chosen),
            first_readings=_select(self.first_readings, chosen),
        )

    def select_steps(self, chosen: np.ndarray, bounds: np.ndarray) -> "Steps":
        """Return the `chosen` steps (indices or a mask), divided into trajectories by `bounds`.

        The arrays with one entry per trajectory are left as they are.
        """
        return replace(
            self,
            states=self.states[chosen],
            actions=self.actions[chosen],
            next_states=self.next_states[chosen],
            bounds=bounds,
            origin=None if self.origin is None else (self.origin[0], self.origin[1][chosen]),
            times=_select(self.times, chosen),
        )

    def name_step(self, step: int) -> str:
        """Return how a message names a step, as in "trajectory 2, step 5 (x.csv, line 31)"."""
        origin = self.origin
        detail = f" ({origin[0]} {origin[1][step]})" if origin else self.interpretation
        if not self.timed and self.n_trajectories == self.states.size:
            return f"step {step}{detail}"
        trajectory = int(self.trajectory_of(step))
        return f"trajectory {trajectory}, step {step - self.bounds[trajectory]}{detail}"


class TrajectoryError(ValueError):
    """Some trajectories do not fit a problem. The message is about the first of them.

    Parameters
    ----------
    steps : Steps
    bad_steps : ndarray
        The indices of the steps that fail a check, in ascending order.
    explain : function
        It returns the rest of a sentence that starts with the name of one of these steps.
    """

    def __init__(self, steps: Steps, bad_steps: np.ndarray, explain: Callable[[int], str]) -> None:
        self.trajectories, first = np.unique(steps.trajectory_of(bad_steps), return_index=True)
        self._steps, self._first_steps, self._explain = steps, bad_steps[first].tolist(), explain
        super().__init__()
        self.count_as(self.trajectories.size)

    def _reason(self, step: int) -> str:
        return self._steps.name_step(step) + self._explain(step)

    def reasons(self) -> dict[int, str]:
        """Return the message for each rejected trajectory."""
        reasons = map(self._reason, self._first_steps)
        return dict(zip(self.trajectories.tolist(), reasons, strict=True))

    def count_as(self, total: int) -> None:
        """Make the message say that `total` trajectories are rejected in all."""
        message = self._reason(self._first_steps[0])
        if total > 1:
            message += (
                f". In all, {total:,} of the {self._steps.n_trajectories:,} trajectories are "
                "rejected; model.check(demos) lists them"
            )
        self.args = (message,)

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        """Pickle as a plain ValueError with the same message."""
        return ValueError, self.args


def first_readings_of(bounds: np.ndarray) -> np.ndarray:
    """Return the number of each trajectory's first reading, if all readings are in order, (N,)."""
    return bounds[:-1] + np.arange(bounds.size - 1)


def check_total_weight(weights: np.ndarray, what: str) -> None:
    """Raise ValueError unless the largest of the given weights is positive and of a usable size.

    `what` names the weights in the message.
    """
    largest = weights.max()
    if largest == 0:
        raise ValueError(f"{what} are all 0; at least one trajectory must have a positive weight")
    if not 1 / MAX_WEIGHT <= largest <= MAX_WEIGHT:
        raise ValueError(
            f"{what} are out of range: the largest is {largest:g}, and it must be from "
            f"{1 / MAX_WEIGHT:g} to {MAX_WEIGHT:g}. Multiply them all by one number"
        )


def _select(array: np.ndarray | None, chosen: np.ndarray) -> np.ndarray | None:
    return None if array is None else array[chosen]
