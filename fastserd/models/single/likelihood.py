"""The likelihood of a model whose demonstrations all follow one policy."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...solvers.forward import endless_loop
from ..seam.likelihood import (
    INFORMATION_TOL,
    VALUE_TOL,
    Census,
    Loop,
    Scores,
    SingleLikelihood,
    Tallies,
    Tally,
)
from ..steps.information import fisher_matrix, record_scores
from ..steps.observed import CountedSteps, Observations
from .evaluation import Evaluation, solve_at
from .specification import Specification


class PolicyLikelihood(SingleLikelihood):
    """One solve, and one adjoint solve, serve every trajectory."""

    model: Any  # a Specification that is a SingleModel

    def __init__(self, model: Any, seen: Observations, guess: Any = None) -> None:
        super().__init__(model, seen.source)
        self.seen, self.counted, self.guess = seen, seen.steps, guess
        world = model.world
        self.census = Census(
            n_states=world.n_states,
            n_actions=world.n_actions,
            n_trajectories=self.steps.n_trajectories,
            n_steps=seen.steps.size,
            n_unseen=seen.n_unseen,
            column_size=world.n_states * (3 * world.n_actions if world.horizon else 1),
            undiscounted=world.undiscounted,
        )

    def neutral_weights(self, free: np.ndarray) -> np.ndarray:
        world, features = self.model.world, self.model.features
        if not self.census.undiscounted:
            return np.zeros(features.count)
        going = ~world.terminal[:, None] & (world.allowed if features.rows_a_state > 1 else True)
        return costly_weights(features.matrix[going.reshape(-1)], free, world.n_actions)

    def loops(self, theta: np.ndarray) -> list[Loop]:
        believed, features = self.model.at(theta)[0], self.model.features
        reward = believed.kernel_reward(features.reward(theta[: features.count]))
        if (loop := endless_loop(believed, reward)) is None:
            return []
        rows = loop.frequencies if features.rows_a_state > 1 else loop.frequencies.sum(axis=1)
        return [Loop(rows.reshape(-1) @ features.matrix + features.offsets, loop.entropy)]

    def tallies(self) -> Tallies:
        return tallies_of(self.model, self.seen)

    def true_table(self, theta: np.ndarray) -> np.ndarray:
        return self.model.at(theta)[1].probabilities

    def evaluate(self, theta: np.ndarray, tol: float = VALUE_TOL) -> Evaluation:
        values, self.guess = solve_at(self.model, theta, self.guess, tol, centred=True)
        return Evaluation(self.model, values, self.seen)

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        at = self.evaluate(theta, tol)
        wanted = np.ones(theta.size, bool) if wanted is None else wanted
        gradient, self.guess = at.gradient(wanted, self.guess)
        return at.value, gradient

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        return fisher_matrix(self.evaluate(theta, min(max(VALUE_TOL, 10 * tol), 0.1)), columns, tol)

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        return self.moments(record_scores(self.evaluate(theta), columns), self.seen.step_record)


def costly_weights(steps: Any, free: np.ndarray, n_actions: int) -> np.ndarray:
    """Weights to start from at discount 1, where zero gives infinite values, as every choice earns
    entropy. Under these each of some `steps`' features costs more than that, if that can be."""
    weights, movable = np.zeros(free.size), np.flatnonzero(free)
    if movable.size and steps.shape[0]:
        steps = steps[:, movable]
        weights[movable] = lsqr(steps, -np.ones(steps.shape[0]))[0]
        dearest = (steps @ weights[movable]).max()
        weights *= (1 + np.log(n_actions)) / max(-dearest, 0.1)
    return weights


def tallies_of(model: Specification, seen: CountedSteps) -> Tallies:
    """The moves seen, for each table that has the structure of the true one."""
    return {
        (table.block, None): tally_of(seen)
        for table in model.parameters.tables
        if _same_structure(model.processes[table.block].dynamics, model.world.dynamics)
    }


def tally_of(seen: CountedSteps) -> Tally:
    """The moves whose action and next state were both seen."""
    used = (seen.actions[seen.way_record] != UNOBSERVED) & (seen.way_place >= 0)
    record, place = seen.way_record[used], seen.way_place[used]
    # Moves with one outcome are added up by place, so that a tally is small beside its map.
    alone = seen.n_ways[record] == 1
    sure = np.bincount(place[alone], seen.counts[record[alone]])
    places, doubtful = np.flatnonzero(sure), record[~alone]
    moves = np.append(
        np.arange(places.size), places.size + np.unique(doubtful, return_inverse=True)[1]
    )
    return Tally(
        moves, np.append(places, place[~alone]), np.append(sure[places], seen.counts[doubtful])
    )


def _same_structure(one: Any, other: Any) -> bool:
    return (
        isinstance(one, BoltzmannDynamics)
        and isinstance(other, BoltzmannDynamics)
        and (
            one is other
            or (
                one.energies.shape == other.energies.shape
                and np.array_equal(one.groups, other.groups)
                and np.array_equal(one.next_states, other.next_states)
            )
        )
    )
