"""Telling a maximum from a slope that never ends."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..files.memory import fits_in_memory
from ..models.seam.likelihood import OUT_OF_BOUNDS, Likelihood
from ..models.seam.parameters import Parameters

# The information about more weights than this, or on more floats, would outcost their fit.
_MOST_WEIGHTS, _MOST_FLOATS = 2000, 10**9


class Limits(NamedTuple):
    """The parameters whose estimate is no interior maximum. Each field is over theta."""

    lost: np.ndarray  # bool: they have no standard error
    held: np.ndarray  # bool: the fewest of them that must stand still for the rest to have one
    signs: np.ndarray  # 1 or -1 for a weight that runs off that way, and otherwise 0

    @classmethod
    def none(cls, size: int) -> "Limits":
        return cls(np.zeros(size, bool), np.zeros(size, bool), np.zeros(size, np.int8))


def highest_discount(parameters: Parameters) -> np.ndarray:
    """How far each learned discount may go. Without a horizon that is 0.9999, or the MDP's own if
    that is higher: each further 9 costs the policy a digit and the solver many steps."""
    own = parameters.own[parameters.block("discount")]
    return np.where(parameters.timed, 1.0, np.clip(own, 0.9999, 1 - 1e-9))


def at_an_end(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The mask over theta of the free discounts that are at an end of their range."""
    ended, block = np.zeros(theta.size, bool), parameters.block("discount")
    room = np.minimum(theta[block], highest_discount(parameters) - theta[block])
    ended[block] = free[block] & (room < 1e-5)
    return ended


def runaway_weights(
    likelihood: Likelihood, theta: np.ndarray, value: float, free: np.ndarray, tol: float
) -> Limits:
    """The weights along which the log-likelihood, `value` at theta, rises for ever.

    An optimiser stops on such a slope once the choices are all but certain, and there the
    information about that direction has all but vanished. It has too where a direction is flat or
    only weakly known. So the candidates are tried: on an endless slope, going further loses
    nothing, and going back loses much.
    """
    parameters, limits = likelihood.parameters, Limits.none(theta.size)
    columns = np.flatnonzero(free[: parameters.n_weights])
    floats = columns.size * likelihood.census.column_size
    if not 0 < columns.size <= _MOST_WEIGHTS or floats > _MOST_FLOATS:
        return limits
    if not fits_in_memory(16 * floats):
        return limits
    spans, noise = parameters.scales.spans[columns], 1e-6 + 1e-10 * abs(value)
    strengths, directions = np.linalg.eigh(
        likelihood.information(theta, columns) / np.outer(spans, spans)
    )

    def loss(step: np.ndarray, weak: int) -> float:
        """The slope may bend, so what the well-known directions would win back does not count."""
        moved = theta.copy()
        moved[columns] += step / spans
        try:
            there, gradient = likelihood.fork().value_and_grad(
                moved, np.isin(np.arange(theta.size), columns)
            )
        except OUT_OF_BOUNDS:
            return np.inf
        slopes = gradient[columns] / spans @ directions[:, weak:]
        return value - there - min(0.5 * float(slopes**2 @ (1 / strengths[weak:])), 1e-2)

    bars = max(1e-2, 1e3 * tol) * 0.1 ** np.arange(8)
    for count in sorted(set(np.searchsorted(strengths, bars).tolist()) - {0}, reverse=True):
        weak = directions[:, :count]
        way = weak @ (weak.T @ (theta[columns] * spans))
        if loss(0.3 * way, count) <= noise and loss(-way, columns.size) > 100 * noise:
            lost = np.linalg.norm(weak, axis=1) > 1e-3
            limits.lost[columns[lost]] = True
            limits.held[columns[qr(weak.T, mode="r", pivoting=True)[1][:count]]] = True
            limits.signs[columns] = np.sign(way) * (lost & (np.abs(way) > 1e-3 * np.abs(way).max()))
            break
    return limits
