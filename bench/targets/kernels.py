"""Targets for single kernels: a sweep, `logsumexp`, memory bandwidth and threads."""

from collections.abc import Callable, Iterator

import numba
import numpy as np
import scipy.special

import fastserd as fs
from fastserd.kernels.bellman.backup import soft_backup
from fastserd.models.single.q_gradient import QGradient
from fastserd.problem.records import record_of

from ..suite.workloads import estimation, workload
from ..timing import race, ready, show
from . import Row, require_close


def sweeper(name: str, sweeps: int) -> Callable[[], np.ndarray]:
    """Return a call that makes a given number of soft Bellman sweeps from zero."""
    load = workload(name)
    mdp = load.mdp()
    problem = (
        record_of(mdp).layout.rows,
        record_of(mdp).probabilities,
        record_of(mdp).as_reward(load.reward),
        mdp.discount,
    )

    def run() -> np.ndarray:
        v, new_v = np.zeros((2, mdp.n_states))
        for _ in range(sweeps):
            soft_backup(*problem, v, new_v)
            v, new_v = new_v, v
        return v

    return run


def tensor_sweeper(size: int) -> tuple[Callable[[], np.ndarray], int]:
    """Return a call for one soft Q-gradient sweep, and the bytes that it reads and writes."""
    model, theta, _ = estimation(size, 1, 1)
    solution = model.solve(theta)
    q_gradient = QGradient(record_of(model), record_of(solution), np.arange(theta.size))
    constant = q_gradient.constant_term(np.arange(size**2), record_of(solution).v[0])
    tensor = constant.copy()
    dv, new_dv = np.ones((2, size**2, theta.size))
    return lambda: q_gradient.sweep(constant, dv, tensor, new_dv), 2 * (tensor.nbytes + dv.nbytes)


def sweep() -> Iterator[Row]:
    """Compare one soft Bellman sweep with J."""
    from ..baselines.jax_sweeps import Sweeps

    jax = Sweeps(workload("terrain-256"))
    (ours, theirs), answers = race(
        ready(sweeper("terrain-256", 100)), ready(lambda: jax.sweep(100))
    )
    require_close(*answers, 1e-10)
    measured = f"{theirs / ours:.2f}× ({show(ours / 100)}; J {show(theirs / 100)})"
    yield Row("one soft Q sweep, 256²", "2.5× J", measured, theirs / ours >= 2.5)


def logsumexp() -> Iterator[Row]:
    """Compare the speed and the accuracy of `logsumexp` with SciPy."""
    for shape, name in ((10**6, 5), "10⁶×5"), ((10**3, 10**4), "10³×10⁴"):
        x = np.random.default_rng(0).normal(size=shape)
        fs.logsumexp(x)
        calls = (lambda f=f, x=x: f(x, axis=-1) for f in (fs.logsumexp, scipy.special.logsumexp))
        (ours, theirs), (a, b) = race(*map(ready, calls))
        # A result near zero is a difference of numbers near 1, and has their rounding error.
        error = (np.abs(a - b) / np.maximum(np.abs(b), 1)).max()
        measured = f"{theirs / ours:.1f}× ({show(ours)}; SciPy {show(theirs)}), within {error:.0e}"
        met = theirs / ours >= 5 and error <= 1e-14
        yield Row(f"`logsumexp`, {name}", "5× SciPy, within 1e-14", measured, met)


@numba.njit(parallel=True)
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """Run the STREAM triad, which measures memory bandwidth."""
    for i in numba.prange(a.size):
        a[i] = b[i] + 3.0 * c[i]


def bandwidth() -> Iterator[Row]:
    """Compare a Q-gradient sweep's memory traffic per second with that of the triad."""
    run, traffic = tensor_sweeper(256)
    arrays = np.ones((3, traffic // 24))
    # The first calls compile.
    run()
    _triad(*arrays)
    (ours, triad), _ = race(ready(run), ready(lambda: _triad(*arrays)))
    measured = (
        f"{triad / ours:.0%} ({traffic / ours / 1e9:.1f} GB/s; triad {traffic / triad / 1e9:.1f})"
    )
    yield Row("one Q-gradient sweep, 256²", "half the bandwidth", measured, triad / ours >= 0.5)


def threads() -> Iterator[Row]:
    """Compare sweeps on two threads and on one. The results must be identical."""
    run = sweeper("terrain-1024", 10)
    default = numba.get_num_threads()

    def on_threads(count: int) -> Callable:
        numba.set_num_threads(count)
        return run

    (one, two), answers = race(lambda: on_threads(1), lambda: on_threads(2))
    numba.set_num_threads(default)
    require_close(*answers, 0)
    measured = f"{one / two:.2f}× ({show(two / 10)}; one thread {show(one / 10)})"
    yield Row("two threads against one, 1024² sweep", "1.7×", measured, one / two >= 1.7)
