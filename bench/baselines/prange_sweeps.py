"""Soft value iteration as one would first write it in Numba."""

import numpy as np
from numba import njit, prange

from ..suite.workloads import TOL, Workload


@njit(parallel=True, cache=True)
def _sweep(next_states, groups, table, reward, discount, v, q, new_v):
    change = 0.0
    for s in prange(v.size):
        top = -np.inf
        for a in range(groups.shape[1]):
            expected = 0.0
            for k in range(table.shape[1]):
                expected += table[groups[s, a], k] * v[next_states[s, k]]
            q[s, a] = reward[s] + discount * expected
            top = max(top, q[s, a])
        total = 0.0
        for a in range(groups.shape[1]):
            total += np.exp(q[s, a] - top)
        new_v[s] = top + np.log(total)
        change = max(change, abs(new_v[s] - v[s]))
    return change


def solve(load: Workload) -> np.ndarray:
    problem = load.next_states, load.groups, load.table, load.reward, load.discount
    (v, new_v), q = np.zeros((2, len(load.groups))), np.empty(load.groups.shape)
    while _sweep(*problem, v, q, new_v) * load.discount > TOL * (1 - load.discount):
        v, new_v = new_v, v
    return new_v
