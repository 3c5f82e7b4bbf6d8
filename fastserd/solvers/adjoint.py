"""Reverse-mode derivatives of the soft Q-function, at a cost that ignores the parameter count."""

from typing import NamedTuple

import numpy as np

from ..kernels.chain import add_table_gradient, push_forward
from .linear import TOL
from .solution import Solution


class Pullback(NamedTuple):
    """The gradient of Σ c Q with respect to what a solve was given."""

    reward: np.ndarray  # (S, A), for the reward of `MDP._kernel_reward`
    table: np.ndarray | None  # for the table of probabilities, each entry taken as free
    adjoint: np.ndarray | None  # λ, a guess for a later call
    iterations: int


def pull_back(
    solution: Solution,
    c: np.ndarray,
    *,
    table: bool,
    guess: np.ndarray | None = None,
    tol: float = TOL,
) -> Pullback:
    """Σ c dQ for every parameter at once, without the tensor dQ of Eq. 15 to 17.

    With Mᵀ λ = γ Pᵀ c and u = c + π λ, it is Σ u B, where B holds the terms (15) and (16).
    `c` is (H, S, A), with H = 1 without a horizon, and becomes u.
    """
    mdp = solution._mdp
    rows, adjoint, iterations = mdp._layout.rows, None, 0

    def arriving(mass: np.ndarray) -> np.ndarray:
        out = np.zeros(mdp.n_states)
        push_forward(rows, mdp._table, mass, out)
        return mdp.discount * out

    if mdp.horizon:
        for t in range(1, mdp.horizon):
            c[t] += solution._policy[t] * arriving(c[t - 1])[:, None]
    else:
        chain = solution._chain()
        adjoint = chain.solve(arriving(c[0]), transposed=True, tol=tol, guess=guess)
        c[0] += solution._policy[0] * adjoint[:, None]
        iterations = chain.iterations
    gradient = None
    if table:
        gradient = np.zeros(mdp._table.size)
        for u, later in zip(c, solution._v[1:] if mdp.horizon else solution._v, strict=False):
            add_table_gradient(rows, u, later, gradient)
        gradient *= mdp.discount
    return Pullback(c.sum(axis=0) if mdp.horizon else c[0], gradient, adjoint, iterations)
