"""The bootstrap over trajectories."""

import functools
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..estimation.run import Run, Status
from ..models.pool.pool import place
from ..problem.checks import as_rng
from ..problem.records import record_of
from ..tasks.parallel import run_tasks
from .fitted import Fitted, by_block


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """The estimates from each resample; see `Result.bootstrap`."""

    reward_weights: np.ndarray
    dynamics: Any
    belief: Any
    discount: Any
    converged: np.ndarray


def _refit(run: Run, theta: np.ndarray, seed: int) -> tuple[np.ndarray, bool]:
    estimate = replace(run, likelihood=run.likelihood.resample(seed))((theta, None))
    if estimate.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    signs = estimate.limits.signs  # where a weight runs off, its estimate is infinite
    return np.where(
        signs, np.copysign(np.inf, signs), estimate.theta
    ), estimate.status is Status.CONVERGED


def bootstrap(fit: Fitted, n: int, rng: Any, executor: Executor | None) -> Bootstrap:
    """Refit `n` resamples, each from the estimate."""
    whole, theta = fit.whole, fit.whole.estimate.theta
    likelihood, executor = place(
        record_of(whole.model), whole.demos, executor, n, whole.estimate.guess
    )
    run = Run(likelihood=likelihood, prior=whole.prior, free=whole.free)
    if run.likelihood.census.n_trajectories < 2:
        raise ValueError("a bootstrap needs at least 2 trajectories, and dozens to be accurate")
    seeds = as_rng(rng).integers(2**63, size=n).tolist()
    thetas, converged = np.empty((n, theta.size)), np.empty(n, bool)
    for i, refit in run_tasks(functools.partial(_refit, run, theta), seeds, executor):
        thetas[i], converged[i] = refit
    if not converged.all():
        message = f"{n - converged.sum()} of {n} bootstrap fits did not converge; see .converged"
        if np.isinf(thetas[:, : whole.parameters.n_weights]).any():
            message += ". Where there is no maximum, the weights that run off are infinite"
        warnings.warn(message, UserWarning, stacklevel=3)
    thetas = thetas[:, fit.indices]
    tables = by_block(
        fit.parameters, lambda table: np.array([table.at(row).probabilities for row in thetas])
    )
    weights = thetas[:, : fit.parameters.n_weights]
    return Bootstrap(
        reward_weights=weights, discount=fit.by_discount(thetas), converged=converged, **tables
    )
