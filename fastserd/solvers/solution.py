"""The public `Solution`: soft values, their policy, and the behaviour of an agent that uses it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..kernels.linear.chain import sample_trajectories
from ..problem.checks import as_count, as_rng, read_only
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.demonstrations.steps import Steps
from ..problem.dynamics.layout import Layout, starts_of
from ..problem.mdp.termination import find_dead
from ..problem.records import Wrapper, wrap
from .horizon import follow_policy
from .stationary import stationary
from .values import Values


class Solution(Wrapper[Values]):
    """The soft values and the policy that `solve` returns.

    With a horizon H, the arrays `v`, `q` and `policy` have time as an extra first axis.

    Examples
    --------
    >>> import fastserd as fs
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> fs.solve(mdp, [[1.0, 0.0]]).policy.round(3).tolist()
    [[0.731, 0.269]]
    """

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("a Solution comes from solve and cannot be constructed directly")

    def _for_user(self, array: np.ndarray) -> np.ndarray:
        """Return a read-only view, without the time axis if there is no horizon."""
        return read_only(array if self._record.process.horizon else array[0])

    @property
    def v(self) -> np.ndarray:
        """The soft values of Eq. 3, (S,).

        The value is -inf in a dead end, and in a state from which one cannot be avoided.
        """
        v, dead = self._record.v, self._record.process.dead
        return self._for_user(v if dead is None else np.where(dead, -np.inf, v))

    @property
    def q(self) -> np.ndarray:
        """The soft Q-values of Eq. 4, (S, A).

        Q is -inf for an action that is not allowed, or that can lead to a state of value -inf. At a
        terminal state the Q-values are equal, and their soft maximum is the state's reward.
        """
        return self._for_user(self._record.q)

    @property
    def policy(self) -> np.ndarray:
        """The policy exp(Q - V) of Eq. 5, (S, A). It is all zero in a state of value -inf."""
        return self._for_user(self._record.policy)

    @property
    def error_bound(self) -> float:
        """An upper bound on max|V - V*|, where V* is the exact solution."""
        return self._record.error_bound

    @property
    def method(self) -> str:
        """The method that was used: "iterative", "direct" or "plain"."""
        return self._record.method

    @property
    def iterations(self) -> int:
        """The number of sweeps and Newton steps together."""
        return self._record.iterations

    def occupancy(self, start: ArrayLike) -> np.ndarray:
        """Return the expected discounted visits Σ_t γᵗ P(s_t = s) to each state.

        A terminal state is counted once, when it is reached.

        Parameters
        ----------
        start : int or array_like (S,)
            The first state, or a distribution over states.

        Returns
        -------
        ndarray, (S,)

        Examples
        --------
        >>> import fastserd as fs
        >>> mdp = fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]]), discount=0.5)
        >>> fs.solve(mdp, [0, 0]).occupancy(0).round(3).tolist()
        [1.333, 0.667]
        """
        world = self._record.world
        if world.horizon:
            return world.discount ** np.arange(world.horizon) @ self.visits_by_time(start)
        values = self._record
        layout = self._true_layout()
        first = self._as_start(start)
        policy, terminal = values.policy[0], values.process.terminal
        stuck = None
        if world.undiscounted and world.dynamics is not values.process.dynamics:
            # A wrong belief can trap the agent. The chain is made to stop in such states, because
            # they would make M singular.
            stuck = find_dead(layout, world.probabilities, terminal, policy > 0, True)[0]
            policy = policy * ~stuck[:, None]
        visits = values.chain_in(layout, world, policy).solve(first, transposed=True, tol=1e-12)
        trapped = stuck is not None and visits[stuck].sum() > 1e-9
        if trapped or (world.undiscounted and not abs(visits[terminal].sum() - 1) < 1e-5):
            raise ValueError(
                "under the true dynamics this policy practically never terminates, so at "
                "discount 1 its expected visits are too large to compute"
            )
        if values.process.dead is not None and world.dynamics is values.process.dynamics:
            visits[values.process.dead] = 0.0
        return np.maximum(visits, 0.0)

    def stationary(self, start: ArrayLike | None = None) -> np.ndarray:
        """Return the share of its time that the agent spends in each state in the long run.

        Parameters
        ----------
        start : int or array_like (S,), optional
            The first state, or a distribution over states. It is needed only if the result depends
            on it.

        Returns
        -------
        ndarray, (S,)

        Examples
        --------
        >>> import fastserd as fs
        >>> mdp = fs.MDP(fs.Transitions.from_dense([[[0.5, 0.5]], [[1, 0]]]))
        >>> fs.solve(mdp, [0, 0]).stationary().round(3).tolist()
        [0.667, 0.333]
        """
        values = self._record
        if values.world.horizon:
            raise ValueError(
                "with a horizon there is no stationary distribution; see visits_by_time"
            )
        first = None if start is None else self._as_start(start)
        return stationary(values.world, values.policy[0], first)

    def _as_start(self, start: ArrayLike) -> np.ndarray:
        """Return a user's start as a distribution (S,), and reject states of value -inf."""
        planned = self._record.process
        weights = self._record.world.as_start(start)
        if planned.dead is None:
            return weights
        impossible = planned.dead & (weights > 0)
        if impossible.any():
            aim = "reaching a terminal state" if planned.undiscounted else "avoiding a dead end"
            raise ValueError(
                f"start is impossible: from {planned.name_state(int(impossible.argmax()))} the "
                f"agent cannot be sure of {aim}, so its value is -inf"
            )
        return weights

    def _true_layout(self) -> Layout:
        """Return the true dynamics' layout, which stops where the agent believes it is stuck."""
        planned, world = self._record.process, self._record.world
        if world.dynamics is planned.dynamics:
            return planned.layout
        return world.layout if planned.dead is None else world.layout.with_terminal(planned.dead)

    def visits_by_time(self, start: ArrayLike) -> np.ndarray:
        """Return P(s_t = s) for t from 0 to H - 1, without discounting. This needs a horizon H.

        Parameters
        ----------
        start : int or array_like (S,)
            The first state, or a distribution over states.

        Returns
        -------
        ndarray, (H, S)

        Examples
        --------
        >>> import fastserd as fs
        >>> mdp = fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]]), horizon=3)
        >>> fs.solve(mdp, [0, 0]).visits_by_time(0).tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
        """
        world = self._record.world
        if not world.horizon:
            raise ValueError("visits_by_time needs an MDP with a horizon; see occupancy")
        return follow_policy(world, self._record.policy[:-1], world.as_start(start))

    def sample(
        self, start: ArrayLike, n: int, length: int, rng: np.random.Generator | int | None = None
    ) -> Demonstrations:
        """Draw trajectories from the policy. A trajectory stops if it reaches a terminal state.

        Parameters
        ----------
        start : int or array_like (S,)
            The first state, or a distribution over states.
        n : int
            The number of trajectories.
        length : int
            The maximum number of steps in a trajectory.
        rng : numpy Generator or int, optional
            The random generator, or a seed for one.

        Returns
        -------
        Demonstrations

        Examples
        --------
        >>> import fastserd as fs
        >>> mdp = fs.MDP(fs.Transitions.from_dense([[[0, 1]], [[1, 0]]]))
        >>> fs.solve(mdp, [0, 0]).sample(0, n=1, length=3, rng=0).states.tolist()
        [0, 1, 0]
        """
        world, generator = self._record.world, as_rng(rng)
        n, length = as_count(n, "n"), as_count(length, "length")
        weights = self._as_start(start)
        if world.horizon and length > world.horizon:
            raise ValueError(f"length is {length}, beyond the horizon of {world.horizon}")
        size = n * (60 * length + 40)
        require_memory(size, f"a sample of {n:,} × {length:,} steps", "Draw fewer.")
        states, actions = np.full((n, length + 1), -1), np.full((n, length), -1)
        states[:, 0] = generator.choice(world.n_states, n, p=weights)
        rows, policy = self._true_layout().rows, self._record.policy
        chunk_size = max(1, 2**20 // length)  # limits the memory for random numbers
        for first in range(0, n, chunk_size):
            chunk = slice(first, first + chunk_size)
            draws = generator.random((*actions[chunk].shape, 2))
            sample_trajectories(
                rows, world.probabilities, policy, draws, states[chunk], actions[chunk]
            )
        taken = actions >= 0
        steps = states[:, :-1][taken], actions[taken], states[:, 1:][taken]
        return wrap(Demonstrations, Steps(*steps, starts_of(taken.sum(axis=1))))

    def __repr__(self) -> str:
        return (
            f"Solution({self._record.process.n_states} states, method={self.method!r}, "
            f"iterations={self.iterations}, error_bound={self.error_bound:.2g})"
        )
