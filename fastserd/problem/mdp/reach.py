"""Reachability in the graph whose edges are the transitions of positive probability.

`termination.py` answers the stronger question of which states terminate with probability 1.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from ..labels import Axis
from .moves import Moves, Regions

_MAX_STATES_NAMED = 8


def adjacency_matrix(sources: np.ndarray, targets: np.ndarray, n_nodes: int) -> sp.csr_array:
    """Return the adjacency matrix of the edges from `sources` to `targets`."""
    edges = sources.astype(np.int32), targets.astype(np.int32)  # csgraph needs 32-bit indices
    return sp.csr_array((np.ones(sources.size), edges), shape=(n_nodes, n_nodes))


def reachable_in(graph: sp.csr_array, starts: np.ndarray) -> np.ndarray:
    """Return the mask of the nodes to which a path leads from any of the nodes `starts`.

    The starts themselves are included. The entries of `graph` must be positive.
    """
    if starts.size != 1:
        return dijkstra(graph, indices=starts, min_only=True) < np.inf
    # A breadth-first search is faster, but SciPy's takes only one start.
    reached = np.zeros(graph.shape[0], bool)
    reached[breadth_first_order(graph, starts.item(), return_predecessors=False)] = True
    return reached


def reachable(sources: np.ndarray, targets: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the mask of the states to which the edges lead from those in the mask `first`.

    Edge i leads from `sources[i]` to `targets[i]`. The states in `first` are included.
    """
    if first.all() or not first.any():
        return first.copy()
    return reachable_in(adjacency_matrix(sources, targets, first.size), np.flatnonzero(first))


def can_reach(
    moves: Moves, probabilities: np.ndarray, regions: Regions, goal: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return for each i whether a path leads from `states[i]` into region `goal[i]` of `regions`.

    All states of a strongly connected component reach each other. So the search runs on the graph
    of the components, of which a map has few, and only where the goal is in another component.
    """
    move, targets, indices = moves.outcomes(np.arange(moves.n_moves))
    possible = probabilities[indices] > 0
    sources, targets = moves.states[move[possible]], targets[possible]
    graph = adjacency_matrix(sources, targets, moves.n_states)
    n_components, component = connected_components(graph, connection="strong")
    goal_components = Regions(regions.starts, component[regions.states])
    reached = goal_components.contain(goal, component[states])
    condensed = adjacency_matrix(component[sources], component[targets], n_components)
    for start in np.unique(component[states[~reached]]):
        downstream = reachable_in(condensed, np.array([start]))
        queries = np.flatnonzero(~reached & (component[states] == start))
        query, members = goal_components.members(goal[queries])
        reached[queries[query[downstream[members]]]] = True
    return reached


def name_cycle(sources: np.ndarray, targets: np.ndarray, flows: np.ndarray, states: Axis) -> str:
    """Return a cycle along the edges of largest flow, as in "state 1 -> state 4 -> state 1".

    The flows must be those of a policy that never terminates. The result is empty if all are zero.
    """
    used = np.flatnonzero(flows > 0)
    order = used[np.argsort(flows[used], kind="stable")]
    successor = np.full(states.size + 1, -1)
    successor[sources[order]] = targets[order]  # The last assignment, of the largest flow, stays.
    state = int(sources[order[-1]]) if order.size else -1
    position: dict[int, int] = {}
    while state >= 0 and state not in position:
        position[state] = len(position)
        state = int(successor[state])
    if state < 0:
        return ""
    cycle = list(position)[position[state] :]
    names = [states.name(x) for x in cycle[:_MAX_STATES_NAMED]]
    if len(cycle) > _MAX_STATES_NAMED:
        names.append(f"{len(cycle) - _MAX_STATES_NAMED:,} more")
    return " -> ".join([*names, names[0]])


def name_loop(
    moves: Moves, probabilities: np.ndarray, frequencies: np.ndarray, states: Axis
) -> str:
    """Return `name_cycle` for a policy that takes each move with these frequencies."""
    move, targets, indices = moves.outcomes(np.arange(moves.n_moves))
    flows = frequencies[move] * probabilities[indices]
    return name_cycle(moves.states[move], targets, flows, states)
