"""Kernels give the same results on any number of threads, and in forked or spawned workers."""

import numpy as np
import pytest

from tests.processes import finish_script, linux_only, start_script


@linux_only
@pytest.mark.parametrize("layer", ["omp", pytest.param("workqueue", marks=pytest.mark.slow)])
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
    out = finish_script(start_script(tmp_path, code, NUMBA_THREADING_LAYER=layer))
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
    finish_script(start_script(tmp_path, code, NUMBA_NUM_THREADS="3"))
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
    assert not finish_script(
        start_script(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    ).strip()
    assert not list(tmp_path.rglob("*.nbc"))
