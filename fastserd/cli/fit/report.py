"""A result as the text and the tables that people read."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from ...models.goals.network import Network
from ...models.pool.pool import Pool
from ...plots.estimates import Estimates
from ...problem.records import record_of
from ...problem.tables.transitions import OutcomeNames
from ...results.estimates import Row, sections
from ...results.result import Result
from ...results.summary import errors_or_reason, lay_out
from ...results.uncertainty import StandardErrors
from .states import Columns, Naming, StateReport, or_empty

# The errors cost the cube of the parameters, in one call that Ctrl-C cannot stop.
_MOST_PARAMETERS = 2000
_TOP_STATES = 5


def naming_of(
    model: Any, outcomes: OutcomeNames | None = None, centres: np.ndarray | None = None
) -> Naming | None:
    """None for a model without one table of states and actions."""
    if isinstance(model, Pool) or isinstance(record_of(model), Network):
        return None
    return Naming(model.mdp, outcomes or {}, centres)


class Report:
    """`kinds` are those of the standard errors; the first is drawn."""

    def __init__(self, result: Result, naming: Naming | None, kinds: tuple[str, ...]) -> None:
        # Route choice is reported with robust errors, since a driver's turns are not independent.
        usual = ("fisher", "sandwich")[: 1 + isinstance(record_of(result.model), Network)]
        self.result, self._naming, self._kinds = result, naming, kinds or usual
        self._name_outcome = naming.of_outcome if naming else "{}[{},{}]".format

    def _errors_or_reason(self, kind: str) -> StandardErrors | str:
        if self.result.interrupted:
            return "the fit was interrupted"
        if self.result.n_free > _MOST_PARAMETERS:
            return f"above {_MOST_PARAMETERS:,} parameters, call standard_errors() from Python"
        if kind == "sandwich" and sum(map(len, record_of(self.result).whole.each_demos)) < 2:
            return "the sandwich needs at least 2 trajectories"
        return errors_or_reason(record_of(self.result), kind)

    @cached_property
    def _errors(self) -> dict[str, StandardErrors | str]:
        """By the name of their column."""
        names = "standard_error", *(f"{kind}_standard_error" for kind in self._kinds[1:])
        return dict(zip(names, map(self._errors_or_reason, self._kinds), strict=True))

    @cached_property
    def states(self) -> StateReport | None:
        errors = {name: getattr(x, "dynamics", None) for name, x in self._errors.items()}
        return StateReport(self.result, self._naming, errors) if self._naming else None

    def _weight_errors(self, column: str) -> np.ndarray:
        unknown = np.full(self.result.reward_weights.size, np.nan)
        return getattr(self._errors[column], "reward_weights", unknown)

    @property
    def weights(self) -> Estimates:
        names, values = self.result.model.parameter_names, self.result.reward_weights
        return Estimates(names.__getitem__, values, self._weight_errors("standard_error"))

    def text(self) -> str:
        """The summary for each kind of error, and the states of highest reward."""
        first, *others = (
            lay_out(record_of(self.result), kind, errors, self._name_outcome)
            for kind, errors in zip(self._kinds, self._errors.values(), strict=True)
        )
        parts = [first]
        for other in others:
            lines = itertools.dropwhile(set(first.split("\n")).__contains__, other.split("\n"))
            parts.append("\n".join(lines))
        if self.states:
            parts.append(f"States of highest reward: {self.states.best(_TOP_STATES)}")
        return "\n\n".join(parts)

    def tables(self) -> dict[str, Columns]:
        """The columns of each file."""
        values = self.result.reward_weights
        weights = {"feature": self.result.model.parameter_names[: values.size], "weight": values}
        weights |= {column: or_empty(self._weight_errors(column)) for column in self._errors}
        errors = self._errors["standard_error"]
        known = None if isinstance(errors, str) else errors
        found = sections(record_of(self.result), known, self._name_outcome)
        rows = [row for section, _ in found for row in section]
        estimates = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
        return {"estimates.csv": estimates, "weights.csv": weights} | (
            self.states.tables() if self.states else {}
        )
