"""Values for many goals where moves are certain and there is no discount.

With Z = (I - W)⁻¹, a trip from s that ends on first reaching g has exp V = Z(s, g) / Z(g, g),
times what g pays. Terminal states lead on to one sink T, and trips that end there without having
passed g add Z(s, T) - Z(s, g) Z(g, T) / Z(g, g).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...problem.mdp.moves import Moves
from .assembly import Assembly
from .elimination import DivergenceError, Elimination, PathSums

# One elimination serves all goals only while its differences lose no more than five digits.
_SHARED_PIVOT = _CANCELLATION = 1e-5
_OWN_PIVOT = 1e-13


class Graph:
    """The moves that can be made, and then one from each terminal state to the sink."""

    def __init__(self, moves: Moves, probabilities: np.ndarray) -> None:
        move, target, place = moves.outcomes(np.arange(moves.n_moves))
        possible, self.n_states = probabilities[place] > 0, moves.n_states
        self.moves, self.terminals = move[possible], np.flatnonzero(moves.terminal)
        self.certain = bool((np.diff(self.moves) > 0).all())
        self.sink = moves.n_states
        self.sources = np.append(moves.states[self.moves], self.terminals)
        self.targets = np.append(target[possible], np.full(self.terminals.size, self.sink))

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.n_states + 1, self.sources, self.targets)

    @cached_property
    def _backwards(self) -> sp.csr_array:
        ends = self.targets.astype(np.int32), self.sources.astype(np.int32)
        return sp.csr_array((np.ones(self.sources.size), ends), (self.n_states + 1,) * 2)

    def useful(self, goals: np.ndarray) -> np.ndarray:
        """The mask of the edges after which one of some goals, or the sink, can be reached."""
        ends = np.append(goals, self.sink)
        return dijkstra(self._backwards, indices=ends, min_only=True)[self.targets] < np.inf

    def before(self, goal: int) -> np.ndarray:
        """The mask of the edges that a trip to one goal can take."""
        return self.useful(np.array([goal])) & (self.sources != goal)

    def gaining_loop(self, payments: np.ndarray, state: int, goal: int) -> tuple[np.ndarray, float]:
        """Where values for a goal diverge at a state, a way of going round that loses nothing:
        each edge's share of its steps, and its entropy a step.

        Under a toll that just keeps them finite, the walks from that state back to it are one.
        """
        rewards = np.where(self.before(goal), payments[: self.sources.size], -np.inf)
        low, high = 0.0, max(rewards.max(), 0) + np.log(2 * np.bincount(self.sources).max())
        toll = high
        for _ in range(80):
            walks = Elimination(self.assembly, np.array([state]), np.array([state]))
            try:
                flows = walks(rewards - toll, None, np.ones(1), _OWN_PIVOT / 10).flows
            except DivergenceError as error:
                low, state = toll, error.args[0]
            else:
                high, used = toll, flows > 0
                shares = flows / max(flows.sum(), 1e-300)
                leaving = np.bincount(self.sources, shares)[self.sources]
                entropy = float(shares[used] @ np.log(leaving[used] / shares[used]))
                if used.any() and shares[used] @ rewards[used] + entropy >= 0.5 * high - 1e-9:
                    break
            toll = (low + high) / 2
        return shares, entropy


def graph_of(moves: Moves, probabilities: np.ndarray) -> Graph:
    """That of some moves, worked out on first use."""
    known = moves.derived.get("graph")
    if known is None or known[0] is not probabilities:
        known = moves.derived["graph"] = probabilities, Graph(moves, probabilities)
    return known[1]


class Routes(NamedTuple):
    """V(s, g) for some pairs, and derivatives. Payments are each edge's, then each goal's."""

    values: np.ndarray  # (n,); -inf where no end can be reached
    slopes: np.ndarray  # (k, n), in each direction
    flows: np.ndarray  # the gradient of Σ amounts * values in the payments
    curvature: np.ndarray  # (k, k): the Hessian of that sum, in the directions


class RouteValues:
    """Pair i is `states[i]`, bound for the state `goals[goal_of[i]]`."""

    def __init__(
        self, graph: Graph, goals: np.ndarray, states: np.ndarray, goal_of: np.ndarray
    ) -> None:
        self._graph, self._goals, self._states, self._goal_of = graph, goals, states, goal_of
        self._useful = graph.useful(goals)
        self._terms = _Terms(graph, goals, states, goal_of)

    def __call__(
        self,
        payments: np.ndarray,
        directions: np.ndarray | None = None,
        amounts: np.ndarray | None = None,
    ) -> Routes:
        """Raises `DivergenceError`, with a state and a goal, where values are infinite."""
        directions = np.empty((0, payments.size)) if directions is None else directions
        try:
            return self._terms.solve(payments, self._useful, directions, amounts, _SHARED_PIVOT)
        except DivergenceError:
            return self._goal_by_goal(payments, directions, amounts)

    def _goal_by_goal(
        self, payments: np.ndarray, directions: np.ndarray, amounts: np.ndarray | None
    ) -> Routes:
        """A cycle that pays may be cut by every goal. Where it is not, the first goals show it."""
        graph, k, n = self._graph, len(directions), self._states.size
        total = Routes(np.empty(n), np.empty((k, n)), np.zeros(payments.size), np.zeros((k, k)))
        for goal in np.unique(self._goal_of):
            some, state = np.flatnonzero(self._goal_of == goal), self._goals[goal]
            terms = _Terms(graph, self._goals, self._states[some], self._goal_of[some])
            try:
                own = None if amounts is None else amounts[some]
                part = terms.solve(payments, graph.before(state), directions, own, _OWN_PIVOT)
            except DivergenceError as error:
                raise DivergenceError(error.args[0], int(state)) from None
            total.values[some], total.slopes[:, some] = part.values, part.slopes
            total.flows[:] += part.flows
            total.curvature[:] += part.curvature
        return total


class _Terms:
    """Each value is the logarithm of one exponential, or of a signed sum of three. Each exponent is
    a signed sum of some log Z and a goal's payment."""

    def __init__(
        self, graph: Graph, goals: np.ndarray, states: np.ndarray, goal_of: np.ndarray
    ) -> None:
        n, goal, size = states.size, goals[goal_of], graph.n_states + 1
        away, sink = states != goal, np.full(n, graph.sink)
        leaves = away & (np.bincount(graph.sources, minlength=size) > 0)[goal]
        there = [(away, states, goal, 1.0), (leaves, goal, goal, -1.0)]
        terms = [there]
        self._absent = np.zeros((1, n), bool)
        if graph.terminals.size:
            terms += [[(away, states, sink, 1.0)], [*there, (leaves, goal, sink, 1.0)]]
            self._absent = np.stack([np.zeros(n, bool), ~away, ~leaves])
        parts = [
            (i * n + np.flatnonzero(kept), (s * size + g)[kept], np.full(kept.sum(), sign))
            for i, term in enumerate(terms)
            for kept, s, g, sign in term
        ]
        rows, keys, signs = map(np.concatenate, zip(*parts, strict=True))
        keys, columns = np.unique(keys, return_inverse=True)
        self._logs = sp.csr_array((signs, (rows, columns)), (len(terms) * n, keys.size))
        self._pays = sp.csr_array(
            (np.ones(n), (np.arange(n), goal_of)), (len(terms) * n, goals.size)
        )
        self._sums, self._goal = Elimination(graph.assembly, *np.divmod(keys, size)), goal

    def solve(
        self,
        payments: np.ndarray,
        used: np.ndarray,
        directions: np.ndarray,
        amounts: np.ndarray | None,
        least_pivot: float,
    ) -> Routes:
        edges, shape = used.size, self._absent.shape
        rewards, pays = np.where(used, payments[:edges], -np.inf), payments[edges:]

        def exponents(sums: PathSums) -> np.ndarray:
            return np.where(
                self._absent, -np.inf, (self._logs @ sums.logs + self._pays @ pays).reshape(shape)
            )

        shares, values = np.ones(shape), None
        if shape[0] > 1:  # the weight of each term must be known before the way back
            values, shares = self._combine(exponents(self._sums(rewards, None, None, least_pivot)))
        weights = np.zeros(shares.size) if amounts is None else (shares * amounts).reshape(-1)
        wanted = None if amounts is None else weights @ self._logs
        sums = self._sums(rewards, directions[:, :edges], wanted, least_pivot)
        each = (self._logs @ sums.slopes.T + self._pays @ directions[:, edges:].T).T
        slopes = (each.reshape(len(each), *shape) * shares).sum(axis=1)
        spread = each - np.tile(slopes, shape[0])
        return Routes(
            exponents(sums)[0] if values is None else values,
            slopes,
            np.append(sums.flows, weights @ self._pays),
            sums.curvature + (spread * weights) @ spread.T,
        )

    def _combine(self, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top = np.maximum(exponents.max(axis=0), -1e300)
        terms = np.exp(exponents - top) * [[1], [1], [-1]]
        totals = terms.sum(axis=0)
        for i in np.flatnonzero(totals < -_CANCELLATION * terms[2])[:1]:
            raise DivergenceError(int(self._goal[i]))
        values = top + np.log(totals, out=np.full(top.size, -np.inf), where=totals > 0)
        return values, np.divide(terms, totals, out=np.zeros(terms.shape), where=totals > 0)
