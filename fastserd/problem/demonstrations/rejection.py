"""Finds all the trajectories that do not fit a problem, where one check finds only some."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..dynamics.layout import starts_of
from .steps import Steps, TrajectoryError


class NoStepsError(ValueError):
    """The demonstrations have no step that counts."""


def find_rejected(attempt: Callable[[Steps], Any], steps: Steps) -> Iterator[TrajectoryError]:
    """Yield the errors of `attempt`, emptying the rejected trajectories until it succeeds."""
    while True:
        try:
            attempt(steps)
        except TrajectoryError as error:
            yield error
            steps = without_trajectories(steps, error.trajectories)
            if steps.states.size:
                continue
        except NoStepsError:
            pass
        return


def without_trajectories(steps: Steps, trajectories: np.ndarray) -> Steps:
    """Return the steps with these trajectories emptied, so that the others keep their numbers."""
    kept = np.ones(steps.n_trajectories, bool)
    kept[trajectories] = False
    return steps.select_steps(np.repeat(kept, steps.lengths), starts_of(steps.lengths * kept))
