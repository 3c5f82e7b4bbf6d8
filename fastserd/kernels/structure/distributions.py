"""Short rows of probabilities, along which NumPy is slow."""

import numpy as np

from ..jit.compile import kernel
from ..simd.vectors import run


@kernel
def normalise(p: np.ndarray, out: np.ndarray, sums: np.ndarray) -> None:
    """Divide each row of p (n, K) by its sum. A row of zeros stays one."""
    for i in run(0, p.shape[0]):
        total = 0.0
        for k in run(0, p.shape[1]):
            total += p[i, k]
        sums[i], scale = total, 1.0 / total if total else 0.0
        for k in run(0, p.shape[1]):
            out[i, k] = p[i, k] * scale


@kernel
def pull_through_sums(gradient: np.ndarray, out: np.ndarray, sums: np.ndarray) -> None:
    """Turn a gradient (N, n, K) for the `out` of `normalise`, (N or 1, n, K), into that for p."""
    for problem in range(gradient.shape[0]):
        own = min(problem, out.shape[0] - 1)
        slopes, p, totals = gradient[problem], out[own], sums[own]
        for i in run(0, p.shape[0]):
            mean, scale = 0.0, 1.0 / totals[i]
            for k in run(0, p.shape[1]):
                mean += slopes[i, k] * p[i, k]
            for k in run(0, p.shape[1]):
                slopes[i, k] = (slopes[i, k] - mean) * scale
