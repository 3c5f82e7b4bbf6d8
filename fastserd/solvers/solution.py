"""Soft values and their policy, and what an agent that follows it does."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..kernels.linear.chain import walk
from ..problem.checks import as_count, as_rng, read_only
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.demonstrations.steps import Steps
from ..problem.dynamics.layout import Layout, starts_of
from ..problem.mdp.ending import find_dead
from ..problem.records import Wrapper, wrap
from .horizon import follow_policy
from .linear.chain import Chain
from .stationary import stationary
from .values import Values


class Solution(Wrapper[Values]):
    """What `solve` returns. With a horizon H, time is a first axis of `v`, `q` and `policy`."""

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("a Solution comes from solve")

    def _shown(self, array: np.ndarray) -> np.ndarray:
        return read_only(array if self._record.process.horizon else array[0])

    @property
    def v(self) -> np.ndarray:
        """The soft values of Eq. 3, (S,); -inf in a dead end, or where one cannot be avoided."""
        v, dead = self._record.v, self._record.process.dead
        return self._shown(v if dead is None else np.where(dead, -np.inf, v))

    @property
    def q(self) -> np.ndarray:
        """The soft Q-values of Eq. 4, (S, A); -inf if not allowed, or if it risks V = -inf.

        At a terminal state they are equal, and their soft maximum is that state's reward.
        """
        return self._shown(self._record.q)

    @property
    def policy(self) -> np.ndarray:
        """exp(Q - V), Eq. 5, (S, A); 0 throughout a state whose value is -inf."""
        return self._shown(self._record.policy)

    @property
    def error_bound(self) -> float:
        """At least max|V - V*|."""
        return self._record.error_bound

    @property
    def method(self) -> str:
        """One of "iterative", "direct" and "plain"."""
        return self._record.method

    @property
    def iterations(self) -> int:
        """Sweeps and Newton steps together."""
        return self._record.iterations

    def occupancy(self, start: ArrayLike) -> np.ndarray:
        """Expected discounted visits Σ_t γᵗ P(s_t = s), (S,). A terminal state counts once.

        Parameters
        ----------
        start : int or array_like (S,)
            A state, or a distribution over them.
        """
        world = self._record.world
        if world.horizon:
            return world.discount ** np.arange(world.horizon) @ self.visits_by_time(start)
        values, layout, first = self._record, self._moves(), self._as_start(start)
        policy, ends, stuck = values.policy[0], values.process.terminal, None
        if world.undiscounted and world.dynamics is not values.process.dynamics:
            # A wrong belief can trap the agent. Left in, such states would make M singular.
            stuck = find_dead(layout, world.probabilities, ends, policy > 0, True)[0]
            policy = policy * ~stuck[:, None]
        chain = Chain(
            layout, world.probabilities, policy, world.discount, values.one_minus_discount
        )
        visits = chain.solve(first, transposed=True, tol=1e-12)
        trapped = stuck is not None and visits[stuck].sum() > 1e-9
        if trapped or (world.undiscounted and not abs(visits[ends].sum() - 1) < 1e-5):
            raise ValueError(
                "under the true dynamics this policy all but never ends, so at discount 1 its "
                "visits are too many to compute"
            )
        if values.process.dead is not None and world.dynamics is values.process.dynamics:
            visits[values.process.dead] = 0.0
        return np.maximum(visits, 0.0)

    def stationary(self, start: ArrayLike | None = None) -> np.ndarray:
        """The share of its time that the agent spends in each state in the long run, (S,).

        Parameters
        ----------
        start : optional
            As for `occupancy`. It is needed only where the long run depends on it.

        Examples
        --------
        >>> import fastserd as fs
        >>> mdp = fs.MDP(fs.Transitions.from_dense([[[0.5, 0.5]], [[1, 0]]]))
        >>> fs.solve(mdp, [0, 0]).stationary().round(3).tolist()
        [0.667, 0.333]
        """
        values = self._record
        if values.world.horizon:
            raise ValueError("with a horizon there is no long run; see visits_by_time")
        first = None if start is None else self._as_start(start)
        return stationary(values.world, values.policy[0], first)

    def _as_start(self, start: ArrayLike) -> np.ndarray:
        planned, weights = self._record.process, self._record.world.as_start(start)
        if planned.dead is not None and (lost := planned.dead & (weights > 0)).any():
            aim = "reaching a terminal state" if planned.undiscounted else "avoiding a dead end"
            raise ValueError(
                f"start is impossible: from {planned.name_state(int(lost.argmax()))} the agent "
                f"cannot be sure of {aim}, so its value is -inf"
            )
        return weights

    def _moves(self) -> Layout:
        """The true dynamics. An agent stops where it believes that it has met a dead end."""
        planned, world = self._record.process, self._record.world
        if world.dynamics is planned.dynamics:
            return planned.layout
        return world.layout if planned.dead is None else world.layout.ending_at(planned.dead)

    def visits_by_time(self, start: ArrayLike) -> np.ndarray:
        """With a horizon: P(s_t = s) for t from 0 to H - 1, undiscounted, (H, S).

        `start` is as for `occupancy`.
        """
        world = self._record.world
        if not world.horizon:
            raise ValueError("visits_by_time needs an MDP with a horizon; see occupancy")
        return follow_policy(world, self._record.policy[:-1], world.as_start(start))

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
        world, generator = self._record.world, as_rng(rng)
        n, length, weights = as_count(n, "n"), as_count(length, "length"), self._as_start(start)
        if world.horizon and length > world.horizon:
            raise ValueError(f"length is {length}, beyond the horizon of {world.horizon}")
        require_memory(60 * n * length, f"a sample of {n:,} × {length:,} steps", "Draw fewer.")
        states, actions = np.full((n, length + 1), -1), np.full((n, length), -1)
        states[:, 0] = generator.choice(world.n_states, n, p=weights)
        batch, rows, policy = max(1, 2**20 // length), self._moves().rows, self._record.policy
        for first in range(0, n, batch):
            some = slice(first, first + batch)
            draws = generator.random((*actions[some].shape, 2))
            walk(rows, world.probabilities, policy, draws, states[some], actions[some])
        taken = actions >= 0
        steps = states[:, :-1][taken], actions[taken], states[:, 1:][taken]
        return wrap(Demonstrations, Steps(*steps, starts_of(taken.sum(axis=1))))

    def __repr__(self) -> str:
        return (
            f"Solution({self._record.process.n_states} states, method={self.method!r}, "
            f"iterations={self.iterations}, error_bound={self.error_bound:.2g})"
        )
