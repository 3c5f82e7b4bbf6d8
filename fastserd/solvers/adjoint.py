"""Reverse-mode derivatives of the soft Q-function, at a cost that ignores the parameter count."""

from typing import NamedTuple

import numpy as np

from ..kernels.linear.chain import add_table_gradient, push_forward
from .linear.chain import TOL
from .values import Values


class Pullback(NamedTuple):
    """The gradient of Σ c Q with respect to what a solve was given."""

    reward: np.ndarray  # (S, A), for the reward of `Process.kernel_reward`
    probabilities: np.ndarray | None  # for the table of probabilities, each entry taken as free
    adjoint: np.ndarray | None  # λ, a guess for a later call
    iterations: int


def pull_back(
    values: Values,
    c: np.ndarray,
    *,
    probabilities: bool,
    guess: np.ndarray | None = None,
    tol: float = TOL,
    nodes: np.ndarray | None = None,
) -> Pullback:
    """Σ c dQ for every parameter at once, without the tensor dQ of Eq. 15 to 17.

    With Mᵀ λ = γ Pᵀ c and u = c + π λ, it is Σ u B, where B holds the terms (15) and (16).
    `c` is (H, S, A), with H = 1 without a horizon, and with one it becomes u. It is zero
    outside `nodes`, if they are given.
    """
    process = values.process
    rows, adjoint, iterations = process.layout.rows, None, 0

    def arriving(mass: np.ndarray, *scale: np.ndarray) -> np.ndarray:
        out = np.zeros(process.n_states)
        push_forward(rows, process.probabilities, mass, out, *scale)
        return process.discount * out

    if process.horizon:
        for t in range(1, process.horizon):
            c[t] += values.policy[t] * arriving(c[t - 1])[:, None]
    else:
        few = nodes is not None and 4 * nodes.size < process.n_states
        some, scale = nodes if few else slice(None), np.zeros(process.n_states)
        scale[some], chain = 1.0, values.chain()
        adjoint = chain.solve(arriving(c[0], scale), transposed=True, tol=tol, guess=guess)
        iterations = chain.iterations
        del chain
        u = values.policy[0] * adjoint[:, None]
        u[some] += c[0, some]
        c = u[None]
    gradient = None
    if probabilities:
        gradient = np.zeros(process.probabilities.size)
        for mass, later in zip(c, values.v[1:] if process.horizon else values.v, strict=False):
            add_table_gradient(rows, mass, later, gradient)
        gradient *= process.discount
    return Pullback(c.sum(axis=0) if process.horizon else c[0], gradient, adjoint, iterations)
