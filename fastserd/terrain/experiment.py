"""The experiment of the paper's section 6: four methods on growing sets of demonstrations."""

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

# Powers of two, and the sizes 3 and 12, beyond which the paper finds SERD significantly better.
SIZES = 1, 2, 3, 4, 8, 12, 16, 32, 64, 128
_DEFAULT_PRIOR = Prior()


class Experiment(NamedTuple):
    """The result of `run_experiment`. Each table is a dict of columns, ready for a data frame."""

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
        The world in which demonstrations are sampled, and a second one with the same true weights.
    sizes : list of int
        The numbers of demonstrations to fit.
    seeds : int
        The number of repeats of each size, 2 or more.
    length : int
        The number of steps in each trajectory.
    prior : Prior
        The prior of "serd" and of both baselines.
    seed : int
        Together with a run's size and repeat, it determines all random numbers of that run.
    folder : path, optional
        Each run is stored there when it finishes, and stored runs are not repeated. `sizes` and
        `seeds` may change between calls. A folder with runs of other settings is rejected.
    executor : concurrent.futures.Executor or Dask Client, optional
        It executes the runs. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown only in a terminal.

    Returns
    -------
    A named tuple of three tables, each a dict of columns, and the scores of the true parameters:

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
    planned = list(itertools.product(counts, range(as_count(seeds, "seeds", least=2))))
    length = as_count(length, "length")
    seed = as_count(seed, "seed", least=0)
    trial = Trial(world, transfer_world, length, prior, seed)

    run_folder = None if folder is None else RunFolder(folder, trial)
    done = run_folder.read() if run_folder else {}
    missing = [run for run in planned if run not in done]
    hidden = None if progress is None else not progress
    bar = tqdm(desc="runs", total=len(planned), initial=len(planned) - len(missing), disable=hidden)
    with bar, contextlib.closing(run_tasks(trial, missing, executor)) as finished:  # type: ignore[type-var]
        for i, rows in finished:
            done[missing[i]] = rows
            if run_folder:
                run_folder.write(missing[i], rows)
            bar.update()
    runs = as_columns(row for run in planned for row in done[run])
    return Experiment(runs, curves(runs), welch_tests(runs), trial.score(world.theta))
