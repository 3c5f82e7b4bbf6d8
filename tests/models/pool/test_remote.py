"""Pools whose members are built and kept by workers."""

import functools
import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from tests import twins


def build(size, seed, log=None):
    if log is not None:
        with open(log, "a") as file:
            print(os.getpid(), file=file)
    return fs.Model(
        fs.MDP(twins.Slippery(size), 0.9), np.random.default_rng(seed).random((size, 2))
    )


def problem(log=None, size=20, separate=()):
    demos = [build(size, i).solve([2, -1, -1]).sample(i, 10, 15, i) for i in range(4)]
    return fs.Pool([functools.partial(build, size, i, log) for i in range(4)], separate), demos


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def count_bytes(client, monkeypatch):
    sizes, submit = [], client.submit

    def counting(*arguments, **options):
        sizes.append(len(pickle.dumps([x for x in arguments if not hasattr(x, "key")])))
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", counting)
    return sizes


def test_members_are_built_once_on_the_workers_and_stay(client, tmp_path):
    here = fs.fit(*problem(separate="dynamics"), starts=2)
    pool, demos = problem(tmp_path / "log", separate="dynamics")
    there = fs.fit(pool, demos, starts=2, executor=client, checkpoint=tmp_path / "checkpoint")
    assert_allclose(there.theta, here.theta, atol=1e-4)
    assert there.summary("sandwich").splitlines()[2:] == here.summary("sandwich").splitlines()[2:]
    assert_allclose(there.bootstrap(2).reward_weights, here.bootstrap(2).reward_weights, atol=1e-4)
    builders = (tmp_path / "log").read_text().split()
    assert sorted(map(int, builders)) == sorted(2 * list(client.run(os.getpid).values()))
    assert fs.fit(*problem(separate="dynamics"), checkpoint=tmp_path / "checkpoint").converged
    client.close()  # then the members are built here, one at a time
    wanted = here.standard_errors("bhhh").reward_weights
    assert_allclose(there.standard_errors("bhhh").reward_weights, wanted, rtol=1e-3)


def test_what_travels_does_not_grow_with_the_maps(client, monkeypatch):
    sizes, last = count_bytes(client, monkeypatch), []
    for size in 20, 5000:
        demos = problem(size=size)[1]
        fs.fit(fs.Pool([build(size, i) for i in range(4)]), demos, executor=client)
        last.append(max(sizes[-10:]))
    assert last[0] == last[1] < 1500 < 100_000 < max(sizes)


def test_starts_and_the_bootstrap_send_their_model_once(client, monkeypatch):
    model, demos = build(5000, 0), problem(size=5000)[1][0]
    sizes = count_bytes(client, monkeypatch)
    result = fs.fit(model, demos, starts=3, executor=client)
    draws = result.bootstrap(4, executor=client.get_executor())
    assert (len(sizes), sum(size > 10_000 for size in sizes)) == (2 + 3 + 4, 2)
    assert_allclose(draws.reward_weights, result.bootstrap(4).reward_weights, atol=1e-9)


def test_a_workers_error_names_the_member(client):
    pool, demos = problem()
    with pytest.raises(ValueError, match="member 2: trajectory 0, step 0"):
        fs.fit(pool, [*demos[:2], fs.Demonstrations([([0, 7], [0])]), demos[3]], executor=client)


def test_a_fit_goes_on_when_a_worker_is_killed(client, tmp_path):
    pool, demos = problem(tmp_path / "log")
    victim = min(client.run(os.getpid).values())

    def kill(progress):
        if progress.iteration == 2:
            os.kill(victim, signal.SIGKILL)

    there = fs.fit(pool, demos, executor=client, callback=kill)
    builders = list(map(int, (tmp_path / "log").read_text().split()))
    assert (builders.count(victim), there.converged) == (2, True)
    assert len(builders) in (6, 8)  # 8 if its replacement starts in time to take them over
    assert_allclose(there.theta, fs.fit(*problem()).theta, atol=1e-6)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_will_do(kind):
    spawned = functools.partial(
        ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")
    )
    with (ThreadPoolExecutor if kind == "threads" else spawned)(2) as executor:
        there = fs.fit(*problem(), executor=executor)
    here = fs.fit(*problem())
    assert_allclose(there.theta, here.theta, atol=1e-6)
    assert_allclose(there.member(3).solution.v, here.solution[3].v, atol=1e-5)
    assert there.summary().splitlines()[2:] == here.summary().splitlines()[2:]
