"""The information of what was seen, which is less than that of the hidden paths.

By Louis's identity it is the information that the paths would have, minus the posterior covariance
of their scores. Where the readings say almost nothing, that difference is mostly sampling error,
and may be negative. So its eigenvalues relative to the first matrix are replaced by their absolute
values, which keeps the errors in those directions large. A mixture uses this for hidden classes.
"""

import numpy as np

# The smallest fraction of the paths' information that is left: in a matrix that only shapes the
# steps of an optimiser, and in one from which errors are computed.
_ROUGH_FLOOR, _FLOOR = 0.01, 1e-8
_ROUGH_TOL = 1e-4
# With this many trajectories per parameter, a direction in which none has a score is flat.
_TRAJECTORIES_PER_PARAMETER = 2


def observed_information(
    complete: np.ndarray, missing: np.ndarray, scores: np.ndarray, tol: float
) -> np.ndarray:
    """Return `complete - missing`, made positive semidefinite.

    `scores` (N, k) are those of the trajectories, each times the square root of its weight.
    """
    scale = np.sqrt(np.abs(np.diag(complete)))
    inverse_scale = np.divide(1, scale, out=np.zeros(scale.size), where=scale > 0)
    eigenvalues, vectors = np.linalg.eigh(complete * np.outer(inverse_scale, inverse_scale))
    sizes = np.abs(eigenvalues)
    kept = sizes > 1e-12 * sizes.max(initial=0)
    # In the coordinates z of the step `whiten @ z`, the complete information is the identity.
    whiten = inverse_scale[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])
    unwhiten = scale[:, None] * vectors[:, kept] * np.sqrt(sizes[kept])

    is_rough = tol >= _ROUGH_TOL
    n_distinct = np.unique(scores @ whiten.sum(axis=1)).size
    if not is_rough and n_distinct > _TRAJECTORIES_PER_PARAMETER * kept.sum():
        whitened = scores @ whiten
        spreads, directions = np.linalg.eigh(whitened.T @ whitened)
        identified = directions[:, spreads > 1e-12]
        whiten, unwhiten = whiten @ identified, unwhiten @ identified
    ratios, directions = np.linalg.eigh(whiten.T @ (complete - missing) @ whiten)
    ratios = np.maximum(np.abs(ratios), _ROUGH_FLOOR if is_rough else _FLOOR)
    root = unwhiten @ directions * np.sqrt(ratios)
    return root @ root.T
