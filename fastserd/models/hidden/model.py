"""The base class of the models whose likelihood can sum over hidden states."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import Steps
from ...problem.mdp.moves import Regions, StepSpace
from ...problem.records import record_of
from ..seam.likelihood import NO_GUESS, Guess, Likelihood
from ..seam.model import ModelRecord
from .best import most_likely_steps
from .likelihood import HiddenLikelihood
from .observed import HiddenSteps
from .terms import MakeTerms


class StepModel(ModelRecord):
    """A model whose likelihood of exact steps is a `StepLikelihood`. It also lists those steps."""

    @property
    @abstractmethod
    def step_space(self) -> StepSpace:
        """The steps that can occur."""

    def telescoping_terms(self, goals: Regions) -> MakeTerms | None:
        """Return a factory of terms that do not depend on these goals, or None if there is none."""
        return None

    def match_any(self, steps: Steps) -> Any:
        return HiddenSteps(self, steps) if steps.hidden else self.match(steps)

    def bind_matched(self, observed: Any, guess: Guess = NO_GUESS) -> Likelihood:
        if isinstance(observed, HiddenSteps):
            return HiddenLikelihood(self, observed, guess)
        return self.likelihood(observed, guess)

    def most_likely(self, theta: np.ndarray, demos: Demonstrations) -> Steps:
        return most_likely_steps(self, theta, record_of(demos), self.observe(demos))
