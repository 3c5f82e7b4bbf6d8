"""Fast replacements for the planning functions of `imitation.algorithms.mce_irl`.

They have imitation's signatures and give its results. `patch` makes imitation use them.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_floats, as_numbers, as_weights, check_shape
from ..problem.mdp.mdp import MDP
from ..problem.records import record_of, wrap
from ..solvers.forward import solve
from ..solvers.horizon import follow_policy
from .dense import borrow_dense
from .patching import replace_functions

__all__ = ["mce_occupancy_measures", "mce_partition_fh", "patch"]


def mce_partition_fh(
    env: Any, *, reward: ArrayLike | None = None, discount: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run soft backward induction over `env.horizon` steps, starting from Q[H - 1] = reward.

    Parameters
    ----------
    env : seals.base_envs.TabularModelPOMDP, or a wrapper of one
        Its attributes are read again on every call.
    reward : array_like (S,), optional
        `env.reward_matrix` by default.
    discount : float

    Returns
    -------
    V, Q, pi : ndarray, (H, S), (H, S, A) and (H, S, A)

    Examples
    --------
    >>> from seals.diagnostics.cliff_world import CliffWorldEnv
    >>> from fastserd.interop.imitation import mce_partition_fh
    >>> env = CliffWorldEnv(width=7, height=4, horizon=9, use_xy_obs=True)
    >>> [x.shape for x in mce_partition_fh(env)]
    [(9, 28), (9, 28, 4), (9, 28, 4)]
    """
    mdp = _as_mdp(env, discount)
    solution = solve(mdp, _as_reward(env, reward, mdp))
    values = record_of(solution)
    return values.v, values.q, values.policy


def mce_occupancy_measures(
    env: Any,
    *,
    reward: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    discount: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the state distribution at each time, starting from `env.initial_state_dist`.

    Parameters
    ----------
    env, reward
        As for `mce_partition_fh`.
    pi : array_like (H, S, A), optional
        By default the soft-optimal policy at discount 1, whatever `discount` is, as in imitation.
    discount : float
        It only weights the sum over time.

    Returns
    -------
    D : ndarray, (H + 1, S)
        P(s_t = s), undiscounted.
    Dcum : ndarray, (S,)
        Σ_t discountᵗ D[t].

    Examples
    --------
    >>> from seals.diagnostics.cliff_world import CliffWorldEnv
    >>> from fastserd.interop.imitation import mce_occupancy_measures
    >>> env = CliffWorldEnv(width=7, height=4, horizon=9, use_xy_obs=True)
    >>> print(mce_occupancy_measures(env)[1].sum().round(9))
    10.0
    """
    mdp = _as_mdp(env, discount)
    assert mdp.horizon is not None
    start = as_weights(env.initial_state_dist, "env.initial_state_dist", S=(mdp.n_states,))
    if pi is None:
        undiscounted = wrap(MDP, replace(record_of(mdp), discount=1.0))
        policy = record_of(solve(undiscounted, _as_reward(env, reward, mdp))).policy
    else:
        given = as_numbers(pi, "pi")
        shape = mdp.horizon, mdp.n_states, mdp.n_actions
        policy = as_weights(given[: mdp.horizon] if given.ndim == 3 else given, "pi", HSA=shape)
    visits = follow_policy(record_of(mdp), policy, start)
    return visits, np.einsum("t,ts->s", mdp.discount ** np.arange(len(visits)), visits)


def patch() -> ExitStack:
    """Make imitation, `MCEIRL.train` included, call the two functions of this module.

    It takes effect at once. To undo it, use it in a `with` statement or call `close()` on what it
    returns. A name that was bound earlier by `from ... import` keeps the original.

    Examples
    --------
    >>> from imitation.algorithms import mce_irl
    >>> from fastserd.interop.imitation import patch
    >>> with patch():
    ...     mce_irl.mce_partition_fh.__module__
    'fastserd.interop.imitation'
    """
    functions = mce_partition_fh, mce_occupancy_measures
    return replace_functions("imitation.algorithms.mce_irl", functions)


def _as_mdp(env: Any, discount: float) -> MDP:
    """Return the finite-horizon MDP of a tabular environment."""
    horizon = env.horizon
    if horizon is None:
        # This is imitation's own message, which callers match.
        raise ValueError("Only finite-horizon environments are supported.")
    dynamics = borrow_dense(env.transition_matrix, "env.transition_matrix")
    return MDP(dynamics, discount, horizon=horizon)


def _as_reward(env: Any, reward: ArrayLike | None, mdp: MDP) -> np.ndarray:
    """Return the checked `reward`, (S,), or the environment's own if it is None."""
    name = "env.reward_matrix" if reward is None else "reward"
    values = as_floats(env.reward_matrix if reward is None else reward, name)
    check_shape(values, name, S=(mdp.n_states,))
    return values
