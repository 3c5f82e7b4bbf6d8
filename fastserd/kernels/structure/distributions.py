"""Normalising rows of probabilities, and the derivative of that, for the autodiff adapters.

These are kernels because the rows are short, and NumPy is slow along a short axis.
"""

import numpy as np

from ..jit.compile import kernel
from ..jit.loops import run


@kernel
def normalise(p: np.ndarray, out: np.ndarray, sums: np.ndarray) -> None:
    """Write each row of `p` (n, K), divided by its sum, to `out`, and the sum to `sums` (n,).

    A row of zeros stays a row of zeros.
    """
    for i in run(0, p.shape[0]):
        total = 0.0
        for k in run(0, p.shape[1]):
            total += p[i, k]
        sums[i] = total
        scale = 1.0 / total if total else 0.0
        for k in run(0, p.shape[1]):
            out[i, k] = p[i, k] * scale


@kernel
def normalise_vjp(gradient: np.ndarray, out: np.ndarray, sums: np.ndarray) -> None:
    """Turn a gradient for the output of `normalise` into the gradient for its input, in place.

    `gradient` is (problems, n, K). `out` and `sums` are the results of `normalise`, with a first
    axis that has either one entry per problem or a single entry for all.
    """
    for problem in range(gradient.shape[0]):
        own = min(problem, out.shape[0] - 1)
        own_gradient, p, totals = gradient[problem], out[own], sums[own]
        for i in run(0, p.shape[0]):
            mean, scale = 0.0, 1.0 / totals[i]
            for k in run(0, p.shape[1]):
                mean += own_gradient[i, k] * p[i, k]
            for k in run(0, p.shape[1]):
                own_gradient[i, k] = (own_gradient[i, k] - mean) * scale
