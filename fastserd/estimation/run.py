"""One run of an optimiser from one start, with its progress bar, callback and checkpoint."""

import contextlib
import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..files.memory import fits_in_memory
from ..models.infinite import with_advice
from ..models.seam.likelihood import NO_GUESS, OUT_OF_BOUNDS, Guess, Likelihood
from ..optimisers.first_order import gradient_ascent, lbfgs
from ..optimisers.objective import Point, Report
from ..optimisers.scoring import fisher_scoring
from ..problem.checks import as_positive, read_only
from ..tasks.blas import one_blas_thread
from .checkpoint import Checkpoint
from .limits import Limits, discounts_at_bounds, diverging_weights
from .posterior import Evaluated, Posterior, Subspace
from .prior import LogPrior, Prior
from .rough_fits import Start, fit_weights_roughly, start_from_surrogate

OPTIMIZERS = "auto", "fisher", "lbfgs", "ascent"
_BAR_DELAY = 2  # seconds
_Method = Callable[..., tuple[Point, bool]]


class Status(enum.Enum):
    """Why a run ended. A saved result holds the value."""

    CONVERGED = "converged"
    STOPPED = "stopped"  # by the callback
    INTERRUPTED = "interrupted"  # by Ctrl-C
    MAX_ITER = "max_iter"
    STALLED = "stalled"  # no step improves on the point, although it is no maximum
    NO_MAXIMUM = "no maximum"


class Progress(NamedTuple):
    """What the callback of a fit receives after each iteration."""

    iteration: int
    theta: np.ndarray
    log_likelihood: float


class Estimate(NamedTuple):
    """The outcome of a run."""

    theta: np.ndarray
    value: float  # the scaled log-posterior, by which several starts are compared
    log_likelihood: float
    status: Status
    iterations: int
    limits: Limits
    evaluations: int = 0
    guess: Guess = NO_GUESS  # the likelihood's last, from which later solves start
    at_edge: bool = False  # whether it stalled beside weights that give infinite values
    starts: int = 1  # the number of runs of which this is the best
    starts_at_best: int = 1  # how many of those ended at the same value


