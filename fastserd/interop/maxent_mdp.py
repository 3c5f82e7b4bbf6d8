"""The MDP behind `irl_maxent.py`, which expresses irl-maxent's conventions in fastserd's terms.

It computes the causal policy, the non-causal policy and the expected state visits.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.special

from ..kernels.bellman.partition import log_product
from ..problem.checks import (
    SUM_TOLERANCE,
    as_floats,
    as_indices,
    as_number,
    as_numbers,
    as_weights,
    check_shape,
    first_index,
)
from ..problem.dynamics.transitions import Transitions, from_entries
from ..problem.mdp.mdp import MDP
from ..problem.mdp.process import MAX_REWARD
from ..problem.mdp.reach import reachable
from ..problem.records import record_of
from ..solvers.errors import ConvergenceError
from ..solvers.forward import solve
from ..solvers.linear.chain import Chain
from ..solvers.solution import Solution

# Beyond this many expected steps, visits in float64 have fewer than five correct digits.
_MAX_EXPECTED_STEPS = 1e11


class MaxentMDP:
    """irl-maxent's `p_transition` and `terminal`, converted once for any number of rewards.

    The MDP has an extra terminal state, numbered S, which gets the probability that a row lacks to
    sum to 1. It also has an extra action "stop", numbered A, which leads to that state. The reward
    of stopping is the terminal reward φ, and this gives irl-maxent's V = logsumexp(φ, Q).

    A `discount` is given for the causal functions. Only then may `terminal` be φ itself.
    """

    def __init__(self, p_transition: Any, terminal: Any, discount: float | None = None) -> None:
        p = as_numbers(p_transition, "p_transition")
        if p.ndim != 3 or not p.size or p.shape[0] != p.shape[1]:
            raise ValueError(f"p_transition has shape {p.shape}; it must be (S, S, A)")
        self.n_states, _, self.n_actions = p.shape
        self._dynamics = _with_end_state(p)
        self._terminal, self._phi = _read_terminal(terminal, self.n_states, discount is not None)
        self._discount = discount
        self._last_solution: Solution | None = None
        self._cannot_terminate: np.ndarray = np.zeros(self.n_states, bool)

    @cached_property
    def _pair_matrix(self) -> sp.csr_array:
        """The transition matrix without the extra state and action, (S * A, S)."""
        pairs = np.arange(self.n_states)[:, None] * (self.n_actions + 1) + np.arange(self.n_actions)
        return self._dynamics.to_sparse()[pairs.reshape(-1)][:, : self.n_states]

    @cached_property
    def _entries(self) -> sp.coo_array:
        """The nonzero entries of `_pair_matrix`."""
        return self._pair_matrix.tocoo()

    @cached_property
    def _state_matrix(self) -> sp.csr_array:
        """The transition probabilities summed over the actions, (S, S)."""
        entries = self._entries
        indices = entries.row // self.n_actions, entries.col
        return sp.csr_array((entries.data, indices), shape=(self.n_states,) * 2)

    @cached_property
    def _mdp(self) -> MDP:
        """The MDP of the causal functions. Stopping is allowed only where φ is finite."""
        allowed = np.ones((self.n_states + 1, self.n_actions + 1), bool)
        allowed[:-1, -1] = self._phi > -np.inf
        return MDP(self._dynamics, as_number(self._discount, "discount"), [self.n_states], allowed)

    def _as_reward(self, reward: Any) -> np.ndarray:
        """Return the checked reward of each state, (S,)."""
        values = as_floats(reward, "reward")
        check_shape(values, "reward", S=(self.n_states,))
        state = np.abs(values).argmax()
        if abs(values[state]) > MAX_REWARD:
            raise ValueError(f"reward[{state}] is {values[state]}; its size must be below 1e100")
        return values

    def causal_policy(self, reward: Any, eps: float) -> np.ndarray:
        """Return the maximum causal entropy policy exp(Q - V), (S, A).

        A row sums to 1 minus the probability of stopping. Each solve starts from the previous one.
        """
        rewards = np.zeros((self.n_states + 1, self.n_actions + 1))
        rewards[:-1, :-1] = self._as_reward(reward)[:, None]
        rewards[:-1, -1] = self._phi
        tol = min(max(eps, 1e-16), 1e-8)
        self._last_solution = solve(self._mdp, rewards, tol, warm_start=self._last_solution)
        self._cannot_terminate = self._last_solution.v[:-1] == -np.inf
        return self._last_solution.policy[:-1, :-1].copy()

    def maxent_policy(self, reward: Any) -> np.ndarray:
        """Return the non-causal policy Z(s, a) / Z(s), (S, A), which is uniform where Z(s) is 0.

        The partition function Z comes from 2 S backward sweeps, computed in log space.
        """
        values = self._as_reward(reward)
        state_matrix, pair_matrix = self._state_matrix, self._pair_matrix
        log_z = np.where(self._terminal, 0.0, -np.inf)
        for _ in range(2 * self.n_states - 1):
            log_z = log_product(state_matrix.indptr, state_matrix.indices, state_matrix.data, log_z)
            log_z += values
        # A state's own reward is common to its actions, and cancels.
        scores = log_product(pair_matrix.indptr, pair_matrix.indices, pair_matrix.data, log_z)
        scores = scores.reshape(self.n_states, self.n_actions)
        has_no_path = scores.max(axis=1) == -np.inf
        if has_no_path.all():
            raise ValueError(
                f"no path of 2 S = {2 * self.n_states} steps ends in a terminal state, so there is "
                "no policy; name a terminal state that can be reached, and give it a loop to itself"
            )
        scores[has_no_path] = 0.0
        return scipy.special.softmax(scores, axis=1)

    def visits(self, p_initial: Any, p_action: Any) -> np.ndarray:
        """Return the expected undiscounted visits, (S,), from one linear solve with I - P_πᵀ."""
        start = as_weights(p_initial, "p_initial", S=(self.n_states,))
        policy = as_weights(p_action, "p_action", SA=(self.n_states, self.n_actions))
        totals = policy.sum(axis=1)
        if totals.max() > 1 + SUM_TOLERANCE:
            raise ValueError(f"p_action[{totals.argmax()}] sums to {totals.max():.8g}, above 1")
        policy[self._terminal] = 0.0
        padded = np.zeros((self.n_states + 1, self.n_actions + 1))
        # Leave out the unvisited states. One that never terminates would make the system singular.
        visited = self._visited_states(start, policy)
        padded[:-1, :-1] = policy * visited[:, None]
        chain = Chain(*record_of(self._dynamics), padded, 1.0, 1 / _MAX_EXPECTED_STEPS)
        try:
            visits = chain.solve(np.append(start, 0.0), transposed=True, tol=1e-12)[:-1]
        except ConvergenceError:
            visits = np.full(self.n_states, np.inf)
        if not (
            np.abs(visits).sum() <= _MAX_EXPECTED_STEPS * start.sum() and visits.min() >= -1e-6
        ):
            raise ValueError(
                f"the policy takes more than {_MAX_EXPECTED_STEPS:.0e} steps on average to "
                "terminate, too many to count; lower the rewards of the non-terminal states"
            )
        return np.maximum(visits, 0.0) * visited

    def _visited_states(self, start: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Return a mask of the states that `policy` can visit from the distribution `start`.

        Raises ValueError if the episode can never terminate from one of them.
        """
        entries = self._entries
        flow = policy.reshape(-1)[entries.row] * entries.data
        sources, targets = entries.row[flow > 0] // self.n_actions, entries.col[flow > 0]
        can_stop = np.bincount(sources, flow[flow > 0], self.n_states) < 1 - 1 / _MAX_EXPECTED_STEPS
        # A state of value -inf has a policy of all zeros, which does not mean that it stops.
        can_stop &= ~self._cannot_terminate
        visited = reachable(sources, targets, start > 0)
        trapped = visited & ~reachable(targets, sources, can_stop)
        if trapped.any():
            raise ValueError(
                f"the policy visits state {first_index(trapped)[0]} and never reaches a terminal "
                "state from there, so its visits are infinite"
            )
        return visited


