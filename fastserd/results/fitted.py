"""A finished fit, as standard errors, tests, the summary and the file take it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..estimation.limits import Limits
from ..estimation.prior import Prior
from ..estimation.run import Estimate
from ..models.seam.likelihood import Likelihood
from ..models.seam.parameters import Parameters, Table
from ..problem.records import Record, record_of


@dataclass(frozen=True, eq=False)
class Fitted(Record):
    """The content of a `Result`."""

    model: Any  # this and the next are the user's own objects
    demos: Any
    prior: Prior | None
    free: np.ndarray
    estimate: Estimate
    within: "tuple[Fitted, int] | None" = None  # of a member: the pool's fit, and its position

    @property
    def whole(self) -> "Fitted":
        """The fit that made this estimate, and that so decides its errors."""
        return self.within[0] if self.within else self

    @property
    def indices(self) -> np.ndarray:
        """Where theta's entries are in that of `whole`."""
        if self.within is None:
            return np.arange(self.free.size)
        return record_of(self.whole.model).arrangement.indices[self.within[1]]

    @property
    def each_demos(self) -> list[Any]:
        """Those of each member of a pool, or the model's alone."""
        pooled = self.parameters.pooling is not None
        return record_of(self.model).listed(self.demos) if pooled else [self.demos]

    @property
    def discounts(self) -> dict[int, int | None]:
        """The index of each learned discount, and its member where that is not every one."""
        block, pooling = self.parameters.block("discount"), self.parameters.pooling
        if pooling is None or block.stop == block.start or not pooling.labels[block.start]:
            return dict.fromkeys(range(block.start, block.stop))
        each = record_of(self.model).arrangement.indices
        return {int(own[-1]): i for i, own in enumerate(each) if own[-1] >= block.start}

    def by_discount(self, values: np.ndarray) -> Any:
        """What `values`, whose last axis is theta's, has for the discount: None if that is not
        learned, and in the form of a pool's models where each member has its own."""
        found = {member: values[..., i][()] for i, member in self.discounts.items()}
        if not found or None in found:
            return found.get(None)
        pool = record_of(self.model)
        return pool.in_form(map(found.get, range(len(pool.keys))))

    @cached_property
    def covariances(self) -> dict[str, Any]:
        """By kind, once they have been worked out."""
        return {}

    def member(self, i: int) -> "Fitted":
        """One member's part of a pool's fit."""
        pool = record_of(self.model)
        model, demos, indices = pool.member(i), self.each_demos[i], pool.arrangement.indices[i]
        theta, likelihood = self.estimate.theta[indices], record_of(model).bind(demos)
        value = likelihood.value(theta)
        estimate = self.estimate._replace(
            theta=theta,
            limits=Limits(*(x[indices] for x in self.estimate.limits)),
            log_likelihood=value,
            guess=likelihood.guess,
        )
        return Fitted(model, demos, self.prior, self.free[indices], estimate, (self, i))

    @property
    def parameters(self) -> Parameters:
        return record_of(self.model).parameters

    @cached_property
    def columns(self) -> np.ndarray:
        """The indices of the independent free parameters."""
        return self.parameters.independent(self.estimate.theta, self.free)

    @property
    def interior(self) -> np.ndarray:
        """Those of `columns` that a covariance is over."""
        return self.columns[~self.estimate.limits.held[self.columns]]

    @property
    def aic(self) -> float:
        return 2 * self.columns.size - 2 * self.estimate.log_likelihood

    def likelihood(self) -> Likelihood:
        """A new one, warm at the estimate."""
        return record_of(self.model).bind(self.demos, self.estimate.guess)


def by_block(parameters: Parameters, compute: Callable[[Table], np.ndarray]) -> dict[str, Any]:
    """What `compute` gives for the "dynamics" and for the "belief"; None where they are known.

    Where a pool's members each have their own, it is in the form of the pool's models.
    """
    found: dict[str, Any] = {}
    for table in parameters.tables:
        if table.member is None or parameters.pooling is None:
            found[table.block] = compute(table)
        else:
            keys, keyed = parameters.pooling.keys, parameters.pooling.keyed
            each = found.setdefault(
                table.block, dict.fromkeys(keys) if keyed else [None] * len(keys)
            )
            each[keys[table.member]] = compute(table)
    belief = "belief" if "belief" in parameters.blocks else "dynamics"
    return {"dynamics": found.get("dynamics"), "belief": found.get(belief)}
