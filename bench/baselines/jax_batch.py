"""Baseline J for a batch of maps: sweeps under `jit(vmap(...))`, with an implicit gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .jax_sweeps import _backup, _iterate


def _expect(v, p, targets):
    """Return the expected next value, as a list of A arrays (S,). `p` is (A, K, S).

    There is one gather per outcome. Under vmap, that takes less than half the time of one gather
    for all outcomes.
    """
    next_values = [v.at[row].get(mode="promise_in_bounds") for row in targets]
    return [sum(p[a, k] * next_values[k] for k in range(len(next_values))) for a in range(len(p))]


def log_policy(next_states, discount: float) -> Callable:
    """Return a function from (reward, p, goal) to log π (S, A) of one map.

    `p` is (S, A, K). The gradient solves the adjoint system with BiCGSTAB.
    """
    targets = jnp.asarray(next_states.T.copy(), jnp.int32)

    def backup(v, reward, p):
        return _backup(_expect, discount, v, reward, p, targets)

    @jax.custom_vjp
    def solve(reward, p):
        return _iterate(backup, discount, jnp.zeros_like(reward), reward, p)

    def pull_back(residuals, d_v):
        v, reward, p = residuals
        policy = jax.nn.softmax(discount * jnp.stack(_expect(v, p, targets)), axis=0)
        chain = discount * sum(policy[a] * p[a] for a in range(len(policy)))
        adjoint, _ = jax.scipy.sparse.linalg.bicgstab(
            lambda x: x.at[targets].add(-chain * x, mode="promise_in_bounds"), d_v, tol=1e-9
        )
        return jax.vjp(lambda *inputs: backup(v, *inputs), reward, p)[1](adjoint)

    solve.defvjp(lambda *inputs: (v := solve(*inputs), (v, *inputs)), pull_back)

    def apply(reward, p, goal):
        p = p.transpose(1, 2, 0)
        if goal is not None:
            # The goal's value is its terminal reward, without entropy or successors.
            is_goal = jnp.arange(reward.size) == goal
            reward, p = reward - is_goal * jnp.log(len(p)), p * ~is_goal
        v = solve(reward, p)
        return jax.nn.log_softmax(discount * jnp.stack(_expect(v, p, targets)), axis=0).T

    return apply
