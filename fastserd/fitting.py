"""`fit`, which is MDCE-SERD: Algorithm 1 of the paper. It joins `estimation/` and `results/`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .estimation.checkpoint import Checkpoint, checkpoint_paths
from .estimation.classes import class_starts, largest_class_first
from .estimation.prior import Prior
from .estimation.run import OPTIMIZERS, Estimate, Progress, Run, Status
from .estimation.start import random_starts, starting_point
from .models.estimable import Estimable
from .models.seam.parameters import as_selection
from .problem.checks import as_count, as_positive, as_rng, check_choice, check_type
from .problem.demonstrations.demonstrations import Demonstrations
from .problem.records import record_of, wrap
from .results.diagnostics import fit_warnings
from .results.fitted import Fitted
from .results.result import Result
from .tasks.parallel import called_here, check_executor, run_tasks

_DEFAULT_PRIOR = Prior()
# Two starts whose log-posteriors end within this of each other have reached the same point.
_TIE = 1e-3


def fit(
    model: Estimable[Any],
    demos: Demonstrations | Sequence[Demonstrations] | Mapping[Any, Demonstrations],
    prior: Prior | None = _DEFAULT_PRIOR,
    *,
    start: Any = None,
    fixed: Any = (),
    optimizer: str = "auto",
    step_size: Callable[[int], float] | float | None = None,
    tol: float = 1e-8,
    max_iter: int = 1000,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    starts: int | None = None,
    rng: np.random.Generator | int | None = 0,
    executor: Executor | None = None,
) -> Result:
    """Maximise the likelihood of Eq. 11, times a prior, over reward, belief and dynamics.

    A fit that does not converge, or is stopped by Ctrl-C, warns and returns its best point. So does
    a fit that has no maximum, which happens without a prior if a choice is always made one way.

    Parameters
    ----------
    model : Model, Pool or Mixture
    demos : Demonstrations
        For a pool, a list or dict of them, in the form of its models.
    prior : Prior or None
        None is plain maximum likelihood, as in the paper.
    start : theta, or a dict with any of "reward_weights", "belief", "dynamics" and "discount"
        The reward weights may be a dict that names some of them. By default they start at zero,
        and free energies start at the m-estimate. Everything else starts at the model's own values,
        and so do the energies if most actions are unobserved.
    fixed : block names, parameter names or indices, or a boolean mask over theta
        What to hold at its start. The blocks are named as in `start`.
    optimizer : {"auto", "fisher", "lbfgs", "ascent"}
        Fisher scoring in a trust region, L-BFGS, or the paper's gradient ascent. "auto" is
        Fisher scoring, or L-BFGS when the parameters are many.
    step_size : float, or a function of the iteration t = 0, 1, ...
        α(t), which "ascent" needs.
    tol : float
        Stop when about this much log-likelihood is left to gain. For weighted demonstrations it is
        multiplied by the mean weight.
    max_iter : int
    callback : function, optional
        Called after each iteration with an object that has `iteration`, `theta` and
        `log_likelihood`. Returning True stops the fit.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal gets one after two seconds.
    checkpoint : path, optional
        A file that gets the best point every few seconds. The same call resumes from it.
    starts : int, optional
        Also fit from `starts` - 1 random reward weights, uniform in ±10 / (range of the feature),
        and keep the best fit. The default is 1, except for a mixture. Its starts are scattered
        about a fit without classes, and by default there are 10 for each class.
    rng : numpy Generator or seed
        For those starts.
    executor : concurrent.futures.Executor or Dask Client, optional
        Where the starts run, or the members of a pool. It changes the result of a pool only
        within the solver's tolerance, and that of a model not at all.

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos = fs.Demonstrations([([0, 0, 0, 0], [1, 1, 0, 1])])
    >>> fs.fit(model, demos, prior=None).reward_weights.round(3).tolist()  # ln 3
    [1.099]
    """
    if not isinstance(model, Estimable):
        raise TypeError(f"model must be a Model, a Pool or a Mixture, not {type(model).__name__}")
    if prior is not None:
        check_type(prior, "prior", Prior)
    _check_options(optimizer, step_size, callback, progress)
    tol, max_iter = as_positive(tol, "tol"), as_count(max_iter, "max_iter")
    starts = record_of(model).default_starts if starts is None else as_count(starts, "starts")
    generator = as_rng(rng)

    check_executor(executor)
    likelihood, executor, connection = record_of(model).place(demos, executor, starts)
    free = ~likelihood.parameters.select(as_selection(fixed, "fixed"), "fixed")
    theta = starting_point(likelihood, start, free)  # Algorithm 1's DynamicsEstimator
    free &= theta > -np.inf  # an impossible outcome stays so
    run = Run(  # Algorithm 1's loop
        likelihood=likelihood,
        prior=prior,
        free=free,
        optimizer=optimizer,
        tol=tol,
        max_iter=max_iter,
        step_size=step_size,
        callback=callback,
        progress=progress,
        rewards_first=start is None or isinstance(start, Mapping) or starts > 1,
    )
    if likelihood.parameters.n_classes > 1:
        thetas = class_starts(run, theta, starts, generator)
    else:
        thetas = [theta, *random_starts(likelihood, theta, free, starts - 1, generator)]
    with contextlib.ExitStack() as stack:
        jobs: list[tuple[np.ndarray, Checkpoint | None]] = []
        paths = [None] * starts if checkpoint is None else checkpoint_paths(checkpoint, starts)
        for first, path in zip(thetas, paths, strict=True):
            saved = Checkpoint.open(path, likelihood, prior, free, first) if path else None
            if saved:  # the file is on this machine, wherever the start runs
                saved.write = stack.enter_context(called_here(saved.write, executor))
            jobs.append((first, saved))
        best = largest_class_first(_best_of(run, jobs, executor), likelihood.parameters, free)
    fitted = Fitted(model, demos, prior, free, best, connection)
    for message in fit_warnings(fitted, max_iter):
        warnings.warn(message, UserWarning, stacklevel=2)
    return wrap(Result, fitted)


def _best_of(
    run: Run, jobs: list[tuple[np.ndarray, Checkpoint | None]], executor: Executor | None
) -> Estimate:
    """Run from each start and return the best estimate, or the best so far after Ctrl-C."""
    estimates, interrupted = {}, False
    try:
        for i, estimate in run_tasks(run, jobs, executor):
            estimates[i] = estimate
            if estimate.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        if not estimates:
            raise
        interrupted = True
    best = max((estimates[i] for i in sorted(estimates)), key=lambda estimate: estimate.value)
    tie = max(_TIE, 100 * run.tol)
    at_best = sum(estimate.value >= best.value - tie for estimate in estimates.values())
    best = best._replace(starts=len(estimates), starts_at_best=at_best)
    return best._replace(status=Status.INTERRUPTED) if interrupted else best


def _check_options(optimizer: str, step_size: Any, callback: Any, progress: Any) -> None:
    check_choice(optimizer, "optimizer", OPTIMIZERS)
    if (optimizer == "ascent") != (step_size is not None):
        raise ValueError('optimizer="ascent" needs a step_size, and no other takes one')
    if step_size is not None and not callable(step_size):
        as_positive(step_size, "step_size")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if progress is not None:
        check_type(progress, "progress", bool)
