"""The record of a `Model` whose MDP has no goals."""

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...solvers.values import Values
from ..mdp.model import MDPModel
from ..seam.likelihood import NO_GUESS, Guess
from ..steps.observed import ObservedSteps
from .likelihood import PolicyLikelihood, solve_at
from .q_gradient import QGradient


class PolicyModel(MDPModel):
    """A model in which every trajectory follows the same soft-optimal policy."""

    def match(self, steps: Steps) -> ObservedSteps:
        steps.check_goals(used=False)
        return ObservedSteps.in_process(self.world, steps)

    def likelihood(self, observed: ObservedSteps, guess: Guess) -> PolicyLikelihood:
        return PolicyLikelihood(self, observed, guess)

    def solve(self, theta: np.ndarray, guess: Guess = NO_GUESS) -> tuple[Values, Guess]:
        return solve_at(self, theta, guess)

    def q_gradient(self, theta: np.ndarray, method: str) -> np.ndarray:
        values, _ = self.solve(theta)
        tensor = QGradient(self, values, np.arange(theta.size)).tensor(method)
        if values.process.restricted or values.process.dead is not None:
            tensor[(values.q == -np.inf).reshape(tensor.shape[:-1])] = 0.0
        return tensor
