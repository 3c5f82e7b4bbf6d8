"""One step of the backward pass of non-causal maximum entropy IRL (Ziebart et al., 2008).

The step multiplies the partition function by a sparse matrix. It works with logarithms, so that it
cannot overflow.
"""

import numpy as np

from ..jit.compile import kernel, uint
from ..simd.elementary import exp_nonpositive

# Terms lost to underflow are below 1e-307, so a sum above this has all its digits.
_MIN_ACCURATE_SUM = 1e-280


@kernel
def _log_product(
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    scaled: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the result of `log_product` to `out`. `scaled` is work space, of the size of `x`."""
    maximum = -1e300
    for i in range(uint(x.size)):
        maximum = max(maximum, x[i])
    for i in range(uint(x.size)):
        scaled[i] = exp_nonpositive(x[i] - maximum)
    for row in range(out.size):
        first, end = uint(indptr[row]), uint(indptr[row + 1])
        total = 0.0
        for e in range(first, end):
            total += weights[e] * scaled[uint(columns[e])]
        shift = maximum
        if total < _MIN_ACCURATE_SUM:
            # All terms are far below the overall maximum, so use the row's own maximum.
            shift, total = -1e300, 0.0
            for e in range(first, end):
                shift = max(shift, x[uint(columns[e])])
            for e in range(first, end):
                total += weights[e] * exp_nonpositive(x[uint(columns[e])] - shift)
        out[row] = np.log(total) + (shift - maximum) if total > 0.0 else -np.inf


def log_product(
    indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return log(W exp(x - max x)) for a CSR matrix W of positive weights. `x` may hold -inf."""
    out = np.empty(indptr.size - 1)
    _log_product(indptr, columns, weights, x, np.empty(x.size), out)
    return out
