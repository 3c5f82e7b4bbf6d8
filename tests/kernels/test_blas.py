"""The call to BLAS, under a simulated SciPy whose BLAS takes integers of either width."""

import os
import subprocess
import sys

import numba
import pytest

from tests.processes import ROOT

# This BLAS reads integers of the given width, and multiplies with NumPy.
STARTUP = """
import ctypes, os
import numba._helperlib, numba.extending, numpy as np, scipy.__config__

bits = int(os.environ["BLAS_BITS"])
scipy.__config__.CONFIG["Build Dependencies"]["blas"]["cython blas ilp64"] = bits == 64
numba._helperlib.LAPACK_BUILD_ILP64 = bits == 64  # Numba refuses a SciPy of the other width.
INTEGER = ctypes.POINTER(ctypes.c_int64 if bits == 64 else ctypes.c_int32)
DOUBLE, TEXT = ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
MATRIX = DOUBLE, INTEGER

@ctypes.CFUNCTYPE(None, TEXT, TEXT, *[INTEGER] * 3, DOUBLE, *MATRIX, *MATRIX, DOUBLE, *MATRIX)
def dgemm(_, __, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    print(*(x[0] for x in (m, n, k, lda, ldb, ldc)))
    view = np.ctypeslib.as_array
    view(c, (n[0], m[0]))[:] = view(b, (n[0], k[0])) @ view(a, (k[0], m[0]))

numba.extending.get_cython_function_address = lambda *_: ctypes.cast(dgemm, ctypes.c_void_p).value
"""
PRODUCT = """
from fastserd.kernels.jit.checksum import checksum
from fastserd.kernels.paths import blocks, fronts

memory = np.arange(26.0)
shapes = (0, 2, 3), (6, 3, 4), (18, 2, 4)
left, right, out = (blocks.MatrixBlock(i, m, n, n, m * n, 0) for i, m, n in shapes)
blocks.multiply(memory, 1, left, right, out, 0.0)
assert (memory[18:].reshape(2, 4) == memory[:6].reshape(2, 3) @ memory[6:18].reshape(3, 4)).all()
print(sum(blocks.multiply.stats.cache_hits.values()))
print(checksum(fronts.__name__))
"""


@pytest.mark.slow
@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="BLAS is called only from compiled code")
def test_each_width_of_blas_integers_has_its_own_kernels(tmp_path):
    def run(bits):
        env = os.environ | {"BLAS_BITS": str(bits), "NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", STARTUP + PRODUCT]
        return subprocess.check_output(command, cwd=ROOT, env=env, text=True).splitlines()

    sizes, cache_hits, checksums = zip(*map(run, (32, 64, 64)), strict=True)
    assert set(sizes) == {"4 2 3 4 3 4"}
    assert cache_hits == ("0", "0", "1")
    assert checksums[0] != checksums[1] == checksums[2]  # Callers in other files differ too.
