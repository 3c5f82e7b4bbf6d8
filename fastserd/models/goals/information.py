"""Fisher's matrix and the scores of steps, where each trajectory has its own goal."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...kernels.simd.vectors import WIDTH
from ...problem.demonstrations.steps import UNOBSERVED
from ...solvers.batch.chunk import Change, Chunk
from ..seam.dynamics import placed_jacobian
from ..seam.likelihood import INFORMATION_TOL, require_information_memory
from ..steps.distinct import Records
from ..steps.information import weighted_gram
from .trips import Trips
from .values import GoalValues, places_in


def _changes(at: GoalValues, columns: np.ndarray) -> Iterator[tuple[int, Change]]:
    """How each of theta[columns] changes what the agent plans with, if it does."""
    model, believed = at.model, at.believed
    n_weights, last = model.parameters.n_weights, model.parameters.size - 1
    still = Change(np.zeros(model.features.shape[0]), np.zeros(model.states.size))
    jacobian = placed_jacobian(believed.dynamics, believed.block, columns)
    for i, column in enumerate(columns):
        if column < n_weights:
            yield i, Change(*model.rewards(np.eye(1, n_weights, column)[0]))
        elif column == last and "discount" in model.parameters.blocks:
            yield i, still._replace(discount=1.0)
        elif (
            jacobian is not None
            and (probabilities := jacobian @ np.eye(1, columns.size, i)[0]).any()
        ):
            yield i, still._replace(probabilities=probabilities)


class _WaveScores:
    """d log π of Eq. 14 for every move of the nodes that a wave's trips visit."""

    def __init__(
        self, at: GoalValues, chunk: Chunk, trips: Trips, columns: np.ndarray, tol: float
    ) -> None:
        self._at, self.chunk, model = at, chunk, at.model
        self.some, self.steps = at.part(chunk, trips)
        trips.refuse_among(self.some, at.weigh(chunk, self.steps)[0], at.world.probabilities)
        self._jacobian = placed_jacobian(at.world.dynamics, at.world.block, columns)
        nodes, self.visit = np.unique(self.steps.nodes, return_inverse=True)
        self.moves = Records(model.choices, nodes, *np.full((2, nodes.size), UNOBSERVED))
        self.places = places_in(chunk, self.moves.way_pair, model.moves.n_moves)
        own = places_in(chunk, self.moves.way_node, model.states.size)
        visited = np.zeros(chunk.ends.shape, np.uint8)
        visited.reshape(-1)[own // WIDTH % visited.size] = 1
        size = 24 * own.size * columns.size
        require_memory(size, "the matrix of scores", 'Hold some fixed, or use optimizer="lbfgs".')
        by_column = np.zeros((columns.size, own.size))
        for i, change in _changes(at, columns):
            d_q, d_v = chunk.differentiate(change, visited, tol)
            by_column[i] = d_q.reshape(-1)[self.places] - d_v.reshape(-1)[own]
        self.of_moves = by_column.T

    def of_records(self, part: Records) -> tuple[np.ndarray, np.ndarray]:
        """The log-probabilities of some of the wave's records, and their scores."""
        log_records, shares, _ = self._at.weigh(self.chunk, part)
        parts = shares, np.searchsorted(self.moves.way_pair, part.way_pair), part.way_starts
        scores = sp.csr_array(parts, shape=(part.nodes.size, len(self.of_moves))) @ self.of_moves
        if self._jacobian is not None:
            scores += (
                part.table_slopes(shares, self._at.world.probabilities) @ self._jacobian
            ).toarray()
        return log_records, scores


def _each_wave(
    at: GoalValues, trips: Trips, columns: np.ndarray, tol: float
) -> Iterator[_WaveScores]:
    require_information_memory(columns.size)
    for chunk in at.chunks(solves=columns.size):
        yield _WaveScores(at, chunk, trips, columns, tol)


def fisher_matrix(at: GoalValues, trips: Trips, columns: np.ndarray, tol: float) -> np.ndarray:
    """The expected outer product of the scores for theta[columns], at the states visited."""
    matrix, probabilities = 0.0, at.world.probabilities
    unseen, unseen_trials = trips.after_unseen_actions
    for scores in _each_wave(at, trips, columns, tol):
        # Where the action was not seen, all that the step tells is in the state reached.
        some, part = at.part(scores.chunk, unseen)
        if part.nodes.size:
            log_records, rows = scores.of_records(part)
            rows *= np.sqrt(unseen_trials[some] * np.exp(log_records))[:, None]
            matrix += rows.T @ rows
        seen = trips.counts[scores.some] * (scores.steps.actions != UNOBSERVED)
        trials = np.bincount(scores.visit, seen)[scores.moves.way_record]
        rows = (
            scores.of_moves
            * np.sqrt(trials * scores.chunk.policy.reshape(-1)[scores.places])[:, None]
        )
        matrix += rows.T @ rows
    if (jacobian := placed_jacobian(at.world.dynamics, at.world.block, columns)) is not None:
        records, trials = trips.after_seen_actions
        log_chances, shares = records.weigh(np.zeros(1), records.chances(probabilities))
        slopes = records.table_slopes(shares, probabilities) @ jacobian
        matrix += weighted_gram(slopes, trials * np.exp(log_chances))
    return np.asarray(matrix)


def record_scores(at: GoalValues, trips: Trips, columns: np.ndarray) -> np.ndarray:
    """The score of each distinct step, (records, len(columns))."""
    size = 16 * trips.nodes.size * columns.size
    require_memory(size, "the matrix of scores", 'Use kind="fisher", which needs none.')
    out = np.empty((trips.nodes.size, columns.size))
    for scores in _each_wave(at, trips, columns, INFORMATION_TOL):
        out[scores.some] = scores.of_records(scores.steps)[1]
    return out
