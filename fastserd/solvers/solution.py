"""Soft values and their policy, and what an agent that follows it does."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..kernels.chain import walk
from ..problem.checks import Frozen, as_count, as_rng, read_only
from ..problem.demonstrations import Demonstrations
from ..problem.mdp import MDP
from .horizon import follow_policy
from .linear import Chain


class Solution(Frozen):
    """What `solve` returns. With a horizon H, time is a first axis of `v`, `q` and `policy`.

    Attributes
    ----------
    error_bound : float
        At least max|V - V*|.
    method : str
        "iterative", "direct" or "plain".
    iterations : int
        Sweeps and Newton steps together.
    """

    error_bound: float
    method: str
    iterations: int
    _mdp: MDP  # what the agent planned with
    _world: MDP  # what it moves in: the same, unless its belief is wrong
    _v: np.ndarray  # these three have a time axis, of length 1 without a horizon
    _q: np.ndarray
    _policy: np.ndarray
    _gap: float
    _inner_iterations: int = 0

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("a Solution comes from solve")

    @classmethod
    def _build(cls, mdp: MDP, arrays: tuple[np.ndarray, ...], **facts: Any) -> "Solution":
        self = object.__new__(cls)
        self._set(_mdp=mdp, _world=mdp, _v=arrays[0], _q=arrays[1], _policy=arrays[2], **facts)
        return self

    def _shown(self, array: np.ndarray) -> np.ndarray:
        return read_only(array if self._mdp.horizon else array[0])

    @property
    def v(self) -> np.ndarray:
        """The soft values of Eq. 3, (S,)."""
        return self._shown(self._v)

    @property
    def q(self) -> np.ndarray:
        """The soft Q-values of Eq. 4, (S, A); -inf where an action is not allowed.

        At a terminal state they are equal, and their soft maximum is that state's reward.
        """
        return self._shown(self._q)

    @property
    def policy(self) -> np.ndarray:
        """exp(Q - V), Eq. 5, (S, A)."""
        return self._shown(self._policy)

    def _chain(self, mdp: MDP | None = None) -> Chain:
        mdp = mdp or self._mdp
        return Chain(mdp._layout, mdp._table, self._policy[0], mdp.discount, self._gap)

    def occupancy(self, start: ArrayLike) -> np.ndarray:
        """Expected discounted visits Σ_t γᵗ P(s_t = s), (S,). A terminal state counts once.

        Parameters
        ----------
        start : int or array_like (S,)
            A state, or a distribution over them.
        """
        mdp = self._world
        if mdp.horizon:
            return mdp.discount ** np.arange(mdp.horizon) @ self.visits_by_time(start)
        visits = self._chain(mdp).solve(mdp._as_start(start), transposed=True, tol=1e-12)
        if mdp.discount == 1 and not abs(visits[mdp._terminal].sum() - 1) < 1e-5:
            raise ValueError(
                "under the true dynamics this policy all but never ends, so at discount 1 its "
                "visits are too many to compute"
            )
        return np.maximum(visits, 0.0)

    def visits_by_time(self, start: ArrayLike) -> np.ndarray:
        """With a horizon: P(s_t = s) for t from 0 to H - 1, undiscounted, (H, S).

        `start` is as for `occupancy`.
        """
        mdp = self._world
        if not mdp.horizon:
            raise ValueError("visits_by_time needs an MDP with a horizon; see occupancy")
        return follow_policy(mdp, self._policy[:-1], mdp._as_start(start))

    def sample(
        self, start: ArrayLike, n: int, length: int, rng: np.random.Generator | int | None = None
    ) -> Demonstrations:
        """Draw trajectories from the policy. One that reaches a terminal state stops there.

        Parameters
        ----------
        start : int or array_like (S,)
            A state, or a distribution over them.
        n, length : int
            How many trajectories, and the most steps in each.
        rng : numpy Generator or seed, optional
        """
        mdp, generator = self._world, as_rng(rng)
        n, length, weights = as_count(n, "n"), as_count(length, "length"), mdp._as_start(start)
        if mdp.horizon and length > mdp.horizon:
            raise ValueError(f"length is {length}, beyond the horizon of {mdp.horizon}")
        require_memory(60 * n * length, f"a sample of {n:,} × {length:,} steps", "Draw fewer.")
        states, actions = np.full((n, length + 1), -1), np.full((n, length), -1)
        states[:, 0] = generator.choice(mdp.n_states, n, p=weights)
        batch = max(1, 2**20 // length)
        for first in range(0, n, batch):
            some = slice(first, first + batch)
            draws = generator.random((*actions[some].shape, 2))
            walk(mdp._layout.rows, mdp._table, self._policy, draws, states[some], actions[some])
        taken = actions >= 0
        steps = states[:, :-1][taken], actions[taken], states[:, 1:][taken]
        return Demonstrations._build(*steps, taken.sum(axis=1))

    def __repr__(self) -> str:
        return (
            f"Solution({self._mdp.n_states} states, method={self.method!r}, "
            f"iterations={self.iterations}, error_bound={self.error_bound:.2g})"
        )
