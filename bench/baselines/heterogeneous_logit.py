"""Recursive logit in SciPy with latent classes, and with features of each origin and goal.

The factorisations use the options of baseline R. The goals must have no moves.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import splu
from scipy.special import logsumexp

from ..suite.networks import Network

_GOALS_PER_BLOCK = 16


class _Trips:
    """Whole trips on a network without parallel moves."""

    def __init__(self, network: Network, trips: list[np.ndarray]) -> None:
        self.network, n, n_moves = network, network.n_states, network.sources.size
        move_index = sp.csr_array((np.arange(n_moves), network[:2]), (n, n))
        moves = np.concatenate([move_index[trip[:-1], trip[1:]] for trip in trips])
        owners = np.arange(len(trips)).repeat([len(trip) - 1 for trip in trips])
        self.counts = sp.csr_array((np.ones(moves.size), (owners, moves)), (len(trips), n_moves))
        self.origins, self.ends = np.array([trip[[0, -1]] for trip in trips]).T
        # The pattern of I - W is built once. Entry i of its data is values[order[i]].
        rows, columns = (np.append(x, np.arange(n)) for x in network[:2])
        self._pattern = sp.csc_array((np.arange(1.0, rows.size + 1), (rows, columns)))
        self._order = self._pattern.data.astype(int) - 1

    def factorise(self, exp_rewards: np.ndarray):
        self._pattern.data = np.append(-exp_rewards, np.ones(self.network.n_states))[self._order]
        return splu(self._pattern, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4)


class LatentClassLogit(_Trips):
    """Each trip has a class. Theta is each class's weights, and then the energies of the shares.

    A class takes one factorisation, and then one solve and one adjoint solve for each goal.
    """

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or (-inf, 0) if the values are not finite."""
        sources, targets, features, _ = self.network
        n_classes = theta.size // (features.shape[1] + 1)
        log_shares = theta[-n_classes:] - logsumexp(theta[-n_classes:])
        goals, goal_of = np.unique(self.ends, return_inverse=True)
        blocks = np.array_split(np.arange(goals.size), -(-goals.size // _GOALS_PER_BLOCK))
        solved, values = [], []
        for weights in theta[:-n_classes].reshape(n_classes, -1):
            rewards = features @ weights
            try:
                factors = self.factorise(np.exp(np.minimum(rewards, 50)))
            except RuntimeError:  # The matrix is singular.
                return -np.inf, np.zeros(theta.size)
            z = np.zeros((self.network.n_states, goals.size), order="F")
            z[goals, np.arange(goals.size)] = 1.0
            for block in blocks:
                z[:, block] = factors.solve(z[:, block])
            at_origins = z[self.origins, goal_of]
            if not (at_origins.min() > 0 and z.min() > -1e-9):
                return -np.inf, np.zeros(theta.size)
            solved.append((np.exp(rewards), factors, z, at_origins))
            values.append(self.counts @ rewards - np.log(at_origins))
        totals = logsumexp(log_shares[:, None] + values, axis=0)
        memberships, gradient = np.exp(log_shares[:, None] + values - totals), []
        for (exp_rewards, factors, z, at_origins), own in zip(solved, memberships, strict=True):
            rhs, flows = np.zeros(z.shape, order="F"), np.zeros(sources.size)
            np.add.at(rhs, (self.origins, goal_of), own / at_origins)
            for block in blocks:
                adjoint = np.ascontiguousarray(factors.solve(rhs[:, block], "T"))
                of_block = np.ascontiguousarray(z[:, block])
                flows += np.einsum("mg,mg->m", adjoint.take(sources, 0), of_block.take(targets, 0))
            gradient.append((own @ self.counts - flows * exp_rewards) @ features)
        of_shares = (memberships - np.exp(log_shares)[:, None]).sum(axis=1)
        return float(totals.sum()), np.append(gradient, of_shares)

    def fit(self, starts: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the best log-likelihood that BFGS finds, and the standard errors there.

        The last share's energy is held at 0, and the errors come from differences of the gradient.
        """
        n = self.origins.size

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.value_and_grad(np.append(x, 0.0))
            return min(-value / n, 1e10), -gradient[:-1] / n

        options = {"jac": True, "method": "BFGS", "options": {"gtol": 1e-6}}
        n_classes = starts[0].size // (len(self.network.names) + 1)
        shifted = (np.append(x[:-n_classes], x[-n_classes:-1] - x[-1]) for x in starts)
        best = min((minimize(loss, x, **options) for x in shifted), key=lambda x: x.fun)
        hessian = [(loss(best.x + h)[1] - best.jac) / 1e-6 for h in 1e-6 * np.eye(best.x.size)]
        return -n * best.fun, np.sqrt(np.diag(np.linalg.inv(hessian)) / n)


class PairLogit(_Trips):
    """One more feature for each origin and goal, and one factorisation and two solves for each."""

    def __init__(self, network: Network, trips: list[np.ndarray], feature) -> None:
        """`feature(origin, goal)` gives a value for each move. All of them are computed now."""
        super().__init__(network, trips)
        pairs, pair_of = np.unique([self.origins, self.ends], axis=1, return_inverse=True)
        owners = sp.csr_array((np.ones(len(trips)), (pair_of.reshape(-1), np.arange(len(trips)))))
        self._pairs, self._n_trips = pairs.T, owners.sum(axis=1)
        self._features = [np.ravel(feature(*pair)) for pair in pairs.T.tolist()]
        counts = owners @ self.counts
        of_pairs = sum((counts[[i]] @ x).item() for i, x in enumerate(self._features))
        self._observed = np.append(self.counts.sum(axis=0) @ network.features, of_pairs)

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        sources, targets, features, _ = self.network
        shared, value = features @ theta[:-1], self._observed @ theta
        all_flows, of_pairs = np.zeros(sources.size), 0.0
        for (origin, goal), n, own in zip(self._pairs, self._n_trips, self._features, strict=True):
            exp_rewards = np.exp(shared + theta[-1] * own)
            factors, ends = self.factorise(exp_rewards), np.zeros((2, self.network.n_states))
            ends[0, goal] = ends[1, origin] = 1.0
            z, adjoint = factors.solve(ends[0]), factors.solve(ends[1], "T")
            flows = adjoint[sources] * exp_rewards * z[targets] * (n / z[origin])
            value -= n * np.log(z[origin])
            all_flows += flows
            of_pairs += flows @ own
        return float(value), self._observed - np.append(all_flows @ features, of_pairs)
