"""Baseline J: soft value iteration under `jax.jit`, with an implicit gradient."""

import functools
import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import fastserd as fs

from ..suite.workloads import TOL, Workload

jax.config.update("jax_enable_x64", True)


def _take(values, indices):
    """Gather without bounds checks."""
    return values.at[indices].get(mode="promise_in_bounds")


def _unrolled(v, p, targets):
    """Return the expected next value of each action, from `p` (A, K, S).

    The state axis is last and the short axes are unrolled, so XLA fuses the sweep into one loop.
    """
    next_values = _take(v, targets)
    next_values = [next_values] * len(p) if targets.ndim == 2 else next_values
    return [sum(p[a, k] * next_values[a][k] for k in range(p.shape[1])) for a in range(len(p))]


def _contracted(v, p, targets):
    """Return the expected next value of each action by `einsum`, from `p` (S, A, K)."""
    next_values = _take(v, targets)
    return list(jnp.einsum("sak,sk->as" if targets.ndim == 2 else "sak,sak->as", p, next_values))


def _matrix(v, p, targets):
    """Return the expected next value of each action by matrix products, from `p` (A, S, S)."""
    return list(p @ v)


def _backup(expect, discount, v, reward, *dynamics):
    """Return the values after one soft Bellman backup. `reward` is (S,) or (A, S)."""
    q = [
        (reward[a] if reward.ndim == 2 else 0) + discount * x
        for a, x in enumerate(expect(v, *dynamics))
    ]
    maximum = functools.reduce(jnp.maximum, q)
    return (
        maximum
        + jnp.log(sum(jnp.exp(x - maximum) for x in q))
        + (reward if reward.ndim == 1 else 0)
    )


def _iterate(backup, discount, v, *arguments):
    """Repeat `backup` until MacQueen's bounds on the error meet TOL, and return the values.

    Those bounds can be far tighter than the bound from the residual.
    """
    factor = discount / (1 - discount)

    def step(state):
        v = state[0]
        new_v = backup(v, *arguments)
        return new_v, (new_v - v).min(), (new_v - v).max()

    def unfinished(state):
        floor = 4 * np.finfo(float).eps * jnp.abs(state[0][0])
        return state[2] - state[1] > 2 * jnp.maximum(TOL / factor, floor)

    v, lowest, highest = jax.lax.while_loop(unfinished, step, (v, -jnp.inf, jnp.inf))
    return v + factor * (lowest + highest) / 2


class Sweeps:
    """Soft value iteration on one workload, in the fastest of three formulations."""

    def __init__(self, load: Workload) -> None:
        p, targets = load.probabilities[load.groups], load.next_states.astype(np.int32)
        n_states, _, width = p.shape
        forms = [(_contracted, p, targets)]
        if width <= 16:
            forms.append(
                (_unrolled, np.moveaxis(p, 0, -1).copy(), np.moveaxis(targets, 0, -1).copy())
            )
        if width == n_states:
            forms.append((_matrix, p.transpose(1, 0, 2).copy(), targets))
        self.discount = load.discount
        self.zeros = jnp.zeros(n_states)
        reward, timed = jnp.asarray(load.reward.T.copy()), []
        for expect, *dynamics in forms:
            self._use(expect, (reward, *map(jnp.asarray, dynamics)))
            seconds = min(timeit.repeat(lambda: self.sweep(10), number=1, repeat=4))
            timed.append((seconds, expect, self._arguments))
        self._use(*min(timed, key=lambda entry: entry[0])[1:])
        solve = jax.jit(functools.partial(_iterate, self._backup, self.discount))
        self._solve = solve.lower(self.zeros, *self._arguments).compile()

    def _use(self, expect: Callable, arguments: tuple) -> None:
        """Switch to the formulation `expect`, with the arrays that it takes."""
        self._backup = backup = functools.partial(_backup, expect, self.discount)
        self._arguments = arguments
        self._sweep = jax.jit(
            lambda n, v, *a: jax.lax.fori_loop(0, n, lambda _, v: backup(v, *a), v)
        )

    def sweep(self, n: int) -> np.ndarray:
        """Return the values after `n` sweeps from zero."""
        return np.asarray(self._sweep(n, self.zeros, *self._arguments))

    def solve(self) -> np.ndarray:
        """Return the converged values."""
        return np.asarray(self._solve(self.zeros, *self._arguments))


def likelihood(load: Workload, demos: fs.Demonstrations) -> Callable:
    """Return a function from (theta, v, adjoint) to (log-likelihood, gradient, v, adjoint).

    The workload's actions must share their successor lists. `v` and `adjoint` are warm starts for
    the two solves, and the adjoint system is solved with BiCGSTAB.
    """
    n_weights = load.features.shape[1]
    discount = load.discount
    s, a = demos.states, demos.actions
    reaches = load.next_states[s] == demos.next_states[:, None]
    backup = functools.partial(_backup, _unrolled, discount)

    @jax.jit
    def evaluate(theta, v, adjoint, features, groups, targets):
        def problem(theta):
            probabilities = jax.nn.softmax(theta[n_weights:].reshape(load.probabilities.shape))
            return features @ theta[:n_weights], _take(probabilities, groups).transpose(0, 2, 1)

        def log_likelihood(v, reward, p):
            p_visited = p[:, :, s]
            log_policy = jax.nn.log_softmax(
                discount * (p_visited * v[targets[:, s]]).sum(axis=1), axis=0
            )
            steps = jnp.arange(s.size)
            return (
                log_policy[a, steps] + jnp.log((p_visited[a, :, steps] * reaches).sum(axis=1))
            ).sum()

        inputs, to_theta = jax.vjp(problem, theta)
        v = _iterate(backup, discount, v, *inputs, targets)
        value, (d_v, *direct) = jax.value_and_grad(log_likelihood, (0, 1, 2))(v, *inputs)
        # P_π is formed once, so that each product of the adjoint solve is one scatter.
        policy = jax.nn.softmax(discount * jnp.stack(_unrolled(v, inputs[1], targets)), axis=0)
        chain = discount * sum(policy[i] * inputs[1][i] for i in range(len(policy)))
        adjoint, _ = jax.scipy.sparse.linalg.bicgstab(
            lambda x: x.at[targets].add(-chain * x, mode="promise_in_bounds"),
            d_v,
            adjoint,
            tol=1e-9,
        )
        indirect = jax.vjp(lambda *inputs: backup(v, *inputs, targets), *inputs)[1](adjoint)
        (gradient,) = to_theta(tuple(x + y for x, y in zip(direct, indirect, strict=True)))
        return value, gradient, v, adjoint

    indices = (jnp.asarray(x.T.copy(), jnp.int32) for x in (load.groups, load.next_states))
    arrays = jnp.asarray(load.features), *indices
    return lambda theta, v, adjoint: jax.block_until_ready(evaluate(theta, v, adjoint, *arrays))
