"""The evaluation of section 6: four methods, on more and more demonstrations."""

import contextlib
import itertools
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from ..estimation.prior import Prior
from ..files.atomic import FilePath
from ..problem.checks import as_count, as_indices, check_type
from ..tasks.parallel import run_tasks
from .run_folder import RunFolder
from .statistics import Columns, as_columns, curves, welch_tests
from .trial import Trial
from .world import World

# Doublings, and the two sizes beyond which the paper finds SERD significantly ahead.
SIZES = 1, 2, 3, 4, 8, 12, 16, 32, 64, 128
_DEFAULT_PRIOR = Prior()


class Experiment(NamedTuple):
    """What `run_experiment` returns. A table is a dict of columns, as a data frame takes it."""

    runs: Columns
    curves: Columns
    tests: Columns
    truth: dict[str, float]


def run_experiment(
    world: World,
    transfer_world: World,
    *,
    sizes: ArrayLike = SIZES,
    seeds: int = 20,
    length: int = 60,
    prior: Prior = _DEFAULT_PRIOR,
    seed: int = 0,
    folder: FilePath | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Compare MDCE-SERD, with and without a prior, to MDCE IRL and Relative Entropy IRL.

    The methods are "serd", "serd_no_prior", "mdce_irl" and "reirl". The metrics are
    "log_likelihood", "dynamics_kl", "policy_kl" and "transfer_log_likelihood".

    Parameters
    ----------
    world, transfer_world : World
        Where the demonstrations come from, and a second map with the same true weights.
    sizes : list of int
        Numbers of demonstrations.
    seeds : int
        How often each size is repeated, 2 or more.
    length : int
        The steps of each trajectory.
    prior : Prior
        For "serd" and for both baselines.
    seed : int
        With a run's size and repeat, it fixes every draw of that run.
    folder : path, optional
        Gets each run as it finishes, and those found there are not run again. `sizes` and `seeds`
        may change between calls; runs of other settings are refused.
    executor : concurrent.futures.Executor or Dask Client, optional
        Where the runs go. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal gets one.

    Returns
    -------
    A named tuple of three tables, each a dict of columns, and the true parameters' scores:

    - `runs`: size, repeat, method, converged, grey_weight, goal_weight and the four metrics.
    - `curves`: metric, method, size, median, mean, and its 95% bootstrap interval (low, high).
    - `tests`: metric, method, baseline, size, advantage, and Welch's t and two-sided p_value.
    - `truth`: a number for each metric.

    Examples
    --------
    >>> from fastserd.terrain import World, run_experiment
    >>> worlds = World.generate(8), World.generate(8, seed=1)
    >>> run_experiment(*worlds, sizes=[32], seeds=2).runs["policy_kl"].shape
    (8,)
    """
    check_type(world, "world", World)
    check_type(transfer_world, "transfer_world", World)
    check_type(prior, "prior", Prior)
    if progress is not None:
        check_type(progress, "progress", bool)
    if not np.array_equal(world.weights, transfer_world.weights):
        raise ValueError(
            f"world has the true weights {world.weights} and transfer_world "
            f"{transfer_world.weights}; a reward transfers only if they are the same"
        )
    counts = np.unique(as_indices(sizes, "sizes")).tolist()
    if not counts or counts[0] < 1:
        raise ValueError(f"sizes must list numbers of demonstrations from 1, not {sizes!r}")
    wanted = list(itertools.product(counts, range(as_count(seeds, "seeds", least=2))))
    length, seed = as_count(length, "length"), as_count(seed, "seed", least=0)
    trial = Trial(world, transfer_world, length, prior, seed)

    stored = None if folder is None else RunFolder(folder, trial)
    done = stored.read() if stored else {}
    missing = [run for run in wanted if run not in done]
    hidden = None if progress is None else not progress
    bar = tqdm(desc="runs", total=len(wanted), initial=len(wanted) - len(missing), disable=hidden)
    with bar, contextlib.closing(run_tasks(trial, missing, executor)) as finished:  # type: ignore[type-var]
        for i, rows in finished:
            done[missing[i]] = rows
            if stored:
                stored.write(missing[i], rows)
            bar.update()
    runs = as_columns(row for run in wanted for row in done[run])
    return Experiment(runs, curves(runs), welch_tests(runs), trial.score(world.theta))
