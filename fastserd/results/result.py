"""The public `Result`, and `load`. The methods check their arguments and call the other modules."""

import os
import warnings
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from ..estimation.prior import Prior
from ..estimation.run import Status
from ..models.estimable import WarmStart, keep_guess
from ..problem.checks import as_count, read_only
from ..problem.records import Wrapper, wrap
from .archive import read_fit, write_fit
from .bootstrap import Bootstrap, bootstrap
from .estimates import as_columns
from .fitted import Fitted
from .score import Score, Standing, held_out_score
from .summary import body, errors_or_reason, heading
from .uncertainty import StandardErrors, covariance_matrix, errors_of


class Result(Wrapper[Fitted]):
    """An estimate with its model and demonstrations, as `fit` and `load` return it."""

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("a Result comes from fit or load")

    @property
    def model(self) -> Any:
        """The `Model`, `Pool` or `Mixture` that was fitted."""
        return self._record.model

    @property
    def demos(self) -> Any:
        """The demonstrations that it was fitted to."""
        return self._record.demos

    @property
    def prior(self) -> Prior | None:
        """The prior, or None for plain maximum likelihood."""
        return self._record.prior

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood at `theta`, without the prior."""
        return self._record.estimate.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the estimate is a maximum."""
        return self._record.estimate.status is Status.CONVERGED

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C stopped the fit."""
        return self._record.estimate.status is Status.INTERRUPTED

    @property
    def iterations(self) -> int:
        """The number of iterations of the optimiser."""
        return self._record.estimate.iterations

    @property
    def theta(self) -> np.ndarray:
        """The estimate, in the model's order."""
        return read_only(self._record.estimate.theta)

    @property
    def reward_weights(self) -> np.ndarray:
        """The estimated weight of each feature, (d,)."""
        return self.theta[: self._record.parameters.n_weights]

    @property
    def dynamics(self) -> Any:
        """The estimated true dynamics, as an object of the kind that the MDP has.

        If the members of a pool or the classes of a mixture have their own, a list or dict of them.
        """
        return self._record.record.dynamics_at(self.theta, "dynamics")

    @property
    def belief(self) -> Any:
        """The agent's estimated belief: equal to `dynamics` if the model has no separate one."""
        return self._record.record.dynamics_at(self.theta, "belief")

    @property
    def discount(self) -> Any:
        """The estimated discount, or the MDP's if it is not learned.

        A list or dict for a pool whose members do not share a learned one, or classes that differ.
        """
        return self._record.record.discount_at(self.theta)

    @cached_property
    def noise(self) -> Any:
        """The estimated standard deviation of the positions, or None if it is not learned.

        For a pool, each member has its own, and this is a list or dict of them.
        """
        noises = {x.member: x.value for x in self._record.noise_estimates()}
        return self._record.record.collect_shared(noises)

    @cached_property
    def solution(self) -> Any:
        """The agent's `Solution` at the estimate; each member's or class's, if there are any."""
        warm_start = WarmStart()
        keep_guess(warm_start, self._record.estimate.guess)
        return self.model.solve(self.theta, warm_start=warm_start)

    def member(self, key: Any) -> "Result":
        """Return the part of one member of a pool, by its key or position, or of one class.

        It has that part's model, demonstrations, theta and log-likelihood; a class has all the
        demonstrations. Its standard errors and its bootstrap are those of the whole. A member that
        is a function is built here.
        """
        return wrap(Result, self._record.member(self._record.record.position(key)))

    @property
    def shares(self) -> np.ndarray:
        """The share of each class of a mixture, largest first. Any other model has one class."""
        return read_only(self._record.shares)

    def membership(self, demos: Any = None) -> Any:
        """Return the probability of each class for each trajectory, (len(demos), classes).

        It is the posterior given all the trajectories of the same person in `demos`, which are by
        default the fitted ones. A mixture of a pool gives one array per member.
        """
        record, demos = self._record.record, self.demos if demos is None else demos
        memberships = record.bind(demos, self._record.estimate.guess).memberships(self.theta.copy())
        return record.collect(record.split_rows(memberships, demos))

    @property
    def n_free(self) -> int:
        """The number of parameters fitted, less the free constant of each row of energies.

        Parameters that are not identified are counted too, and so is a learned noise.
        """
        return self._record.n_free

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `n_free` - 2 `log_likelihood`."""
        return self._record.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `n_free` log n - 2 `log_likelihood`, for n weighted steps."""
        return self._record.bic

    def standard_errors(self, kind: str = "fisher") -> StandardErrors:
        """Return large-sample standard errors from the demonstrations alone, without the prior.

        Parameters
        ----------
        kind : {"fisher", "bhhh", "sandwich"}
            "fisher" inverts the expected information F, and "bhhh" the sum of the outer products
            of the steps' scores. Both count a trajectory of weight 2 as two. "sandwich" is
            F⁻¹ C F⁻¹, where C is the covariance of whole persons' scores. It stays valid if one
            person's steps are more alike than the model says, and takes weights as sampling
            weights. Without persons, each trajectory is a person.

            With hidden states, F is the information of what was seen, and "bhhh" uses the scores
            of whole trajectories. In a mixture it uses those of whole persons.

        Returns
        -------
        An object with `reward_weights` (d,), `dynamics` and `belief` (G, K) for the probabilities,
        `discount`, `noise` and `shares`; None for what is not learned. The error is 0 for a fixed
        parameter, and inf for one that is not identified or has no maximum.
        """
        return errors_of(self._record, kind).public(self._record)

    def covariance(self, kind: str = "fisher") -> np.ndarray:
        """Return the covariance of theta, (n, n), of a `kind` as for `standard_errors`.

        A fixed parameter has zeros. So has the likeliest outcome in each row of energies, from
        which the others are measured. A parameter without a standard error has variance inf.
        """
        return covariance_matrix(self._record, kind)

    def table(self, kind: str = "fisher") -> dict[str, list[Any]]:
        """Return the estimates as a dict of columns, which pandas and Polars take as it is.

        The columns are `block`, `parameter`, `estimate`, `standard_error` (of this `kind`), `low`
        and `high` (the 95% interval), `p_value` (of a weight, against zero) and `note`. Dynamics
        appear as probabilities. What does not apply is None.
        """
        return as_columns(self._record, errors_of(self._record, kind))

    def bootstrap(
        self, n: int, *, rng: np.random.Generator | int | None = 0, executor: Executor | None = None
    ) -> Bootstrap:
        """Fit again `n` times, to persons drawn with replacement.

        A person is drawn with all their trajectories, which keep their weights. Without persons,
        each trajectory is a person. Each member of a pool draws from its own, unless members have
        persons in common. The draws depend on `rng`, and not on `executor`.

        Returns
        -------
        An object with `reward_weights` (n, d), the probabilities `dynamics` and `belief`
        (n, G, K), `discount` (n,) and `shares` (n, classes), or None for what is not learned; and
        `converged` (n,).
        """
        return bootstrap(self._record, as_count(n, "n"), rng, executor)

    def score(self, held_out: Any) -> Score:
        """Return the log-likelihood per step of new demonstrations, beside three baselines.

        The baselines choose uniformly; by the fitted demonstrations' counts in each state; and by
        their counts for each state and previous state, and goal if that helps. They share the
        estimated dynamics. A fit that loses to one by more than 0.005 warns, with the likely cause.
        Steps count with the weights of their trajectories. With hidden states, the baselines
        sum over the same paths as the fit, and `counts_with_memory` equals `counts`.

        Returns
        -------
        A named tuple (fitted, uniform, counts, counts_with_memory, n_steps, verdict), which
        prints as a table.
        """
        score = held_out_score(self._record, held_out)
        if Standing.of(score) is Standing.BEHIND:
            warnings.warn(score.verdict, UserWarning, stacklevel=2)
        return score

    def summary(self, kind: str = "fisher") -> str:
        """Return a text with the estimates, standard errors of this `kind` and 95% intervals."""
        errors = errors_or_reason(self._record, kind)
        return f"{heading(self._record)}\n{body(self._record, kind, errors)}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate, the model and the demonstrations to one file, atomically."""
        write_fit(self._record, path)

    def __repr__(self) -> str:
        return (
            f"Result(reward_weights={np.array2string(self.reward_weights, threshold=8)}, "
            f"log_likelihood={self.log_likelihood:.3f}, converged={self.converged})"
        )


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. It runs no code from the file.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a newer fastserd.
    """
    return wrap(Result, read_fit(path))
