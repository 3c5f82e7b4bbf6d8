"""Baseline: soft value iteration as one would first write it in Numba, with `prange`."""

import numpy as np
from numba import njit, prange

from ..suite.workloads import TOL, Workload


@njit(parallel=True, cache=True)
def _sweep(next_states, groups, probabilities, reward, discount, v, q, new_v):
    """Write one soft Bellman backup of `v` into `q` and `new_v`, and return the largest change."""
    change = 0.0
    for s in prange(v.size):
        maximum = -np.inf
        for a in range(groups.shape[1]):
            expected = 0.0
            for k in range(probabilities.shape[1]):
                expected += probabilities[groups[s, a], k] * v[next_states[s, k]]
            q[s, a] = reward[s] + discount * expected
            maximum = max(maximum, q[s, a])
        total = 0.0
        for a in range(groups.shape[1]):
            total += np.exp(q[s, a] - maximum)
        new_v[s] = maximum + np.log(total)
        change = max(change, abs(new_v[s] - v[s]))
    return change


def solve(load: Workload) -> np.ndarray:
    """Return the values, sweeping until the bound from the residual meets TOL."""
    problem = load.next_states, load.groups, load.probabilities, load.reward, load.discount
    v, new_v = np.zeros((2, len(load.groups)))
    q = np.empty(load.groups.shape)
    while _sweep(*problem, v, q, new_v) * load.discount > TOL * (1 - load.discount):
        v, new_v = new_v, v
    return new_v
