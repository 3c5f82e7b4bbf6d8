"""The record of a `Result`: a finished fit, as errors, tests, summaries and files take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..estimation.limits import Limits
from ..estimation.prior import Prior
from ..estimation.run import Estimate
from ..models.seam.likelihood import Likelihood, NoiseEstimate
from ..models.seam.model import Connection, Fittable
from ..models.seam.parameters import SHARED, Parameters
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.records import Record, record_of


class Parent(NamedTuple):
    """The fit of the pool from which a member's result was taken."""

    fit: "Fitted"
    position: int
    key: Any


@dataclass(frozen=True, eq=False)
class Fitted(Record):
    """A model, its demonstrations and its estimate."""

    model: Any  # the user's own object
    demos: Any  # the user's own object
    prior: Prior | None
    free: np.ndarray  # the mask of the parameters that were fitted
    estimate: Estimate
    connection: Connection | None = None  # to the workers that evaluated the likelihood, if any
    parent: Parent | None = None

    @property
    def record(self) -> Fittable:
        """The record of the model."""
        return record_of(self.model)

    @property
    def parameters(self) -> Parameters:
        """The entries of theta."""
        return self.record.parameters

    @property
    def member_demos(self) -> list[Demonstrations]:
        """The demonstrations of each member."""
        return self.record.split(self.demos)

    @property
    def has_weights_or_persons(self) -> bool:
        """Whether the demonstrations of any member were given weights or persons."""
        steps = [record_of(demos) for demos in self.member_demos]
        return any(own.weights is not None or own.persons is not None for own in steps)

    @property
    def whole(self) -> "Fitted":
        """The fit that produced this estimate, and that therefore determines its errors."""
        return self if self.parent is None else self.parent.fit

    @property
    def indices_in_whole(self) -> np.ndarray:
        """The indices of this theta's entries in the theta of `whole`."""
        if self.parent is None:
            return np.arange(self.free.size)
        return self.whole.record.member_indices[self.parent.position]

    @cached_property
    def independent(self) -> np.ndarray:
        """The indices of the free parameters, without the redundant energies."""
        return self.parameters.independent(self.estimate.theta, self.free)

    @property
    def interior(self) -> np.ndarray:
        """The indices that a covariance covers: `independent`, less those held at a limit."""
        return self.independent[~self.estimate.limits.held[self.independent]]

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_free - 2 * self.estimate.log_likelihood

    @property
    def n_free(self) -> int:
        """The number of parameters that were fitted: `independent`, and each learned noise."""
        return self.independent.size + self._n_noises

    @property
    def _n_noises(self) -> int:
        all_readings = (record_of(demos).readings for demos in self.member_demos)
        return sum(x is not None and x.learned_noise is not None for x in all_readings)

    def noise_estimates(self, columns: np.ndarray | None = None) -> list[NoiseEstimate]:
        """Return each learned noise, with its derivatives in `columns` of the whole fit's theta."""
        if not self._n_noises:
            return []
        columns = np.empty(0, int) if columns is None else columns
        estimates = self.whole.likelihood().noise_estimates(self.whole.estimate.theta, columns)
        if self.parent is None:
            return estimates
        return [x._replace(member=0) for x in estimates if x.member == self.parent.position]

    @cached_property
    def covariances(self) -> dict[str, Any]:
        """A cache of the covariances that have been computed, by their kind."""
        return {}

    @cached_property
    def without_limits(self) -> "Fitted":
        """The same fit, with no parameter held at a limit."""
        return replace(self, estimate=self.estimate._replace(limits=Limits.none(self.free.size)))

    def likelihood(self) -> Likelihood:
        """Return the likelihood, ready to start its solves from the estimate."""
        on_workers = None if self.connection is None else self.connection.likelihood()
        return on_workers or self.record.bind(self.demos, self.estimate.guess)

    def member(self, position: int) -> "Fitted":
        """Return one member's part of a pool's fit."""
        key, model = self.record.public_member(position)
        demos, indices = self.member_demos[position], self.record.member_indices[position]
        theta, likelihood = self.estimate.theta[indices], record_of(model).bind(demos)
        value = likelihood.value(theta)
        estimate = self.estimate._replace(
            theta=theta,
            limits=Limits(*(field[indices] for field in self.estimate.limits)),
            log_likelihood=value,
            guess=likelihood.guess,
        )
        parent = Parent(self, position, key)
        return Fitted(model, demos, self.prior, self.free[indices], estimate, parent=parent)

    def by_block(self, of_theta: np.ndarray, of_models: Sequence[np.ndarray]) -> dict[str, Any]:
        """Arrange some statistic as the attributes of `StandardErrors` and `Bootstrap`.

        The last axis of `of_theta` runs over theta, and `of_models` has one entry per transition
        model. A block that is not learned gets None.
        """
        parameters = self.parameters

        def of_dynamics(block: str) -> Any:
            pairs = zip(parameters.transition_models, of_models, strict=True)
            return self.collect({model.member: x for model, x in pairs if model.block == block})

        discounts = {
            None if parameters.owners[i] == SHARED else int(parameters.owners[i]): of_theta[..., i][
                ()
            ]
            for i in np.r_[parameters.block("discount")]
        }
        return {
            "reward_weights": of_theta[..., : parameters.n_weights],
            "dynamics": of_dynamics("dynamics"),
            "belief": of_dynamics("belief" if "belief" in parameters.blocks else "dynamics"),
            "discount": self.collect(discounts),
        }

    def collect(self, by_member: Mapping[Any, Any]) -> Any:
        """Return the shared value, whose key is None, or else every member's value or None."""
        if not by_member or None in by_member:
            return by_member.get(None)
        return self.record.collect(map(by_member.get, range(len(self.record.member_indices))))
