"""Fits on Dask clusters whose workers join, pause, leave or are short of memory."""

import asyncio
import collections
import contextlib
import functools
import gc
import os
import time
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from fastserd.estimation import checkpoint
from fastserd.problem.records import record_of
from fastserd.tasks import cluster as cluster_module
from fastserd.tasks import dask_actors
from tests.models.pool.test_remote import build
from tests.processes import local_cluster

distributed = pytest.importorskip("distributed")


def build_and_log(seed, log, megabytes):
    """Build a member, and log the name of its worker, or "here"."""
    try:
        name = distributed.get_worker().name
    except ValueError:
        name = "here"
    with open(log, "a") as file:
        print(name, file=file)
    model = build(20, seed)
    vars(record_of(model))["ballast"] = np.ones(megabytes * 125_000)  # stands for a large map
    return model


class Study:
    """A pool with its demonstrations, which counts where its members are built."""

    def __init__(self, folder, n_members=4, megabytes=0):
        self._log = folder / "log"
        self._models = [build(20, i) for i in range(n_members)]
        self.demos = [
            x.solve([2, -1, -1]).sample(i % 20, 10, 15, i) for i, x in enumerate(self._models)
        ]
        self._pool = fs.Pool(
            [functools.partial(build_and_log, i, self._log, megabytes) for i in range(n_members)]
        )

    def fit(self, executor, after_first_iteration=lambda: None):
        def callback(progress):
            if progress.iteration == 1:
                after_first_iteration()

        return fs.fit(self._pool, self.demos, executor=executor, callback=callback)

    def fit_here(self):
        return fs.fit(fs.Pool(self._models), self.demos)

    @property
    def builds(self):
        return collections.Counter(self._log.read_text().split())


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for module in cluster_module, dask_actors:
        monkeypatch.setattr(module, "POLL_SECONDS", 0.02)


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(dask_actors, "_SECONDS_BEFORE_LEAVING_A_PAUSED_WORKER", 0.05)
    monkeypatch.setattr(cluster_module, "_SECONDS_TO_WAIT_FOR_A_PAUSE", 0.3)


