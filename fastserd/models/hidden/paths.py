"""Sums over the hidden paths of trajectories, given the logarithms of the terms.

This joins the three parts of such a sum: the variants of a trajectory, the paths through each
variant's trellis, and the paths across each gap. It knows nothing of models.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.hidden.passes import Sums
from ...problem.demonstrations.steps import Steps
from ..seam.likelihood import ImpossibleStepError
from .gaps import Gaps
from .passes import Passes
from .variants import MatchedReadings

# The scores of the paths are found for this many parameters at a time.
_COLUMNS_PER_PASS = 8


class PathPosterior(NamedTuple):
    """What the readings of N trajectories say about their paths, which consist of T terms."""

    values: np.ndarray  # (N,): the log of the paths' total weight, without the readings' offsets
    mean_log_weights: np.ndarray  # (N,): the expected sum of the nodes' log-weights, if needed
    counts: np.ndarray  # (T,): the expected uses of each term, with the trajectories' weights


class ScoreMoments(NamedTuple):
    """The posterior mean and covariance of the sum of the terms' scores along a path."""

    means: np.ndarray  # (N, k): these are the scores of the trajectories
    covariance: np.ndarray  # (k, k): summed over the trajectories, with their weights
    counts: np.ndarray  # as in `PathPosterior`


class HiddenPaths:
    """The paths that can explain some readings.

    In each method, `log_terms` (T,) starts with a 0, and the nodes' weights are raised to `power`.
    A trajectory that no path explains raises `ImpossibleStepError`.
    """

    def __init__(self, matched: MatchedReadings, passes: Passes, gaps: Gaps | None = None) -> None:
        self.passes, self.gaps = passes, gaps
        self._source: Steps = matched.source
        self._variants = matched.variants
        self._trajectories = matched.variants.trajectories
        self._firsts = np.flatnonzero(np.diff(self._trajectories, prepend=-1))
        self._last_counts: tuple[np.ndarray, np.ndarray | None] | None = None

    def values(self, log_terms: np.ndarray, power: float) -> np.ndarray:
        """Return `PathPosterior.values`."""
        all_terms = self._with_gaps(log_terms)
        return self._combine(self.passes.sums(all_terms, power, None, _no_scores(all_terms)))[0]

    def known_counts(self, weights: np.ndarray, n_terms: int) -> np.ndarray | None:
        """Return the counts of the arcs' terms and then of the gaps, if no arc is uncertain."""
        if self._firsts.size < self._trajectories.size:
            return None
        last = self._last_counts
        if last is None or last[0] is not weights:
            size = n_terms + (0 if self.gaps is None else self.gaps.size)
            counts = self.passes.counts_if_certain(weights[self._trajectories], size)
            last = self._last_counts = weights, counts
        return last[1]

    def posterior(self, log_terms: np.ndarray, power: float, weights: np.ndarray) -> PathPosterior:
        """Return the values, and the expected counts under the trajectories' `weights` (N,)."""
        n_terms, crossed = log_terms.size, None
        known = None if self.gaps is None else self.known_counts(weights, n_terms)
        if self.gaps is not None and known is not None:  # Then one elimination is enough.
            crossed = self.gaps.sums(log_terms, known[n_terms:], _no_scores(log_terms))
        all_terms = np.append(log_terms, crossed.logs) if crossed else self._with_gaps(log_terms)
        posteriors = self._posteriors(all_terms, power)
        variant_weights = posteriors * weights[self._trajectories]
        sums = self.passes.sums(all_terms, power, variant_weights, _no_scores(all_terms))
        values, counts = self._combine(sums)[0], sums.counts[:n_terms]
        if self.gaps is not None:
            gap_counts = sums.counts[n_terms:]
            counts += (
                crossed or self.gaps.sums(log_terms, gap_counts, _no_scores(log_terms))
            ).flows
        return PathPosterior(
            values, self._by_trajectory(posteriors * sums.mean_log_weights), counts
        )

    def moments(
        self, log_terms: np.ndarray, power: float, weights: np.ndarray, scores: np.ndarray
    ) -> ScoreMoments:
        """Return the moments of the paths' scores, given those of the terms, (T, k)."""
        n_terms, k = scores.shape
        all_terms, all_scores = log_terms, scores
        if self.gaps is not None:
            crossed = self.gaps.sums(log_terms, None, scores)
            all_terms = np.append(log_terms, crossed.logs)
            all_scores = np.vstack([scores, crossed.derivatives.T])
        posteriors = self._posteriors(all_terms, power)
        variant_weights = posteriors * weights[self._trajectories]
        by_variant, products = np.empty((posteriors.size, k)), np.empty((k, k))
        for first in range(0, k, _COLUMNS_PER_PASS):
            columns = slice(first, first + _COLUMNS_PER_PASS)
            own_scores = np.ascontiguousarray(all_scores[:, columns])
            sums = self.passes.sums(all_terms, power, variant_weights, own_scores)
            by_variant[:, columns] = sums.scores
            # Each product of two terms' scores on a path is counted once here, and half of each
            # term's product with itself.
            halves = sums.earlier_scores + 0.5 * sums.counts[:, None] * own_scores
            products[:, columns] = all_scores.T @ halves
        self._combine(sums)
        means = self._by_trajectory(posteriors[:, None] * by_variant)
        covariance = products + products.T - means.T @ (weights[:, None] * means)
        counts = sums.counts[:n_terms]
        if self.gaps is not None:
            within = self.gaps.sums(log_terms, sums.counts[n_terms:], scores)
            covariance += (within.curvature + within.curvature.T) / 2
            counts += within.flows
        return ScoreMoments(means, covariance, counts)

    def _with_gaps(self, log_terms: np.ndarray) -> np.ndarray:
        """Return the terms of the trellises' arcs, in which those of the gaps come last."""
        if self.gaps is None:
            return log_terms
        return np.append(log_terms, self.gaps.sums(log_terms, None, _no_scores(log_terms)).logs)

    def _posteriors(self, all_terms: np.ndarray, power: float) -> np.ndarray:
        """Return the posterior probability of each variant, given its trajectory."""
        if self._firsts.size == self._trajectories.size:
            return np.ones(self._firsts.size)
        return self._combine(self.passes.sums(all_terms, power, None, _no_scores(all_terms)))[1]

    def _combine(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of each trajectory, and the posterior probability of each variant."""
        totals = np.logaddexp.reduceat(sums.values, self._firsts)
        if totals.min() == -np.inf:
            self._refuse(self._firsts[totals == -np.inf], sums.last_nodes)
        values = np.zeros(self._source.n_trajectories)
        values[self._trajectories[self._firsts]] = totals
        return values, np.exp(sums.values - values[self._trajectories])

    def _by_trajectory(self, of_variants: np.ndarray) -> np.ndarray:
        totals = np.zeros((self._source.n_trajectories, *of_variants.shape[1:]))
        totals[self._trajectories[self._firsts]] = np.add.reduceat(of_variants, self._firsts)
        return totals

    def _refuse(self, variants: np.ndarray, last_nodes: np.ndarray) -> None:
        levels = np.array([self.passes.level_of(v, last_nodes[v]) for v in variants.tolist()])
        positions = np.clip(levels - 1, 0, self._variants.lengths[variants] - 1)
        raise ImpossibleStepError(
            self._source,
            self._variants.first_steps[variants] + positions,
            lambda _: (
                " is impossible in this model: every path that fits the readings has probability 0 "
                "from there on, or cannot be sure of reaching its goal"
            ),
        )


def _no_scores(terms: np.ndarray) -> np.ndarray:
    return np.empty((terms.size, 0))
