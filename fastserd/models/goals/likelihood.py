"""The part of the likelihood of trips that does not depend on how their goals are solved."""

import numpy as np

from ..seam.likelihood import NO_GUESS, CountsByModel, Guess
from ..seam.model import ModelRecord
from ..steps.likelihood import StepLikelihood
from .problem import GoalProblem
from .trips import Trips


class GoalLikelihood(StepLikelihood):
    """The base class of `BatchedLikelihood` and `EliminationLikelihood`."""

    observed: Trips

    def __init__(self, model: ModelRecord, trips: Trips, guess: Guess = NO_GUESS) -> None:
        super().__init__(model, trips, guess)
        self.problem: GoalProblem = model.goal_problem
        self.undiscounted = self.problem.undiscounted
        self.has_horizon = self.problem.horizon is not None
        self.column_size = self.problem.states.size * (self.problem.horizon or 1)

    def outcome_counts(self) -> CountsByModel:
        source = self.problem.source
        return {} if source is None else source.outcome_counts(self.observed)

    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        return self.problem.dynamics_at(theta)[1].probabilities
