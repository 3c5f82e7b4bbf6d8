"""Demonstrations as the likelihoods take them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dynamics.layout import expand_runs, starts_of
from ..records import Record

UNOBSERVED = -1


@dataclass(frozen=True, eq=False)
class Steps(Record):
    """The content of `Demonstrations`: checked int64 steps, trajectory after trajectory.

    Only some problems use times or goals, so what is amiss with them waits here until one does.
    """

    states: np.ndarray
    actions: np.ndarray  # this and the next may be UNSEEN
    next_states: np.ndarray
    bounds: np.ndarray  # trajectory i is steps bounds[i] to bounds[i + 1]
    timed: bool = True  # the trajectories are whole, and start together
    state_labels: tuple[str, ...] | None = None
    action_labels: tuple[str, ...] | None = None
    origin: tuple[str, np.ndarray] | None = None  # of a table: "x.csv, line" and each step's
    times: np.ndarray | None = None  # of each step, unless that is its position or is not known
    time_doubt: str | None = None  # why time 0 may be elsewhere
    goals: np.ndarray | None = None  # of each trajectory, or UNSEEN where none was given
    goal_labels: tuple[str, ...] | None = None  # without them, a goal is a state's number
    goal_fault: str | None = None  # why a table's goals could not be read
    trip_ends: np.ndarray | None = None  # `ends`, if some trajectories are pieces of a trip
    reading: str = ""  # how input was read that could be meant otherwise, for error messages

    @property
    def n_trajectories(self) -> int:
        return self.bounds.size - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)

    @cached_property
    def ends(self) -> np.ndarray:
        """The last state seen on each trajectory's whole trip, or UNSEEN if it has no step."""
        if self.trip_ends is not None:
            return self.trip_ends
        ends, some = np.full(self.n_trajectories, UNOBSERVED), self.lengths > 0
        last = self.bounds[1:][some] - 1
        reached = self.next_states[last]
        ends[some] = np.where(reached == UNOBSERVED, self.states[last], reached)
        return ends

    def check_goals(self, used: bool) -> None:
        """Refuse unreadable goals that a problem needs, and point out those that it ignores."""
        if used and self.goal_fault:
            raise ValueError(self.goal_fault)
        if not used and (self.goals is not None or self.goal_fault):
            warnings.warn(
                "the demonstrations have goals, and they are not used: the MDP has none. To use "
                "them, pass MDP(..., goals=True), or --goals at the command line",
                stacklevel=2,
            )

    def times_within(self, horizon: int) -> np.ndarray:
        """The time of each step, in a problem of `horizon` decisions."""
        if self.times is None and not self.timed:
            raise ValueError(
                "with a horizon, steps need a time: pass from_steps its episodes, or give the "
                "table a step column"
            )
        times = expand_runs(self.lengths)[1] if self.times is None else self.times
        if times.size and times.max() >= horizon:
            step = int(np.argmax(times >= horizon))
            own = "" if self.times is None else f", at time {times[step]},"
            raise ValueError(
                f"{self.name_step(step)}{own} is beyond the horizon of {horizon} steps"
            )
        if self.time_doubt:
            warnings.warn(self.time_doubt, stacklevel=2)
        return times

    def trajectory_of(self, steps: np.ndarray | int) -> np.ndarray:
        """The trajectory in which each of some steps lies."""
        return np.asarray(np.searchsorted(self.bounds, steps, "right") - 1)

    def take(self, chosen: np.ndarray) -> "Steps":
        """The trajectories with these numbers, which may repeat."""
        lengths = self.lengths[chosen]
        run, position = expand_runs(lengths)
        rows = self.bounds[chosen][run] + position
        return replace(
            self,
            states=self.states[rows],
            actions=self.actions[rows],
            next_states=self.next_states[rows],
            bounds=starts_of(lengths),
            origin=self.origin and (self.origin[0], self.origin[1][rows]),
            times=None if self.times is None else self.times[rows],
            goals=None if self.goals is None else self.goals[chosen],
            trip_ends=None if self.trip_ends is None else self.trip_ends[chosen],
        )

    def name_step(self, step: int) -> str:
        """Where a step stands, for an error message."""
        line = f" ({self.origin[0]} {self.origin[1][step]})" if self.origin else self.reading
        if not self.timed and self.n_trajectories == self.states.size:
            return f"step {step}{line}"
        trajectory = int(self.trajectory_of(step))
        return f"trajectory {trajectory}, step {step - self.bounds[trajectory]}{line}"
