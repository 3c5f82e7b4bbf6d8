"""Other processes: scripts for tests that change a process's state, and Dask clusters."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")

# Every script begins with this. `values` solves a problem that is large enough to use threads.
PREAMBLE = """
import numpy as np
import fastserd as fs
from tests import twins

def values(seed=0):
    reward = np.random.default_rng(seed).normal(size=96 * 96)
    return fs.solve(fs.MDP(twins.grid(96)), reward).v
"""


def start_script(folder, code, **env):
    """Start `PREAMBLE` and `code` as a script in a folder, with more environment variables."""
    script = folder / "script.py"
    script.write_text(PREAMBLE + textwrap.dedent(code))
    env = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": "2"} | env
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, script], env=env, text=True, cwd=folder, **pipes)


def finish_script(process):
    """Wait for a script, check that it succeeded, and return what it printed."""
    try:
        out, errors = process.communicate(timeout=280)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out


def local_cluster(**options):
    """Return a Dask cluster that listens only on the loopback interface and has no dashboard."""
    return pytest.importorskip("distributed").LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **{"threads_per_worker": 1} | options,
    )
