"""Soft values for many goals, from path sums, if moves are deterministic and the discount is 1.

Let W hold exp(reward) of each edge, and let Z = (I - W)⁻¹. For a trip from s that terminates when
it first reaches the goal g, exp V is Z(s, g) / Z(g, g) times exp(terminal reward of g).

Every terminal state has one more edge, which leads to a common sink T. The trips that terminate
there without passing g add Z(s, T) - Z(s, g) Z(g, T) / Z(g, g) to exp V.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ...files.memory import fits_in_memory
from ...problem.mdp.moves import Moves
from ...problem.mdp.reach import adjacency_matrix, reachable_in
from .assembly import Assembly
from .columns import ColumnSolver, plan_columns
from .cost import separator_size
from .elimination import Adjoint, DivergenceError, Elimination
from .ordering import symmetric_pattern

# One elimination serves all goals only while its subtractions lose no more than five digits. That
# limits its pivots, and the ratio of exp V to the term that is subtracted in it.
_MIN_SHARED_PIVOT = _MIN_CANCELLATION_RATIO = 1e-5
# The smallest pivot in an elimination for a single goal.
_MIN_PIVOT = 1e-13
# Rough costs for choosing a method: the multiplications per second in a front, and the seconds that
# ordering takes for each entry of the largest front.
_MULTIPLICATIONS_PER_SECOND = 1e10
_ORDERING_SECONDS_PER_ENTRY = 1e-7
_CHEAP_SEPARATOR_SIZE = 1000


class Graph:
    """The directed graph of a problem, with one more state, the sink.

    There is an edge for each outcome of positive probability. These are followed by an edge from
    each terminal state to the sink.

    Attributes
    ----------
    sources, targets
        The states that each edge leads from and to.
    moves
        The move of each edge, except for the edges to the sink.
    terminals
        The terminal states.
    deterministic
        Whether all moves are deterministic, which means that none has more than one edge.
    """

    def __init__(self, moves: Moves, probabilities: np.ndarray) -> None:
        move, successor, probability_index = moves.outcomes(np.arange(moves.n_moves))
        possible = probabilities[probability_index] > 0
        self.n_states = moves.n_states
        self.sink = moves.n_states
        self.moves = move[possible]
        self.terminals = np.flatnonzero(moves.terminal)
        self.deterministic = bool((np.diff(self.moves) > 0).all())
        self.sources = np.append(moves.states[self.moves], self.terminals)
        self.targets = np.append(successor[possible], np.full(self.terminals.size, self.sink))

    @cached_property
    def assembly(self) -> Assembly:
        """The assembly tree, which all eliminations on this graph share."""
        return Assembly(self.n_states + 1, self.sources, self.targets)

    @cached_property
    def column_solver(self) -> ColumnSolver | None:
        """The solver for whole columns of Z, or None if the graph does not suit it."""
        pattern = adjacency_matrix(self.sources, self.targets, self.n_states + 1)
        return plan_columns(pattern.indptr, pattern.indices)

    def is_affordable(self, seconds: float) -> bool:
        """Return whether an elimination fits in memory, and takes about this long at most.

        A map always counts as affordable, and so does a small graph. Any other graph is ordered
        only if an estimate is favourable, or if ordering takes less time than it might save.
        """
        size, multiplications = self._separator_size, seconds * _MULTIPLICATIONS_PER_SECOND
        if size <= self._separator_size_of_map:
            return True
        if size**3 > multiplications and size**2 * _ORDERING_SECONDS_PER_ENTRY > seconds:
            return False
        assembly = self.assembly
        needed = float(assembly.n_pivots @ assembly.sizes.astype(float) ** 2)
        return needed <= multiplications and fits_in_memory(16 * assembly.factor_entries)

    @property
    def _separator_size_of_map(self) -> float:
        """The largest separator that a map of this size may have, or that is cheap in any case."""
        return max(10 * self.n_states**0.5, _CHEAP_SEPARATOR_SIZE)

    @cached_property
    def _separator_size(self) -> int:
        pattern = symmetric_pattern(self.n_states + 1, self.sources, self.targets)
        return separator_size(pattern, acceptable=self._separator_size_of_map)

    @cached_property
    def _reversed(self) -> sp.csr_array:
        """The adjacency matrix with every edge reversed."""
        return adjacency_matrix(self.targets, self.sources, self.n_states + 1)

    def contracts(self, rewards: np.ndarray) -> bool:
        """Return whether the weights of each state's edges add up to clearly less than 1.

        That proves all path sums finite. `rewards` begins with the edge rewards.
        """
        weights = np.exp(np.minimum(rewards[: self.moves.size], 0))
        return bool(np.bincount(self.sources[: self.moves.size], weights).max(initial=0) < 0.99)

    def nearest_states(self, state: int, count: int) -> np.ndarray:
        """Return up to `count` states from which `state` is reached in the fewest steps."""
        return breadth_first_order(self._reversed, state, return_predecessors=False)[:count]

    def edges_towards(self, goals: np.ndarray) -> np.ndarray:
        """Return the mask of the edges after which one of the goals or the sink is reachable."""
        return reachable_in(self._reversed, np.append(goals, self.sink))[self.targets]

    def edges_of_trips_to(self, goal: int) -> np.ndarray:
        """Return the mask of the edges that a trip can take until it reaches the given goal."""
        return self.edges_towards(np.array([goal])) & (self.sources != goal)

    def gaining_loop(self, rewards: np.ndarray, state: int, goal: int) -> tuple[np.ndarray, float]:
        """Find a loop that explains why the values for a goal diverge at a state.

        Return the fraction of the loop's steps on each edge, and its entropy per step. Its reward
        plus its entropy is not negative. `rewards` begins with the edge rewards.

        Subtract the smallest constant from every reward that makes the values finite. The cycles
        through the state then have total weight 1, so they define a distribution. That constant is
        found by bisection.
        """
        rewards = np.where(self.edges_of_trips_to(goal), rewards[: self.sources.size], -np.inf)
        low = 0.0
        high = max(rewards.max(), 0) + np.log(2 * np.bincount(self.sources).max())
        shift = high
        frequencies, entropy = np.zeros(rewards.size), 0.0
        for _ in range(80):
            cycles = Elimination(self.assembly, np.array([state]), np.array([state]))
            try:
                flows = cycles(rewards - shift, None, np.ones(1), _MIN_PIVOT / 10).flows
            except DivergenceError as error:
                low = shift
                state = error.args[0]
            else:
                high = shift
                frequencies = flows / max(flows.sum(), 1e-300)
                used = frequencies > 1e-200
                frequencies[~used] = 0.0
                of_source = np.bincount(self.sources, frequencies)[self.sources]
                entropy = float(frequencies[used] @ np.log(of_source[used] / frequencies[used]))
                if used.any() and frequencies[used] @ rewards[used] + entropy >= 0.5 * high - 1e-9:
                    break
            shift = (low + high) / 2
        return frequencies, entropy


def graph_of(moves: Moves, probabilities: np.ndarray) -> Graph:
    """Return the graph of the given moves. It is kept until other probabilities are passed."""
    cached_probabilities, graph = moves.derived.get("graph", (None, None))
    if cached_probabilities is not probabilities:
        graph = Graph(moves, probabilities)
        moves.derived["graph"] = probabilities, graph
    return graph


class RouteValues(NamedTuple):
    """V(s, g) for n pairs of a state and a goal, and its derivatives."""

    values: np.ndarray  # (n,); -inf where neither the goal nor a terminal state is reachable
    derivatives: np.ndarray  # (k, n): the derivatives of the values in each of k directions
    flows: np.ndarray  # (edges + goals,): the gradient of Σ pair_weights * values in the rewards
    curvature: np.ndarray  # (k, k): the Hessian of that sum, in the directions


class RouteSolver:
    """Computes V(s, g) for fixed pairs. Pair i has s = `states[i]` and g = `goals[goal_of[i]]`."""

    def __init__(
        self, graph: Graph, goals: np.ndarray, states: np.ndarray, goal_of: np.ndarray
    ) -> None:
        self._graph = graph
        self._goals = goals
        self._states = states
        self._goal_of = goal_of
        self._usable_edges = graph.edges_towards(goals)
        self._formula = _ValueFormula(graph, goals, states, goal_of)

    def __call__(
        self,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        pair_weights: np.ndarray | None = None,
    ) -> RouteValues:
        """Return the values and their derivatives.

        `rewards` holds the edge rewards, and then the terminal reward of each goal. Each row of
        `directions` is a change of them. `pair_weights` (n,) weights the pairs in the flows and the
        curvature. Raises `DivergenceError`, with a state and a goal, if values are infinite.
        """
        if directions is None:
            directions = np.empty((0, rewards.size))
        try:
            return self._formula.evaluate(
                rewards, self._usable_edges, directions, pair_weights, _MIN_SHARED_PIVOT
            )
        except DivergenceError:
            pass  # Leaving this block frees the memory of the failed pass.
        return self._goal_by_goal(rewards, directions, pair_weights)

    def with_adjoint(self, rewards: np.ndarray) -> tuple[np.ndarray, Adjoint] | None:
        """Return the values and their `Adjoint`, as `Elimination.with_adjoint` does.

        Raises `DivergenceError` unless one elimination serves all goals.
        """
        return self._formula.with_adjoint(rewards, self._usable_edges, _MIN_SHARED_PIVOT)

    def _goal_by_goal(
        self, rewards: np.ndarray, directions: np.ndarray, pair_weights: np.ndarray | None
    ) -> RouteValues:
        """Compute the values with one elimination per goal, without the edges that leave the goal.

        Z can be infinite while all values are finite, if every goal lies on the loop that gains.
        If that is not so, one of the first goals already raises the error.
        """
        k, n = len(directions), self._states.size
        total = RouteValues(np.empty(n), np.empty((k, n)), np.zeros(rewards.size), np.zeros((k, k)))
        for goal in np.unique(self._goal_of):
            pairs = np.flatnonzero(self._goal_of == goal)
            goal_state = self._goals[goal]
            formula = _ValueFormula(
                self._graph, self._goals, self._states[pairs], self._goal_of[pairs]
            )
            usable_edges = self._graph.edges_of_trips_to(goal_state)
            own_weights = None if pair_weights is None else pair_weights[pairs]
            try:
                part = formula.evaluate(rewards, usable_edges, directions, own_weights, _MIN_PIVOT)
            except DivergenceError as error:
                raise DivergenceError(error.args[0], int(goal_state)) from None
            total.values[pairs] = part.values
            total.derivatives[:, pairs] = part.derivatives
            total.flows[:] += part.flows
            total.curvature[:] += part.curvature
        return total


class _ValueFormula:
    """The formula at the top of this file, for n pairs of a state and a goal.

    Without terminal states, exp V has one term. With them it has three, and the third is
    subtracted. The logarithm of each term is linear in some log Z and in the goals' terminal
    rewards. Two sparse matrices hold these coefficients, with a row for each term and pair.
    """

    def __init__(
        self, graph: Graph, goals: np.ndarray, states: np.ndarray, goal_of: np.ndarray
    ) -> None:
        n, n_nodes = states.size, graph.n_states + 1
        goal = goals[goal_of]
        sink = np.full(n, graph.sink)
        not_at_goal = states != goal
        # If no edge leaves the goal, then Z(g, g) = 1 and Z(g, T) = 0.
        can_leave_goal = not_at_goal & (np.bincount(graph.sources, minlength=n_nodes) > 0)[goal]

        # A term is a list of factors: (the pairs that have it, origin, destination, power of Z).
        to_goal = [(not_at_goal, states, goal, 1.0), (can_leave_goal, goal, goal, -1.0)]
        terms = [to_goal]
        self._is_zero = np.zeros((1, n), bool)  # for each term and pair
        if graph.terminals.size:
            to_sink = [(not_at_goal, states, sink, 1.0)]
            to_sink_through_goal = [*to_goal, (can_leave_goal, goal, sink, 1.0)]
            terms += [to_sink, to_sink_through_goal]
            self._is_zero = np.stack([np.zeros(n, bool), ~not_at_goal, ~can_leave_goal])

        rows, keys, powers = [], [], []
        for i, term in enumerate(terms):
            for present, origin, destination, power in term:
                rows.append(i * n + np.flatnonzero(present))
                keys.append((origin * n_nodes + destination)[present])
                powers.append(np.full(present.sum(), power))
        distinct_keys, columns = np.unique(np.concatenate(keys), return_inverse=True)
        n_rows = len(terms) * n
        self._of_logs = sp.csr_array(
            (np.concatenate(powers), (np.concatenate(rows), columns)), (n_rows, distinct_keys.size)
        )
        self._of_terminal_rewards = sp.csr_array(
            (np.ones(n), (np.arange(n), goal_of)), (n_rows, goals.size)
        )
        self._elimination = Elimination(graph.assembly, *np.divmod(distinct_keys, n_nodes))
        self._goal_states = goal

    def evaluate(
        self,
        rewards: np.ndarray,
        usable_edges: np.ndarray,
        directions: np.ndarray,
        pair_weights: np.ndarray | None,
        min_pivot: float,
    ) -> RouteValues:
        """Return what `RouteSolver` returns, using only the edges in the mask `usable_edges`."""
        n_edges = usable_edges.size
        shape = n_terms, _ = self._is_zero.shape
        edge_rewards = np.where(usable_edges, rewards[:n_edges], -np.inf)

        values = None
        fractions = np.ones(shape)  # each term's signed fraction of exp V
        if n_terms > 1:  # The adjoint pass needs the fractions, so they take an extra forward pass.
            first_sums = self._elimination(edge_rewards, None, None, min_pivot)
            values, fractions = self._sum_terms(self._log_terms(first_sums.logs, rewards[n_edges:]))
        if pair_weights is None:
            term_weights, log_weights = np.zeros(fractions.size), None
        else:
            term_weights = (fractions * pair_weights).reshape(-1)
            log_weights = term_weights @ self._of_logs
        sums = self._elimination(edge_rewards, directions[:, :n_edges], log_weights, min_pivot)

        through_logs = self._of_logs @ sums.derivatives.T
        d_terms = (through_logs + self._of_terminal_rewards @ directions[:, n_edges:].T).T
        d_values = (d_terms.reshape(len(d_terms), *shape) * fractions).sum(axis=1)
        # The Hessian of a log-sum-exp also contains the covariance of its terms' derivatives.
        deviations = d_terms - np.tile(d_values, n_terms)
        return RouteValues(
            self._log_terms(sums.logs, rewards[n_edges:])[0] if values is None else values,
            d_values,
            np.append(sums.flows, term_weights @ self._of_terminal_rewards),
            sums.curvature + (deviations * term_weights) @ deviations.T,
        )

    def with_adjoint(
        self, rewards: np.ndarray, usable_edges: np.ndarray, min_pivot: float
    ) -> tuple[np.ndarray, Adjoint] | None:
        """Return what `RouteSolver.with_adjoint` returns."""
        edge_rewards, terminal_rewards = np.split(rewards, [usable_edges.size])
        edge_rewards = np.where(usable_edges, edge_rewards, -np.inf)
        if (found := self._elimination.with_adjoint(edge_rewards, min_pivot)) is None:
            return None
        terms = self._log_terms(found[0], terminal_rewards)
        values, fractions = self._sum_terms(terms) if len(terms) > 1 else (terms[0], 1.0)

        def adjoint(pair_weights: np.ndarray) -> np.ndarray:
            term_weights = (fractions * pair_weights).reshape(-1)
            of_edges = found[1](term_weights @ self._of_logs)
            return np.append(of_edges, term_weights @ self._of_terminal_rewards)

        return values, adjoint

    def _log_terms(self, logs: np.ndarray, terminal_rewards: np.ndarray) -> np.ndarray:
        """Return the logarithm of each term for each pair, given those of the path sums."""
        terms = self._of_logs @ logs + self._of_terminal_rewards @ terminal_rewards
        return np.where(self._is_zero, -np.inf, terms.reshape(self._is_zero.shape))

    def _sum_terms(self, log_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return V (n,) and each term's signed fraction of exp V (3, n), from the terms' logs.

        Raises `DivergenceError` if the subtraction cancels too many digits.
        """
        shift = np.maximum(log_terms.max(axis=0), -1e300)
        terms = np.exp(log_terms - shift) * [[1], [1], [-1]]
        totals = terms.sum(axis=0)
        cancelled = totals < -_MIN_CANCELLATION_RATIO * terms[2]
        if cancelled.any():
            raise DivergenceError(int(self._goal_states[cancelled.argmax()]))
        values = shift + np.log(totals, out=np.full(shift.size, -np.inf), where=totals > 0)
        return values, np.divide(terms, totals, out=np.zeros(terms.shape), where=totals > 0)
