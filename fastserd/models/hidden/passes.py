"""Runs the kernels of `kernels/hidden/passes.py` over the pieces of many trellises, on threads."""

from typing import NamedTuple

import numpy as np

from ...kernels.hidden.passes import Scratch, Sums, Weights, forward_backward, viterbi
from ...kernels.hidden.trellis import Trellises
from ...problem.dynamics.layout import starts_of
from ...tasks.parallel import map_on_threads

# The pieces are divided into fixed groups, each with its own counts, so that no sum depends on the
# number of threads. A group should have many more arcs than there are terms.
_MAX_GROUPS, _ARCS_PER_TERM = 16, 16
_NONE = np.empty(0)


class BestArcs(NamedTuple):
    """The arcs of the best path of each variant, in order."""

    values: np.ndarray  # (V,): the log-weight of each variant's path
    variants: np.ndarray  # for each arc
    terms: np.ndarray
    states: np.ndarray  # of the arc's target


def _are_chains(piece: Trellises) -> bool:
    """Return whether each level has one node, and one arc to the next."""
    n_arcs, n_levels = np.diff(piece.first_arcs[piece.first_levels]), np.diff(piece.first_levels)
    return piece.states.size == n_levels.sum() and bool((n_arcs == n_levels - 1).all())


class Passes:
    """The trellises of all variants, in pieces. With `by_level`, no arc skips a level.

    Without `with_means`, the expected sums of the nodes' log-weights are left at 0.
    """

    def __init__(self, pieces: list[Trellises], by_level: bool, with_means: bool) -> None:
        self._pieces, self._by_level, self._with_means = pieces, by_level, with_means
        self._first = starts_of(np.array([piece.first_levels.size - 1 for piece in pieces]))
        self.n_variants = int(self._first[-1])
        self.n_arcs = sum(piece.terms.size for piece in pieces)
        self._max_nodes = max(np.diff(x.first_nodes[x.first_levels]).max() for x in pieces)
        self._max_arcs = max(np.diff(x.first_arcs[x.first_levels]).max() for x in pieces)
        if self._max_nodes <= 2**16:  # The passes are bound by memory, so smaller arcs are faster.
            for i, piece in enumerate(pieces):
                sources, targets = piece.sources.astype(np.uint16), piece.targets.astype(np.uint16)
                pieces[i] = piece._replace(sources=sources, targets=targets)
        self._are_chains = all(map(_are_chains, pieces))
        self._node_weights: dict[int, np.ndarray] = {}  # by piece, at the power 1

    def counts_if_certain(self, variant_weights: np.ndarray, n_terms: int) -> np.ndarray | None:
        """Return the counts of the terms if each variant has a single path, and otherwise None."""
        if not self._are_chains:
            return None
        counts = np.zeros(n_terms)
        for piece, first in zip(self._pieces, self._first, strict=False):
            n_arcs = np.diff(piece.first_arcs[piece.first_levels])
            weights = variant_weights[first : first + n_arcs.size].repeat(n_arcs)
            counts += np.bincount(piece.terms, weights, n_terms)
        return counts

    def sums(
        self,
        log_terms: np.ndarray,
        power: float,
        variant_weights: np.ndarray | None,
        term_scores: np.ndarray,
    ) -> Sums:
        """Run the forward pass, and with `variant_weights` the backward pass too.

        The nodes' weights are raised to `power`. `term_scores` is (T, k), where k may be 0.
        """
        n, (n_terms, k) = self.n_variants, term_scores.shape
        with np.errstate(over="ignore"):
            terms = np.exp(log_terms) if self._by_level else _NONE
        values, last_nodes = np.empty(n), np.zeros(n, np.int64)
        means, scores = np.zeros(n), np.zeros((n, k))
        weights = _NONE if variant_weights is None else variant_weights

        def run(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            by_term = np.zeros(n_terms if weights.size else 0), np.zeros((n_terms, k))
            forward, scales = np.empty((2, self._max_nodes))
            shares = np.empty(self._max_arcs)
            scratch = Scratch(forward, scales, shares, np.empty((self._max_nodes, k)))
            for i in group.tolist():
                own = slice(self._first[i], self._first[i + 1])
                of_piece = Weights(log_terms, terms, power, self._weights_of_nodes(i, power))
                own_means = means[own] if self._with_means else _NONE
                sums = Sums(values[own], last_nodes[own], own_means, scores[own], *by_term)
                forward_backward(
                    self._pieces[i], of_piece, weights[own], term_scores, scratch, sums
                )
            return by_term

        n_groups = 2 * int(
            np.clip(self.n_arcs // (2 * _ARCS_PER_TERM * n_terms), 1, _MAX_GROUPS / 2)
        )
        pieces = np.arange(len(self._pieces))
        (counts, earlier_scores), *others = map_on_threads(
            run, [pieces[i::n_groups] for i in range(min(n_groups, pieces.size))]
        )
        for more_counts, more_scores in others:
            counts += more_counts
            earlier_scores += more_scores
        return Sums(values, last_nodes, means, scores, counts, earlier_scores)

    def _weights_of_nodes(self, piece: int, power: float) -> np.ndarray:
        if not self._by_level:
            return _NONE
        log_weights = self._pieces[piece].log_weights
        if power != 1:
            return np.exp(power * log_weights)
        if piece not in self._node_weights:
            self._node_weights[piece] = np.exp(log_weights)
        return self._node_weights[piece]

    def level_of(self, variant: int, node: int) -> int:
        """Return the level of a variant's node, where both are counted from the variant's root."""
        i = int(np.searchsorted(self._first, variant, "right")) - 1
        piece = self._pieces[i]
        first_level = piece.first_levels[variant - self._first[i]]
        node += piece.first_nodes[first_level]
        return int(np.searchsorted(piece.first_nodes, node, "right") - 1 - first_level)

    def best(self, log_terms: np.ndarray, power: float) -> BestArcs:
        """Run the Viterbi algorithm."""

        def run(i: int) -> BestArcs:
            piece = self._pieces[i]
            values, on_path = (
                np.empty(piece.first_levels.size - 1),
                np.zeros(piece.terms.size, bool),
            )
            scratch = np.empty(self._max_nodes), np.empty(self._max_nodes, np.int64)
            viterbi(piece, log_terms, power, *scratch, values, on_path)
            arcs = np.flatnonzero(on_path)
            variants = np.searchsorted(piece.first_arcs[piece.first_levels], arcs, "right") - 1
            targets = piece.first_nodes[piece.first_levels[variants]] + piece.targets[arcs]
            terms = piece.terms[arcs].astype(np.int64)
            return BestArcs(values, self._first[i] + variants, terms, piece.states[targets])

        parts = map_on_threads(run, range(len(self._pieces)))
        return BestArcs(*map(np.concatenate, zip(*parts, strict=True)))
