"""The warnings of `fit`: what a user must be told beside the numbers."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..estimation.run import Status
from ..files.memory import TooLargeError
from ..files.tables.header import list_names
from ..models.seam.likelihood import OUT_OF_BOUNDS
from .classes import needless_classes
from .estimates import Note, discount_note
from .fitted import Fitted

# With more parameters, checking that the discount is identified would take longer than the fit.
_MAX_PARAMETERS = 2000
# Beyond this multiple of the given noise, a position's candidates miss a noticeable part of it.
_MAX_NOISE_RATIO = 1.6


def describe_divergence(fit: Fitted) -> str:
    """Say which reward weights diverge, and in which direction."""
    signs, names = fit.estimate.limits.divergence_signs, fit.parameters.names
    directions = [
        f"{list_names([names[i] for i in np.flatnonzero(signs == sign)])} to {limit}"
        for sign, limit in ((1, "+inf"), (-1, "-inf"))
        if sign in signs
    ]
    return (
        f"there is no maximum: the likelihood rises for ever with {' and '.join(directions)}, as "
        "some choices are never made; use a prior, or hold those weights fixed"
    )


def fit_warnings(fit: Fitted, max_iter: int) -> Iterator[str]:
    """Yield the text of each warning about a fit that has just ended."""
    status, best = fit.estimate.status, "the result is its best point"
    hint = "" if fit.prior else ". Without a prior there may be no maximum"
    if status is Status.INTERRUPTED:
        yield f"the fit was interrupted; {best}"
    elif status is Status.MAX_ITER:
        yield f"the fit did not converge: it reached max_iter={max_iter}; {best}{hint}"
    elif status is Status.STALLED and fit.estimate.at_edge:
        yield (
            "the fit did not converge: it improves up to weights at which some loop costs too "
            f"little, and the values are infinite; {best}. Give every loop more cost, or use "
            f"{'a wider prior' if fit.prior else 'a prior'} or a discount below 1"
        )
    elif status is Status.STALLED:
        yield f"the fit did not converge: no step from there improves on it; {best}{hint}"
    elif status is Status.NO_MAXIMUM:
        yield f"the fit did not converge, and {describe_divergence(fit)}"
    if status is not Status.INTERRUPTED and fit.independent.size <= _MAX_PARAMETERS:
        with contextlib.suppress(TooLargeError, *OUT_OF_BOUNDS):
            yield from _discount_warnings(fit)
            yield from _noise_warnings(fit)
    if status is not Status.INTERRUPTED and fit.parameters.n_classes > 1:
        with contextlib.suppress(*OUT_OF_BOUNDS):
            yield from needless_classes(fit)
        if fit.estimate.starts_at_best == 1 < fit.estimate.starts:
            yield (
                f"only one of the {fit.estimate.starts} starts reached the best point, so there "
                "may be a better one; try more starts, or another seed"
            )


def _noise_warnings(fit: Fitted) -> Iterator[str]:
    for noise in fit.noise_estimates():
        if noise.value > _MAX_NOISE_RATIO * noise.given:
            yield (
                f"the noise{fit.parameters.suffix_of(noise.member)} is estimated as "
                f"{noise.value:.3g}, far above the {noise.given:.3g} that chose each position's "
                "candidate cells, so it may be larger still; make the grid again with more noise"
            )


def _discount_warnings(fit: Fitted) -> Iterator[str]:
    for i in np.r_[fit.parameters.block("discount")]:
        name, note = fit.parameters.names[i], discount_note(fit, i)
        if note is Note.NOT_IDENTIFIED:
            yield (
                f"the {name} is not identified: with other weights, other discounts explain these "
                "demonstrations as well; hold it fixed, or use fewer features"
            )
        elif note is not Note.NONE:
            yield (
                f"the {name} {note.value}: the likelihood rises to the end of its range, "
                f"{round(fit.estimate.theta[i], 5):g}. It has no standard error, and the other "
                "standard errors take it as known"
            )
