"""J: soft value iteration under `jax.jit`, with its gradient by implicit differentiation."""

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
    return values.at[indices].get(mode="promise_in_bounds")


def _unrolled(v, p, targets):
    """States last, and the short axes unrolled, so that XLA fuses the sweep into one loop."""
    near = _take(v, targets)
    near = [near] * len(p) if targets.ndim == 2 else near
    return [sum(p[a, k] * near[a][k] for k in range(p.shape[1])) for a in range(len(p))]


def _contracted(v, p, targets):
    near = _take(v, targets)
    return list(jnp.einsum("sak,sk->as" if targets.ndim == 2 else "sak,sak->as", p, near))


def _matrix(v, p, targets):
    return list(p @ v)


def _backup(expect, discount, v, reward, *dynamics):
    q = [
        (reward[a] if reward.ndim == 2 else 0) + discount * x
        for a, x in enumerate(expect(v, *dynamics))
    ]
    top = functools.reduce(jnp.maximum, q)
    return top + jnp.log(sum(jnp.exp(x - top) for x in q)) + (reward if reward.ndim == 1 else 0)


def _iterate(backup, discount, v, *arguments):
    """Sweeps until MacQueen's bounds, which can be far tighter than the residual's, meet TOL."""
    factor = discount / (1 - discount)

    def step(state):
        v, new_v = state[0], backup(state[0], *arguments)
        return new_v, (new_v - v).min(), (new_v - v).max()

    def unfinished(state):
        floor = 4 * np.finfo(float).eps * jnp.abs(state[0][0])
        return state[2] - state[1] > 2 * jnp.maximum(TOL / factor, floor)

    v, least, most = jax.lax.while_loop(unfinished, step, (v, -jnp.inf, jnp.inf))
    return v + factor * (least + most) / 2


class Sweeps:
    """One workload on the device, in whichever of three formulations sweeps it fastest."""

    def __init__(self, load: Workload) -> None:
        p, targets = load.table[load.groups], load.next_states.astype(np.int32)
        n_states, _, width = p.shape
        forms = [(_contracted, p, targets)]
        if width <= 16:
            forms.append(
                (_unrolled, np.moveaxis(p, 0, -1).copy(), np.moveaxis(targets, 0, -1).copy())
            )
        if width == n_states:
            forms.append((_matrix, p.transpose(1, 0, 2).copy(), targets))
        self.discount, self.zeros = load.discount, jnp.zeros(n_states)
        reward, timed = jnp.asarray(load.reward.T.copy()), []
        for expect, *dynamics in forms:
            self._use(expect, (reward, *map(jnp.asarray, dynamics)))
            seconds = min(timeit.repeat(lambda: self.sweep(10), number=1, repeat=4))
            timed.append((seconds, expect, self._arguments))
        self._use(*min(timed, key=lambda entry: entry[0])[1:])
        solve = jax.jit(functools.partial(_iterate, self._backup, self.discount))
        self._solve = solve.lower(self.zeros, *self._arguments).compile()

    def _use(self, expect: Callable, arguments: tuple) -> None:
        self._backup = backup = functools.partial(_backup, expect, self.discount)
        self._arguments = arguments
        self._sweep = jax.jit(
            lambda n, v, *a: jax.lax.fori_loop(0, n, lambda _, v: backup(v, *a), v)
        )

    def sweep(self, n: int) -> np.ndarray:
        return np.asarray(self._sweep(n, self.zeros, *self._arguments))

    def solve(self) -> np.ndarray:
        return np.asarray(self._solve(self.zeros, *self._arguments))


def likelihood(load: Workload, demos: fs.Demonstrations) -> Callable:
    """(theta, v, adjoint) -> (value, gradient, v, adjoint), for shared successor lists.

    Both solves start from the last call's. The adjoint system goes to BiCGSTAB.
    """
    count, discount = load.features.shape[1], load.discount
    s, a = demos.states, demos.actions
    reaches = load.next_states[s] == demos.next_states[:, None]
    backup = functools.partial(_backup, _unrolled, discount)

    @jax.jit
    def evaluate(theta, v, adjoint, features, groups, targets):
        def problem(theta):
            table = jax.nn.softmax(theta[count:].reshape(load.table.shape))
            return features @ theta[:count], _take(table, groups).transpose(0, 2, 1)

        def log_likelihood(v, reward, p):
            here = p[:, :, s]
            log_policy = jax.nn.log_softmax(
                discount * (here * v[targets[:, s]]).sum(axis=1), axis=0
            )
            steps = jnp.arange(s.size)
            return (log_policy[a, steps] + jnp.log((here[a, :, steps] * reaches).sum(axis=1))).sum()

        inputs, to_theta = jax.vjp(problem, theta)
        v = _iterate(backup, discount, v, *inputs, targets)
        value, (by_v, *direct) = jax.value_and_grad(log_likelihood, (0, 1, 2))(v, *inputs)
        # P_π once, so that each product of the adjoint solve is one scatter.
        policy = jax.nn.softmax(discount * jnp.stack(_unrolled(v, inputs[1], targets)), axis=0)
        chain = discount * sum(policy[i] * inputs[1][i] for i in range(len(policy)))
        adjoint, _ = jax.scipy.sparse.linalg.bicgstab(
            lambda x: x.at[targets].add(-chain * x, mode="promise_in_bounds"),
            by_v,
            adjoint,
            tol=1e-9,
        )
        through = jax.vjp(lambda *inputs: backup(v, *inputs, targets), *inputs)[1](adjoint)
        (gradient,) = to_theta(tuple(x + y for x, y in zip(direct, through, strict=True)))
        return value, gradient, v, adjoint

    indices = (jnp.asarray(x.T.copy(), jnp.int32) for x in (load.groups, load.next_states))
    arrays = jnp.asarray(load.features), *indices
    return lambda theta, v, adjoint: jax.block_until_ready(evaluate(theta, v, adjoint, *arrays))
