"""The estimates of a fit as rows, each with its standard error, interval and note."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from ..models.seam.parameters import SHARES, TransitionModel
from .fitted import Fitted
from .uncertainty import ErrorArrays, is_identified

# The 97.5% quantile of the standard normal distribution.
_Z = 1.959963984540054

# Names a probability, given its block, its group and its outcome.
NameOutcome = Callable[[str, int, int], str]
name_by_indices: NameOutcome = "{}[{},{}]".format


class Note(enum.Enum):
    """Why an estimate has no interval. The value is what a user reads."""

    NONE = ""
    FIXED = "fixed"
    NOT_IDENTIFIED = "not identified"
    NO_MAXIMUM = "no maximum"
    AT_BOUNDARY = "at the boundary"
    RUNS_TO_0 = "runs to 0"
    RUNS_TO_1 = "runs to 1"


class Row(NamedTuple):
    """One estimate. A field that does not apply, or is not known, is None."""

    block: str
    parameter: str
    estimate: float
    standard_error: float | None = None
    low: float | None = None  # the bounds of the 95% interval
    high: float | None = None
    p_value: float | None = None  # of a reward weight, against zero
    note: Note = Note.NONE


class Section(NamedTuple):
    """The rows of one block, or of one transition model in a block."""

    rows: list[Row]  # perhaps only the first few
    n_rows: int
    of_probabilities: bool


def sections(
    fit: Fitted,
    errors: ErrorArrays | None,
    name_outcome: NameOutcome = name_by_indices,
    max_rows: int | None = None,
) -> Iterator[Section]:
    """Yield the sections in theta's order, and then any noise. Dynamics appear as probabilities."""
    parameters, models = fit.parameters, fit.parameters.transition_models
    for block, span in parameters.blocks.items():
        in_block = [k for k, model in enumerate(models) if model.block == block]
        for k in in_block:
            own_errors = None if errors is None else errors.of_probabilities[k]
            yield _probability_section(fit, models[k], own_errors, name_outcome, max_rows)
        indices = range(span.start, span.stop)
        if indices and not in_block:
            rows = [_parameter_row(fit, block, i, errors) for i in indices[:max_rows]]
            yield Section(rows, len(indices), of_probabilities=False)
    rows = []
    for noise in fit.noise_estimates():
        error = None if errors is None else errors.of_noises[noise.member]
        name = "noise" + parameters.suffix_of(noise.member)
        rows.append(_with_interval(Row("noise", name, noise.value, error), in_unit_interval=False))
    if rows:
        yield Section(rows[:max_rows], len(rows), of_probabilities=False)


def as_columns(
    fit: Fitted, errors: ErrorArrays | None, name_outcome: NameOutcome = name_by_indices
) -> dict[str, list[Any]]:
    """Return all the rows as a dict of columns."""
    rows = [row for section in sections(fit, errors, name_outcome) for row in section.rows]
    columns = {name: [getattr(row, name) for row in rows] for name in Row._fields}
    return columns | {"note": [row.note.value for row in rows]}


def discount_note(fit: Fitted, i: int) -> Note:
    """Return why the discount theta[i] has no standard error, if it has none."""
    if not fit.free[i]:
        return Note.NONE
    # This comes first, as a prior can push a discount that is not identified to a bound.
    if not is_identified(fit, i):
        return Note.NOT_IDENTIFIED
    if not fit.estimate.limits.no_standard_error[i]:
        return Note.NONE
    return Note.RUNS_TO_1 if fit.estimate.theta[i] > 0.5 else Note.RUNS_TO_0


def _parameter_row(fit: Fitted, block: str, i: int, errors: ErrorArrays | None) -> Row:
    note, limits = Note.NONE, fit.estimate.limits
    if limits.divergence_signs[i]:
        note = Note.NO_MAXIMUM
    elif block == "discount" and errors is not None and limits.no_standard_error[i]:
        note = discount_note(fit, i)
    error = None if errors is None else float(errors.of_theta[i])
    row = Row(block, fit.parameters.names[i], float(fit.estimate.theta[i]), error, note=note)
    return _with_interval(row, in_unit_interval=block == "discount")


def _probability_section(
    fit: Fitted,
    model: TransitionModel,
    errors: np.ndarray | None,
    name_outcome: NameOutcome,
    max_rows: int | None,
) -> Section:
    probabilities = model.at(fit.estimate.theta).probabilities
    possible, rows = np.argwhere(probabilities > 0), []
    for group, outcome in possible[:max_rows]:
        name = name_outcome(model.block, group, outcome) + model.suffix
        if model.block == SHARES:
            name = fit.parameters.names[model.indices[outcome]]
        error = None if errors is None else float(errors[group, outcome])
        row = Row(model.block, name, float(probabilities[group, outcome]), error)
        rows.append(_with_interval(row, in_unit_interval=True))
    return Section(rows, len(possible), of_probabilities=True)


def _with_interval(row: Row, in_unit_interval: bool) -> Row:
    """Add the 95% Wald interval and the p-value to a row, or a note on why it has none."""
    value, error = row.estimate, row.standard_error
    if row.note is not Note.NONE or error is None:
        return row
    if error in (0, np.inf):  # 0 for a fixed parameter, and inf for one that is not identified
        return row._replace(note=Note.NOT_IDENTIFIED if error else Note.FIXED)
    margins = np.array([-_Z, _Z]) * error
    if not in_unit_interval:
        low, high = value + margins
    elif 1e-6 < value < 1 - 1e-6:
        # The delta method on the logit scale keeps the interval within 0 and 1.
        low, high = expit(logit(value) + margins / (value * (1 - value)))
    else:
        return row._replace(note=Note.AT_BOUNDARY)
    p_value = float(2 * ndtr(-abs(value) / error)) if row.block == "reward_weights" else None
    return row._replace(low=float(low), high=float(high), p_value=p_value)
