"""Numba's threads and torch's share one OpenMP runtime."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.interop import peer

peer("torch")

SWEEP = """
def sweep():
    import numpy as np
    import fastserd as fs
    from tests import twins

    return fs.solve(fs.MDP(twins.grid(80), horizon=2), np.zeros(80 * 80)).v[0, 0]
"""
FORKS = {
    "os": "if os.fork():\n    sys.exit(os.wait()[1])\nsignal.alarm(200)\nprint(sweep())",
    "pool": "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
    "    print(pool.apply_async(sweep).get(200))",
}


def run(code):
    header = "import multiprocessing, os, signal, sys, torch\n"
    env, root = os.environ | {"NUMBA_NUM_THREADS": "2"}, Path(__file__).parents[2]
    command = [sys.executable, "-c", header + SWEEP + code]
    return subprocess.check_output(command, env=env, cwd=root, text=True, timeout=280)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_threaded_solve_keeps_torchs_thread_count(threads):
    code = f"torch.set_num_threads({threads}); torch.ones(9).sum(); torch.get_num_threads()\n"
    code += "sweep(); import numba; numba.threading_layer(); print(torch.get_num_threads())"
    assert int(run(code)) == threads


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("fork", FORKS)
def test_a_child_that_imports_first_after_its_parent_used_torchs_threads(fork):
    busy = "torch.set_num_threads(2); torch.ones(10**7).exp().sum()\n"
    assert float(run(busy + FORKS[fork])) == pytest.approx(1.99 * 1.6094379)
