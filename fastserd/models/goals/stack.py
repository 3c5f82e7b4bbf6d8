"""Parts of a map, one for each of some goals, stacked into one MDP without goals.

Each part is a set of states around a goal and its trips. Its exits are the states outside to which
a step from inside can lead. In the stack they are terminal, and give the agent an exit value.
`exits.py` says when that is safe.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels.structure.neighbours import states_within
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import Layout, expand_runs, sorted_union
from ...problem.records import Record
from ...solvers.paths.ordering import symmetric_pattern
from ..mdp.features import Features
from ..mdp.model import MDPModel
from ..mdp.part import PartModel, process_over
from ..steps.observed import ObservedSteps
from .trips import Trips


class StateGraph(NamedTuple):
    """Which states a step can join, whatever the action and its probability."""

    neighbours: sp.csr_array  # symmetric
    n_incoming: np.ndarray  # (S,): how often each state occurs in the lists of successors

    @classmethod
    def of(cls, model: MDPModel) -> "StateGraph":
        """Return the graph of the dynamics that the agent plans with. Their layout keeps it."""
        layout = (model.believed or model.world).layout
        if "state graph" not in layout.derived:
            rows, n = layout.rows, layout.n_states
            per_state = np.diff(rows.starts[:: (rows.starts.size - 1) // n])
            sources = np.arange(n, dtype=np.int32).repeat(per_state)
            neighbours = symmetric_pattern(n, sources, rows.successors)
            layout.derived["state graph"] = cls(
                neighbours, np.bincount(rows.successors, minlength=n)
            )
        return layout.derived["state graph"]

    def nodes_within(self, nodes: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the nodes (goal * S + state) within these radii of the sorted `nodes`."""
        n, pattern = self.n_incoming.size, (self.neighbours.indptr, self.neighbours.indices)
        is_found, found = np.zeros(n, bool), np.empty(n, np.int64)
        goals, states = np.divmod(nodes, n)
        parts = [nodes[:0]]
        for own in np.split(np.arange(nodes.size), np.flatnonzero(np.diff(goals)) + 1):
            if own.size:
                own = own[np.argsort(-radii[own], kind="stable")]
                count = states_within(*pattern, states[own], radii[own], is_found, found)
                parts.append(goals[own[0]] * n + found[:count])
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class StackModel(PartModel):
    """A stack as a model."""

    exits: np.ndarray = field(kw_only=True)
    exit_values: Any = field(default=None, kw_only=True)  # one for each exit

    def centred_reward(self, theta: np.ndarray) -> np.ndarray:
        reward = super().centred_reward(theta)
        reward[self.exits] = self.exit_values[:, None]
        return reward


@dataclass(frozen=True, eq=False)
class Stack(Record):
    """The parts of consecutive goals. Its state i is the node `nodes[i]` of the trips."""

    model: StackModel
    goals: range
    nodes: np.ndarray  # sorted, with the exits
    goal_of: np.ndarray  # for each state, its goal's position among the stack's goals
    goal_states: np.ndarray
    entrances: np.ndarray  # the states inside to which a step from outside can lead
    span: slice  # of the trips' distinct steps
    observed: ObservedSteps  # those steps, each once and in the same order

    @classmethod
    def of(cls, whole: MDPModel, trips: Trips, goals: range, inside: np.ndarray) -> "Stack":
        """Stack the parts that consist of the sorted nodes `inside`."""
        n = whole.world.n_states
        successors = {
            name: _successors(process.layout, inside) for name, process in whole.processes.items()
        }
        outside = [x[~_is_in(x, inside)] for _, x in successors.values()]
        nodes = sorted_union(inside, *outside)
        (layers, states), at_inside = np.divmod(nodes, n), np.searchsorted(nodes, inside)
        is_exit = np.ones(nodes.size, bool)
        is_exit[at_inside] = False
        owner, members = trips.regions.members(np.array(goals))
        goal_states = np.searchsorted(nodes, (goals.start + owner) * n + members)
        terminal = is_exit.copy()
        terminal[goal_states] = True

        processes, n_incoming = {}, {}
        for name, (lengths, targets) in successors.items():
            all_lengths = np.zeros((nodes.size, lengths.shape[1]), np.int64)
            all_lengths[at_inside] = lengths
            original, targets = whole.processes[name], np.searchsorted(nodes, targets)
            n_incoming[name] = np.bincount(targets, minlength=nodes.size)
            offsets = original.layout.rows.offsets[states]
            layout = Layout(all_lengths.reshape(-1), targets, offsets, ordered=False)
            processes[name] = process_over(original, states, layout, terminal)
        planned = "dynamics" if whole.believed is None else "belief"
        in_whole = StateGraph.of(whole).n_incoming[states]
        entrances = np.flatnonzero((n_incoming[planned] < in_whole) & ~is_exit)

        world, believed = processes["dynamics"], processes.get("belief")
        features = Features(_features_of(whole.features, states, is_exit), world, believed)
        model = StackModel(
            world,
            features,
            believed,
            learns_discount=whole.learns_discount,
            whole=whole,
            exits=np.flatnonzero(is_exit),
        )
        span, steps = trips.distinct.between(goals.start * n, goals.stop * n)
        reached = np.searchsorted(nodes, steps.nodes - steps.states + steps.next_states)
        own_steps = Steps(
            np.searchsorted(nodes, steps.nodes),
            steps.actions,
            np.where(steps.next_states == UNOBSERVED, UNOBSERVED, reached),
            np.array([0, steps.size]),
        )
        observed = model.match(own_steps)
        goal_of = layers - goals.start
        return cls(model, goals, nodes, goal_of, goal_states, entrances, span, observed)


def _is_in(nodes: np.ndarray, sorted_nodes: np.ndarray) -> np.ndarray:
    """Return the mask of the nodes that are among the sorted ones."""
    return sorted_nodes.take(np.searchsorted(sorted_nodes, nodes), mode="clip") == nodes


def _successors(layout: Layout, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths of the nodes' lists of successors, (n, 1 or A), and those as nodes."""
    rows, states = layout.rows, nodes % layout.n_states
    per_state = 1 if rows.shared else layout.n_actions
    starts = rows.starts[states[:, None] * per_state + np.arange(per_state + 1)].astype(np.int64)
    owner, k = expand_runs(starts[:, -1] - starts[:, 0])
    return np.diff(starts), (nodes - states)[owner] + rows.successors[starts[owner, 0] + k]


def _features_of(features: Features, states: np.ndarray, is_exit: np.ndarray) -> Any:
    """Return the features of these states as a user would give them, with zeros at the exits."""
    per_state = features.rows_per_state
    rows = (states[:, None] * per_state + np.arange(per_state)).reshape(-1)
    matrix = sp.diags_array(np.repeat(~is_exit, per_state) * 1.0) @ features.matrix[rows]
    if sp.issparse(matrix) or per_state == 1:
        return matrix
    return matrix.reshape(states.size, per_state, -1)
