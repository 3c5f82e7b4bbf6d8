"""The stationary distribution of a policy's Markov chain, for `Solution.stationary`.

It is found with sparse linear solves. If the chain mixes too slowly for those and is small, a dense
elimination is used instead.
"""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..problem.mdp.process import Process
from ..problem.mdp.reach import reachable
from .errors import ConvergenceError
from .linear.chain import Chain

# Beyond this many expected steps between two states, a linear solve keeps fewer than six digits.
_MAX_EXPECTED_STEPS = 1e9
_MAX_DENSE_STATES = 1500


def stationary(world: Process, policy: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """Return the limit (S,) of the average of P(s_t = s) over time, under a policy (S, A).

    The distribution `start` (S,) is needed only if the limit depends on it.
    """
    n = world.n_states
    pairs = np.flatnonzero(policy)
    owner, targets, indices = world.layout.outcomes(pairs)
    probabilities = policy.reshape(-1)[pairs][owner] * world.probabilities[indices]
    possible = probabilities > 0
    sources, targets = pairs[owner][possible] // world.n_actions, targets[possible]
    transitions = sp.csr_array((probabilities[possible], (sources, targets)), shape=(n, n))
    reached = np.ones(n, bool) if start is None else reachable(sources, targets, start > 0)
    terminal = np.flatnonzero(reached & (np.diff(transitions.indptr) == 0))
    if terminal.size:
        raise ValueError(
            f"the process terminates in {world.name_state(terminal[0])}, so it has no stationary "
            "distribution; see occupancy"
        )

    # A recurrent class is a strongly connected component that no transition leaves.
    component = connected_components(transitions, connection="strong")[1]
    leaves = component[sources] != component[targets]
    recurrent = reached & ~np.isin(component, component[sources[leaves]])
    first_of_class = np.unique(component[recurrent], return_index=True)[1]
    representatives = np.flatnonzero(recurrent)[first_of_class]
    n_classes = representatives.size
    if n_classes > 1 and start is None:
        first, second = (world.name_state(state) for state in representatives[:2])
        raise ValueError(
            f"the agent never moves between {first} and {second}, so the stationary distribution "
            "depends on where it starts; pass start"
        )

    relevant = recurrent if n_classes == 1 else reached
    with contextlib.suppress(ConvergenceError):
        classes = np.where(recurrent, component, -1)
        return _by_regeneration(world, policy * relevant[:, None], transitions, classes, start)
    if n_classes > 1 or recurrent.sum() > _MAX_DENSE_STATES:
        raise ValueError(
            f"the agent takes over {_MAX_EXPECTED_STEPS:.0e} steps to move between some states, "
            "which is too many to compute its stationary distribution; see occupancy"
        )
    shares = np.zeros(n)
    shares[recurrent] = _by_elimination(transitions[recurrent][:, recurrent].toarray())
    return shares


def _by_regeneration(
    world: Process,
    policy: np.ndarray,
    transitions: sp.csr_array,
    classes: np.ndarray,
    start: np.ndarray | None,
) -> np.ndarray:
    """Return the stationary distribution from the expected visits between returns to a state.

    `classes` (S,) holds each state's recurrent class, or -1 for a transient state. Each class gets
    one anchor state. Within the class, the distribution is proportional to the visits between two
    returns to the anchor. The class as a whole gets the probability that the agent reaches it from
    `start`. `policy` is overwritten.
    """
    states, ones = np.flatnonzero(classes >= 0), np.ones(classes.size)
    # Returns to a rare state take too long, so each anchor is the most visited state of its class.
    damped = Chain(world.layout, world.probabilities, policy, 1 - 1e-6, 1e-6)
    frequency = damped.solve(1.0 * (classes >= 0), transposed=True, tol=1e-3)
    states = states[np.argsort(-frequency[states])]
    _, first, owner = np.unique(classes[states], return_index=True, return_inverse=True)
    anchors = states[first]
    policy[anchors] = 0.0  # the chain now stops at an anchor
    chain = Chain(world.layout, world.probabilities, policy, 1.0, 1e-6)
    if not np.abs(chain.solve(ones, tol=0.1)).max() < _MAX_EXPECTED_STEPS:
        raise ConvergenceError("some states are too far from each other")
    visits = chain.solve(transitions[anchors].sum(axis=0), transposed=True, tol=1e-12)
    visits = np.maximum(visits[states], 0.0)
    weights = np.ones(1)
    if start is not None and anchors.size > 1:
        weights = np.maximum(chain.solve(start, transposed=True, tol=1e-12)[anchors], 0.0)
    shares = np.zeros(classes.size)
    shares[states] = visits * (weights / weights.sum() / np.bincount(owner, visits))[owner]
    return shares


def _by_elimination(p: np.ndarray) -> np.ndarray:
    """Return the stationary distribution of a dense irreducible matrix `p`, which is overwritten.

    This is the method of Grassmann, Taksar and Heyman. It never subtracts, and so loses no digits.
    """
    shares, leaving = np.ones(len(p)), np.ones(len(p))
    for k in range(len(p) - 1, 0, -1):
        leaving[k] = max(p[k, :k].sum(), 1e-300)
        p[:k, :k] += np.outer(p[:k, k], p[k, :k] / leaving[k])
    for k in range(1, len(p)):
        shares[k] = shares[:k] @ p[:k, k] / leaving[k]
        shares[: k + 1] /= shares[: k + 1].sum()
    return shares
