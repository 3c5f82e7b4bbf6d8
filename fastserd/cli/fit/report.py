"""A result as the text and the tables that the command writes."""

from functools import cached_property
from typing import Any

import numpy as np

from ...plots.estimates import Estimates
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.records import record_of
from ...problem.tables.transitions import OutcomeNames
from ...results.estimates import as_columns, name_by_indices
from ...results.fitted import Fitted
from ...results.result import Result
from ...results.summary import body, errors_or_reason, heading
from ...results.uncertainty import ErrorArrays, errors_of
from ...results.units import TooFewUnitsError
from .states import Columns, Naming, StateReport, class_results, nan_to_none

# Standard errors cost the cube of the number of parameters, in one call that Ctrl-C cannot stop.
_MAX_PARAMETERS = 2000
_STATES_LISTED = 5


def naming_of(
    model: Any, outcomes: OutcomeNames | None = None, centres: np.ndarray | None = None
) -> Naming | None:
    """Return the names of the model's states and actions, or None if it has no one list of them."""
    mdp = record_of(model).listed_mdp
    return None if mdp is None else Naming(mdp, outcomes or {}, centres)


def _default_kinds(fit: Fitted) -> tuple[str, ...]:
    """Return the model's usual kinds of error, and the sandwich if there are weights or persons."""
    kinds = fit.record.usual_errors
    return (*kinds, "sandwich") if fit.has_weights_or_persons and "sandwich" not in kinds else kinds


class Report:
    """The summary and the tables of one result.

    `kinds` are the kinds of standard error to report. The first one is also drawn. A mixture
    lists the memberships of `demos`, which are by default the fitted ones.
    """

    def __init__(
        self,
        result: Result,
        naming: Naming | None,
        kinds: tuple[str, ...],
        demos: Demonstrations | None = None,
    ) -> None:
        self.result = result
        self._demos = result.demos if demos is None else demos
        self._fit = record_of(result)
        self._naming = naming
        self._kinds = kinds or _default_kinds(self._fit)
        self._name_outcome = naming.of_outcome if naming else name_by_indices

    def _errors_or_reason(self, kind: str) -> ErrorArrays | str:
        if self.result.interrupted:
            return "the fit was interrupted"
        if self.result.n_free > _MAX_PARAMETERS:
            return f"above {_MAX_PARAMETERS:,} parameters, call standard_errors() from Python"
        try:
            return errors_or_reason(self._fit, kind)
        except TooFewUnitsError as error:
            return f"the sandwich needs at least 2 {error.units}"

    @cached_property
    def _errors(self) -> dict[str, ErrorArrays | str]:
        """The errors of each kind, or the reason for none, by the name of their column."""
        names = "standard_error", *(f"{kind}_standard_error" for kind in self._kinds[1:])
        return dict(zip(names, map(self._errors_or_reason, self._kinds), strict=True))

    @cached_property
    def states(self) -> list[StateReport]:
        """The part of the report that lists states, for each class, if the model has a list."""
        if self._naming is None:
            return []
        reports = []
        for own in class_results(self.result):
            fit = record_of(own)
            of_dynamics = {
                column: None if isinstance(x, str) else errors_of(fit, kind).public(fit).dynamics
                for kind, (column, x) in zip(self._kinds, self._errors.items(), strict=True)
            }
            reports.append(StateReport(own, self._naming, of_dynamics))
        return reports

    def _weight_errors(self, column: str) -> np.ndarray:
        errors, n_weights = self._errors[column], self.result.reward_weights.size
        return (
            np.full(n_weights, np.nan) if isinstance(errors, str) else errors.of_theta[:n_weights]
        )

    @property
    def weights(self) -> Estimates:
        """The reward weights, for drawing."""
        names, values = self.result.model.parameter_names, self.result.reward_weights
        return Estimates(names.__getitem__, values, self._weight_errors("standard_error"))

    def text(self) -> str:
        """Return the summary with each kind of error, and the states of highest reward."""
        parts = [
            body(self._fit, kind, errors, self._name_outcome)
            for kind, errors in zip(self._kinds, self._errors.values(), strict=True)
        ]
        for k, states in enumerate(self.states):
            where = f" in class {k}" if len(self.states) > 1 else ""
            parts.append(f"States of highest reward{where}: {states.best(_STATES_LISTED)}")
        return heading(self._fit) + "\n" + "\n\n".join(parts)

    def tables(self) -> dict[str, Columns]:
        """Return the columns of each CSV file, by file name."""
        values = self.result.reward_weights
        weights = {"feature": self.result.model.parameter_names[: values.size], "weight": values}
        weights |= {column: nan_to_none(self._weight_errors(column)) for column in self._errors}
        errors = self._errors["standard_error"]
        known = None if isinstance(errors, str) else errors
        tables = {
            "estimates.csv": as_columns(self._fit, known, self._name_outcome),
            "weights.csv": weights,
        }
        of_classes = [states.tables() for states in self.states]
        tables |= of_classes[0] if of_classes else {}
        if self._fit.parameters.n_classes > 1:
            for name in {"states.csv", "policy.csv"} & tables.keys():
                tables[name] = _stacked_by_class([own[name] for own in of_classes])
            tables["membership.csv"] = self._membership_table()
        return tables

    def _membership_table(self) -> Columns:
        columns: Columns = {"trajectory": range(len(self._demos))}
        if self._demos.persons is not None:
            columns["person"] = self._demos.persons
        memberships = self.result.membership(self._demos).T
        return columns | {f"class_{k}": own for k, own in enumerate(memberships)}


def _stacked_by_class(tables: list[Columns]) -> Columns:
    """Return the rows of one table per class, after a column that names the class."""
    columns = {name: [x for table in tables for x in table[name]] for name in tables[0]}
    n_rows = len(columns["state"]) // len(tables)
    return {"class": np.arange(len(tables)).repeat(n_rows)} | columns
