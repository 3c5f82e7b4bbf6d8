"""Gradients through a solve by the adjoint method (reverse-mode differentiation).

The paper computes the tensor dQ of Eq. 15 to 17, with one linear system per parameter. A gradient
needs only a weighted sum Σ c dQ, which takes one transposed system for any number of parameters.
Here c is the cotangent of Q. For the likelihood, with the counts N, it is N - π Σ_a N.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.linear.chain import add_probability_gradient, push_forward
from .linear.chain import TOL
from .values import Values


class Pullback(NamedTuple):
    """The gradient of Σ c Q with respect to the inputs of a solve."""

    reward: np.ndarray  # (S, A), in the form of `Process.kernel_reward`
    probabilities: np.ndarray | None  # flat, as if each were a free parameter
    adjoint: np.ndarray | None  # λ (S,), which a later call can take as its guess
    iterations: int  # of BiCGSTAB


def pull_back(
    values: Values,
    c: np.ndarray,
    *,
    probabilities: bool,
    guess: np.ndarray | None = None,
    tol: float = TOL,
    nodes: np.ndarray | None = None,
) -> Pullback:
    """Return the gradient of Σ c Q with respect to the reward, and optionally the probabilities.

    Solve Mᵀ λ = γ Pᵀ c and set u(s, a) = c(s, a) + π(s, a) λ(s). Then Σ c dQ = Σ u B, where B is
    the sum of the terms (15) and (16). `guess` and `tol` are for λ. `c` is (1, S, A), and `nodes`
    may list the only states at which it is not zero.

    With a horizon, one pass forward in time replaces the linear system. `c` is then (H, S, A) and
    is overwritten by u, and `nodes` is ignored.
    """
    process = values.process
    rows = process.layout.rows
    adjoint, iterations = None, 0

    def discounted_arrivals(mass: np.ndarray, *scale: np.ndarray) -> np.ndarray:
        """Return γ Pᵀ mass (S,). States whose optional scale (S,) is zero are skipped."""
        out = np.zeros(process.n_states)
        push_forward(rows, process.probabilities, mass, out, *scale)
        return process.discount * out

    if process.horizon:
        u = c
        for t in range(1, process.horizon):
            u[t] += values.policy[t] * discounted_arrivals(u[t - 1])[:, None]
        reward_gradient = u.sum(axis=0)
        next_values = values.v[1:]
    else:
        few_nodes = nodes is not None and 4 * nodes.size < process.n_states
        support = nodes if few_nodes else slice(None)
        in_support = np.zeros(process.n_states)
        in_support[support] = 1.0
        chain = values.chain()
        b = discounted_arrivals(c[0], in_support)
        adjoint = chain.solve(b, transposed=True, tol=tol, guess=guess)
        iterations = chain.iterations
        del chain, b  # free the factors before u is allocated
        reward_gradient = values.policy[0] * adjoint[:, None]
        reward_gradient[support] += c[0, support]
        u = reward_gradient[None]
        next_values = values.v

    probability_gradient = None
    if probabilities:
        probability_gradient = np.zeros(process.probabilities.size)
        # With a horizon, the last time has no next values, so `u` is one longer.
        for mass, next_v in zip(u, next_values, strict=False):
            add_probability_gradient(rows, mass, next_v, probability_gradient)
        probability_gradient *= process.discount
    return Pullback(reward_gradient, probability_gradient, adjoint, iterations)
