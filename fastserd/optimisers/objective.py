"""The interface between an optimiser and the function that it maximises.

Every optimiser takes an `Objective`, a starting `Point`, a tolerance and a `Report`. It returns its
final point and whether it converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np


class Point(NamedTuple):
    """The value and the gradient of the objective at one x."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    extra: Any = None  # data that the objective attaches; an optimiser never reads it
    error: float = 0.0  # the estimated error of `value`, or 0 if it was computed at full accuracy


class Objective(Protocol):
    """A function to maximise, scaled so that a step of 1 has a similar effect in every entry."""

    noise: float  # a derivative up to this size may be nothing but the error of the gradient
    # The number of columns of the curvature matrix that cost as much as one evaluation.
    columns_per_evaluation: float

    def try_at(self, x: np.ndarray, gain: float = 0.0) -> Point | None:
        """Evaluate the function at x, or return None if it has no finite value there.

        `gain` is the increase that the optimiser predicts for the step to x. The evaluation only
        has to be accurate enough to judge such a step, so a gain of 0 asks for full accuracy.
        """

    def curvature(self, point: Point) -> np.ndarray:
        """Return a positive semidefinite approximation of the negative Hessian at `point`."""


# A callback that gets the current point after each iteration. It may stop the run by raising.
Report = Callable[[Point], None]
