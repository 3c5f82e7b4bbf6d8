"""Targets for pools: many small maps on the cores, and large maps on a local Dask cluster."""

import functools
import pickle
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

import fastserd as fs

from ..timing import race, show
from . import Row, require_close


def terrain_model(size: int, seed: int) -> fs.Model:
    """Return the model of one generated map."""
    return fs.terrain.World.generate(size, seed=seed).model


def walks(size: int, seed: int, n: int = 16) -> fs.Demonstrations:
    """Return `n` demonstrations on one generated map."""
    world = fs.terrain.World.generate(size, seed=seed)
    return world.solution.sample(world.start, n, 60, rng=seed)


def stacked_by_hand(models: list[fs.Model], demos: list) -> tuple[fs.Model, fs.Demonstrations]:
    """Join maps of equal size into one model, as a user without `Pool` would."""
    parts = [model.mdp.dynamics for model in models]
    size = models[0].mdp.n_states
    targets = np.concatenate([part.next_states + i * size for i, part in enumerate(parts)])
    dynamics = fs.BoltzmannDynamics(targets, np.concatenate([part.groups for part in parts]))
    model = fs.Model(fs.MDP(dynamics), np.concatenate([model.features for model in models]))
    return model, fs.Demonstrations((s + i * size, a) for i, x in enumerate(demos) for s, a in x)


def cores(count: int = 256, size: int = 32) -> Iterator[Row]:
    """Compare the fit of a pool on two cores with one core, and with maps stacked by hand."""
    models = [terrain_model(size, seed) for seed in range(count)]
    demos = [walks(size, seed) for seed in range(count)]

    def contender(threads: int, pooled: bool, n_members: int = count) -> Callable:
        numba.set_num_threads(threads)
        fresh = [own[:] for own in demos[:n_members]]  # new objects, so that nothing is cached
        if pooled:
            return lambda: fs.fit(fs.Pool(models[:n_members]), fresh)
        return functools.partial(fs.fit, *stacked_by_hand(models[:n_members], fresh))

    cases = (1, True), (2, True), (2, False)
    for case in cases:
        contender(*case, count // 4)()  # loads the kernels
    (one, two, by_hand), results = race(
        *(functools.partial(contender, *x) for x in cases), seconds=12
    )
    for result in results[1:]:
        require_close(result.log_likelihood, results[0].log_likelihood, 1e-3)
    what = f"pool of {count} maps of {size}², whole `fit`"
    measured = f"{one / two:.2f}× ({show(two)}; one core {show(one)})"
    yield Row(f"{what}, two cores", "1.6× one core", measured, one / two >= 1.6)
    measured = f"{by_hand / two:.2f}× ({show(two)}; stacked {show(by_hand)})"
    yield Row(what, "1× stacked by hand", measured, by_hand >= two)


def _cluster(workers: int) -> Any:
    """Return the client of a new cluster of single-threaded workers on the loopback interface."""
    from distributed import Client, LocalCluster

    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return Client(
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=options,
        )
    )


def _pool(count: int, size: int) -> fs.Pool:
    """Return a pool whose members are functions, so that the workers build them."""
    return fs.Pool([functools.partial(terrain_model, size, seed) for seed in range(count)])


def _traffic(client: Any, count: int, size: int, demos: list) -> tuple[float, int]:
    """Return the bytes sent and received for one evaluation, and the client's peak memory."""
    tasks = []  # each submitted task, with its future
    marks = []  # the number of tasks after each iteration
    submit = client.submit

    def submit_and_log(task: Any, *arguments: Any, **options: Any) -> Any:
        future = submit(task, *arguments, **options)
        future.release = lambda: None  # The pool would drop the result, which is measured below.
        tasks.append((task, future))
        return future

    def two_iterations(progress: Any) -> bool:
        marks.append(len(tasks))
        return progress.iteration == 2

    client.submit = submit_and_log
    tracemalloc.start()
    fs.fit(_pool(count, size), demos, executor=client, callback=two_iterations)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    del client.submit
    last = tasks[marks[-1] - len(client.nthreads()) : marks[-1]]
    return sum(len(pickle.dumps((task, future.result()))) for task, future in last), peak


def cluster(count: int = 16, size: int = 256) -> Iterator[Row]:
    """Compare a fit on two Dask workers with one, and check that no map is sent to the client."""
    times, results, traffic = [], [], {}
    for workers in 2, 1:
        with _cluster(workers) as client, client.cluster:
            if workers == 2:  # the workers sample too, so that the client never holds a map
                demos = {
                    side: client.gather(client.map(functools.partial(walks, side), range(count)))
                    for side in (size // 8, size)
                }
                traffic = {side: _traffic(client, count, side, demos[side]) for side in demos}
            # A short fit loads the kernels on the workers.
            fs.fit(
                _pool(workers, size),
                demos[size][:workers],
                executor=client,
                callback=lambda x: x.iteration == 5,
            )
            start = time.perf_counter()
            results.append(fs.fit(_pool(count, size), demos[size], executor=client))
            times.append(time.perf_counter() - start)
    require_close(results[0].theta, results[1].theta, 1e-6)
    what = f"pool of {count} maps of {size}² on Dask"
    two, one = times
    measured = f"{one / two:.2f}× ({show(two)}; one worker {show(one)})"
    yield Row(f"{what}, two workers", "1.6× one worker", measured, one / two >= 1.6)
    (small, _), (large, peak) = traffic.values()
    measured = f"{large:,} bytes; {small:,} at {size // 8}²"
    yield Row(f"{what}, one evaluation", "bytes do not grow", measured, large <= 1.01 * small)
    one_map = len(pickle.dumps(terrain_model(size, 0)))
    measured = f"{peak / 1e6:.1f} MB; one map takes {one_map / 1e6:.1f} MB"
    yield Row(f"{what}, the client's peak", "less than a map", measured, peak < one_map)


def _memory() -> float:
    """Return the resident memory of this process, in GB."""
    import psutil

    return psutil.Process().memory_info().rss / 1e9


def large_member(size: int = 1024) -> Iterator[Row]:
    """Measure the time and memory of one large member on one worker thread, for projections."""
    with _cluster(1) as client, client.cluster:
        demos = client.gather(client.map(walks, [size // 8, size], [0, 0], n=200))
        fs.fit(_pool(1, size // 8), demos[:1], executor=client)  # loads the kernels
        (before,) = client.run(_memory).values()
        start = time.perf_counter()
        result = fs.fit(_pool(1, size), demos[1:], executor=client)
        seconds = time.perf_counter() - start
        (after,) = client.run(_memory).values()
    measured = f"{show(seconds)}, {result.iterations} iterations; keeps {after - before:.2f} GB"
    yield Row(
        f"one member of {size}² on one worker thread", "converges", measured, result.converged
    )
