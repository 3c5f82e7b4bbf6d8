"""What a fit returns, and what can be asked of it."""

import os
import warnings
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from ..estimation.prior import Prior
from ..estimation.run import Status
from ..models.estimable import WarmStart, keep_guess
from ..models.pool.pool import Pool
from ..problem.checks import as_count, read_only
from ..problem.records import Wrapper, record_of, wrap
from .archive import read_fit, write_fit
from .bootstrap import Bootstrap, bootstrap
from .estimates import as_table
from .fitted import Fitted
from .score import Score, score
from .summary import errors_or_reason, lay_out
from .uncertainty import StandardErrors, covariance_matrix, standard_errors


class Result(Wrapper[Fitted]):
    """What `fit` and `load` return."""

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("a Result comes from fit or load")

    @property
    def model(self) -> Any:
        """What was fitted."""
        return self._record.model

    @property
    def demos(self) -> Any:
        """What it was fitted to."""
        return self._record.demos

    @property
    def prior(self) -> Prior | None:
        """None for plain maximum likelihood."""
        return self._record.prior

    @property
    def log_likelihood(self) -> float:
        """At `theta`, without the prior."""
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
        """Those of the optimiser."""
        return self._record.estimate.iterations

    @property
    def theta(self) -> np.ndarray:
        """The estimate, in the model's order."""
        return read_only(self._record.estimate.theta)

    @property
    def reward_weights(self) -> np.ndarray:
        """(d,)."""
        return self.theta[: self._record.parameters.n_weights]

    @property
    def dynamics(self) -> Any:
        """The estimated true dynamics, as an object of the kind that the MDP has.

        For a pool whose members each have their own, a list or dict of them.
        """
        return record_of(self.model).dynamics_at(self.theta, "dynamics")

    @property
    def belief(self) -> Any:
        """The agent's estimated belief: equal to `dynamics` if the model has no separate one."""
        return record_of(self.model).dynamics_at(self.theta, "belief")

    @property
    def discount(self) -> Any:
        """The estimated discount, or the MDP's if it is not learned.

        For a pool whose members do not share a learned one, a list or dict of them.
        """
        fit, theta = self._record, self._record.estimate.theta
        if fit.parameters.pooling is None or None in fit.discounts.values():
            return float(theta[-1]) if fit.discounts else fit.parameters.discount
        own = list(fit.parameters.pooling.discounts)
        for i, member in fit.discounts.items():
            own[member or 0] = float(theta[i])
        return record_of(self.model).in_form(own)

    @cached_property
    def solution(self) -> Any:
        """The agent's `Solution` at the estimate; for a pool, each member's."""
        keep_guess(warm := WarmStart(), self._record.estimate.guess)
        return self.model.solve(self.theta, warm_start=warm)

    def member(self, key: Any) -> "Result":
        """One member's part of a pool's result, by its key or its position.

        It has that member's model, demonstrations, theta and log-likelihood. Its standard errors
        and its bootstrap are those of the whole pool. A member that is a function is built here.
        """
        if not isinstance(self.model, Pool):
            raise ValueError("only the result of fitting a Pool has members")
        return wrap(Result, self._record.member(record_of(self.model).position(key)))

    @property
    def n_free(self) -> int:
        """The number of parameters fitted, less the free constant of each row of energies.

        It counts those that are not identified too.
        """
        return self._record.columns.size

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `n_free` - 2 `log_likelihood`."""
        return self._record.aic

    def standard_errors(self, kind: str = "fisher") -> StandardErrors:
        """Large-sample standard errors, from the demonstrations alone: the prior adds nothing.

        Parameters
        ----------
        kind : {"fisher", "bhhh", "sandwich"}
            The inverse of Fisher's expected information F; that of the outer product of the
            steps' scores; or F⁻¹ C F⁻¹, where C is the covariance of whole trajectories' scores,
            which stays valid when the steps of a trajectory are more alike than the model says.

        Returns
        -------
        An object with `reward_weights` (d,), `dynamics` and `belief` (G, K) for the probabilities,
        and `discount`; None for what is not learned. Fixed is 0. Not identified is inf, as is
        what has no maximum.
        """
        return standard_errors(self._record, kind)

    def covariance(self, kind: str = "fisher") -> np.ndarray:
        """The covariance of theta, (n, n), of a `kind` as for `standard_errors`.

        A fixed parameter has zeros. So has the likeliest outcome in each row of energies: the
        others are measured from it. One that has no standard error has variance inf.
        """
        return covariance_matrix(self._record, kind)

    def table(self, kind: str = "fisher") -> dict[str, list[Any]]:
        """The estimates as a dict of columns, which pandas and Polars take as it is.

        The columns are `block`, `parameter`, `estimate`, `standard_error` (of this `kind`), `low`
        and `high` (the 95% interval), `p_value` (of a weight, against zero) and `note`. Dynamics
        appear as probabilities. What does not apply is None.
        """
        return as_table(self._record, self.standard_errors(kind))

    def bootstrap(
        self, n: int, *, rng: np.random.Generator | int | None = 0, executor: Executor | None = None
    ) -> Bootstrap:
        """Fit again `n` times, to trajectories drawn with replacement.

        Each member of a pool draws from its own. The draws depend on `rng`, not on `executor`.

        Returns
        -------
        An object with `reward_weights` (n, d), the probabilities `dynamics` and `belief`
        (n, G, K) and `discount` (n,), or None for what is not learned; and `converged` (n,).
        """
        return bootstrap(self._record, as_count(n, "n"), rng, executor)

    def score(self, held_out: Any) -> Score:
        """The log-likelihood a step of new demonstrations, beside that of three baselines.

        The baselines choose uniformly; by the fitted demonstrations' counts in each state; and by
        their counts for each state and previous state, and goal if that helps. They share the
        estimated dynamics. A fit that loses to one by more than 0.005 warns, with the likely cause.

        Returns
        -------
        A named tuple (fitted, uniform, counts, counts_with_memory, n_steps, verdict), which
        prints as a table.
        """
        found = score(self._record, held_out)
        if found.verdict.startswith("The fit loses"):
            warnings.warn(found.verdict, UserWarning, stacklevel=2)
        return found

    def summary(self, kind: str = "fisher") -> str:
        """A table of estimates, standard errors of this `kind`, 95% intervals and flags."""
        return lay_out(self._record, kind, errors_or_reason(self._record, kind))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, model and demonstrations too, to one archive, atomically."""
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
