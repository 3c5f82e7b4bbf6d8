"""A model with goals as the elimination takes it: what is paid on each edge, and at each goal."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.memory import require_memory
from ...problem.mdp.moves import Regions
from ...solvers.newton.undiscounted import InfiniteValuesError
from ...solvers.paths.elimination import DivergenceError
from ...solvers.paths.routes import Routes, RouteValues, graph_of
from .problem import GoalModel


def can_eliminate(model: GoalModel, goals: Regions) -> bool:
    """Whether exp V is linear: moves are known and certain, nothing is discounted, and each goal is
    one state."""
    source, parameters = model.source, model.parameters
    return (
        model.discount == 1
        and model.horizon is None
        and parameters.size == parameters.n_weights
        and (source is None or source.believed is None)
        and bool((np.diff(goals.starts) == 1).all())
        and graph_of(model.moves, model.probabilities).certain
    )


class Payments:
    """The graph of a model that `can_eliminate` accepts, and some states as its goals."""

    def __init__(self, model: GoalModel, goals: np.ndarray) -> None:
        self.model, self.goals = model, goals.astype(np.int64)
        self.graph = graph = graph_of(model.moves, model.probabilities)
        self._rows = graph.moves if model.by_move else graph.sources[: graph.moves.size]
        self._ends = np.append(graph.terminals, self.goals)
        stack = sp.vstack if sp.issparse(model.features) else np.vstack
        nothing = np.zeros((self._ends.size, model.parameters.n_weights))
        pays = nothing if model.pays is None else model.pays[self._ends]
        self.features: Any = stack([model.features[self._rows], pays])
        self.size = self.features.shape[0]

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Each payment."""
        reward, pay = self.model.rewards(theta)
        return np.append(reward[self._rows], pay[self._ends])

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """How each of some weights changes them, (len(columns), size)."""
        what = f"the information about {columns.size:,} weights"
        require_memory(
            24 * self.size * columns.size, what, 'Hold some fixed, or use optimizer="lbfgs".'
        )
        chosen = self.features[:, columns].T
        return np.ascontiguousarray(chosen.toarray() if sp.issparse(chosen) else chosen)

    def solve(
        self,
        values: RouteValues,
        paid: np.ndarray,
        directions: np.ndarray | None = None,
        amounts: np.ndarray | None = None,
    ) -> Routes:
        """Call `values`, and name the place if they are infinite."""
        try:
            return values(paid, directions, amounts)
        except DivergenceError as error:
            state, goal = map(self.model.states.name, error.args)
            raise InfiniteValuesError(f"{state}, bound for {goal},") from None
