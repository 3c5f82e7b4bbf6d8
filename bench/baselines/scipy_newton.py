"""Baseline N: Newton's method, with a new SuperLU factorisation at each iteration."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..suite.workloads import TOL, Workload


def soft_maximum(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return V (S,) and the policy (A, S) from Q (A, S).

    The action axis is first because NumPy is slow along a short last axis.
    """
    maximum = q.max(axis=0)
    weights = np.exp(q - maximum)
    total = weights.sum(axis=0)
    return maximum + np.log(total), weights / total


def by_action(load: Workload, probabilities: np.ndarray | None = None) -> sp.csr_array:
    """Return P as a sparse (A * S, S) matrix, with the row a * S + s."""
    return load.sparse(probabilities)[
        np.arange(load.groups.size).reshape(load.groups.shape).T.reshape(-1)
    ]


def averaging(policy: np.ndarray) -> sp.csr_array:
    """Return the sparse (S, A * S) matrix that averages over a policy (A, S)."""
    columns = np.arange(policy.size, dtype=np.int32).reshape(policy.shape).T.reshape(-1)
    indptr = np.arange(0, policy.size + 1, len(policy), dtype=np.int32)
    return sp.csr_array((policy.T.reshape(-1), columns, indptr))


class Newton:
    """Newton's method for the soft Bellman equation of one workload."""

    def __init__(self, load: Workload) -> None:
        self._p = by_action(load)
        self._reward = load.reward.T.copy()
        self._discount = load.discount
        n_states = len(load.groups)
        self._identity = sp.eye_array(n_states, format="csr")
        # Minimum degree is the faster ordering unless many states lead to one.
        has_hub = np.bincount(self._p.indices).max() > n_states / 4
        self._ordering = "COLAMD" if has_hub else "MMD_AT_PLUS_A"

    def solve(self) -> np.ndarray:
        """Return the values, iterating from zero until the bound from the residual meets TOL."""
        discount = self._discount
        v = np.zeros(self._p.shape[1])
        while True:
            new_v, policy = soft_maximum(
                self._reward + discount * (self._p @ v).reshape(-1, v.size)
            )
            floor = 4 * np.finfo(float).eps * np.abs(v).max()
            if np.abs(new_v - v).max() <= max(TOL * (1 - discount) / discount, floor):
                return new_v
            m = (self._identity - averaging(discount * policy) @ self._p).tocsc()
            factors = splu(m, self._ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
            v = v + factors.solve(new_v - v)
