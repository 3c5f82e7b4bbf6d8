"""irl-maxent's conventions in our terms: an MDP with one more state, in which everything ends."""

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
    first_place,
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

# Beyond this many expected steps, float64 leaves the visits fewer than five digits.
_LONGEST = 1e11


class World:
    """`p_transition` and `terminal`, converted once for any number of rewards.

    The extra state S takes what a row lacks of 1, and the extra action A, "stop", leads to it.
    Stopping pays the terminal reward φ, which gives irl-maxent's V = logsumexp(φ, Q).
    With a `discount` the world is causal, and `terminal` may be φ itself.
    """

    def __init__(self, p_transition: Any, terminal: Any, discount: float | None = None) -> None:
        p = as_numbers(p_transition, "p_transition")
        if p.ndim != 3 or not p.size or p.shape[0] != p.shape[1]:
            raise ValueError(f"p_transition has shape {p.shape}; it must be (S, S, A)")
        self.n_states, _, self.n_actions = p.shape
        self._dynamics = _with_end(p)
        self._terminal, self._phi = _read_terminal(terminal, self.n_states, discount is not None)
        self._discount = discount
        self._last: Solution | None = None
        self._dead: np.ndarray = np.zeros(self.n_states, bool)

    @cached_property
    def _steps(self) -> sp.csr_array:
        """P without the extra state and action, (S * A, S)."""
        pairs = np.arange(self.n_states)[:, None] * (self.n_actions + 1) + np.arange(self.n_actions)
        return self._dynamics.to_sparse()[pairs.reshape(-1)][:, : self.n_states]

    @cached_property
    def _entries(self) -> sp.coo_array:
        return self._steps.tocoo()

    @cached_property
    def _moves(self) -> sp.csr_array:
        """Σ_a P, (S, S)."""
        entries = self._entries
        places = entries.row // self.n_actions, entries.col
        return sp.csr_array((entries.data, places), shape=(self.n_states,) * 2)

    @cached_property
    def _mdp(self) -> MDP:
        allowed = np.ones((self.n_states + 1, self.n_actions + 1), bool)
        allowed[:-1, -1] = self._phi > -np.inf
        return MDP(self._dynamics, as_number(self._discount, "discount"), [self.n_states], allowed)

    def _as_reward(self, reward: Any) -> np.ndarray:
        values = as_floats(reward, "reward")
        check_shape(values, "reward", S=(self.n_states,))
        if abs(values[state := np.abs(values).argmax()]) > MAX_REWARD:
            raise ValueError(f"reward[{state}] is {values[state]}; its size must be below 1e100")
        return values

    def causal_policy(self, reward: Any, eps: float) -> np.ndarray:
        """exp(Q - V), (S, A). What a row lacks of 1 is the probability of stopping."""
        rewards = np.zeros((self.n_states + 1, self.n_actions + 1))
        rewards[:-1, :-1], rewards[:-1, -1] = self._as_reward(reward)[:, None], self._phi
        tol = min(max(eps, 1e-16), 1e-8)
        self._last = solve(self._mdp, rewards, tol, warm_start=self._last)
        self._dead = self._last.v[:-1] == -np.inf
        return self._last.policy[:-1, :-1].copy()

    def maxent_policy(self, reward: Any) -> np.ndarray:
        """Z(s, a) / Z(s) after 2 S backward sweeps, (S, A); uniform where that is 0 / 0."""
        values, moves, steps = self._as_reward(reward), self._moves, self._steps
        log_z = np.where(self._terminal, 0.0, -np.inf)
        for _ in range(2 * self.n_states - 1):
            log_z = log_product(moves.indptr, moves.indices, moves.data, log_z)
            log_z += values
        # A state's own reward is common to its actions, and cancels.
        scores = log_product(steps.indptr, steps.indices, steps.data, log_z)
        scores = scores.reshape(self.n_states, self.n_actions)
        if (pathless := scores.max(axis=1) == -np.inf).all():
            raise ValueError(
                f"no path of 2 S = {2 * self.n_states} steps ends in a terminal state, so there is "
                "no policy; name a terminal state that can be reached, and give it a loop to itself"
            )
        scores[pathless] = 0.0
        return scipy.special.softmax(scores, axis=1)

    def visits(self, p_initial: Any, p_action: Any) -> np.ndarray:
        """Expected undiscounted visits, (S,): one linear solve in I - P_πᵀ."""
        start = as_weights(p_initial, "p_initial", S=(self.n_states,))
        policy = as_weights(p_action, "p_action", SA=(self.n_states, self.n_actions))
        if (totals := policy.sum(axis=1)).max() > 1 + SUM_TOLERANCE:
            raise ValueError(f"p_action[{totals.argmax()}] sums to {totals.max():.8g}, above 1")
        policy[self._terminal] = 0.0
        padded = np.zeros((self.n_states + 1, self.n_actions + 1))
        # States that are never visited may never end either, and would make the system singular.
        visited = self._visited(start, policy)
        padded[:-1, :-1] = policy * visited[:, None]
        chain = Chain(*record_of(self._dynamics), padded, 1.0, 1 / _LONGEST)
        try:
            visits = chain.solve(np.append(start, 0.0), transposed=True, tol=1e-12)[:-1]
        except ConvergenceError:
            visits = np.full(self.n_states, np.inf)
        if not (np.abs(visits).sum() <= _LONGEST * start.sum() and visits.min() >= -1e-6):
            raise ValueError(
                f"the policy takes more than {_LONGEST:.0e} steps on average to end, too many to "
                "count; lower the rewards of the states that are not terminal"
            )
        return np.maximum(visits, 0.0) * visited

    def _visited(self, start: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """A mask of the states that the policy can visit, each of which must lead to an end."""
        entries = self._entries
        flow = policy.reshape(-1)[entries.row] * entries.data
        sources, targets = entries.row[flow > 0] // self.n_actions, entries.col[flow > 0]
        leaking = np.bincount(sources, flow[flow > 0], self.n_states) < 1 - 1 / _LONGEST
        leaking &= ~self._dead  # their policy is all zeros, which does not mean that they stop
        visited = reachable(sources, targets, start > 0)
        if (stuck := visited & ~reachable(targets, sources, leaking)).any():
            raise ValueError(
                f"the policy visits state {first_place(stuck)[0]} and never reaches a terminal "
                "state from there, so its visits are infinite"
            )
        return visited


def _with_end(p: np.ndarray) -> Transitions:
    n_states, _, n_actions = p.shape
    state, target, action = np.unravel_index(np.flatnonzero(p != 0), p.shape)
    data, pairs = p[state, target, action].astype(float), state * (n_actions + 1) + action
    n_pairs = (n_states + 1) * (n_actions + 1)
    missing = 1 - np.bincount(pairs, data, n_pairs)
    short = np.flatnonzero(missing > SUM_TOLERANCE)
    return from_entries(
        np.concatenate([pairs, short]),
        np.concatenate([target, np.full(short.size, n_states)]),
        np.concatenate([data, missing[short]]),
        (n_pairs, n_states + 1),
    )


def _read_terminal(terminal: Any, n_states: int, causal: bool) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the states at which visits end, and the terminal reward φ."""
    listed = sorted(terminal) if isinstance(terminal, set | frozenset) else terminal
    given, mask = as_numbers(listed, "terminal"), np.zeros(n_states, bool)
    if given.dtype == bool:
        check_shape(given, "terminal", S=(n_states,))
        mask |= given
    elif causal and given.shape == (n_states,) and listed is terminal:
        return mask, as_floats(given, "terminal", minus_infinity=True)
    else:
        from_the_end = (given < 0) & (given >= -n_states)
        mask[as_indices(given + n_states * from_the_end, "terminal", n_states)] = True
    return mask, np.where(mask, 0.0, -np.inf)
