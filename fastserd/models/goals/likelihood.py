"""The likelihood of trajectories that each follow the policy for their own goal."""

from typing import Any

import numpy as np

from ...solvers.batch.blocks import add_lanes, zeros
from ...solvers.newton.undiscounted import InfiniteValuesError
from ..seam.dynamics import chain_rule
from ..seam.likelihood import (
    INFORMATION_TOL,
    VALUE_TOL,
    Census,
    Loop,
    Scores,
    SingleLikelihood,
    SingleModel,
    Tallies,
)
from ..single.likelihood import costly_weights, tallies_of
from .information import fisher_matrix, record_scores
from .problem import GoalModel
from .trips import Trips
from .values import GoalValues


class GoalLikelihood(SingleLikelihood):
    """What does not depend on how the goals are solved."""

    def __init__(
        self, model: SingleModel, goal_model: GoalModel, trips: Trips, guess: Any = None
    ) -> None:
        super().__init__(model, trips.source)
        self.goal_model, self.seen, self.counted, self.guess = goal_model, trips, trips.steps, guess
        self.census = Census(
            n_states=goal_model.states.size,
            n_actions=goal_model.actions.size,
            n_trajectories=self.steps.n_trajectories,
            n_steps=trips.steps.size,
            n_unseen=trips.n_unseen,
            column_size=goal_model.states.size * (goal_model.horizon or 1),
            undiscounted=goal_model.discount == 1 and goal_model.horizon is None,
        )

    def neutral_weights(self, free: np.ndarray) -> np.ndarray:
        model = self.goal_model
        if not self.census.undiscounted:
            return np.zeros(free.size)
        going = ~model.moves.terminal[model.moves.states if model.by_move else slice(None)]
        return costly_weights(model.features[going], free, model.actions.size)

    def tallies(self) -> Tallies:
        source = self.goal_model.source
        return {} if source is None else tallies_of(source, self.seen)

    def true_table(self, theta: np.ndarray) -> np.ndarray:
        return self.goal_model.motions(theta)[1].probabilities


class LaneLikelihood(GoalLikelihood):
    """Each goal has a solve and an adjoint solve of its own, in a lane beside other goals."""

    def _at(self, theta: np.ndarray) -> GoalValues:
        return GoalValues(self.goal_model, theta, self.seen.codes, self.seen.goals, self.guess)

    def loops(self, theta: np.ndarray) -> list[Loop]:
        model, at = self.goal_model, self._at(theta)
        try:
            for _ in at.chunks():
                pass
        except InfiniteValuesError as error:
            if error.loop is None:
                raise
            rows, entropy = error.loop
            if not model.by_move:
                rows = np.bincount(model.moves.states, rows, model.states.size)
            return [Loop(rows @ model.features, entropy)]
        self.guess = at.guess
        return []

    def value(self, theta: np.ndarray) -> float:
        return self.value_and_grad(theta, np.zeros(theta.size, bool))[0]

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        model, trips, at = self.goal_model, self.seen, self._at(theta)
        wanted = np.ones(theta.size, bool) if wanted is None else wanted
        believed, world = at.believed, at.world
        plans, discounts = bool(wanted[believed.block].any()), "discount" in self.parameters.blocks
        value, gradient, totals = 0.0, np.zeros(theta.size), [np.zeros(1)] * 3
        shares = np.empty(trips.way_record.size)
        for chunk in at.chunks(tol):
            some, part = at.part(chunk, trips)
            log_records, own, places = at.weigh(chunk, part)
            trips.refuse_among(some, log_records, world.probabilities)
            value += float((trips.counts[some] * log_records).sum())  # Eq. 11
            shares[trips.way_starts[some.start] : trips.way_starts[some.stop]] = own
            if not wanted.any():
                continue
            counts = zeros(*chunk.policy.shape[:-1])  # expected, where ways are several
            np.add.at(counts.reshape(-1), places, trips.counts[some][part.way_record] * own)
            back, slopes = chunk.pull_back(
                counts, probabilities=plans, discount=discounts
            )  # Eq. 13
            totals = [total + add_lanes(x) for total, x in zip(totals, back[:3], strict=True)]
            gradient[-1] += slopes.sum()
        self.guess, (reward, pay, table) = at.guess, totals
        if wanted.any():
            paid = 0.0 if model.pays is None else pay @ model.pays
            gradient[: self.parameters.n_weights] = reward @ model.features + paid
        if plans:
            gradient[believed.block] = chain_rule(believed.dynamics, table)
        if wanted[world.block].any():
            table = trips.counts @ trips.table_slopes(shares, world.probabilities)
            gradient[world.block] += chain_rule(world.dynamics, table)
        return value, gradient

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        at = self._at(theta)
        matrix, self.guess = fisher_matrix(at, self.seen, columns, tol), at.guess
        return matrix

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        at = self._at(theta)
        scores, self.guess = record_scores(at, self.seen, columns), at.guess
        return self.moments(scores, self.seen.step_record)
