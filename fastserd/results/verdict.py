"""What a user must be told about a fit, beside its numbers."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..estimation.run import Status
from ..files.memory import TooLargeError
from ..files.tables.header import list_names
from .fitted import Fitted
from .uncertainty import discount_note

# Beyond this, looking at the information would take longer than the fit did.
_MOST_PARAMETERS = 2000


def no_maximum(fit: Fitted) -> str:
    """Which weights run off, and which way."""
    signs, names = fit.estimate.limits.signs, fit.parameters.names
    ways = [
        f"{list_names([names[i] for i in np.flatnonzero(signs == sign)])} to {limit}"
        for sign, limit in ((1, "+inf"), (-1, "-inf"))
        if sign in signs
    ]
    return (
        f"there is no maximum: the likelihood rises for ever with {' and '.join(ways)}, as some "
        "choices are never made; use a prior, or hold those weights fixed"
    )


def complaints(fit: Fitted, max_iter: int) -> Iterator[str]:
    """The warnings of `fit`."""
    status, best = fit.estimate.status, "the result is its best point"
    hint = "" if fit.prior else ". Without a prior there may be no maximum"
    if status is Status.INTERRUPTED:
        yield f"the fit was interrupted; {best}"
    elif status is Status.MAX_ITER:
        yield f"the fit did not converge: it reached max_iter={max_iter}; {best}{hint}"
    elif status is Status.STALLED:
        yield f"the fit did not converge: no step from there improves on it; {best}{hint}"
    elif status is Status.NO_MAXIMUM:
        yield f"the fit did not converge, and {no_maximum(fit)}"
    if status is not Status.INTERRUPTED and fit.columns.size <= _MOST_PARAMETERS:
        with contextlib.suppress(TooLargeError):
            yield from _about_the_discount(fit)


def _about_the_discount(fit: Fitted) -> Iterator[str]:
    for i in fit.discounts:
        name, note = fit.parameters.names[i], discount_note(fit, i)
        if note == "not identified":
            yield (
                f"the {name} is not identified: with other weights, other discounts explain these "
                "demonstrations as well; hold it fixed, or use fewer features"
            )
        elif note:
            yield (
                f"the {name} {note}: the likelihood rises to the end of its range, "
                f"{round(fit.estimate.theta[i], 5):g}. It has no standard error, and the others' "
                "take it as known"
            )