def _with_end_state(p: np.ndarray) -> Transitions:
    """Convert `p`, (S, S, A), to dynamics that have the extra state and the extra action."""
    n_states, _, n_actions = p.shape
    state, target, action = np.unravel_index(np.flatnonzero(p != 0), p.shape)
    data = p[state, target, action].astype(float)
    pairs = state * (n_actions + 1) + action
    n_pairs = (n_states + 1) * (n_actions + 1)
    missing = 1 - np.bincount(pairs, data, n_pairs)
    incomplete = np.flatnonzero(missing > SUM_TOLERANCE)
    return from_entries(
        np.concatenate([pairs, incomplete]),
        np.concatenate([target, np.full(incomplete.size, n_states)]),
        np.concatenate([data, missing[incomplete]]),
        (n_pairs, n_states + 1),
    )


def _read_terminal(terminal: Any, n_states: int, causal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the terminal states, and the terminal reward φ, both (S,).

    `terminal` is a boolean mask or state numbers, where negative ones count from the end. If
    `causal`, a sequence of S numbers is φ itself, and no state is terminal.
    """
    listed = sorted(terminal) if isinstance(terminal, set | frozenset) else terminal
    given = as_numbers(listed, "terminal")
    mask = np.zeros(n_states, bool)
    if given.dtype == bool:
        check_shape(given, "terminal", S=(n_states,))
        mask |= given
    elif causal and given.shape == (n_states,) and listed is terminal:
        return mask, as_floats(given, "terminal", minus_infinity=True)
    else:
        from_the_end = (given < 0) & (given >= -n_states)
        mask[as_indices(given + n_states * from_the_end, "terminal", n_states)] = True
    return mask, np.where(mask, 0.0, -np.inf)
