"""Threads, workers, signals, caches and memory caps, each in a process of its own."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")

PROBLEM = """
import numpy as np
import fastserd as fs
from tests import twins

def values(seed=0):
    reward = np.random.default_rng(seed).normal(size=96 * 96)
    return fs.solve(fs.MDP(twins.grid(96)), reward).v
"""


def start(folder, code, **env):
    script = folder / "script.py"
    script.write_text(PROBLEM + textwrap.dedent(code))
    env = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": "2"} | env
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, script], env=env, text=True, cwd=folder, **pipes)


def finish(process):
    try:
        out, errors = process.communicate(timeout=280)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out


@linux_only
@pytest.mark.parametrize("layer", ["omp", "workqueue"])
def test_threads_forks_spawns_and_joblib(tmp_path, layer):
    pytest.importorskip(f"numba.np.ufunc.{layer.replace('omp', 'omppool')}", exc_type=ImportError)
    code = """
    import multiprocessing, joblib, numba
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

    if __name__ == "__main__":
        expected = [values(seed) for seed in range(4)]
        print(numba.threading_layer())
        contexts = map(multiprocessing.get_context, ["fork", "spawn"])
        for pool in ThreadPoolExecutor(4), *(ProcessPoolExecutor(2, x) for x in contexts):
            with pool:
                print(np.array_equal(list(pool.map(values, range(4))), expected))
        for backend in "loky", "threading":
            jobs = (joblib.delayed(values)(seed) for seed in range(4))
            print(np.array_equal(joblib.Parallel(2, backend)(jobs), expected))
        print(np.array_equal(values(), expected[0]))
    """
    out = finish(start(tmp_path, code, NUMBA_THREADING_LAYER=layer))
    assert out.split() == [layer] + ["True"] * 6


def test_a_seeded_fit_is_the_same_for_any_thread_count(tmp_path):
    code = """
    import numba

    model = fs.Model(fs.MDP(twins.grid(84), 0.9), np.random.default_rng(0).random((84 * 84, 1)))
    for threads in 1, 2, 3:
        numba.set_num_threads(threads)
        demos = model.solve(model.pack([2])).sample(0, 20, 20, rng=0)
        np.save(f"{threads}.npy", fs.fit(model, demos).theta)
    """
    finish(start(tmp_path, code, NUMBA_NUM_THREADS="3"))
    one, two, three = (np.load(tmp_path / f"{threads}.npy") for threads in (1, 2, 3))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one, three)


def test_import_compiles_nothing_and_starts_no_threads(tmp_path):
    code = """
    import sys, numba, pytest

    with pytest.raises(ValueError, match="not initialized"):
        numba.threading_layer()
    print(*{"matplotlib", "PIL", "pandas", "polars", "torch", "distributed"} & set(sys.modules))
    """
    assert not finish(start(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))).strip()
    assert not list(tmp_path.rglob("*.nbc"))


def test_an_install_with_no_writable_cache(tmp_path):
    # Root may write anywhere, so each place for a cache is blocked by a file in its way.
    package = shutil.copytree(
        ROOT / "fastserd", tmp_path / "fastserd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in package / "kernels" / "__pycache__", tmp_path / "home":
        blocked.touch()
    code = "print(fs.__file__, fs.logsumexp([0.0, 0.0]))"
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    where, value = finish(start(tmp_path, code, **home)).split()
    assert Path(where).parent == package
    assert float(value) == pytest.approx(np.log(2))
    assert not list(tmp_path.rglob("*.nbc"))


@linux_only
@pytest.mark.parametrize(
    "call",
    [
        'fs.solve(slow, np.arange(256**2) % 7, method="plain")',
        'fs.fit(model, demos, optimizer="ascent", step_size=1e-12, max_iter=10**9).interrupted',
    ],
)
def test_ctrl_c_stops_work_that_would_take_hours(tmp_path, call):
    code = f"""
    import signal

    signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = fs.MDP(twins.grid(256), 1 - 1e-7, terminal=[0])
    model = fs.Model(fs.MDP(twins.grid(96), 0.9), np.random.default_rng(0).random((96 * 96, 1)))
    demos = model.solve(model.pack([1])).sample(0, 5, 20, 0)
    model.value_and_grad(model.pack([0]), demos)
    print("ready", flush=True)
    try:
        print({call})
    except KeyboardInterrupt:
        print(True)
    """
    process = start(tmp_path, code)
    assert process.stdout.readline() == "ready\n"
    time.sleep(1.5)
    process.send_signal(signal.SIGINT)
    assert finish(process) == "True\n"


@linux_only
def test_what_cannot_fit_is_refused_under_a_memory_cap(tmp_path):
    code = """
    import resource, scipy.sparse as sp

    values()
    grid, tangle = fs.MDP(twins.grid(200)), fs.MDP(twins.random_sparse(60_000), 0.9)
    cube = np.arange(60**3).reshape(60, 60, 60)
    near = np.stack([np.roll(cube, k, axis).ravel() for axis in range(3) for k in (1, -1)], 1)
    cube = fs.MDP(fs.BoltzmannDynamics(near, np.zeros((60**3, 1), int)), 0.5)
    wide = fs.Model(grid, sp.eye_array(40_000))
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9,) * 2)
    for call in (
        lambda: wide.q_gradient(np.zeros(wide.n_parameters)),
        lambda: fs.solve(tangle, np.arange(60_000) % 3, method="direct"),
        lambda: fs.solve(cube, np.arange(60**3) % 3, method="direct"),
        lambda: fs.solve(fs.MDP(grid.dynamics, horizon=10**6), np.zeros(40_000)),
        lambda: fs.solve(grid, np.zeros(40_000)).sample(0, 10**6, 10**6),
        lambda: fs.BoltzmannDynamics([[0]], [[10**12]]),
    ):
        try:
            call()
        except ValueError as error:
            print(error)
    print(fs.solve(tangle, np.arange(60_000) % 3).method)
    """
    *refusals, method = finish(start(tmp_path, code)).splitlines()
    ways_out = ["value_and_grad", "iterative", "iterative", "horizon", "fewer", "without gaps"]
    for refusal, way_out in zip(refusals, ways_out, strict=True):
        assert "GB of memory" in refusal
        assert way_out in refusal
    assert method == "iterative"
