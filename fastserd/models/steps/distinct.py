"""Steps that can be seen, and the choices and outcomes by which each can come about."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...kernels.structure.graph import match_outcomes
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.dynamics.layout import Outcomes, expand_runs, starts_of
from ...problem.labels import Axis
from ...problem.mdp.moves import Moves
from ...problem.mdp.process import Process

Ways = tuple[np.ndarray, np.ndarray, np.ndarray]


class Choices(Protocol):
    """A numbering of what an agent can do in all states."""

    states: Axis
    actions: Axis
    terminal: np.ndarray
    size: int

    def ways(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> Ways:
        """For each way of some steps, in their order: its step, its choice and its place in the
        table, which is -1 where the target is unseen."""

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        """Every outcome of some choices."""


class PairChoices:
    """Choice s * A + a is action a in state s."""

    def __init__(self, process: Process) -> None:
        self.states, self.actions, self.terminal = process.states, process.actions, process.terminal
        self.size, self._allowed, self._layout = (
            process.allowed.size,
            process.allowed,
            process.layout,
        )

    def ways(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> Ways:
        step, k = expand_runs(np.where(actions == UNOBSERVED, self.actions.size, 1))
        pairs = states[step] * self.actions.size + np.maximum(actions[step], 0) + k
        kept = self._allowed.reshape(-1)[pairs]
        step, pairs = step[kept], pairs[kept]
        query = self._layout.rows, pairs, targets[step]
        owner = place = np.empty(0, np.int64)
        owner, place = np.empty((2, match_outcomes(*query, owner, place)), np.int64)
        match_outcomes(*query, owner, place)
        return step[owner], pairs[owner], place

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        return self._layout.outcomes(choices)


class MoveChoices:
    """A choice is a move. Steps are looked up, so that a hub does not cost them all its moves."""

    def __init__(self, moves: Moves, states: Axis, actions: Axis) -> None:
        self.states, self.actions, self.terminal = states, actions, moves.terminal
        self.size, self._moves = moves.n_moves, moves

    @cached_property
    def _index(self) -> Ways:
        """Each outcome and each move, sorted by state and target: those two as a key, the move,
        and the place in the table."""
        moves, every = self._moves, np.arange(self.size)
        move, target, place = moves.outcomes(every)
        unseen = np.full(self.size, UNOBSERVED)
        move, target, place = (
            np.append(move, every),
            np.append(target, unseen),
            np.append(place, unseen),
        )
        keys = moves.states[move] * (moves.n_states + 1) + target
        order = np.argsort(keys, kind="stable")
        return keys[order], move[order], place[order]

    def ways(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> Ways:
        keys, move, place = self._index
        sought, inverse = np.unique(states * (self.states.size + 1) + targets, return_inverse=True)
        first = np.searchsorted(keys, sought)
        step, k = expand_runs((np.searchsorted(keys, sought, "right") - first)[inverse])
        at, action = first[inverse][step] + k, actions[step]
        kept = (action == UNOBSERVED) | (action == self._moves.actions[move[at]])
        return step[kept], move[at[kept]], place[at[kept]]

    def outcomes(self, choices: np.ndarray) -> Outcomes:
        return self._moves.outcomes(choices)


class Records:
    """Things that can be seen, each with the ways in which it can come about.

    A record is a node, an action and a next state; the last two may be unseen. A node is
    layer * S + s, where the layer tells the policy: a time, a goal or both. A record's
    probability is the sum, over its ways, of π(s, a) times one entry of the table. There are
    several when the action is unseen, or when several outcomes lead to one state. Records are
    sorted by node, and ways by record.
    """

    def __init__(
        self, choices: Choices, nodes: np.ndarray, actions: np.ndarray, targets: np.ndarray
    ) -> None:
        self.choices, self.nodes, self.actions, self.targets = choices, nodes, actions, targets
        ways = choices.ways(nodes % choices.states.size, actions, targets)
        self.way_record, self.way_choice, self.way_place = ways  # place -1: any outcome
        self.n_ways = np.bincount(self.way_record, minlength=nodes.size)
        self.way_starts = starts_of(self.n_ways)

    @cached_property
    def way_node(self) -> np.ndarray:
        return self.nodes[self.way_record]

    @cached_property
    def way_pair(self) -> np.ndarray:
        """Each way's choice, counted through the layers."""
        return self.way_node // self.choices.states.size * self.choices.size + self.way_choice

    def between(self, first: int, last: int) -> tuple[slice, "Records"]:
        """The records from node `first` up to node `last`: where they are, and by themselves."""
        some = slice(*np.searchsorted(self.nodes, [first, last]))
        starts, part = self.way_starts[some.start : some.stop + 1], object.__new__(Records)
        ways, part.choices, part.n_ways = (
            slice(starts[0], starts[-1]),
            self.choices,
            self.n_ways[some],
        )
        part.nodes, part.actions, part.targets = (
            self.nodes[some],
            self.actions[some],
            self.targets[some],
        )
        part.way_choice, part.way_place = self.way_choice[ways], self.way_place[ways]
        part.way_record, part.way_starts = self.way_record[ways] - some.start, starts - starts[0]
        return some, part

    def chances(self, table: np.ndarray) -> np.ndarray:
        """The table's entry for each way; zero where it is too small to divide by."""
        entries = np.where(self.way_place < 0, 1.0, table[self.way_place])
        return np.where(entries > 1e-250, entries, 0.0)

    def weigh(self, log_policy: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each record's log-probability, and each way's share of its record's probability."""
        with np.errstate(divide="ignore"):
            log_ways = log_policy + np.log(chances)
            if log_ways.size == self.nodes.size:
                return log_ways, np.ones(log_ways.size)
            top = np.maximum(np.maximum.reduceat(log_ways, self.way_starts[:-1]), -1e300)
            shares = np.exp(log_ways - top[self.way_record])
            totals = np.add.reduceat(shares, self.way_starts[:-1])
            return top + np.log(totals), shares / np.maximum(totals, 1.0)[self.way_record]

    def table_slopes(self, shares: np.ndarray, table: np.ndarray) -> sp.csr_array:
        """The gradient of each record's log-probability with respect to the true table."""
        chances = self.chances(table)
        used = (self.way_place >= 0) & (chances > 0)
        slopes = np.divide(shares, chances, out=np.zeros(used.size), where=used)
        parts = slopes, np.maximum(self.way_place, 0), self.way_starts
        return sp.csr_array(parts, shape=(self.nodes.size, table.size))
