"""Sums of steps' log-probabilities over deterministic moves, in which most values cancel.

With deterministic moves and discount 1, a step from s to s' has the log-probability
r + V(s') - V(s). Along a trip the values telescope, so a whole trip needs only the value of its
origin, and a trip with gaps needs two values per piece.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.steps import UNOBSERVED
from ...solvers.paths.routes import RouteSolver
from .edges import RewardGraph
from .problem import GoalProblem
from .trips import Trips

# A value has cancelled if its net coefficient is below this fraction of the weight that passes
# through its node. What remains is the rounding error of adding weights that are not integers.
_CANCELLED = 1e-12


@dataclass(frozen=True, eq=False)
class StepSums:
    """Some sums of the form Σ_j counts[j] (r_j + V(s'_j) - V(s_j)), over the distinct steps j."""

    counts: sp.csr_array  # (sums, distinct steps)
    nodes: np.ndarray  # the sorted nodes, goal * S + state, whose values are computed
    coefficients: sp.csr_array  # (sums, nodes): the net coefficient of each value in each sum
    solver: RouteSolver  # computes the values of `nodes`
    edges: "TripEdges"

    @cached_property
    def _edge_counts(self) -> sp.csr_array:
        """How often each sum has each reward, in the steps that are not ambiguous."""
        return self.counts @ self.edges.edge_of_step

    @cached_property
    def _ambiguous_counts(self) -> sp.csr_array:
        return self.counts[:, self.edges.ambiguous]

    def edge_counts(self, rewards: np.ndarray) -> sp.csr_array:
        """Return how often each sum is expected to have each reward, (sums, rewards)."""
        if not self.edges.ambiguous.size:
            return self._edge_counts
        return self._edge_counts + self._ambiguous_counts @ self.edges.parallel_edges(rewards)[1]

    def totals(self, rewards: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the sums, given the values of `nodes`."""
        totals = self._edge_counts @ rewards + self.coefficients @ values
        if self.edges.ambiguous.size:
            totals += self._ambiguous_counts @ self.edges.parallel_edges(rewards)[0]
        return totals


class TripEdges:
    """The distinct steps of the given trips, as edges of a `RewardGraph`.

    A step is ambiguous if several parallel edges could have produced it. Its reward r is then the
    log-sum-exp of their rewards.
    """

    def __init__(self, problem: GoalProblem, trips: Trips) -> None:
        self.reward_graph = RewardGraph(problem, trips.regions.states)
        self._n_states = problem.states.size
        graph, steps = self.reward_graph.graph, trips.distinct
        # A step of which neither the action nor the next state was observed has probability 1.
        informative = (steps.actions != UNOBSERVED) | (steps.next_states != UNOBSERVED)
        possible = steps.outcome_probabilities(problem.probabilities) > 0
        pairs = np.flatnonzero(informative[steps.latent.step] & possible)
        step = steps.latent.step[pairs]
        edge = np.searchsorted(graph.moves, steps.latent.choice[pairs])
        n_edges = np.bincount(step, minlength=steps.size)
        trips.refuse(informative & (n_edges == 0), problem.probabilities)

        self.from_nodes = steps.nodes
        self.to_nodes = steps.nodes.copy()
        self.to_nodes[step] += graph.targets[edge] - graph.sources[edge]
        single = n_edges[step] == 1
        # (distinct steps, rewards): a 1 for the edge of each step that is not ambiguous.
        self.edge_of_step = sp.csr_array(
            (np.ones(single.sum()), (step[single].astype(np.int32), edge[single].astype(np.int32))),
            (steps.size, self.reward_graph.n_rewards),
        )
        self.ambiguous, self._parallel_step = np.unique(step[~single], return_inverse=True)
        self._parallel_edge = edge[~single]
        self._first_solver: tuple[np.ndarray, RouteSolver] | None = None

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """All nodes, and for each step the indices of those where it leads and where it starts."""
        both = np.column_stack([self.to_nodes, self.from_nodes]).reshape(-1)
        nodes, ends = np.unique(both, return_inverse=True)
        return nodes, ends.astype(np.min_scalar_type(nodes.size))

    def _incidence(self) -> tuple[np.ndarray, sp.csr_array]:
        """Return all nodes, and a matrix with +1 where each step leads and -1 where it starts."""
        (nodes, ends), n_steps = self._ends, self.from_nodes.size
        entries = np.tile([1.0, -1.0], n_steps), ends.astype(int), 2 * np.arange(n_steps + 1)
        incidence = sp.csr_array(entries, (n_steps, nodes.size))
        incidence.sum_duplicates()
        return nodes, incidence

    def sums(self, counts: sp.csr_array) -> StepSums:
        """Return the sums with these counts of the distinct steps, after cancelling values."""
        all_nodes, incidence = self._incidence()
        coefficients = counts @ incidence
        if (counts.data % 1).any():
            passing = counts @ abs(incidence)
            coefficients = coefficients * (abs(coefficients) > _CANCELLED * passing)
        coefficients.eliminate_zeros()
        nodes, solver = self._solver_covering(all_nodes[np.unique(coefficients.indices)])
        return StepSums(
            counts, nodes, coefficients[:, np.searchsorted(all_nodes, nodes)], solver, self
        )

    def _solver_covering(self, nodes: np.ndarray) -> tuple[np.ndarray, RouteSolver]:
        """Return nodes that include `nodes`, and their solver.

        Preparing a solver costs more than an evaluation. The first solver usually covers all later
        requests, such as those for other weights or for each trip by itself.
        """
        if self._first_solver is None:
            self._first_solver = nodes, self.prepare_solver(nodes)
        if np.isin(nodes, self._first_solver[0], assume_unique=True).all():
            return self._first_solver
        return nodes, self.prepare_solver(nodes)

    def prepare_solver(self, nodes: np.ndarray) -> RouteSolver:
        """Return a new solver for the values of exactly these nodes."""
        goals, states = np.divmod(nodes, self._n_states)
        return self.reward_graph.prepare_solver(states, goals)

    def parallel_edges(self, rewards: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """Return the reward of each ambiguous step, and the posterior over its edges."""
        step, edge_rewards = self._parallel_step, rewards[self._parallel_edge]
        largest = np.full(self.ambiguous.size, -np.inf)
        np.maximum.at(largest, step, edge_rewards)
        terms = np.exp(edge_rewards - largest[step])
        totals = np.bincount(step, terms)
        entries = terms / totals[step], (step, self._parallel_edge)
        return largest + np.log(totals), sp.csr_array(entries, (largest.size, rewards.size))
