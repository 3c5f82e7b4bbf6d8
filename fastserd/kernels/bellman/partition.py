"""The backward pass of non-causal maximum entropy IRL, in logarithms so that it cannot overflow."""

import numpy as np

from ..jit.compile import kernel, uint
from ..simd.elementary import exp_nonpositive

# Terms lost to underflow are below 1e-307, so a sum above this has all its digits.
_SAFE = 1e-280


@kernel
def _log_product(
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    scaled: np.ndarray,
    out: np.ndarray,
) -> None:
    top = -1e300
    for i in range(uint(x.size)):
        top = max(top, x[i])
    for i in range(uint(x.size)):
        scaled[i] = exp_nonpositive(x[i] - top)
    for row in range(out.size):
        first, last, total = uint(indptr[row]), uint(indptr[row + 1]), 0.0
        for e in range(first, last):
            total += weights[e] * scaled[uint(columns[e])]
        shift = top
        if total < _SAFE:  # all of this row is far below the top, so it gets a scale of its own
            shift, total = -1e300, 0.0
            for e in range(first, last):
                shift = max(shift, x[uint(columns[e])])
            for e in range(first, last):
                total += weights[e] * exp_nonpositive(x[uint(columns[e])] - shift)
        out[row] = np.log(total) + (shift - top) if total > 0.0 else -np.inf


def log_product(
    indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """log(W exp(x - max x)), for a CSR matrix W of positive weights. x may hold -inf."""
    out = np.empty(indptr.size - 1)
    _log_product(indptr, columns, weights, x, np.empty(x.size), out)
    return out
