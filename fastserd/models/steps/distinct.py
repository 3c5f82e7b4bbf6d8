"""Distinct steps, each with the latent (action, outcome) pairs that could have produced it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.layout import expand_runs, starts_of
from ..seam.dynamics import SMALLEST_PROBABILITY
from .choices import Choices, LatentPairs


@dataclass(frozen=True, eq=False)
class DistinctSteps:
    """Steps that differ in their node, action or next state, sorted by node.

    A node is a state under one policy. It is numbered layer * S + state, where the layer says which
    policy applies: it is a time, a goal, a combination of both, or 0.

    The probability of a step is the sum over its latent pairs of π(s, a) P(outcome | s, a). A step
    has several pairs if its action was not observed, or if several outcomes lead to one state.
    """

    choices: Choices
    nodes: np.ndarray
    actions: np.ndarray  # may be UNOBSERVED
    next_states: np.ndarray  # may be UNOBSERVED
    latent: LatentPairs
    latent_starts: np.ndarray  # step i has the pairs latent_starts[i] to latent_starts[i + 1]

    @classmethod
    def of(
        cls, choices: Choices, nodes: np.ndarray, actions: np.ndarray, next_states: np.ndarray
    ) -> "DistinctSteps":
        """Return these steps together with their latent pairs."""
        latent = choices.latent_pairs(nodes % choices.states.size, actions, next_states)
        starts = starts_of(np.bincount(latent.step, minlength=nodes.size))
        return cls(choices, nodes, actions, next_states, latent, starts)

    @classmethod
    def all_choices_at(cls, choices: Choices, nodes: np.ndarray) -> "DistinctSteps":
        """Return one wholly unobserved step per node. Its pairs are the node's allowed actions."""
        unobserved = np.full(nodes.size, UNOBSERVED)
        return cls.of(choices, nodes, unobserved, unobserved)

    @property
    def size(self) -> int:
        """The number of distinct steps."""
        return self.nodes.size

    @property
    def states(self) -> np.ndarray:
        """The state in which each step starts."""
        return self.nodes % self.choices.states.size

    @cached_property
    def n_latent(self) -> np.ndarray:
        """The number of latent pairs of each step."""
        return np.diff(self.latent_starts)

    @cached_property
    def latent_nodes(self) -> np.ndarray:
        """The node of each latent pair."""
        return self.nodes[self.latent.step]

    @cached_property
    def layered_choices(self) -> np.ndarray:
        """For each latent pair, layer * (number of choices) + choice: its entry in the policies."""
        layers = self.latent_nodes // self.choices.states.size
        return layers * self.choices.size + self.latent.choice

    def between(self, first_node: int, stop_node: int) -> tuple[slice, "DistinctSteps"]:
        """Return the slice of the steps with first_node <= node < stop_node, and those steps."""
        span = slice(*np.searchsorted(self.nodes, [first_node, stop_node]))
        if span.stop - span.start == self.size:
            return span, self
        starts = self.latent_starts[span.start : span.stop + 1]
        step, choice, index = (column[starts[0] : starts[-1]] for column in self.latent)
        return span, DistinctSteps(
            self.choices,
            self.nodes[span],
            self.actions[span],
            self.next_states[span],
            LatentPairs(step - span.start, choice, index),
            starts - starts[0],
        )

    def outcome_probabilities(self, probabilities: np.ndarray) -> np.ndarray:
        """Return P(outcome | s, a) of each latent pair; 1 where the next state is unobserved."""
        index = self.latent.probability_index
        if probabilities.size < index.size:  # The index -1 picks the appended entry.
            return np.append(probabilities * (probabilities > SMALLEST_PROBABILITY), 1.0)[index]
        entries = np.where(index < 0, 1.0, probabilities[index])
        return np.where(entries > SMALLEST_PROBABILITY, entries, 0.0)

    def marginalise(
        self, log_policy: np.ndarray, outcome_probabilities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum over the latent pairs, given log π(s, a) and P(outcome | s, a) of each.

        Returns the log-probability of each step, and the posterior probability of each pair given
        its step.
        """
        with np.errstate(divide="ignore"):
            log_joint = log_policy + np.log(outcome_probabilities)
            if log_joint.size == self.size:
                return log_joint, np.ones(self.size)
            steps, pairs, owner, starts = self._ambiguous
            values, posteriors = log_joint[self.latent_starts[:-1]], np.ones(log_joint.size)
            largest = np.maximum(np.maximum.reduceat(log_joint[pairs], starts), -1e300)
            terms = np.exp(log_joint[pairs] - largest[owner])
            totals = np.add.reduceat(terms, starts)  # at least 1, or 0 for an impossible step
            values[steps] = largest + np.log(totals)
            posteriors[pairs] = terms / np.maximum(totals, 1.0)[owner]
            return values, posteriors

    @cached_property
    def _ambiguous(self) -> tuple[np.ndarray | slice, np.ndarray | slice, np.ndarray, np.ndarray]:
        """The steps with several latent pairs, those pairs, their steps, and each step's first.

        The last two count only within the first two. If most steps are ambiguous, all are taken.
        """
        is_ambiguous = self.n_latent > 1
        if 2 * is_ambiguous.sum() > self.size:
            return slice(None), slice(None), self.latent.step, self.latent_starts[:-1]
        sizes = self.n_latent[is_ambiguous]
        pairs = np.flatnonzero(is_ambiguous[self.latent.step])
        return np.flatnonzero(is_ambiguous), pairs, expand_runs(sizes)[0], starts_of(sizes)[:-1]

    def under(self, policy: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `marginalise` for a policy (choices,) that is the same in all layers."""
        with np.errstate(divide="ignore"):
            log_policy = np.log(policy[self.latent.choice])
        return self.marginalise(log_policy, self.outcome_probabilities(probabilities))

    def choice_counts(self, counts: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
        """Return how often each choice is expected to have been made, given the steps' counts."""
        of_pairs = counts[self.latent.step] * posteriors
        return np.bincount(self.latent.choice, of_pairs, self.choices.size)

    def _outcome_derivatives(self, masses: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the derivative of mass * log P(outcome) in P(outcome), for each latent pair."""
        entries = self.outcome_probabilities(probabilities)
        used = (self.latent.probability_index >= 0) & (entries > 0)
        return np.divide(masses, entries, out=np.zeros(used.size), where=used)

    def probability_scores(self, posteriors: np.ndarray, probabilities: np.ndarray) -> sp.csr_array:
        """Return the gradient of each step's log-probability in the true flat probabilities."""
        derivatives = self._outcome_derivatives(posteriors, probabilities)
        indices = np.maximum(self.latent.probability_index, 0)
        shape = self.size, probabilities.size
        return sp.csr_array((derivatives, indices, self.latent_starts), shape=shape)

    def probability_gradient(self, counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the gradient of Σ counts * log P(outcome) with respect to the probabilities."""
        derivatives = self._outcome_derivatives(counts, probabilities)
        indices = np.maximum(self.latent.probability_index, 0)
        return np.bincount(indices, derivatives, probabilities.size)
