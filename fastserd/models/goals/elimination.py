"""The likelihood of trips over certain moves at discount 1, from one elimination for all goals.

A step's log-probability is r + V(s') - V(s). Along a trip the values cancel but for the first and
the last, so a whole trip needs one value, and a trip with gaps two for each piece.
"""

import contextlib
import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.steps import UNOBSERVED
from ...solvers.paths.elimination import DivergenceError
from ...solvers.paths.routes import RouteValues
from ...tasks.blas import one_blas_thread
from ..seam.likelihood import (
    INFORMATION_TOL,
    OUT_OF_BOUNDS,
    VALUE_TOL,
    Loop,
    Scores,
    SingleModel,
    require_information_memory,
)
from ..single.likelihood import costly_weights
from .edges import Payments
from .likelihood import GoalLikelihood, LaneLikelihood
from .problem import GoalModel
from .trips import Trips

# A tolerance from here on says that the information only shapes a step. Then this many values,
# from evenly spread goals, are enough.
_ROUGH_TOL, _ROUGH_VALUES = 1e-4, 500


class _Sums(NamedTuple):
    """Sums of steps' log-probabilities, in which the values that cancel are left out."""

    records: sp.csr_array  # (sums, records): how often each has each distinct step
    nodes: np.ndarray  # goal * S + state of the values that remain
    amounts: sp.csr_array  # (sums, nodes)
    values: RouteValues


