"""P: the paper's Algorithm 1 in NumPy and SciPy sparse, with both iterations warm-started."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

import fastserd as fs

from ..suite.workloads import TOL, Workload
from .scipy_newton import averaging, by_action, soft_maximum


class Algorithm:
    """For a workload with shared successor lists. Arrays have the action axis first."""

    def __init__(self, load: Workload, gradient_tol: float) -> None:
        self._load, self._gradient_tol, self._count = load, gradient_tol, load.features.shape[1]
        self.v = np.zeros(len(load.groups))
        self._dv = np.zeros((self.v.size, self._count + load.table.size))

    def soft_q_iteration(self, theta: np.ndarray) -> None:
        load = self._load
        self.table = softmax(theta[self._count :].reshape(load.table.shape), axis=1)
        self._p = load.discount * by_action(load, self.table)
        reward, change = load.features @ theta[: self._count], np.inf
        while change > max(TOL * (1 - load.discount), 1e-15 * np.abs(self.v).max()):
            self.q = reward + (self._p @ self.v).reshape(-1, self.v.size)
            v, self.policy = soft_maximum(self.q)
            change, self.v = np.abs(v - self.v).max(), v

    def soft_q_gradient_iteration(self) -> np.ndarray:
        load, count, width = self._load, self._count, self.table.shape[1]
        groups, near = load.groups.T, self.v[load.next_states]
        p = self.table[groups]
        constant = np.zeros((*groups.shape, self._dv.shape[1]))
        constant[:, :, :count] = load.features
        slopes = load.discount * p * (near - (p * near).sum(axis=2, keepdims=True))
        np.put_along_axis(constant, count + width * groups[..., None] + np.arange(width), slopes, 2)
        flat, average = constant.reshape(groups.size, -1), averaging(self.policy)
        enough = self._gradient_tol * np.abs(average @ flat).max()
        while True:
            for _ in range(10):  # a test of convergence costs a fifth of a sweep
                tensor = self._p @ self._dv
                tensor += flat
                last, self._dv = self._dv, average @ tensor
            if np.abs(self._dv - last).max() <= enough:
                return tensor.reshape(constant.shape)

    def q_gradient(self, theta: np.ndarray) -> np.ndarray:
        self.soft_q_iteration(theta)
        return self.soft_q_gradient_iteration().transpose(1, 0, 2)

    def value_and_grad(
        self, theta: np.ndarray, demos: fs.Demonstrations
    ) -> tuple[float, np.ndarray]:
        tensor, s, a = self.q_gradient(theta), demos.states, demos.actions
        groups = self._load.groups[s, a]
        ways = self.table[groups] * (self._load.next_states[s] == demos.next_states[:, None])
        chances, by_energy = ways.sum(axis=1), np.zeros(self.table.shape)
        np.add.at(by_energy, groups, ways / chances[:, None] - self.table[groups])
        gradient = (tensor[s, a] - self._dv[s]).sum(axis=0)
        gradient[self._count :] += by_energy.reshape(-1)
        return (self.q[a, s] - self.v[s] + np.log(chances)).sum(), gradient

    def fit(self, theta: np.ndarray, demos: fs.Demonstrations, goal: float) -> float:
        """L-BFGS from theta, stopped as soon as it reaches the log-likelihood `goal`."""

        def stop(intermediate_result):
            if -intermediate_result.fun >= goal:
                raise StopIteration

        def loss(theta):
            value, gradient = self.value_and_grad(theta, demos)
            return -value, -gradient

        options = {"maxcor": 30, "ftol": 1e-13}
        return -minimize(
            loss, theta, jac=True, method="L-BFGS-B", callback=stop, options=options
        ).fun
