"""The likelihood of trips over deterministic moves at discount 1: the recursive logit model.

One sparse elimination gives the values that `telescoping.py` leaves, for all goals at once.
"""

import contextlib
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...solvers.paths.routes import RouteSolver, RouteValues
from ...tasks.blas import one_blas_thread
from ..seam.likelihood import (
    INFORMATION_TOL,
    NO_GUESS,
    OUT_OF_BOUNDS,
    VALUE_TOL,
    Guess,
    LoopConstraint,
    WeightedGradient,
    require_information_memory,
)
from ..seam.model import ModelRecord
from ..steps.likelihood import count_improving
from .batched import BatchedLikelihood
from .differences import hessian_by_differences, is_clearly_positive_definite
from .likelihood import GoalLikelihood
from .surrogate import surrogate_problem
from .telescoping import StepSums, TripEdges
from .trips import Trips

# A tolerance of at least `_ROUGH_TOL` means that the information only shapes an optimiser's step.
# It is then estimated from about `_ROUGH_VALUES` values or more, of evenly spaced goals.
_ROUGH_TOL = 1e-4
_ROUGH_VALUES = 500
# From this many states on, the Hessian comes from differences of gradients if those are accurate.
_MIN_STATES_FOR_DIFFERENCES = 50_000


class _Total:
    """The weighted sum over all steps. It is built once for each set of weights."""

    def __init__(self, edges: TripEdges, counts: np.ndarray, n_states: int) -> None:
        self._edges, self._n_states = edges, n_states
        sums = edges.sums(sp.csr_array(counts[None]))
        self.nodes, self.solver = sums.nodes, sums.solver
        self.coefficients = sums.coefficients.toarray()[0]
        self.edge_counts = counts @ edges.edge_of_step
        # The last accurate information, with its theta and columns. A fit asks for it at the
        # estimate, and then each kind of standard error asks again.
        self.last_information: tuple[tuple[bytes, bytes], np.ndarray] | None = None

    @cached_property
    def subsample(self) -> tuple[RouteSolver, np.ndarray]:
        """A solver for some of the goals, and their coefficients scaled up to stand for all."""
        nodes, coefficients = self.nodes, self.coefficients
        if nodes.size >= 4 * _ROUGH_VALUES:
            chosen = nodes // self._n_states % (nodes.size // (2 * _ROUGH_VALUES)) == 0
            if coefficients[chosen].any():
                scale = np.abs(coefficients).sum() / np.abs(coefficients[chosen]).sum()
                return self._edges.prepare_solver(nodes[chosen]), coefficients[chosen] * scale
        return self.solver, coefficients


