"""Time single kernels with pytest-benchmark: `pytest bench/test_kernel_speed.py`."""

import numpy as np
import pytest

import fastserd as fs

from .suite.workloads import workload
from .targets.kernels import sweeper, tensor_sweeper


@pytest.mark.parametrize("name", ["terrain-256", "shuffled-256", "roads-10000", "dense-400"])
def test_soft_q_sweep(benchmark, name):
    load = workload(name)
    entropy = np.log(load.groups.shape[1])
    np.testing.assert_allclose(benchmark(sweeper(name, 1)), load.reward + entropy, atol=1e-12)


@pytest.mark.parametrize("shape", [(10**6, 5), (10**3, 10**4)], ids=str)
def test_logsumexp(benchmark, shape):
    x = np.random.default_rng(0).normal(size=shape)
    assert benchmark(fs.logsumexp, x)[0] == pytest.approx(np.log(np.exp(x[0]).sum()))


def test_q_gradient_sweep(benchmark):
    assert benchmark(tensor_sweeper(128)[0]).shape == (47,)


def test_transposed_linear_solve(benchmark):
    load = workload("terrain-256")
    solution = fs.solve(load.mdp(), load.reward)
    assert benchmark(solution.occupancy, 0).sum() == pytest.approx(100)
