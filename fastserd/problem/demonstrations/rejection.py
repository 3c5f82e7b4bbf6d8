"""The error for trajectories that do not fit a problem, and a search for all such trajectories."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..dynamics.layout import starts_of

if TYPE_CHECKING:
    from .steps import Steps


class NoStepsError(ValueError):
    """The demonstrations have no step that counts."""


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

    def __init__(
        self, steps: "Steps", bad_steps: np.ndarray, explain: Callable[[int], str]
    ) -> None:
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


def find_rejected(attempt: Callable[["Steps"], Any], steps: "Steps") -> Iterator[TrajectoryError]:
    """Yield the errors of `attempt`, emptying the rejected trajectories until it succeeds."""
    any_rejected = False
    while True:
        try:
            attempt(steps)
        except TrajectoryError as error:
            yield error
            any_rejected = True
            steps = without_trajectories(steps, error.trajectories)
            if steps.states.size:
                continue
        except NoStepsError:
            if not any_rejected:
                raise
        return


def without_trajectories(steps: "Steps", trajectories: np.ndarray) -> "Steps":
    """Return the steps with these trajectories emptied, so that the others keep their numbers."""
    kept = np.ones(steps.n_trajectories, bool)
    kept[trajectories] = False
    return steps.select_steps(np.repeat(kept, steps.lengths), starts_of(steps.lengths * kept))