class _Matched:
    """Trips as edges and values. It is made once for each `Trips`."""

    def __init__(self, model: GoalModel, trips: Trips) -> None:
        self.payments = payments = Payments(model, trips.goals.states)
        graph, self._n = payments.graph, model.states.size
        # Where neither the action nor the next state was seen, a step is certain.
        telling = (trips.actions != UNOBSERVED) | (trips.targets != UNOBSERVED)
        ways = np.flatnonzero(telling[trips.way_record] & (trips.chances(model.probabilities) > 0))
        record, edge = trips.way_record[ways], np.searchsorted(graph.moves, trips.way_choice[ways])
        n_ways = np.bincount(record, minlength=telling.size)
        trips.refuse(telling & (n_ways == 0), model.probabilities)
        self.leaves, self.reaches = trips.nodes, trips.nodes.copy()
        self.reaches[record] += graph.targets[edge] - graph.sources[edge]
        alone = n_ways[record] == 1
        shape = telling.size, payments.size
        self.sure = sp.csr_array((np.ones(alone.sum()), (record[alone], edge[alone])), shape)
        self.uses = trips.counts @ self.sure
        # Of parallel moves, a step does not tell which was taken.
        self.doubtful, self.way_of = np.unique(record[~alone], return_inverse=True)
        self.way_edge, self.counts = edge[~alone], trips.counts
        self.total = self.sums(sp.csr_array(trips.counts[None]))

    def sums(self, records: sp.csr_array) -> _Sums:
        nodes, ends = np.unique(np.append(self.reaches, self.leaves), return_inverse=True)
        count = self.leaves.size
        signs = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)
        amounts = records @ sp.csr_array(signs, (count, nodes.size))
        amounts.eliminate_zeros()
        used = np.unique(amounts.indices)
        return _Sums(records, nodes[used], amounts[:, used], self.values_of(nodes[used]))

    def values_of(self, nodes: np.ndarray) -> RouteValues:
        goal, state = np.divmod(nodes, self._n)
        return RouteValues(self.payments.graph, self.payments.goals, state, goal)

    @cached_property
    def sample(self) -> tuple[np.ndarray, RouteValues]:
        """Some of the total's values, and all those of their goals."""
        nodes = self.total.nodes
        chosen = np.flatnonzero(nodes // self._n % (nodes.size // (2 * _ROUGH_VALUES)) == 0)
        return chosen, self.values_of(nodes[chosen])

    def parallel(self, paid: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """For each doubtful step, log Σ exp r over its moves, and each move's share."""
        rewards, top = paid[self.way_edge], np.full(self.doubtful.size, -np.inf)
        np.maximum.at(top, self.way_of, rewards)
        weights = np.exp(rewards - top[self.way_of])
        totals = np.bincount(self.way_of, weights)
        shares = weights / totals[self.way_of], (self.way_of, self.way_edge)
        return top + np.log(totals), sp.csr_array(shares, (top.size, paid.size))


_matched: "weakref.WeakKeyDictionary[Trips, _Matched]" = weakref.WeakKeyDictionary()


class EliminationLikelihood(GoalLikelihood):
    """Each evaluation is exact and starts from nothing, so it has no use for a guess."""

    def __init__(
        self, model: SingleModel, goal_model: GoalModel, trips: Trips, guess: Any = None
    ) -> None:
        super().__init__(model, goal_model, trips, guess)
        if trips not in _matched:
            _matched[trips] = _Matched(goal_model, trips)
        self._matched, self._payments = _matched[trips], _matched[trips].payments
        self._finite = np.empty(0)  # weights that are known to give finite values
        self._amounts = self._matched.total.amounts.toarray()[0]
        self.census = self.census._replace(
            column_size=self._payments.size, columns_an_evaluation=0.6
        )

    def neutral_weights(self, free: np.ndarray) -> np.ndarray:
        """Those under which each move of a cycle costs much, halved while that fits better."""
        graph, best = self._payments.graph, -np.inf
        onward = np.flatnonzero(np.isin(graph.targets, graph.sources[: graph.moves.size]))
        weights = trial = costly_weights(
            self._payments.features[onward], free, self.census.n_actions
        )
        with contextlib.suppress(*OUT_OF_BOUNDS):
            for _ in range(8):
                if (value := self.value(trial)) <= best:
                    break
                weights, best, trial = trial, value, trial / 2
                self._finite = weights
        return weights

    @one_blas_thread()
    def loops(self, theta: np.ndarray) -> list[Loop]:
        paid = self._payments.at(theta)
        if np.array_equal(theta, self._finite):
            return []
        try:
            self._matched.total.values(paid)
        except DivergenceError as error:
            shares, entropy = self._payments.graph.gaining_loop(paid, *error.args)
            features = self._payments.features[: shares.size]
            # What cancels round the loop, as a change of height does, must not pass for a slope.
            means = shares @ features
            return [Loop(means * (np.abs(means) > 1e-10 * (shares @ abs(features))), entropy)]
        return []

    @one_blas_thread()
    def value(self, theta: np.ndarray) -> float:
        return self._evaluate(theta, None)[0]

    @one_blas_thread()
    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        value, uses = self._evaluate(theta, self._amounts)
        return value, uses @ self._payments.features

    def _evaluate(self, theta: np.ndarray, amounts: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The log-likelihood, and how much more each payment was made than is expected."""
        matched, paid = self._matched, self._payments.at(theta)
        routes = self._payments.solve(matched.total.values, paid, None, amounts)
        if routes.values.min(initial=0) == -np.inf:
            lost = matched.total.nodes[routes.values == -np.inf]
            self.seen.refuse(np.isin(matched.reaches, lost), self.goal_model.probabilities)
        value, uses = (
            matched.uses @ paid + self._amounts @ routes.values,
            matched.uses + routes.flows,
        )
        if matched.doubtful.size:
            logs, shares = matched.parallel(paid)
            counts = matched.counts[matched.doubtful]
            value, uses = value + counts @ logs, uses + counts @ shares
        return float(value), uses

    @one_blas_thread()
    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        """Minus the Hessian. For whole trips that is the covariance of a trip's features given its
        origin and goal, and so also the expected information.

        For others it can have a negative direction, though not at a maximum. Then the expected
        information at the states visited stands in.
        """
        require_information_memory(columns.size)
        key, known = (theta.tobytes(), columns.tobytes()), vars(self._matched).get("known")
        if known and known[0] == key:
            return known[1].copy()
        matrix = self._observed(theta, columns, rough := tol >= _ROUGH_TOL)
        scale = np.sqrt(np.abs(np.diag(matrix)) + (np.diag(matrix) == 0))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        if values.min(initial=0) < -1e-8 and rough:
            return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)
        if values.min(initial=0) < -1e-8:
            lanes = LaneLikelihood(self.model, self.goal_model, self.seen)
            matrix = lanes.information(theta, columns, tol)
        if not rough:  # a fit asks for it at the estimate, and then each kind of error does
            vars(self._matched)["known"] = key, matrix.copy()
        return matrix

    def _observed(self, theta: np.ndarray, columns: np.ndarray, rough: bool) -> np.ndarray:
        matched, paid = self._matched, self._payments.at(theta)
        directions, values, amounts = (
            self._payments.directions(columns),
            matched.total.values,
            self._amounts,
        )
        if rough and amounts.size >= 4 * _ROUGH_VALUES:
            chosen, values = matched.sample
            amounts = amounts[chosen] * (np.abs(amounts).sum() / np.abs(amounts[chosen]).sum())
        routes = self._payments.solve(values, paid, directions, amounts)
        matrix = -(routes.curvature + routes.curvature.T) / 2
        if matched.doubtful.size:
            shares = matched.parallel(paid)[1].tocoo()
            spread = directions[:, shares.col] - (shares @ directions.T).T[:, shares.row]
            matrix -= (
                spread * shares.data * matched.counts[matched.doubtful][shares.row]
            ) @ spread.T
        # A variance is the difference of two moments, and has their rounding error.
        known = np.abs(np.diag(matrix)) > 1e-13 * (routes.slopes**2 @ np.abs(amounts))
        return matrix * np.outer(known, known)

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        each = sp.eye_array(self.seen.nodes.size, format="csr")
        return self.moments(self._scores(theta, columns, each), self.seen.step_record)

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        steps = self.steps.trajectory_of(self.counted), self.seen.step_record
        shape = self.steps.n_trajectories, self.seen.nodes.size
        totals = self._scores(
            theta, columns, sp.csr_array((np.ones(self.counted.size), steps), shape)
        )
        return Scores(np.zeros((columns.size,) * 2), totals.T @ totals, totals.sum(axis=0))

    @one_blas_thread()
    def _scores(self, theta: np.ndarray, columns: np.ndarray, records: sp.csr_array) -> np.ndarray:
        """The gradients of some sums of steps' log-probabilities."""
        matched, paid = self._matched, self._payments.at(theta)
        sums, directions = matched.sums(records), self._payments.directions(columns)
        slopes = self._payments.solve(sums.values, paid, directions).slopes
        uses = records @ matched.sure + records[:, matched.doubtful] @ matched.parallel(paid)[1]
        return uses @ directions.T + sums.amounts @ slopes.T
