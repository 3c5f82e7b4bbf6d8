"""The exact step for deterministic moves at discount 1, for eight problems at once.

There the Bellman equation is linear in exp V. After a sweep from any values v, with the residual
ρ = T(v) - v and the policy π, the ratios z = exp(V - v) solve

    (diag(exp(-ρ)) - P_π) z = b,

where b is 1 in the states in which the agent makes no move, and 0 elsewhere. No step of the LU
subtracts off the diagonal, so each entry of z is accurate however small it is.
"""

import numpy as np
from numba import prange

from ..jit.compile import kernel, uint
from ..jit.loops import run
from ..jit.threads import SerialOrParallel
from ..simd.vectors import load, store, where
from .linear import INVERSE_PIVOTS, BlockWorkspace, R, Z
from .lu import UpperTriangle, factorise, substitute

_1 = uint(1)


@kernel
def _step_block(
    pattern: UpperTriangle,
    workspace: BlockWorkspace,
    states: np.ndarray,
    is_final: np.ndarray,
    ratios: np.ndarray,
    b: int,
) -> None:
    """Do `exact_step` for block b. `is_final` and `ratios` are that block's arrays."""
    matrix, factors, vectors = workspace.matrix[b], workspace.factors[b], workspace.vectors[b]
    z, row_scales, inverse_pivots = vectors[Z], vectors[R], vectors[INVERSE_PIVOTS]
    n, lower = uint(states.size), uint(pattern.columns.size)
    diagonal = uint(matrix.shape[0]) - _1 - n
    for s in run(0, n):
        store(matrix, diagonal + s, load(matrix, diagonal + s) + (1.0 - load(ratios, states[s])))
        store(z, s, where(is_final[states[s]], 1.0, 0.0))
    factorise(pattern, matrix, 0.0, factors, inverse_pivots, workspace.scratch[b])
    substitute(pattern, factors, inverse_pivots, False, z)

    # M at the new values is diag(exp(ρ) / z) times this matrix times diag(z), as are its factors.
    for s in run(0, n):
        own = load(ratios, states[s])
        store(inverse_pivots, s, load(inverse_pivots, s) * own)
        store(row_scales, s, 1.0 / (own * load(z, s)))
        store(ratios, states[s], load(z, s))
    for step in run(0, n):
        s = pattern.order[step]
        own, scale = load(z, s), load(row_scales, s)
        for e in run(pattern.starts[step], pattern.starts[step + _1]):
            t = pattern.columns[e]
            store(factors, e, load(factors, e) * load(z, t) * scale)
            store(factors, lower + e, load(factors, lower + e) * own * load(row_scales, t))


@SerialOrParallel
def exact_step(
    pattern: UpperTriangle,
    workspace: BlockWorkspace,
    states: np.ndarray,
    is_final: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """Replace exp(-ρ) in `ratios` (blocks, S, 8) by z, and factorise M at the values v + log z.

    `pattern` is that of a complete LU, and `is_final` holds the flags (blocks, S) of b. Row i of
    the matrix belongs to the state `states[i]`. The matrix is left unusable until the next sweep.
    """
    for b in prange(ratios.shape[0]):
        _step_block(pattern, workspace, states, is_final[b], ratios[b], np.int64(b))
