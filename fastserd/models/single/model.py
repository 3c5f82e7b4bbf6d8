"""The record of a `Model`: a specification that knows which likelihood suits it."""

import weakref
from functools import cached_property
from typing import Any

import numpy as np

from ...problem.checks import check_type
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.dynamics.custom import as_given
from ...problem.records import record_of
from ...solvers.values import Values
from ..goals.edges import can_eliminate
from ..goals.elimination import EliminationLikelihood
from ..goals.likelihood import LaneLikelihood
from ..goals.problem import GoalModel, goal_model_of
from ..goals.trips import Trips
from ..seam.likelihood import Arrays, Likelihood, SingleModel
from ..steps.observed import Observations
from .evaluation import solve_at
from .likelihood import PolicyLikelihood
from .specification import Specification
from .storage import describe_model


def bind_goals(model: SingleModel, goal_model: GoalModel, trips: Trips, guess: Any) -> Likelihood:
    """The likelihood of trips with goals, by the faster of the methods that can give it."""
    kind = EliminationLikelihood if can_eliminate(goal_model, trips.goals) else LaneLikelihood
    return kind(model, goal_model, trips, guess)


class TabularModel(Specification):
    """A `Fittable` whose states and actions are listed in a `Process`."""

    @cached_property
    def _observed(self) -> "weakref.WeakKeyDictionary[Demonstrations, Any]":
        return weakref.WeakKeyDictionary()

    @cached_property
    def goal_model(self) -> GoalModel:
        """The same model in the form that goals need."""
        if self.world.goals is None:
            raise ValueError("this model's MDP has no goals; make it with MDP(..., goals=True)")
        return goal_model_of(self)

    def observe(self, demos: Demonstrations) -> Any:
        """The `Observations` or the `Trips` of some demonstrations, which are made once."""
        check_type(demos, "demos", Demonstrations)
        if demos not in self._observed:
            steps = record_of(demos)
            if self.world.goals is None:
                steps.check_goals(used=False)
                self._observed[demos] = Observations(self.world, steps)
            else:
                self._observed[demos] = Trips(self.goal_model, steps)
        return self._observed[demos]

    def bind(self, demos: Demonstrations, guess: Any = None) -> Likelihood:
        if self.world.goals is None:
            return PolicyLikelihood(self, self.observe(demos), guess)
        return bind_goals(self, self.goal_model, self.observe(demos), guess)

    def solve(self, theta: np.ndarray, guess: Any = None) -> tuple[Values, Any]:
        return solve_at(self, theta, guess)

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        return as_given(self.at(theta)[block == "dynamics"].dynamics)

    def describe(self, theta: np.ndarray | None = None) -> tuple[dict[str, Any], Arrays]:
        return describe_model(self, theta)
