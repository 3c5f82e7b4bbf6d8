"""The records of models with goals: their common base class, and that for an MDP."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...problem.mdp.moves import Regions
from ...solvers.values import Values
from ..hidden.model import StepModel
from ..hidden.terms import MakeTerms
from ..mdp.model import MDPModel
from ..seam.likelihood import NO_GUESS, Guess
from ..seam.model import ModelRecord
from ..single.likelihood import solve_at
from ..single.model import PolicyModel
from .batched import BatchedLikelihood
from .edge_terms import EdgeTerms
from .edges import can_eliminate
from .elimination import EliminationLikelihood
from .likelihood import GoalLikelihood
from .local import LocalLikelihood, suits_neighbourhoods
from .problem import GoalProblem
from .trips import Trips


class GoalModel(StepModel):
    """A model that defines `goal_problem`, and gets its likelihood from that."""

    @property
    def row_of_move(self) -> np.ndarray | None:
        """Each move's row in the user's table of moves, if the model was given as one."""
        return None

    def match(self, steps: Steps) -> Trips:
        return Trips(self.goal_problem, steps)

    def likelihood(self, observed: Trips, guess: Guess) -> GoalLikelihood:
        if can_eliminate(self.goal_problem, observed.regions):
            return EliminationLikelihood(self, observed, guess)
        if suits_neighbourhoods(self.goal_problem):
            return LocalLikelihood(self, observed, guess)
        return BatchedLikelihood(self, observed, guess)

    def telescoping_terms(self, goals: Regions) -> MakeTerms | None:
        problem = self.goal_problem
        return partial(EdgeTerms, problem) if can_eliminate(problem, goals) else None


class GoalMDPModel(GoalModel, MDPModel):
    """The record of a `Model` whose MDP has goals."""

    @cached_property
    def goal_problem(self) -> GoalProblem:
        return GoalProblem.of(self)

    def solve(self, theta: np.ndarray, guess: Guess = NO_GUESS) -> tuple[Values, Guess]:
        return solve_at(self, theta, guess)  # the solver refuses goals, and says what to do instead

    def towards(self, goal: Any) -> ModelRecord:
        return PolicyModel.create(
            self.given_mdp().towards(goal),
            self.given_features(),
            self.given_belief(),
            self.feature_names,
            self.learns_discount,
        )
