"""Baseline R: Mai's decomposition of recursive logit, in SciPy.

One factorisation of I - W serves all goals. Each goal then needs one solve and one adjoint solve.
The elimination order and the number of goals per block are the fastest of those that were tried.
"""

import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from ..suite.networks import Network

_GOALS_PER_BLOCK = 16


class RecursiveLogit:
    """The likelihood of whole trips, on a network without parallel moves."""

    def __init__(self, network: Network, trips: list[np.ndarray]) -> None:
        self.network = network
        n = network.n_states
        move_index = sp.csr_array((np.arange(network.sources.size), network[:2]), (n, n))
        steps = (np.concatenate([trip[part] for trip in trips]) for part in np.s_[:-1, 1:])
        self.observed_features = network.features[move_index[tuple(steps)]].sum(axis=0)
        self.origins = np.array([trip[0] for trip in trips])
        self.goals, self.goal_of = np.unique([trip[-1] for trip in trips], return_inverse=True)
        self.factor_seconds = 0.0

    def value_and_grad(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or (-inf, 0) if the values are not finite."""
        sources, targets, features, _ = self.network
        n = self.network.n_states
        start = time.perf_counter()
        exp_rewards = np.exp(features @ weights)
        matrix = sp.eye_array(n, format="csc") - sp.csc_array(
            (exp_rewards, (sources, targets)), (n, n)
        )
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4)
        self.factor_seconds = time.perf_counter() - start
        value = self.observed_features @ weights
        flows = np.zeros(exp_rewards.size)
        for first in range(0, self.goals.size, _GOALS_PER_BLOCK):
            goals = self.goals[first : first + _GOALS_PER_BLOCK]
            in_block = np.flatnonzero(self.goal_of // _GOALS_PER_BLOCK == first // _GOALS_PER_BLOCK)
            columns = self.goal_of[in_block] - first
            rhs = np.zeros((n, goals.size), order="F")
            rhs[goals, np.arange(goals.size)] = 1.0
            z = factors.solve(rhs)
            z_origin, z_goal = z[self.origins[in_block], columns], z[goals[columns], columns]
            if not (z_origin.min() > 0 and z_goal.min() >= 1 - 1e-9):
                return -np.inf, np.zeros(weights.size)
            value -= np.log(z_origin / z_goal).sum()
            rhs[:] = 0.0
            np.add.at(rhs, (self.origins[in_block], columns), 1 / z_origin)
            np.add.at(rhs, (goals[columns], columns), -1 / z_goal)
            adjoint, z = np.ascontiguousarray(factors.solve(rhs, "T")), np.ascontiguousarray(z)
            flows += np.einsum("mg,mg->m", adjoint.take(sources, 0), z.take(targets, 0))
        return value, self.observed_features - (flows * exp_rewards) @ features

    def fit(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the BFGS estimate, and standard errors from differences of the gradient."""

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.value_and_grad(weights)
            return min(-value / self.origins.size, 1e10), -gradient / self.origins.size

        found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-6})
        hessian = [(loss(found.x + h)[1] - found.jac) / 1e-6 for h in 1e-6 * np.eye(start.size)]
        return found.x, np.sqrt(np.diag(np.linalg.inv(hessian)) / self.origins.size)


class ThinnedLogit:
    """The likelihood of trips whose inner states were each recorded with one probability q.

    A gap is an entry of (I - (1 - q) W)⁻¹, and a trip is divided by one of (I - W)⁻¹. Each matrix
    is factorised once, and each of its columns that is needed takes one solve and one adjoint
    solve. The goals must have no moves.
    """

    def __init__(self, network: Network, trips: list[np.ndarray], detection: float) -> None:
        self.network, self.detection = network, detection
        self.gaps = [np.concatenate([trip[part] for trip in trips]) for part in np.s_[:-1, 1:]]
        self.ends = list(np.array([trip[[0, -1]] for trip in trips]).T)

    def value_and_grad(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        exp_rewards, q = np.exp(self.network.features @ weights), self.detection
        of_gaps, gap_flows = self._log_sums((1 - q) * exp_rewards, *self.gaps)
        of_trips, trip_flows = self._log_sums(exp_rewards, *self.ends)
        n_gaps, n_trips = self.gaps[0].size, self.ends[0].size
        constant = (n_gaps - n_trips) * np.log(q) - n_gaps * np.log1p(-q)
        return of_gaps - of_trips + constant, (gap_flows - trip_flows) @ self.network.features

    def _log_sums(
        self, weights: np.ndarray, origins: np.ndarray, ends: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return Σ log of each pair's sum over paths of one move or more, and the moves' flows."""
        sources, targets, n = *self.network[:2], self.network.n_states
        matrix = sp.eye_array(n, format="csc") - sp.csc_array((weights, (sources, targets)), (n, n))
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4)
        distinct, end_of = np.unique(ends, return_inverse=True)
        value, flows = 0.0, np.zeros(weights.size)
        for first in range(0, distinct.size, _GOALS_PER_BLOCK):
            block = distinct[first : first + _GOALS_PER_BLOCK]
            pairs = np.flatnonzero(end_of // _GOALS_PER_BLOCK == first // _GOALS_PER_BLOCK)
            entries = origins[pairs], end_of[pairs] - first
            rhs = np.zeros((n, block.size), order="F")
            rhs[block, np.arange(block.size)] = 1.0
            z = factors.solve(rhs)
            sums = z[entries] - (origins[pairs] == ends[pairs])
            value += np.log(sums).sum()
            rhs[:] = 0.0
            np.add.at(rhs, entries, 1 / sums)
            adjoint, z = np.ascontiguousarray(factors.solve(rhs, "T")), np.ascontiguousarray(z)
            flows += np.einsum("mg,mg->m", adjoint.take(sources, 0), z.take(targets, 0))
        return value, flows * weights
