"""The public `logsumexp`: the soft maximum of Eq. 3, for any array."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.bellman.logsumexp import logsumexp_rows
from ..problem.checks import as_numbers, first_index, read_only


def logsumexp(x: ArrayLike, axis: int | None = -1) -> Any:
    """Compute log Σ exp(x) along an axis, without overflow.

    Parameters
    ----------
    x : array_like
        It may hold -inf and inf, but not NaN.
    axis : int or None
        The axis to sum over. None sums over all entries.

    Returns
    -------
    ndarray of float64
        It has the shape of `x` without that axis. An empty sum gives -inf.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.logsumexp([[1000.0, 1000.0], [0.0, float("-inf")]]).round(3).tolist()
    [1000.693, 0.0]
    """
    if axis is not None and not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be an integer or None, not {axis!r}")
    given = np.atleast_1d(as_numbers(x, "x"))
    array = given.reshape(-1) if axis is None else np.moveaxis(given, axis, -1)
    if not array.size:
        return np.full(array.shape[:-1], -np.inf)[()]
    matrix = np.require(array, np.float64, ["C", "A"]).reshape(-1, array.shape[-1])
    # Numba compiles separately for read-only arrays, so always passing one saves a compilation.
    out = logsumexp_rows(read_only(matrix))
    if np.isnan(out.max()):
        raise ValueError(f"x{list(first_index(np.isnan(given)))} is nan")
    return out.reshape(array.shape[:-1])[()]
