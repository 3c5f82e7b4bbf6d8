"""What the demonstrations tell of the parameters: Fisher's matrix, and the scores of steps."""

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...solvers.linear.chain import TOL
from ..seam.dynamics import placed_jacobian
from ..seam.likelihood import require_information_memory
from ..single.evaluation import Evaluation
from ..single.q_gradient import Sensitivity
from .observed import Records


class _Scores:
    """The gradient of the log-probability of each of some records, with respect to some columns.

    It is the ways' gradients, weighted by their shares: a part from the table, which is sparse,
    and a part from the policy.
    """

    def __init__(self, at: Evaluation, records: Records, jacobian: sp.csr_array | None) -> None:
        self._records, self._n_actions = records, at.model.world.n_actions
        self.log_records, self._shares, _ = at.weigh(records)
        self.table_part = None
        if jacobian is not None:
            self.table_part = (
                records.table_slopes(self._shares, at.values.world.probabilities) @ jacobian
            )

    def at_nodes(self, nodes: np.ndarray, policy_scores: np.ndarray) -> tuple[slice, np.ndarray]:
        """The records at a run of the visited nodes, and their scores, given d log π there."""
        records = self._records
        first, last = np.searchsorted(records.nodes, [nodes[0], nodes[-1] + 1])
        starts = records.way_starts[first : last + 1]
        ways = slice(starts[0], starts[-1])
        rows = np.searchsorted(nodes, records.way_node[ways]) * self._n_actions
        rows += records.way_pair[ways] % self._n_actions
        flat = policy_scores.reshape(-1, policy_scores.shape[-1])
        parts = self._shares[ways], rows, starts - starts[0]
        scores = sp.csr_array(parts, shape=(last - first, len(flat))) @ flat
        if self.table_part is not None:
            scores += self.table_part[first:last].toarray()
        return slice(first, last), scores


def _true_jacobian(at: Evaluation, columns: np.ndarray) -> sp.csr_array | None:
    require_information_memory(columns.size)
    return placed_jacobian(at.values.world.dynamics, at.model.dynamics_block, columns)


def weighted_gram(rows: sp.csr_array, weights: np.ndarray) -> np.ndarray:
    """Σ weight · row rowᵀ."""
    if rows.shape[0] * rows.shape[1] ** 2 < 3e7:  # less than SciPy's overheads
        dense = rows.toarray() * np.sqrt(weights)[:, None]
        return dense.T @ dense
    scaled = sp.diags_array(np.sqrt(weights)) @ rows
    return (scaled.T @ scaled).toarray()


def fisher_matrix(at: Evaluation, columns: np.ndarray, tol: float = TOL) -> np.ndarray:
    """The expected outer product of the scores for theta[columns], at the states visited."""
    seen, jacobian = at.seen, _true_jacobian(at, columns)
    matrix = np.zeros((columns.size, columns.size))
    if jacobian is not None:
        records, trials = seen.after_seen_actions
        chances = np.bincount(records.way_record, records.chances(at.values.world.probabilities))
        matrix += weighted_gram(_Scores(at, records, jacobian).table_part, trials * chances)
    # Where the action was not seen, all that the step tells is in the state reached.
    records, trials = seen.after_unseen_actions
    unseen = _Scores(at, records, jacobian) if trials.size else None
    choices = np.bincount(seen.record_visit, seen.counts * (seen.actions >= 0))
    policy = at.values.policy.reshape(-1, at.model.world.n_actions)
    sensitivity = Sensitivity(at.model, at.values, columns, centred=True)
    for some, scores in sensitivity.policy_scores(seen.visited, tol):
        if unseen is not None:
            which, rows = unseen.at_nodes(seen.visited[some], scores)
            rows *= np.sqrt(trials[which] * np.exp(unseen.log_records[which]))[:, None]
            matrix += rows.T @ rows
        scores *= np.sqrt(choices[some, None] * policy[seen.visited[some]])[:, :, None]
        rows = scores.reshape(-1, columns.size)
        matrix += rows.T @ rows
    return matrix


def record_scores(at: Evaluation, columns: np.ndarray) -> np.ndarray:
    """The score of each distinct step, (records, len(columns))."""
    seen, scores = at.seen, _Scores(at, at.seen, _true_jacobian(at, columns))
    size = 16 * seen.nodes.size * columns.size
    require_memory(size, "the matrix of scores", 'Use kind="fisher", which needs none.')
    out = np.empty((seen.nodes.size, columns.size))
    for some, block in Sensitivity(at.model, at.values, columns, centred=True).policy_scores(
        seen.visited, TOL
    ):
        which, rows = scores.at_nodes(seen.visited[some], block)
        out[which] = rows
    return out