class _Halt(Exception):
    """Leaves an optimiser from inside its report."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass(frozen=True, kw_only=True)
class Run:
    """Everything about a fit except where it starts. It can be pickled and sent to a worker.

    The fields are the checked arguments of `fit`, and `free` is the mask of the free parameters.
    """

    likelihood: Likelihood
    prior: Prior | None
    free: np.ndarray
    optimizer: str = "auto"
    tol: float = 1e-8
    max_iter: int = 1000
    step_size: Any = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool | None = False
    # Whether the start may be far off, so that the fits of `rough_fits.py` come first.
    rewards_first: bool = False

    def __call__(self, job: tuple[np.ndarray, Checkpoint | None]) -> Estimate:
        """Run from the job's theta, or resume from its checkpoint if it has one."""
        start, checkpoint = job
        likelihood = self.likelihood.fork()
        log_prior = LogPrior(self.prior, likelihood.parameters, start, self.free)
        posterior = Posterior(likelihood, log_prior, self.free)
        theta, resumed_at = (checkpoint.theta, checkpoint.iterations) if checkpoint else (start, 0)
        iterations, limits = resumed_at, Limits.none(theta.size)
        hidden = None if self.progress is None else not self.progress  # None: unless on a terminal
        delay = 0 if self.progress else _BAR_DELAY
        bar = tqdm(desc="fit", initial=resumed_at, disable=hidden, delay=delay)

        def report(point: Point) -> None:
            nonlocal iterations
            iterations += 1
            current = point.extra
            if checkpoint:
                checkpoint.save_if_due((posterior.best or current).theta, iterations)
            bar.set_postfix_str(f"log-likelihood {current.log_likelihood:.4f}", refresh=False)
            bar.update()
            if self.callback is not None:
                shown = Progress(iterations, read_only(current.theta), current.log_likelihood)
                answer = self.callback(shown)
                if isinstance(answer, bool | np.bool_) and answer:
                    raise _Halt(Status.STOPPED)
            if iterations - resumed_at >= self.max_iter:
                raise _Halt(Status.MAX_ITER)

        with one_blas_thread(), contextlib.closing(bar):
            rewards_first = self.rewards_first and resumed_at == 0 and self.optimizer != "ascent"
            method, columns = self._choose_method(theta)
            evaluate = functools.partial(
                with_advice, posterior.evaluate, theta, likelihood.parameters.n_weights
            )
            if method is fisher_scoring and columns.size:
                first = start_from_surrogate(posterior, theta, evaluate, columns, rewards_first)
            else:
                first = Start(evaluate(), None)
            best = first.point
            try:
                best, converged = self._optimise(
                    posterior, method, columns, first, report, rewards_first
                )
                status = Status.CONVERGED if converged else Status.STALLED
                if self.prior is None or self.prior.reward_scale is None:
                    if bar.format_dict["elapsed"] >= delay:
                        bar.set_postfix_str("checking that the likelihood has a maximum")
                    with contextlib.suppress(*OUT_OF_BOUNDS):
                        limits = diverging_weights(likelihood, best.theta, self.free, self.tol)
                    bar.set_postfix_str(f"log-likelihood {best.log_likelihood:.4f}", refresh=False)
                if limits.divergence_signs.any():
                    status = Status.NO_MAXIMUM
            except OUT_OF_BOUNDS:
                # Values that are almost infinite can be solved for once, and fail the next time.
                best, status = posterior.best or best, Status.STALLED
                posterior.last_infinite = posterior.evaluations
            except _Halt as halt:
                best, status = posterior.exact(posterior.best or best), halt.status
            except KeyboardInterrupt:
                best, status = posterior.best or best, Status.INTERRUPTED
        if checkpoint:
            checkpoint.save(best.theta, iterations)
        at_bounds = discounts_at_bounds(likelihood.parameters, best.theta, self.free)
        return Estimate(
            theta=best.theta,
            value=best.value,
            log_likelihood=best.log_likelihood,
            status=status,
            iterations=iterations,
            limits=Limits(
                limits.no_standard_error | at_bounds,
                limits.held | at_bounds,
                limits.divergence_signs,
            ),
            evaluations=posterior.evaluations,
            guess=likelihood.guess,
            at_edge=likelihood.sizes.undiscounted
            and posterior.last_infinite > posterior.evaluations - 10,
        )

    def _choose_method(self, theta: np.ndarray) -> tuple[_Method, np.ndarray]:
        """Return the optimiser, and the indices of the entries of theta that it may change."""
        if self.optimizer == "fisher" or (
            self.optimizer == "auto" and self._fisher_is_affordable()
        ):
            return fisher_scoring, self.likelihood.parameters.independent(theta, self.free)
        return lbfgs, np.flatnonzero(self.free)

    def _optimise(
        self,
        posterior: Posterior,
        method: _Method,
        columns: np.ndarray,
        start: Start,
        report: Report,
        rewards_first: bool,
    ) -> tuple[Evaluated, bool]:
        """Return the last point, and whether it is a maximum."""
        parameters = self.likelihood.parameters
        current, of_policy = start
        if not columns.size:
            return current, True
        if rewards_first and of_policy is None:
            current = fit_weights_roughly(method, posterior, current, columns, self.tol, report)

        space = Subspace(posterior, current, columns)
        if self.optimizer == "ascent":
            # The user's step size applies to theta and to the log-posterior before their scaling.
            scale = posterior.sizes.mean_weight / space.units**2
            point, converged = gradient_ascent(
                space, space.origin, self.tol, report, lambda t: self._step_size_at(t) * scale
            )
        elif of_policy is not None:
            curvature = functools.partial(space.approximate_curvature, of_policy)
            point, converged = fisher_scoring(space, space.origin, self.tol, report, curvature)
        else:
            point, converged = method(space, space.origin, self.tol, report)
        current = point.extra if converged else posterior.exact(posterior.best or point.extra)

        if self.optimizer == "lbfgs" and self._fisher_is_affordable(max_floats=10**7):
            # A small gradient does not prove that the maximum is near, but Fisher scoring can tell.
            space = Subspace(posterior, current, parameters.independent(current.theta, self.free))
            point, converged = fisher_scoring(space, space.origin, max(self.tol, 1e-4), report)
            current = point.extra
        return current, converged

    def _step_size_at(self, t: int) -> float:
        size = self.step_size
        return as_positive(size(t), f"step_size({t})") if callable(size) else size

    def _fisher_is_affordable(self, max_floats: float = np.inf) -> bool:
        """Return whether a solve per parameter, now and then, is worth the steps that it saves."""
        n = int(self.free.sum())
        floats = n * self.likelihood.sizes.column_size
        small_enough = (n <= 100 and floats <= max_floats) or (n <= 600 and floats <= 10**6)
        return small_enough and fits_in_memory(8 * floats)
