"""Predictions by elimination, for the models that allow it."""

import numpy as np
import scipy.sparse as sp

from ...solvers.paths.routes import RouteValues
from ...tasks.blas import one_blas_thread
from ..steps.distinct import Records
from .edges import Payments
from .problem import GoalModel

_MOST_PAIRS = 2**20


@one_blas_thread()
def route_flows(
    payments: Payments,
    theta: np.ndarray,
    origins: np.ndarray,
    goal_of: np.ndarray,
    amounts: np.ndarray,
) -> np.ndarray:
    """The expected use of each move, which is the slope of the journeys' values in its reward."""
    graph, flows = payments.graph, np.zeros(payments.model.moves.n_moves)
    values = RouteValues(graph, payments.goals, origins, goal_of)
    flows[graph.moves] = payments.solve(values, payments.at(theta), None, amounts).flows[
        : graph.moves.size
    ]
    return np.maximum(flows, 0.0)


@one_blas_thread()
def route_evidence(
    model: GoalModel, theta: np.ndarray, totals: sp.csr_array, steps: Records, goals: np.ndarray
) -> np.ndarray:
    """Each trajectory's log-likelihood under each goal, less its reward, which all goals share.

    `totals` counts how often it has each of the `steps`, all of which are seen to move on.
    """
    size = steps.nodes.size
    leaves, reaches = (
        totals @ sp.csr_array((np.ones(size), (np.arange(size), x)), (size, model.states.size))
        for x in (steps.nodes, steps.targets)
    )
    net = reaches - leaves
    net.eliminate_zeros()
    # Where a trajectory comes full circle, no value is left to show that a goal is out of reach.
    states = np.union1d(net.indices, (ends := _one_of_each(reaches)).indices)
    net, ends, found = net[:, states], ends[:, states], []
    for some in np.array_split(goals, min(goals.size, 1 + goals.size * states.size // _MOST_PAIRS)):
        payments, goal_of = Payments(model, some), np.repeat(np.arange(some.size), states.size)
        pairs = RouteValues(payments.graph, payments.goals, np.tile(states, some.size), goal_of)
        values = payments.solve(pairs, payments.at(theta)).values.reshape(some.size, -1).T
        lost = values == -np.inf
        impossible = (abs(net) + ends) @ lost + leaves[:, some].toarray() > 0
        found.append(np.where(impossible, -np.inf, net @ np.where(lost, 0.0, values)))
    return np.hstack(found)


def _one_of_each(matrix: sp.csr_array) -> sp.csr_array:
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return sp.csr_array(
        (np.ones(rows.size), (rows, matrix.indices[matrix.indptr[rows]])), matrix.shape
    )
