"""A fit as text: a heading, and a body for one kind of standard error."""

import contextlib
import textwrap

import numpy as np

from ..estimation.run import Status
from ..files.memory import TooLargeError
from ..models.seam.likelihood import OUT_OF_BOUNDS
from ..models.seam.parameters import SHARES
from ..problem.records import record_of
from .classes import needless_classes
from .diagnostics import describe_divergence
from .estimates import NameOutcome, Note, Row, Section, name_by_indices, sections
from .fitted import Fitted
from .uncertainty import ErrorArrays, errors_of

_MAX_ROWS = 200  # in one section
_TITLES = {
    "reward_weights": "reward weight",
    "discount": "planning",
    "noise": "positions",
    SHARES: "class",
}


def errors_or_reason(fit: Fitted, kind: str) -> ErrorArrays | str:
    """Return the standard errors, or the reason why they cannot be computed."""
    try:
        return errors_of(fit, kind)
    except TooLargeError as error:
        return str(error)
    except OUT_OF_BOUNDS as error:
        return f"the estimate is at the edge of finite values: {error}"


def heading(fit: Fitted) -> str:
    """Return the lines about the size of the problem and the outcome of the fit."""
    sizes, estimate = fit.likelihood().sizes, fit.estimate
    steps = [record_of(demos) for demos in fit.member_demos]
    problem = [*fit.record.summary_phrases(), f"{sizes.n_states:,} states"]
    problem.append(f"{sizes.n_actions:,} actions")
    data = [f"{sizes.n_trajectories:,} trajectories"]
    data.append(f"{sum(own.states.size for own in steps):,} steps")
    if any(own.hidden for own in steps):
        data[-1] += " with hidden states"
    if any(own.persons is not None for own in steps):
        persons = np.concatenate([own.persons for own in steps if own.persons is not None])
        data.append(f"{np.unique(persons).size:,} persons")
    if any(own.weights is not None for own in steps):
        total = sum(x.n_trajectories if x.weights is None else x.weights.sum() for x in steps)
        data.append(f"total weight {total:,.6g}")
    outcome = "converged" if estimate.status is Status.CONVERGED else "NOT CONVERGED"
    text = (
        f"{', '.join(problem)}; {', '.join(data)}\n"
        f"log-likelihood {estimate.log_likelihood:.3f}, AIC {fit.aic:.3f}, "
        f"{fit.n_free:,} free parameters; "
        f"{outcome} after {estimate.iterations} iterations"
    )
    if SHARES in fit.parameters.blocks:
        reached = f"{estimate.starts_at_best} of {estimate.starts} starts reached the best point"
        text += f"\nBIC {fit.bic:.3f}; {reached}"
    return text


def body(
    fit: Fitted, kind: str, errors: ErrorArrays | str, name_outcome: NameOutcome = name_by_indices
) -> str:
    """Return the estimates with their standard errors of this `kind`, or with a reason for none."""
    lines = [f"prior: {fit.prior or 'none (maximum likelihood)'}; standard errors: {kind}"]
    if fit.parent is not None:
        lines.append(fit.parent.note)
    if isinstance(errors, str):
        lines.append(f"no standard errors: {errors}")
    shown = list(
        sections(fit, None if isinstance(errors, str) else errors, name_outcome, _MAX_ROWS)
    )
    for section in shown:
        lines += ["", *_section_lines(section)]
    if fit.estimate.limits.divergence_signs.any():
        lines += ["", *textwrap.wrap(describe_divergence(fit), 90)]
    with contextlib.suppress(*OUT_OF_BOUNDS):
        for sentence in needless_classes(fit):
            lines += ["", *textwrap.wrap(sentence, 90)]
    if any(row.note is Note.NOT_IDENTIFIED for section in shown for row in section.rows):
        lines += [
            "",
            "not identified: other values explain these demonstrations as well, so the estimate",
            "comes from the prior or the start. Where only differences matter, hold one fixed.",
        ]
    return "\n".join(lines)


def _section_lines(section: Section) -> list[str]:
    """Return a section as aligned columns under a header."""
    block = section.rows[0].block
    title = _TITLES.get(block, "probability" if section.of_probabilities else "parameter")
    grid = [(title, "estimate", "std. error", "95% interval", "")]
    grid += [_cells(row, section.of_probabilities) for row in section.rows]
    widths = [max(len(cells[i]) for cells in grid) for i in range(4)]
    lines = []
    for name, *numbers, note in grid:
        aligned = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True))
        lines.append("  ".join([name.ljust(widths[0]), *aligned, note]).rstrip())
    if section.n_rows > len(section.rows):
        lines.append(f"... and {section.n_rows - len(section.rows):,} more")
    return lines


def _cells(row: Row, is_probability: bool) -> tuple[str, str, str, str, str]:
    """Return the name, the estimate, the error, the interval and the note as text."""
    if is_probability:
        estimate_format = interval_format = ".4f"
    elif row.block == "discount":
        estimate_format = interval_format = ".6g"
    else:
        estimate_format = ".4f" if 1e-2 <= abs(row.estimate) < 1e6 else ".4g"
        interval_format = ".4g"
    estimate = format(row.estimate, estimate_format)
    if row.note is not Note.NONE:
        return row.parameter, estimate, "-", "-", row.note.value
    if row.standard_error is None:
        return row.parameter, estimate, "", "", ""
    interval = f"[{row.low:{interval_format}}, {row.high:{interval_format}}]"
    return row.parameter, estimate, f"{row.standard_error:.3g}", interval, ""