@contextlib.contextmanager
def client_of(n_workers, **options):
    """Yield the client of a new cluster. By default its workers are threads, which start fast."""
    options = {"processes": False, "memory_limit": None} | options
    with (
        local_cluster(n_workers=n_workers, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pause(client, name):
    worker = client.cluster.workers[name]
    client.loop.add_callback(setattr, worker, "status", distributed.Status.paused)
    eventually(lambda: cluster_module.Cluster.of(client).workers()[worker.address].paused)


def scale(client, n_workers):
    client.cluster.scale(n_workers)
    eventually(lambda: len(cluster_module.Cluster.of(client).running_threads()) == n_workers)


def test_a_late_worker_gets_its_share_and_the_result_does_not_change(study):
    with client_of(1) as client:
        unmoved = study.fit(client).theta
        moved = study.fit(client, lambda: scale(client, 2))
        assert study.builds == {"0": 4 + 4, "1": 2}
        # A member that moved without its warm start would change theta by about 3e-10.
        assert_allclose(moved.theta, unmoved, rtol=0, atol=1e-13)
        gc.collect()
        eventually(lambda: [len(store) for store in dask_actors._stores.values()] == [2, 2])
        del moved
        gc.collect()
        eventually(lambda: not dask_actors._stores)


@pytest.mark.slow
def test_workers_that_were_just_requested_get_their_share_from_the_start(study):
    with client_of(1) as client:
        client.cluster.scale(4)
        study.fit(client)
    assert study.builds == {"0": 1, "1": 1, "2": 1, "3": 1}


def test_an_adaptive_cluster_scales_up_from_nothing(study):
    with client_of(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=100)
        assert_allclose(study.fit(client).theta, study.fit_here().theta, atol=1e-6)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_when_calls_are_long():
    with client_of(1) as client:
        client.cluster.adapt(minimum=1, maximum=2, interval="100ms", target_duration="500ms")

        def name_of_worker(actor, seconds):
            time.sleep(seconds)
            return distributed.get_worker().name

        builder = functools.partial(types.SimpleNamespace, warm_start=None)
        actors = dask_actors.DaskActors([builder] * 4, cluster_module.Cluster.of(client))
        eventually(
            lambda: len(set(actors.call(name_of_worker, dict.fromkeys(range(4), 0.6)).values())) > 1
        )


@pytest.mark.slow
def test_members_are_not_among_the_data_that_dask_spills(study):
    with client_of(1) as client:
        result = study.fit(client)
        data = client.cluster.workers[0].data
        eventually(lambda: [type(value) for value in list(data.values())] == [str])
        assert result.summary()
        assert study.builds == {"0": 4}


def test_members_leave_a_paused_worker(study, short_pauses):
    with client_of(2) as client:
        result = study.fit(client, lambda: pause(client, 0))
        assert study.builds == {"0": 2, "1": 4}
    assert_allclose(result.theta, study.fit_here().theta, atol=1e-6)


@pytest.mark.slow
def test_an_error_says_that_the_only_worker_is_paused(study, short_pauses):
    with client_of(1) as client:
        for fit in (
            lambda: study.fit(client, lambda: pause(client, 0)),
            lambda: study.fit(client),
            lambda: fs.fit(build(20, 0), study.demos[0], starts=2, executor=client),
        ):
            with pytest.raises(RuntimeError, match=r"paused the worker at tcp://127.*memory limit"):
                fit()


@pytest.mark.parametrize(
    "end",
    [
        lambda client: client.cluster.scale(0),
        pytest.param(lambda x: pause(x, 0), marks=pytest.mark.slow),
    ],
)
def test_a_result_without_workers_is_reported_here(study, end):
    here = study.fit_here()
    with client_of(1) as client:
        there = study.fit(client)
        end(client)
        assert (
            there.summary("sandwich").splitlines()[2:] == here.summary("sandwich").splitlines()[2:]
        )
        eventually(lambda: not cluster_module.Cluster.of(client).running_threads())
        wanted = here.standard_errors("bhhh").reward_weights
        assert_allclose(there.standard_errors("bhhh").reward_weights, wanted, rtol=1e-4)
    assert study.builds["here"] >= 4


@pytest.mark.slow
def test_the_restrictions_of_an_executor_are_honoured(study, monkeypatch):
    monkeypatch.setattr(cluster_module, "_SECONDS_TO_WAIT_FOR_A_WORKER", 0.05)
    with client_of(2) as client:
        worker = client.cluster.workers[1]
        client.sync(worker.set_resources, licence=1)
        for options in {"workers": [worker.address]}, {"workers": 1}, {"resources": {"licence": 1}}:
            study.fit(client.get_executor(**options))
        assert study.builds == {"1": 3 * 4}
        with pytest.raises(RuntimeError, match=r"no worker that meets the restrictions.*licence"):
            study.fit(client.get_executor(resources={"licence": 2}))


def test_an_asynchronous_client_is_refused(study):
    result = study.fit_here()

    async def use():
        async with (
            local_cluster(n_workers=0, processes=False, asynchronous=True) as cluster,
            distributed.Client(cluster, asynchronous=True, set_as_default=False) as client,
        ):
            with pytest.raises(TypeError, match="asynchronous Dask client"):
                study.fit(client)
            with pytest.raises(TypeError, match="asynchronous Dask client"):
                result.bootstrap(2, executor=client.get_executor())

    asyncio.run(use())


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_client_writes_the_checkpoints_of_all_starts(study, tmp_path, monkeypatch, processes):
    written, write = set(), checkpoint.write_archive

    def write_and_log(path, kind, version, meta, arrays):
        with pytest.raises(ValueError, match="No worker"):
            distributed.get_worker()
        written.add((path.name, meta["iterations"]))
        write(path, kind, version, meta, arrays)

    monkeypatch.setattr(checkpoint, "write_archive", write_and_log)
    fit = functools.partial(fs.fit, build(20, 0), study.demos[0], starts=2)
    with client_of(1, processes=processes) as client:
        monkeypatch.chdir(tmp_path)  # a worker's process stays where it is
        fit(checkpoint="here")
        fit(checkpoint="there", executor=client)
    assert written >= {("there", 1), ("there.1", 1)}  # so also while the starts were running
    for suffix in "", ".1":
        assert_array_equal(np.load(f"there{suffix}")["theta"], np.load(f"here{suffix}")["theta"])


def resident_bytes():
    return pytest.importorskip("psutil").Process(os.getpid()).memory_info().rss


@pytest.mark.slow
def test_a_pool_that_fills_three_quarters_of_the_memory_limit_is_built_once(tmp_path):
    limit = 1000e6
    with client_of(1, processes=True, memory_limit=limit) as client:
        Study(tmp_path).fit(client)  # loads the kernels
        (tmp_path / "log").unlink()
        (empty,) = client.run(resident_bytes).values()
        study = Study(tmp_path, 40, megabytes=round((0.75 * limit - empty) / 20e6))
        client.cluster.scale(2)  # the first worker could not hold all members
        result = study.fit(client)
        assert result.summary()
        assert study.builds == {"0": 20, "1": 20}
        assert all(0.7 < used / limit < 0.8 for used in client.run(resident_bytes).values())
        scale(client, 3)
        result.standard_errors("bhhh")
        assert study.builds == {"0": 20, "1": 20, "2": 13}
    assert_allclose(result.theta, study.fit_here().theta, atol=1e-6)


@pytest.mark.slow
def test_a_pool_that_overfills_a_worker_ends_in_an_error_about_memory(tmp_path, short_pauses):
    limit = 1000e6
    with client_of(1, processes=True, memory_limit=limit) as client:
        Study(tmp_path).fit(client)
        (empty,) = client.run(resident_bytes).values()
        study = Study(tmp_path, 4, megabytes=round((0.87 * limit - empty) / 4e6))
        with pytest.raises(RuntimeError, match=r"paused the worker.*memory limit"):
            study.fit(client, lambda: time.sleep(1))


@pytest.mark.slow
def test_a_fit_goes_on_when_an_adaptive_cluster_retires_its_workers(study):
    with client_of(3, memory_limit="8GB") as client:  # Dask retires only workers with a limit

        def shrink():
            client.cluster.adapt(minimum=0, maximum=3, interval="20ms", wait_count=1)
            eventually(lambda: len(client.nthreads()) == 1)

        result = study.fit(client, shrink)
        assert study.builds.total() > 4
        assert_allclose(result.theta, study.fit_here().theta, atol=1e-6)
        del result
        gc.collect()
        eventually(lambda: not client.nthreads())  # nothing is left that keeps a worker alive
