"""The compiled SIMD operations, against their definitions in NumPy."""

import numba
import numpy as np
import pytest

from fastserd.kernels.simd import singles, vectors
from fastserd.kernels.simd.vectors import above, fetch, load, store, where


def assert_compiles_to_the_same(function, x):
    expected, found = np.zeros_like(x), np.zeros_like(x)
    function(x, expected)
    numba.njit(function)(x, found)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("simd", "dtype", "width"), [(vectors, "f8", 8), (singles, "f4", 16)])
def test_the_operations_of_every_vector_type(simd, dtype, width):
    def arithmetic(x, out):
        a, b = simd.load(x, 0), simd.load(x, 1)
        a += 2.0 * b - simd.splat(0.5)
        simd.store(out, 0, simd.absolute(a) / 4.0)
        simd.store(out, 1, simd.maximum(a, b))

    x = np.random.default_rng(0).integers(-9, 9, (2, width)).astype(dtype)
    x[0, 0] = x[1, 1] = np.nan
    assert_compiles_to_the_same(arithmetic, x)
    if not numba.config.DISABLE_JIT:
        with pytest.raises(numba.TypingError):
            numba.njit(arithmetic)(np.zeros((2, width), int), x)


def test_masks_and_shared_rows():
    def select(x, out):
        shared = fetch(x.reshape(-1, 1), 3)
        store(out, 0, where(above(load(x, 0), shared), fetch(x, 1), shared))

    assert_compiles_to_the_same(select, np.random.default_rng(0).normal(size=(2, 8)))
