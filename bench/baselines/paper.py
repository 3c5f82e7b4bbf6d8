"""Baseline P: the paper's Algorithm 1 in NumPy and SciPy sparse, with warm starts."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

import fastserd as fs

from ..suite.workloads import TOL, Workload
from .scipy_newton import averaging, by_action, soft_maximum


class Algorithm:
    """Algorithm 1 for a workload whose actions share their successor lists.

    Arrays have the action axis first. Both iterations start from the result of the previous call.
    """

    def __init__(self, load: Workload, gradient_tol: float) -> None:
        self._load = load
        self._gradient_tol = gradient_tol
        self._n_weights = load.features.shape[1]
        self.v = np.zeros(len(load.groups))
        self._dv = np.zeros((self.v.size, self._n_weights + load.probabilities.size))

    def soft_q_iteration(self, theta: np.ndarray) -> None:
        """Sweep until the values converge, and keep V, Q and the policy at theta."""
        load = self._load
        self.probabilities = softmax(
            theta[self._n_weights :].reshape(load.probabilities.shape), axis=1
        )
        self._p = load.discount * by_action(load, self.probabilities)
        reward = load.features @ theta[: self._n_weights]
        change = np.inf
        while change > max(TOL * (1 - load.discount), 1e-15 * np.abs(self.v).max()):
            self.q = reward + (self._p @ self.v).reshape(-1, self.v.size)
            v, self.policy = soft_maximum(self.q)
            change, self.v = np.abs(v - self.v).max(), v

    def soft_q_gradient_iteration(self) -> np.ndarray:
        """Return dQ / d theta (A, S, len(theta)), by iterating Eq. 15 to 17."""
        load, n_weights = self._load, self._n_weights
        width = self.probabilities.shape[1]
        groups = load.groups.T
        next_values = self.v[load.next_states]
        p = self.probabilities[groups]
        constant = np.zeros((*groups.shape, self._dv.shape[1]))
        constant[:, :, :n_weights] = load.features
        derivatives = (
            load.discount * p * (next_values - (p * next_values).sum(axis=2, keepdims=True))
        )
        np.put_along_axis(
            constant, n_weights + width * groups[..., None] + np.arange(width), derivatives, 2
        )
        flat = constant.reshape(groups.size, -1)
        average = averaging(self.policy)
        tolerance = self._gradient_tol * np.abs(average @ flat).max()
        while True:
            for _ in range(10):  # a test of convergence costs a fifth of a sweep
                tensor = self._p @ self._dv
                tensor += flat
                last, self._dv = self._dv, average @ tensor
            if np.abs(self._dv - last).max() <= tolerance:
                return tensor.reshape(constant.shape)

    def q_gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return dQ / d theta, (S, A, len(theta))."""
        self.soft_q_iteration(theta)
        return self.soft_q_gradient_iteration().transpose(1, 0, 2)

    def value_and_grad(
        self, theta: np.ndarray, demos: fs.Demonstrations
    ) -> tuple[float, np.ndarray]:
        """Return the log-likelihood (Eq. 11) and its gradient (Eq. 13)."""
        tensor = self.q_gradient(theta)
        s, a = demos.states, demos.actions
        groups = self._load.groups[s, a]
        p_outcomes = self.probabilities[groups] * (
            self._load.next_states[s] == demos.next_states[:, None]
        )
        p_steps = p_outcomes.sum(axis=1)
        d_energies = np.zeros(self.probabilities.shape)
        np.add.at(d_energies, groups, p_outcomes / p_steps[:, None] - self.probabilities[groups])
        gradient = (tensor[s, a] - self._dv[s]).sum(axis=0)
        gradient[self._n_weights :] += d_energies.reshape(-1)
        return (self.q[a, s] - self.v[s] + np.log(p_steps)).sum(), gradient

    def fit(self, theta: np.ndarray, demos: fs.Demonstrations, target: float) -> float:
        """Run L-BFGS from theta until the log-likelihood reaches `target`, and return its value."""

        def stop(intermediate_result):
            if -intermediate_result.fun >= target:
                raise StopIteration

        def loss(theta):
            value, gradient = self.value_and_grad(theta, demos)
            return -value, -gradient

        options = {"maxcor": 30, "ftol": 1e-13}
        return -minimize(
            loss, theta, jac=True, method="L-BFGS-B", callback=stop, options=options
        ).fun
