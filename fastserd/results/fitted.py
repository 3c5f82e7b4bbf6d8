"""The record of a `Result`: a finished fit, as errors, tests, summaries and files take it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ..estimation.limits import Limits
from ..estimation.prior import Prior
from ..estimation.run import Estimate
from ..models.seam.likelihood import Likelihood, NoiseEstimate
from ..models.seam.model import Connection, Fittable
from ..models.seam.parameters import SHARES, Parameters
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.records import Record, record_of


class Parent(NamedTuple):
    """The fit of the pool or the mixture from which the result of one part was taken."""

    fit: "Fitted"
    # The part's position in the whole. A member of a class of a mixture of a pool has two.
    positions: tuple[int, ...]
    indices: np.ndarray  # of the part's parameters in the whole theta
    note: str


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
        return np.arange(self.free.size) if self.parent is None else self.parent.indices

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
    def bic(self) -> float:
        """The Bayesian information criterion. The size of the sample is the steps' total weight."""
        n_steps = self.likelihood().sizes.total_weight
        return math.log(n_steps) * self.n_free - 2 * self.estimate.log_likelihood

    @property
    def shares(self) -> np.ndarray:
        """The share of each latent class, (K,)."""
        energies = self.estimate.theta[self.parameters.block(SHARES)]
        return softmax(energies) if energies.size else np.ones(1)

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
        return [x._replace(member=0) for x in estimates if x.member == self.parent.positions[0]]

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
        """Return the part of the fit that belongs to one member of a pool, or to one class."""
        model, demos, indices, note = self.record.part(position, self.demos)
        theta, likelihood = self.estimate.theta[indices], record_of(model).bind(demos)
        value = likelihood.value(theta)
        estimate = self.estimate._replace(
            theta=theta,
            limits=Limits(*(field[indices] for field in self.estimate.limits)),
            log_likelihood=value,
            guess=likelihood.guess,
        )
        positions = (*self.parent.positions, position) if self.parent else (position,)
        parent = Parent(self.whole, positions, self.indices_in_whole[indices], note)
        return Fitted(model, demos, self.prior, self.free[indices], estimate, parent=parent)
