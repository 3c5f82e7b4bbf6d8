"""The record of a `Model` with trip features: another model with goals, and further weights."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.checks import as_indices, as_labels, check_choice
from ...problem.demonstrations.steps import Steps
from ...problem.mdp.mdp import MDP
from ...problem.mdp.moves import StepSpace
from ...solvers.values import Values
from ..hidden.observed import HiddenSteps
from ..hidden.variants import MatchedReadings
from ..seam.likelihood import NO_GUESS, Arrays, Guess, Likelihood, Meta
from ..seam.model import ModelRecord
from ..seam.parameters import Parameters, Scales
from ..single.model import PolicyModel
from .batched import BatchedLikelihood
from .model import GoalModel
from .problem import GoalProblem
from .trip_features import TripFeatures
from .trips import Trips


@dataclass(frozen=True)
class _Deferred:
    """The features of one code as an array of a file. They are computed when they are written."""

    features: TripFeatures
    code: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.features.given(self.code), dtype)

    @property
    def nbytes(self) -> int:
        return self.features.given(self.code).nbytes


class TripFeatureLikelihood(BatchedLikelihood):
    """The likelihood of a `TripFeatureModel`."""

    model: "TripFeatureModel"

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        """Return those of the base model, which finds them faster, and zeros for the others."""
        base, steps, d = self.model.base, self.observed.source, self.problem.trip_weights.start
        make = partial(BatchedLikelihood, base) if steps.hypothetical else base.bind_matched
        weights = make(base.match(steps)).initial_reward_weights(free[:d])
        return np.append(weights, np.zeros(free.size - d))


@dataclass(frozen=True, eq=False)
class TripFeatureModel(GoalModel):
    """A model whose reward is that of `base`, plus the trip features times their weights."""

    base: GoalModel
    features: TripFeatures

    @classmethod
    def of(cls, base: ModelRecord, function: Any, names: Any, by: str) -> "TripFeatureModel":
        """Check the arguments of `Model.with_trip_features`, and return the model."""
        problem = base.goal_problem  # This refuses a model without goals.
        assert isinstance(base, GoalModel)
        if problem.trip_features is not None:
            raise ValueError("this model has trip features; let one function return them all")
        check_choice(by, "by", ("goal", "pair"))
        given = (
            [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        )
        if not given or names is None:
            raise ValueError("names must have one name for each feature that the function returns")
        own = base.parameters.names[: base.parameters.n_weights]
        both = as_labels([*own, *given], "names, after the model's own,", len(own) + len(given))
        assert both is not None
        return cls(
            base, TripFeatures(problem, function, both[len(own) :], by == "pair", base.row_of_move)
        )

    @classmethod
    def from_saved(
        cls, base: ModelRecord, steps: Steps, meta: Meta, arrays: Arrays
    ) -> "TripFeatureModel":
        """Return the model that `serialise_with` described, given that of its base."""
        codes = as_indices(arrays["trip_feature_codes"], "trip_feature_codes").tolist()
        saved = {code: arrays[f"trip_features_{i}"] for i, code in enumerate(codes)}
        model = cls.of(base, saved, meta["trip_features"]["names"], meta["trip_features"]["by"])
        model.features.scales(model.codes_in(steps))  # This checks that all are there, and valid.
        return model

    def codes_in(self, steps: Steps) -> np.ndarray:
        """Return the distinct codes that these trips have, or may have."""
        matched = MatchedReadings.of(self.step_space, steps) if steps.hidden else self.match(steps)
        return matched.codes

    def _with_scales(self, scales: Scales) -> Parameters:
        return self.base.parameters.with_features(scales, self.features.names)

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters, with scales that stand in until the trips are known."""
        m = len(self.features.names)
        return self._with_scales(Scales.between(np.zeros(m), np.ones(m)))

    @cached_property
    def goal_problem(self) -> GoalProblem:
        problem = self.base.goal_problem
        of_moves = problem.features if problem.by_move else problem.features[problem.moves.states]
        return replace(
            problem,
            features=of_moves,
            by_move=True,
            parameters=self.parameters,
            trip_features=self.features,
        )

    def likelihood(self, observed: Trips, guess: Guess) -> TripFeatureLikelihood:
        return TripFeatureLikelihood(self, observed, guess)

    def bind_matched(self, observed: Any, guess: Guess = NO_GUESS) -> Likelihood:
        """Return the likelihood, with the scales of the trips that have a positive weight."""
        if isinstance(observed, HiddenSteps):
            matched = observed.matched
            steps, variants = matched.source, matched.variants
            trajectories, codes = variants.trajectories, matched.codes[variants.goals]
        else:
            steps = observed.source
            trajectories = np.flatnonzero(steps.lengths)
            codes = observed.trajectory_codes[trajectories]
        if steps.weights is not None:
            codes = codes[steps.weights[trajectories] > 0]
        likelihood = super().bind_matched(observed, guess)
        likelihood.parameters = self._with_scales(self.features.scales(np.unique(codes)))
        return likelihood

    def serialise_with(self, steps: Steps, theta: np.ndarray | None = None) -> tuple[Meta, Arrays]:
        """Return the base model with the steps, and the features of their trips."""
        own_theta = None if theta is None else self.goal_problem.without_trip_weights(theta)
        meta, arrays = self.base.serialise_with(steps, own_theta)
        arrays["trip_feature_codes"] = codes = self.codes_in(steps)
        for i, code in enumerate(codes.tolist()):
            arrays[f"trip_features_{i}"] = _Deferred(self.features, code)  # type: ignore[assignment]
        by = "pair" if self.features.by_pair else "goal"
        return meta | {"trip_features": {"names": self.features.names, "by": by}}, arrays

    def towards(self, goal: Any) -> ModelRecord:
        if self.features.by_pair:
            raise ValueError(
                "features of the origin and the goal give each pair its own policy, and towards "
                "takes only a goal; use flows, values, best_routes or sample"
            )
        plain, problem = self.base.towards(goal), self.goal_problem
        mdp, own = plain.given_mdp(), plain.given_features()
        rows = self.features.rows(int(problem.goals.codes_of([goal], problem.states)[0]))
        added = np.zeros((*mdp.allowed.shape, len(self.features.names)))
        added[problem.moves.states, problem.moves.actions] = rows.of_moves
        ends = mdp.terminal
        added[ends] = rows.of_terminals[ends, None] if rows.of_terminals.size else 0.0
        features: Any
        if sp.issparse(own):
            of_pairs = own[np.arange(own.shape[0]).repeat(mdp.allowed.size // own.shape[0])]
            features = sp.hstack([of_pairs, added.reshape(mdp.allowed.size, -1)], format="csr")
        else:
            own = own.reshape(len(own), -1, own.shape[-1])
            features = np.dstack([np.broadcast_to(own, (*mdp.allowed.shape, own.shape[-1])), added])
        names = self.parameters.feature_names
        return PolicyModel.create(
            mdp, features, plain.given_belief(), names, problem.learns_discount
        )

    def solve(self, theta: np.ndarray, guess: Guess = NO_GUESS) -> tuple[Values, Guess]:
        raise ValueError("this model has a policy for each goal; solve model.towards(goal)")

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        return self.base.dynamics_at(self.goal_problem.without_trip_weights(theta), block)

    def describe_briefly(self) -> str:
        return f"{self.base.describe_briefly()}, with trip features"

    # The rest is as in the base model.

    @property
    def step_space(self) -> StepSpace:
        return self.base.step_space

    @property
    def usual_errors(self) -> tuple[str, ...]:
        return self.base.usual_errors

    def advice_on_history(self) -> str:
        return self.base.advice_on_history()

    def given_mdp(self) -> MDP:
        return self.base.given_mdp()

    def given_features(self) -> Any:
        return self.base.given_features()

    def given_belief(self) -> Any:
        return self.base.given_belief()