class EliminationLikelihood(GoalLikelihood):
    """The likelihood of a model for which `can_eliminate` holds.

    Each evaluation is exact and starts from nothing, so it needs neither a tolerance nor a guess.
    """

    columns_per_evaluation = 0.6

    def __init__(self, model: ModelRecord, trips: Trips, guess: Guess = NO_GUESS) -> None:
        super().__init__(model, trips, guess)
        if "edges" not in trips.derived:
            trips.derived["edges"] = TripEdges(self.problem, trips)
        self._edges: TripEdges = trips.derived["edges"]
        self._graph = self._edges.reward_graph
        self._finite_weights = np.empty(0)  # reward weights that are known to give finite values
        # The last result of `_routes_with_flows`, with its total and its theta. A fit asks for it
        # again at the estimate, both to confirm the maximum and to take differences from it.
        self._last_routes: tuple[_Total, bytes, RouteValues] | None = None
        self.column_size = self._graph.n_rewards
        self._total()  # makes the first solver, which later ones reuse

    def _total(self) -> _Total:
        cache = self.observed.derived_from_weights
        if "total" not in cache:
            cache["total"] = _Total(self._edges, self.observed.counts, self.problem.states.size)
        return cache["total"]

    @one_blas_thread()
    def _solve(
        self,
        sums: StepSums | _Total,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        coefficients: np.ndarray | None = None,
    ) -> RouteValues:
        """Compute the values of `sums.nodes`, and refuse a step that leads to a value of -inf."""
        routes = self._graph.solve(sums.solver, rewards, directions, coefficients)
        self._refuse_lost(sums, routes.values)
        return routes

    def _refuse_lost(self, sums: StepSums | _Total, values: np.ndarray) -> None:
        if values.min(initial=0) == -np.inf:
            lost = sums.nodes[values == -np.inf]
            self.observed.refuse(np.isin(self._edges.to_nodes, lost), self.problem.probabilities)

    def _routes_with_flows(self, theta: np.ndarray, rewards: np.ndarray) -> RouteValues:
        """Return the values in the total and their gradient. `rewards` are those at theta."""
        total, last = self._total(), self._last_routes
        if last is not None and last[0] is total and last[1] == theta.tobytes():
            return last[2]
        routes = self._solve(total, rewards, None, total.coefficients)
        self._last_routes = total, theta.tobytes(), routes
        return routes

    def value(self, theta: np.ndarray) -> float:
        return self._evaluate(theta, with_gradient=False)[0]

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        return self._evaluate(theta, with_gradient=True)

    @one_blas_thread()
    def _evaluate(self, theta: np.ndarray, with_gradient: bool) -> tuple[float, np.ndarray]:
        edges, total, rewards = self._edges, self._total(), self._graph.rewards(theta)
        if with_gradient:
            routes = self._routes_with_flows(theta, rewards)
        else:
            routes = self._solve(total, rewards)
        value = total.edge_counts @ rewards + total.coefficients @ routes.values
        # The gradient with respect to each reward is its observed count minus its expected count.
        of_rewards = total.edge_counts + routes.flows
        if edges.ambiguous.size:
            step_rewards, posteriors = edges.parallel_edges(rewards)
            counts = self.observed.counts[edges.ambiguous]
            value += counts @ step_rewards
            of_rewards += counts @ posteriors
        return float(value), self._graph.gradient(of_rewards) if with_gradient else np.empty(0)

    def _by_step(self) -> StepSums:
        return self._edges.sums(sp.eye_array(self.observed.distinct.size, format="csr"))

    def _by_trajectory(self) -> StepSums:
        cache = self.observed.derived
        if "sums by trajectory" not in cache:
            cache["sums by trajectory"] = self._edges.sums(self.observed.trajectory_counts)
        return cache["sums by trajectory"]

    def step_values(self, theta: np.ndarray) -> np.ndarray:
        return self._values_of(self._by_step(), theta)

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        return self._values_of(self._by_trajectory(), theta)

    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._scores_of(self._by_step(), theta, columns)

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._scores_of(self._by_trajectory(), theta, columns)

    @one_blas_thread()
    def trajectory_values_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray, tol: float
    ) -> tuple[np.ndarray, WeightedGradient]:
        sums, rewards = self._by_trajectory(), self._graph.rewards(theta)
        values, flows_of = self._graph.solve_with_adjoint(sums.solver, rewards)
        self._refuse_lost(sums, values)

        @one_blas_thread()
        def gradient(weights: np.ndarray) -> np.ndarray:
            flows = flows_of(weights @ sums.coefficients)
            return self._graph.gradient(weights @ sums.edge_counts(rewards) + flows)

        return sums.totals(rewards, values), gradient

    def _values_of(self, sums: StepSums, theta: np.ndarray) -> np.ndarray:
        rewards = self._graph.rewards(theta)
        return sums.totals(rewards, self._solve(sums, rewards).values)

    @one_blas_thread()
    def _scores_of(self, sums: StepSums, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rewards, directions = self._graph.rewards(theta), self._graph.directions(columns)
        value_gradients = self._solve(sums, rewards, directions).derivatives
        return sums.edge_counts(rewards) @ directions.T + sums.coefficients @ value_gradients.T

    @one_blas_thread()
    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        """Return minus the Hessian of the log-likelihood.

        For whole trips this is the covariance of a trip's features given its origin and goal, and
        so it is the expected information too. For other trips it can be indefinite, though not at
        a maximum. The expected information at the visited states is then returned instead.
        """
        require_information_memory(columns.size)
        total, key = self._total(), (theta.tobytes(), columns.tobytes())
        last = total.last_information
        if last is not None and last[0] == key:
            return last[1].copy()
        rough = tol >= _ROUGH_TOL
        matrix = self._negative_hessian(theta, columns, rough)
        scale = np.sqrt(np.abs(np.diag(matrix)) + (np.diag(matrix) == 0))
        eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        if eigenvalues.min(initial=0) < -1e-8:
            if rough:  # any positive matrix of about the right size will do
                return (vectors * np.abs(eigenvalues)) @ vectors.T * np.outer(scale, scale)
            matrix = BatchedLikelihood(self.model, self.observed).information(theta, columns, tol)
        if not rough:
            total.last_information = key, matrix.copy()
        return matrix

    def _negative_hessian(self, theta: np.ndarray, columns: np.ndarray, rough: bool) -> np.ndarray:
        total, rewards = self._total(), self._graph.rewards(theta)
        solver, coefficients = total.subsample if rough else (total.solver, total.coefficients)
        parallel_variance = self._variance_over_parallel_edges(rewards, columns)
        if solver is total.solver and self.problem.states.size >= _MIN_STATES_FOR_DIFFERENCES:

            def flows_at(moved: np.ndarray) -> np.ndarray:
                return self._graph.solve(solver, moved, None, coefficients).flows

            flows = self._routes_with_flows(theta, rewards).flows
            with contextlib.suppress(*OUT_OF_BOUNDS):
                hessian, errors = hessian_by_differences(
                    self._graph, flows_at, rewards, flows, columns
                )
                if is_clearly_positive_definite(-hessian - parallel_variance, errors):
                    return -hessian - parallel_variance
        routes = self._graph.solve(solver, rewards, self._graph.directions(columns), coefficients)
        matrix = -(routes.curvature + routes.curvature.T) / 2 - parallel_variance
        # A variance is a difference of two moments. One within their rounding error is zero.
        squared_means = routes.derivatives**2 @ np.abs(coefficients)
        significant = np.abs(np.diag(matrix)) > 1e-13 * squared_means
        return matrix * np.outer(significant, significant)

    def _variance_over_parallel_edges(self, rewards: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the posterior covariance of the features, summed over the ambiguous steps."""
        edges = self._edges
        if not edges.ambiguous.size:
            return np.zeros((columns.size, columns.size))
        directions = self._graph.directions(columns)
        posteriors = edges.parallel_edges(rewards)[1].tocoo()
        means = (posteriors @ directions.T).T
        deviations = directions[:, posteriors.col] - means[:, posteriors.row]
        counts = self.observed.counts[edges.ambiguous][posteriors.row]
        return (deviations * posteriors.data * counts) @ deviations.T

    def surrogate(self) -> "EliminationLikelihood | None":
        # One that was made for the start is handed over, so that it is freed after its fit.
        surrogate = self.observed.derived_from_weights.pop("surrogate", None)
        if surrogate is not None:
            return surrogate
        problem = surrogate_problem(self.problem, self.observed, self._edges)
        return None if problem is None else EliminationLikelihood(*problem)

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        """Return weights that make each onward move costly, halved while that fits better."""
        costly = self._graph.costly_weights(free)
        trials = [costly / 2**halvings for halvings in range(8)]
        surrogate = self.observed.derived_from_weights["surrogate"] = self.surrogate()
        if surrogate is not None:  # Only what fits it better is worth trying on the whole network.
            trials = trials[: count_improving(surrogate.value, trials)]
        n_improving = count_improving(self.value, trials) if len(trials) > 1 else 0
        if not n_improving:
            return costly
        self._finite_weights = trials[n_improving - 1]
        return self._finite_weights

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        if np.array_equal(theta, self._finite_weights):
            return []
        return self._graph.loops(lambda: self._total().solver, theta)
