"""The likelihood of trips, from one solve and one adjoint solve per goal, done in batches."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...kernels.simd.vectors import WIDTH
from ...solvers.batch.blocks import sum_over_problems, zeros
from ...solvers.batch.chunk import Chunk, Direction
from ...solvers.errors import InfiniteValuesError
from ..seam.dynamics import chain_rule, jacobian_in
from ..seam.likelihood import INFORMATION_TOL, VALUE_TOL, LoopConstraint, require_information_memory
from ..steps.distinct import DistinctSteps
from ..steps.information import PolicyScores, TrueDynamics, fisher_information, step_scores
from ..steps.likelihood import costly_weights
from .likelihood import GoalLikelihood
from .values import GoalValues, indices_in


class BatchedLikelihood(GoalLikelihood):
    """The likelihood of any model with goals. Each goal has its own SIMD lane in the solver."""

    _is_solved = False  # whether `theta_is_fixed`, and the guess is the solution there

    def _values(self, theta: np.ndarray) -> GoalValues:
        trips = self.observed
        return GoalValues(self.problem, theta, trips.codes, trips.regions, self.guess)

    def _evaluate(
        self, values: GoalValues, chunk: Chunk
    ) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
        """Evaluate the distinct steps whose goals are in one solved chunk.

        Returns their slice and their log-probabilities, and for each of their latent pairs its
        posterior probability and its index in the chunk's flattened policy.
        """
        span, steps = values.steps_in(chunk, self.observed.distinct)
        indices = indices_in(chunk, steps.layered_choices, self.problem.moves.n_moves)
        log_probabilities, posteriors = steps.marginalise(
            chunk.log_policy.reshape(-1)[indices],
            steps.outcome_probabilities(values.world.probabilities),
        )
        if log_probabilities.min(initial=0) == -np.inf:
            impossible = np.zeros(self.observed.distinct.size, bool)
            impossible[span] = log_probabilities == -np.inf
            self.observed.refuse(impossible, values.world.probabilities)
        return span, log_probabilities, posteriors, indices

    def step_values(self, theta: np.ndarray) -> np.ndarray:
        values = self._values(theta)
        by_chunk = [self._evaluate(values, chunk)[1] for chunk in values.chunks()]
        self.guess, self._is_solved = values.guess, self.theta_is_fixed
        return np.concatenate(by_chunk)

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        problem, trips, steps = self.problem, self.observed, self.observed.distinct
        wanted = np.ones(theta.size, bool) if wanted is None else wanted
        values = self._values(theta)
        believed, world = values.believed, values.world
        wants_belief = bool(wanted[believed.block].any())

        value, gradient = 0.0, np.zeros(theta.size)
        # The gradients with respect to the rewards, the terminal rewards and the believed
        # probabilities.
        totals = [np.zeros(1)] * 3
        counts = trips.counts[steps.latent.step]  # become the expected counts of the latent pairs
        for chunk in values.chunks(tol, resume=self._is_solved):
            span, log_probabilities, posteriors, indices = self._evaluate(values, chunk)
            value += float((trips.counts[span] * log_probabilities).sum())  # Eq. 11
            pairs = slice(steps.latent_starts[span.start], steps.latent_starts[span.stop])
            counts[pairs] *= posteriors
            move_counts = zeros(*chunk.policy.shape[:-1])
            np.add.at(move_counts.reshape(-1), indices, counts[pairs])
            in_lanes, of_discount = chunk.pull_back(  # Eq. 13
                move_counts, probabilities=wants_belief, discount=problem.learns_discount
            )
            totals = [
                total + sum_over_problems(x) for total, x in zip(totals, in_lanes[:3], strict=True)
            ]
            gradient[-1] += of_discount.sum()  # zero unless the discount is learned
            if values.trip_features is not None:
                gradient[problem.trip_weights] += values.trip_features.gradient(in_lanes)
        self.guess = values.guess

        of_rewards, of_terminal_rewards, of_probabilities = totals
        weights = slice(problem.features.shape[1])
        gradient[weights] = of_rewards @ problem.features
        if problem.terminal_features is not None:
            gradient[weights] += of_terminal_rewards @ problem.terminal_features
        if wants_belief:
            gradient[believed.block] = chain_rule(believed.dynamics, of_probabilities)
        if wanted[world.block].any():
            of_transitions = steps.probability_gradient(counts, world.probabilities)
            gradient[world.block] += chain_rule(world.dynamics, of_transitions)
        return value, gradient

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        values = self._values(theta)
        dynamics = _true_dynamics(values, columns)
        blocks = self._policy_scores(values, columns, tol)
        return fisher_information(self.observed, blocks, dynamics, columns.size)

    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self._values(theta)
        dynamics = _true_dynamics(values, columns)
        blocks = self._policy_scores(values, columns, INFORMATION_TOL)
        return step_scores(self.observed, blocks, dynamics, columns.size)

    def _policy_scores(
        self, values: GoalValues, columns: np.ndarray, tol: float
    ) -> Iterator[PolicyScores]:
        """Yield d log π = dQ - dV (Eq. 14) at the visited nodes, one chunk of goals at a time."""
        problem, trips = self.problem, self.observed
        for chunk in values.chunks(solves=columns.size):
            span = self._evaluate(values, chunk)[0]
            visits = np.unique(trips.visit_index[span])
            if not visits.size:
                continue
            moves = DistinctSteps.all_choices_at(problem.choices, trips.visited[visits])
            move_indices = indices_in(chunk, moves.layered_choices, problem.moves.n_moves)
            state_indices = indices_in(chunk, moves.latent_nodes, problem.states.size)
            needed = np.zeros(chunk.is_terminal.shape, np.uint8)  # the states of each block
            needed.reshape(-1)[state_indices // WIDTH % needed.size] = 1
            require_memory(
                24 * move_indices.size * columns.size,
                "the matrix of scores",
                'Fix some parameters, or use optimizer="lbfgs".',
            )
            by_column = np.zeros((columns.size, move_indices.size))
            for i, change in _changes(values, columns):
                dq, dv = chunk.differentiate(change, needed, tol)
                by_column[i] = dq.reshape(-1)[move_indices] - dv.reshape(-1)[state_indices]
            yield PolicyScores(
                visits=visits[moves.latent.step],
                layered_choices=moves.layered_choices,
                policy=chunk.policy.reshape(-1)[move_indices],
                log_policy=chunk.log_policy.reshape(-1)[move_indices],
                scores=by_column.T,
            )
        self.guess = values.guess

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        if not self.undiscounted:
            return np.zeros(free.size)
        problem = self.problem
        continuing = ~problem.moves.terminal
        if problem.by_move:
            continuing = continuing[problem.moves.states]
        return costly_weights(problem.features[continuing], free, problem.actions.size)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        if not self.undiscounted:
            return []
        problem, values = self.problem, self._values(theta)
        try:
            for _ in values.chunks():
                pass
        except InfiniteValuesError as error:
            if error.loop is None:
                raise
            frequencies, entropy, i = error.loop
            if not problem.by_move:
                frequencies = np.bincount(problem.moves.states, frequencies, problem.states.size)
            features = problem.features
            if problem.trip_features is not None:
                of_trip = problem.trip_features.rows(int(self.observed.codes[i])).of_moves
                features = sp.hstack([sp.csr_array(features), sp.csr_array(of_trip)], format="csr")
            return [LoopConstraint.of(frequencies, features, entropy, values.name_loop(error.loop))]
        self.guess = values.guess
        return []


def _true_dynamics(values: GoalValues, columns: np.ndarray) -> TrueDynamics:
    require_information_memory(columns.size)
    world = values.world
    return TrueDynamics(world.probabilities, jacobian_in(world.dynamics, world.block, columns))


def _changes(values: GoalValues, columns: np.ndarray) -> Iterator[tuple[int, Direction]]:
    """Yield the position in `columns` of each parameter that the policy depends on, and the
    derivative of the current chunk's problems in that parameter."""
    problem, believed = values.problem, values.believed
    n_weights, last = problem.parameters.n_weights, problem.parameters.size - 1
    no_change = Direction(np.zeros(problem.features.shape[0]), np.zeros(problem.states.size))
    jacobian = jacobian_in(believed.dynamics, believed.block, columns)
    for i, column in enumerate(columns):
        if column < problem.trip_weights.start:
            yield i, Direction(*problem.rewards(np.eye(1, n_weights, column)[0]))
        elif column < n_weights and values.trip_features is not None:
            feature = column - problem.trip_weights.start
            yield i, values.trip_features.direction(feature, problem.states.size)
        elif column == last and problem.learns_discount:
            yield i, no_change._replace(discount=1.0)
        elif jacobian is not None:
            probabilities = jacobian @ np.eye(1, columns.size, i)[0]
            if probabilities.any():
                yield i, no_change._replace(probabilities=probabilities)
