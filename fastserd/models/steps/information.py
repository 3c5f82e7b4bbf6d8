"""The Fisher information and the scores of steps, assembled from the derivatives of a policy.

The score of a step is the gradient of its log-probability. It is the mean, under the posterior over
the step's latent pairs, of d log π(s, a) + d log P(outcome | s, a). A kind of model supplies
d log π (Eq. 14) at the visited nodes, one block of nodes at a time, and this module does the rest.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.demonstrations.steps import UNOBSERVED
from ..seam.dynamics import SMALLEST_PROBABILITY
from .distinct import DistinctSteps
from .observed import ObservedSteps

# Up to this many multiplications, a dense product costs less than SciPy's sparse overheads.
_DENSE_PRODUCT = 3e7


class PolicyScores(NamedTuple):
    """The policy and its derivatives for the m choices at a run of visited nodes."""

    visits: np.ndarray  # (m,): the index of each choice's node in `ObservedSteps.visited`, sorted
    layered_choices: np.ndarray  # (m,), sorted; see `DistinctSteps.layered_choices`
    policy: np.ndarray  # (m,): π
    log_policy: np.ndarray  # (m,): log π
    scores: np.ndarray  # (m, k): d log π for k parameters. The functions here may overwrite it.


class TrueDynamics(NamedTuple):
    """The flat probabilities of the true dynamics, and their derivatives."""

    probabilities: np.ndarray
    jacobian: sp.csr_array | None  # (len(probabilities), k), or None if it is zero


def fisher_information(
    observed: ObservedSteps, blocks: Iterable[PolicyScores], dynamics: TrueDynamics, k: int
) -> np.ndarray:
    """Return the expected outer product of the scores, summed over the visited nodes, (k, k).

    The expectation is over what was observed of each step. If the action was observed, the choice
    and the outcome contribute separately. If it was not, only the next state carries information.
    """
    matrix = transition_information(observed, dynamics, k)
    transitions, weights = observed.possible_next_states()
    has_action = observed.distinct.actions != UNOBSERVED
    choice_weights = np.bincount(observed.visit_index, observed.counts * has_action)
    for block in blocks:
        if transitions.size:
            span, log_probabilities, rows = _scores_in(block, observed, transitions, dynamics)
            rows *= np.sqrt(weights[span] * np.exp(log_probabilities))[:, None]
            matrix += rows.T @ rows
        rows = block.scores
        rows *= np.sqrt(choice_weights[block.visits] * block.policy)[:, None]
        matrix += rows.T @ rows
    return matrix


def transition_information(observed: ObservedSteps, dynamics: TrueDynamics, k: int) -> np.ndarray:
    """Return the part of the Fisher information that the outcomes of observed actions give, (k, k).

    It does not depend on the policy.
    """
    if dynamics.jacobian is None:
        return np.zeros((k, k))
    outcomes, weights = observed.possible_transitions()
    entries = dynamics.probabilities[outcomes.indices]
    entries[entries <= SMALLEST_PROBABILITY] = 0.0
    lengths = np.diff(outcomes.indptr)
    probabilities = np.bincount(np.arange(lengths.size).repeat(lengths), entries, lengths.size)
    # The derivative of a transition's log-probability in the probability of each of its outcomes.
    totals = probabilities.repeat(lengths)
    derivatives = np.divide(1.0, totals, out=np.zeros(entries.size), where=entries > 0)
    shape = lengths.size, dynamics.probabilities.size
    scores = sp.csr_array((derivatives, outcomes.indices, outcomes.indptr), shape)
    return weighted_gram(scores @ dynamics.jacobian, weights * probabilities)


def step_scores(
    observed: ObservedSteps, blocks: Iterable[PolicyScores], dynamics: TrueDynamics, k: int
) -> np.ndarray:
    """Return the score of each distinct step, (observed.distinct.size, k)."""
    n_steps = observed.distinct.size
    require_memory(16 * n_steps * k, "the matrix of scores", 'Use kind="fisher", which needs none.')
    scores = np.empty((n_steps, k))
    for block in blocks:
        span, _, rows = _scores_in(block, observed, observed.distinct, dynamics)
        scores[span] = rows
    return scores


def _scores_in(
    block: PolicyScores, observed: ObservedSteps, steps: DistinctSteps, dynamics: TrueDynamics
) -> tuple[slice, np.ndarray, np.ndarray]:
    """Return the slice of `steps` that start in the block, their log-probabilities and scores."""
    first_node, last_node = observed.visited[block.visits[[0, -1]]]
    span, steps = steps.between(first_node, last_node + 1)
    rows = np.searchsorted(block.layered_choices, steps.layered_choices)
    log_probabilities, posteriors = steps.marginalise(
        block.log_policy[rows], steps.outcome_probabilities(dynamics.probabilities)
    )
    shape = steps.size, len(block.scores)
    scores = sp.csr_array((posteriors, rows, steps.latent_starts), shape=shape) @ block.scores
    if dynamics.jacobian is not None:
        of_outcomes = steps.probability_scores(posteriors, dynamics.probabilities)
        scores += (of_outcomes @ dynamics.jacobian).toarray()
    return span, log_probabilities, scores


def weighted_gram(rows: sp.csr_array, weights: np.ndarray) -> np.ndarray:
    """Return Σ_i weights[i] rows[i] rows[i]ᵀ as a dense matrix."""
    if rows.shape[0] * rows.shape[1] ** 2 < _DENSE_PRODUCT:
        dense = rows.toarray() * np.sqrt(weights)[:, None]
        return dense.T @ dense
    scaled = sp.diags_array(np.sqrt(weights)) @ rows
    return (scaled.T @ scaled).toarray()
