"""Where an agent that goes on for ever spends its time."""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..problem.mdp.process import Process
from ..problem.mdp.reach import reachable
from .errors import ConvergenceError
from .linear.chain import Chain

# Beyond this many expected steps between two states, a linear solve keeps under six digits.
_LONGEST = 1e9
_MOST_DENSE = 1500  # states


def stationary(world: Process, policy: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """The limit of the mean of P(s_t = s). It needs a `start` only if it depends on one."""
    n, pairs = world.n_states, np.flatnonzero(policy)
    owner, there, place = world.layout.outcomes(pairs)
    chance = policy.reshape(-1)[pairs][owner] * world.probabilities[place]
    here, there = pairs[owner][chance > 0] // world.n_actions, there[chance > 0]
    moves = sp.csr_array((chance[chance > 0], (here, there)), shape=(n, n))
    met = np.ones(n, bool) if start is None else reachable(here, there, start > 0)
    for state in np.flatnonzero(met & (np.diff(moves.indptr) == 0))[:1]:
        raise ValueError(
            f"the process ends in {world.name_state(state)}, so it has no stationary "
            "distribution; see occupancy"
        )
    # A recurrent class is a strongly connected component that nothing leaves.
    part = connected_components(moves, connection="strong")[1]
    recurrent = met & ~np.isin(part, part[here[part[here] != part[there]]])
    firsts = np.flatnonzero(recurrent)[np.unique(part[recurrent], return_index=True)[1]]
    if firsts.size > 1 and start is None:
        raise ValueError(
            f"the agent never goes between {world.name_state(firsts[0])} and "
            f"{world.name_state(firsts[1])}, so the long run depends on where it starts; pass start"
        )
    inside = recurrent if firsts.size == 1 else met
    with contextlib.suppress(ConvergenceError):
        classes = np.where(recurrent, part, -1)
        return _by_cycles(world, policy * inside[:, None], moves, classes, start)
    if firsts.size > 1 or recurrent.sum() > _MOST_DENSE:
        raise ValueError(
            f"the agent takes over {_LONGEST:.0e} steps to go between some states, too many to "
            "compute its long run; see occupancy"
        )
    shares = np.zeros(n)
    shares[recurrent] = _by_elimination(moves[recurrent][:, recurrent].toarray())
    return shares


def _by_cycles(
    world: Process,
    policy: np.ndarray,
    moves: sp.csr_array,
    classes: np.ndarray,
    start: np.ndarray | None,
) -> np.ndarray:
    """Within a class, shares are the visits between two returns to one of its states."""
    states, ones = np.flatnonzero(classes >= 0), np.ones(classes.size)
    # Returns to a rare state take too long, so look for a frequent one first.
    damped = Chain(world.layout, world.probabilities, policy, 1 - 1e-6, 1e-6)
    often = damped.solve(1.0 * (classes >= 0), transposed=True, tol=1e-3)
    states = states[np.argsort(-often[states])]
    _, first, owner = np.unique(classes[states], return_index=True, return_inverse=True)
    homes = states[first]
    policy[homes] = 0.0
    chain = Chain(world.layout, world.probabilities, policy, 1.0, 1e-6)
    if not np.abs(chain.solve(ones, tol=0.1)).max() < _LONGEST:
        raise ConvergenceError("some states are too far from each other")
    visits = chain.solve(moves[homes].sum(axis=0), transposed=True, tol=1e-12)
    visits, weights = np.maximum(visits[states], 0.0), np.ones(1)
    if start is not None and homes.size > 1:
        weights = np.maximum(chain.solve(start, transposed=True, tol=1e-12)[homes], 0.0)
    shares = np.zeros(classes.size)
    shares[states] = visits * (weights / weights.sum() / np.bincount(owner, visits))[owner]
    return shares


def _by_elimination(p: np.ndarray) -> np.ndarray:
    """Grassmann, Taksar and Heyman's method, which never subtracts and so loses no digits."""
    shares, leaving = np.ones(len(p)), np.ones(len(p))
    for k in range(len(p) - 1, 0, -1):
        leaving[k] = max(p[k, :k].sum(), 1e-300)
        p[:k, :k] += np.outer(p[:k, k], p[k, :k] / leaving[k])
    for k in range(1, len(p)):
        shares[k] = shares[:k] @ p[:k, k] / leaving[k]
        shares[: k + 1] /= shares[: k + 1].sum()
    return shares
