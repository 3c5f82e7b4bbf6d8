"""The forward algorithm for noisy walks on a grid under `jax.jit`, differentiated in reverse mode.

Each reading has a square window of candidate cells, so a step is five shifted products. The steps'
probabilities are given, so this program does not have to solve for the policy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import fastserd as fs

jax.config.update("jax_enable_x64", True)

_SHIFTS = (0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)  # of the row and the column


def step_table(model: fs.Model, theta: np.ndarray, size: int) -> np.ndarray:
    """Return π P for each action, shift and cell of a square terrain, (A, 5, size, size)."""
    dynamics, states = model.mdp.dynamics.with_parameters(theta[2:]), np.arange(size * size)
    joint = model.solve(theta).policy[:, :, None] * dynamics.probabilities[dynamics.groups]
    moved = dynamics.next_states - states[:, None]
    shifts = [(joint * (moved == size * dy + dx)[:, None]).sum(axis=2) for dy, dx in _SHIFTS]
    return np.transpose(shifts, (2, 0, 1)).reshape(-1, len(_SHIFTS), size, size)


def likelihood(corners: np.ndarray, densities: np.ndarray, actions: np.ndarray) -> Callable:
    """Return a function from a `step_table` to the log-likelihood and its gradient in that table.

    The arguments are the `windows` of N walks with T steps, and their actions (N, T).
    """
    width = densities.shape[-1]
    margin = int(np.abs(np.diff(corners, axis=1)).max()) + 1

    def of_walk(table, corners, densities, actions):
        def step(weights, given):
            (column, row), (next_column, next_row), density, action = given
            shape = 1, len(_SHIFTS), width, width
            leaving = weights * jax.lax.dynamic_slice(table, (action, 0, row, column), shape)[0]
            arriving = sum(
                jnp.pad(own, ((margin + dy, margin - dy), (margin + dx, margin - dx)))
                for own, (dy, dx) in zip(leaving, _SHIFTS, strict=True)
            )
            start = margin + next_row - row, margin + next_column - column
            weights = jax.lax.dynamic_slice(arriving, start, (width, width)) * density
            return weights / weights.sum(), jnp.log(weights.sum())

        given = corners[:-1], corners[1:], densities[1:], actions
        return jax.lax.scan(step, densities[0], given)[1].sum()

    @jax.jit
    @jax.value_and_grad
    def evaluate(table, *walks):
        return jax.vmap(of_walk, (None, 0, 0, 0))(table, *walks).sum()

    walks = [jnp.asarray(x) for x in (corners, densities, actions)]
    return lambda table: jax.block_until_ready(evaluate(table, *walks))
