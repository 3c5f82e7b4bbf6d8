"""The bootstrap over persons. A resample is the same likelihood under other weights."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..estimation.run import Run, Status
from ..problem.checks import as_rng
from ..tasks.parallel import check_executor, run_tasks
from .fitted import Fitted
from .units import sampling_units


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """The estimates from each resample; see `Result.bootstrap`."""

    reward_weights: np.ndarray
    dynamics: Any
    belief: Any
    discount: Any
    converged: np.ndarray
    shares: Any = None


class _Refit:
    """Fits the resample that a seed determines. It can be sent to a worker."""

    def __init__(self, run: Run, theta: np.ndarray) -> None:
        self._run = run
        self._theta = theta
        sample = run.likelihood.sample()
        self._lengths = sample.lengths
        self._units = sampling_units(sample, "a bootstrap")
        # A unit whose steps are all padding carries no information, and is not drawn.
        self._drawable = self._units.weights @ sample.informative > 0

    def _step_weights(self, seed: int) -> np.ndarray:
        """Draw as many units from each stratum as it has, with replacement."""
        strata, draws = self._units.strata, np.zeros(self._drawable.size)
        for stratum in np.unique(strata[self._drawable]).tolist():
            units = np.flatnonzero(self._drawable & (strata == stratum))
            np.add.at(draws, np.random.default_rng([seed, stratum]).choice(units, units.size), 1)
        return np.repeat(draws @ self._units.weights, self._lengths)

    def __call__(self, seed: int) -> tuple[np.ndarray, bool]:
        """Return the estimate, which is infinite where it diverges, and whether it converged."""
        likelihood = self._run.likelihood.weighted(self._step_weights(seed))
        estimate = replace(self._run, likelihood=likelihood)((self._theta, None))
        if estimate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        signs = estimate.limits.divergence_signs
        theta = np.where(signs, np.copysign(np.inf, signs), estimate.theta)
        return theta, estimate.status is Status.CONVERGED


def bootstrap(fit: Fitted, n: int, rng: Any, executor: Executor | None) -> Bootstrap:
    """Fit `n` resamples, each starting from the estimate, so that classes keep their meaning."""
    check_executor(executor)
    whole, theta = fit.whole, fit.whole.estimate.theta
    likelihood, executor, _ = whole.record.place(whole.demos, executor, n, whole.connection)
    refit = _Refit(Run(likelihood=likelihood, prior=whole.prior, free=whole.free), theta)
    seeds = as_rng(rng).integers(2**63, size=n).tolist()
    thetas, converged = np.empty((n, theta.size)), np.empty(n, bool)
    for i, outcome in run_tasks(refit, seeds, executor):
        thetas[i], converged[i] = outcome
    if not converged.all():
        message = f"{n - converged.sum()} of {n} bootstrap fits did not converge; see .converged"
        if np.isinf(thetas[:, : whole.parameters.n_weights]).any():
            message += ". Where there is no maximum, the weights that diverge are infinite"
        warnings.warn(message, UserWarning, stacklevel=3)
    thetas = thetas[:, fit.indices_in_whole]
    probabilities = [
        np.array([model.at(row).probabilities for row in thetas])
        for model in fit.parameters.transition_models
    ]
    return Bootstrap(converged=converged, **fit.record.by_block(thetas, probabilities))
