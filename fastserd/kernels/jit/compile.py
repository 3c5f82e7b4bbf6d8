"""The decorators that compile a Python function into a kernel. Every Numba option is set here.

Most kernels use `kernel`, and their small subroutines use `helper`. A kernel with a `prange` loop
uses `threads.SerialOrParallel` instead.
"""

import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .cache import Cache, checksum
from .callees import CalleeCompiler, Kernel

# Numba tests every signed index for a negative value, so hot loops index with this type.
uint: Any = np.uint64

_DEFAULT_OPTIONS = {
    # Allow fused multiply-add. Full fastmath would let the compiler assume no inf and no NaN.
    "fastmath": {"contract"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    # Reference counting. If it is not stated, a callee inherits the setting of its caller.
    "_nrt": True,
}


def _compile(function: Callable[..., Any], variant: str, cache: bool = True, **options: Any) -> Any:
    """Return a kernel that is compiled on its first call. `options` override the defaults.

    Numba finds cached code by the function's name. So it is given a copy of the function, whose
    name includes the `variant` and a checksum of the source.
    """
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{variant}_{checksum(function.__module__):08x}"
    copy.__doc__ = function.__doc__
    options = _DEFAULT_OPTIONS | options
    dispatcher = numba.njit(**options)(copy)
    if cache:
        dispatcher._cache = Cache(copy)  # Numba has no public way to choose the cache's class.
    if not numba.config.DISABLE_JIT:
        as_callee = numba.njit(**options, pipeline_class=CalleeCompiler, no_cpython_wrapper=True)
        dispatcher.__class__ = Kernel
        dispatcher.make_callee = lambda: as_callee(copy)
    return dispatcher


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that allocates arrays."""
    return _compile(function, "serial")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that allocates no arrays.

    Such a kernel needs no reference counts, whose atomic updates would take most of the time of a
    hot loop.
    """
    return _compile(function, "kernel", _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function that is inlined into each kernel that calls it.

    A helper is not cached. It may be compiled for several argument types, and Numba's cache can
    confuse those versions when several processes write to it at the same time.
    """
    return _compile(function, "helper", _nrt=False, forceinline=True, cache=False)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel whose sums the compiler may reorder, so that they vectorise."""
    return _compile(function, "reduction", _nrt=False, fastmath={"contract", "reassoc"})


def parallel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose `prange` loop runs on threads, for `SerialOrParallel` alone."""
    return _compile(function, "parallel", parallel=True)
