"""A `prange` loop that is compiled once does what its source says, with or without threads."""

import math

import numba
import numpy as np
import pytest
from numba import prange

from fastserd.kernels.jit.compile import kernel
from fastserd.kernels.jit.threads import SerialOrParallel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
on_threads = pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS == 1, reason="needs two threads")


@kernel
def checked(value):
    if value < 0:
        raise ValueError("negative")
    return value


def accumulate(x, out, rounds):
    total = 0.0
    for count in range(rounds):
        weight = count + 0.5
        for i in prange(len(x)):
            if i == 1:
                continue
            term = weight * checked(x[i])
            out[i] += term
        for i in prange(len(x) // 2):
            out[i] *= 2
        total += out[0]
    return total


def sum_into_a_variable(x):
    total = 0.0
    for i in prange(len(x)):
        total += x[i]
    return total


def stop_at_zero(x):
    for i in prange(len(x)):
        if x[i] == 0:
            break


compiled = SerialOrParallel(accumulate)


@pytest.mark.parametrize("work", [0, math.inf])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_loops_agree_with_python(force, work, size):
    force("parallel kernels" if work else "serial kernels")
    x, out, expected = np.arange(1.0, size + 1), np.zeros(size), np.zeros(size)
    assert compiled(work, x, out, 3) == accumulate(x, expected, 3)
    np.testing.assert_array_equal(out, expected)
    assert len(compiled.kernel.signatures) == 1


def test_a_serial_task_raises_its_own_error():
    with pytest.raises(ValueError, match="negative"):
        compiled(0, np.array([1.0, 1.0, -1.0]), np.zeros(3), 1)


@on_threads
def test_an_error_on_another_thread_is_not_lost(force):
    force("parallel kernels")
    with pytest.raises(RuntimeError, match="failed on one of its threads"):
        compiled(1, np.array([1.0, 1.0, -1.0]), np.zeros(3), 1)


def test_a_loop_that_assigns_an_outer_variable_is_refused():
    with pytest.raises(TypeError, match="must not assign"):
        SerialOrParallel(sum_into_a_variable)(0, np.ones(3))


def test_a_loop_that_is_left_early_is_refused():
    with pytest.raises(TypeError, match="must not be left early"):
        SerialOrParallel(stop_at_zero)(0, np.ones(3))


@pytest.mark.slow
def test_a_program_without_source_files_uses_numbas_own_loops(force):
    force("parallel kernels")
    frozen = SerialOrParallel(accumulate)
    frozen._source = b""
    assert frozen(1, np.ones(4), np.zeros(4), 2) == accumulate(np.ones(4), np.zeros(4), 2)
