"""One run of an optimiser from one start, watched: counted, shown, saved and interruptible."""

import contextlib
import enum
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..files.memory import fits_in_memory
from ..models.seam.likelihood import Likelihood
from ..optimisers.first_order import gradient_ascent, lbfgs
from ..optimisers.objective import Point, Report
from ..optimisers.scoring import fisher_scoring
from ..problem.checks import as_positive, read_only
from ..tasks.blas import one_blas_thread
from .checkpoint import Checkpoint
from .limits import Limits, at_an_end, runaway_weights
from .posterior import Evaluated, Posterior, Subspace
from .prior import Penalty, Prior

OPTIMIZERS = "auto", "fisher", "lbfgs", "ascent"


class Status(enum.Enum):
    """Why a run ended."""

    CONVERGED = "converged"
    STOPPED = "stopped"  # by the callback
    INTERRUPTED = "interrupted"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    NO_MAXIMUM = "no maximum"


class Progress(NamedTuple):
    """What a fit's callback is given."""

    iteration: int
    theta: np.ndarray
    log_likelihood: float


class Estimate(NamedTuple):
    """Where a run ended."""

    theta: np.ndarray
    value: float  # with the prior
    log_likelihood: float
    status: Status
    iterations: int
    limits: Limits
    evaluations: int = 0
    guess: Any = None  # the likelihood's, to start a solve from


class _Halt(Exception):
    """Leaves an optimiser from inside its report. Its argument is the `Status`."""


@dataclass(frozen=True, kw_only=True)
class Run:
    """Everything about a fit but where it starts. Picklable, so that it can go to a worker."""

    likelihood: Likelihood
    prior: Prior | None
    free: np.ndarray
    optimizer: str = "auto"
    tol: float = 1e-8
    max_iter: int = 1000
    step_size: Any = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool | None = False
    rewards_first: bool = False

    def __call__(self, job: tuple[np.ndarray, Path | None]) -> Estimate:
        """Run from a theta, with a checkpoint file or none."""
        (start, path), likelihood = job, self.likelihood.fork()
        penalty = Penalty(self.prior, likelihood.parameters, start, self.free)
        posterior = Posterior(likelihood, penalty, self.free)
        checkpoint = Checkpoint(path, likelihood, self.prior, self.free, start)
        theta, done = checkpoint.resume()
        iterations, limits = done, Limits.none(theta.size)
        hidden = None if self.progress is None else not self.progress  # None: if not a terminal
        bar = tqdm(desc="fit", initial=done, disable=hidden, delay=0 if self.progress else 2)

        def report(point: Point) -> None:
            nonlocal iterations
            iterations, at = iterations + 1, point.extra
            checkpoint.save_if_due((posterior.best or at).theta, iterations)
            bar.set_postfix_str(f"log-likelihood {at.log_likelihood:.4f}", refresh=False)
            bar.update()
            shown = Progress(iterations, read_only(at.theta), at.log_likelihood)
            answer = self.callback and self.callback(shown)
            if isinstance(answer, bool | np.bool_) and answer:
                raise _Halt(Status.STOPPED)
            if iterations - done >= self.max_iter:
                raise _Halt(Status.MAX_ITER)

        with one_blas_thread(), contextlib.closing(bar):
            at = posterior.evaluate(theta)
            try:
                at, converged = self._optimise(posterior, at, report, fresh=done == 0)
                if not (self.prior and self.prior.reward_scale):
                    limits = runaway_weights(
                        likelihood, at.theta, at.log_likelihood, self.free, self.tol
                    )
                status = Status.CONVERGED if converged else Status.STALLED
                status = Status.NO_MAXIMUM if limits.signs.any() else status
            except (_Halt, KeyboardInterrupt) as halt:
                at = posterior.best or at
                status = halt.args[0] if isinstance(halt, _Halt) else Status.INTERRUPTED
                at = at if status is Status.INTERRUPTED else posterior.exact(at)
        checkpoint.save(at.theta, iterations)
        ended = at_an_end(likelihood.parameters, at.theta, self.free)
        limits = Limits(limits.lost | ended, limits.held | ended, limits.signs)
        counts = iterations, limits, posterior.evaluations
        return Estimate(at.theta, at.value, at.log_likelihood, status, *counts, likelihood.guess)

    def _optimise(
        self, posterior: Posterior, at: Evaluated, report: Report, fresh: bool
    ) -> tuple[Evaluated, bool]:
        parameters, columns = self.likelihood.parameters, np.flatnonzero(self.free)
        method = lbfgs
        if self.optimizer == "fisher" or (self.optimizer == "auto" and self._fisher_pays()):
            method, columns = fisher_scoring, parameters.independent(at.theta, self.free)
        if not columns.size:
            return at, True
        # While the reward is far off, the dynamics would bend to explain the choices, and can
        # settle in a poor local maximum. So the reward first gets a rough fit alone.
        weights = columns[columns < parameters.n_weights]
        rough = self.rewards_first and fresh and self.optimizer != "ascent"
        if rough and 0 < weights.size < columns.size:
            space = Subspace(posterior, at, weights)
            enough = max(self.tol, 0.5, 2e-4 * self.likelihood.census.n_steps)
            at = method(space, space.origin, enough, report)[0].extra
        space = Subspace(posterior, at, columns)
        if self.optimizer == "ascent":
            point, converged = gradient_ascent(
                space, space.origin, self.tol, report, lambda t: self._alpha(t) / space.units**2
            )
        else:
            point, converged = method(space, space.origin, self.tol, report)
        at = point.extra if converged else posterior.exact(posterior.best or point.extra)
        if self.optimizer == "lbfgs" and self._fisher_pays(most=10**7):
            # A small gradient does not show that the top is near. Fisher's matrix does.
            space = Subspace(posterior, at, parameters.independent(at.theta, self.free))
            point, converged = fisher_scoring(space, space.origin, max(self.tol, 1e-4), report)
            at = point.extra
        return at, converged

    def _alpha(self, t: int) -> float:
        size = self.step_size
        return as_positive(size(t), f"step_size({t})") if callable(size) else size

    def _fisher_pays(self, most: float = np.inf) -> bool:
        """Whether a solve for each parameter now and then is worth the steps that it saves."""
        n = int(self.free.sum())
        size = n * self.likelihood.census.column_size
        return ((n <= 100 and size <= most) or (n <= 600 and size <= 10**6)) and fits_in_memory(
            8 * size
        )
