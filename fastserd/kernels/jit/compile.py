"""How kernels are compiled. Every Numba option is set here."""

import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .cache import Cache, checksum
from .callees import Kernel, Pipeline

# Numba tests every signed index for wraparound, so hot loops index with this type.
uint: Any = np.uint64


def _compile(function: Callable[..., Any], flavour: str, cache: bool = True, **options: Any) -> Any:
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{flavour}_{checksum(function.__module__):08x}"
    copy.__doc__ = function.__doc__
    # Full fastmath would let the compiler assume that there is no inf or NaN.
    options = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True} | options
    options = {"_nrt": True, "no_cfunc_wrapper": True} | options  # else a callee takes its caller's
    dispatcher = numba.njit(**options)(copy)
    if cache:
        dispatcher._cache = Cache(copy)  # what cache=True sets; Numba has no public way to do so
    if not numba.config.DISABLE_JIT:
        callee = numba.njit(**options, pipeline_class=Pipeline, no_cpython_wrapper=True)
        dispatcher.__class__, dispatcher.make_callee = Kernel, lambda: callee(copy)
    return dispatcher


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that makes arrays of its own."""
    return _compile(function, "serial")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that makes no array.

    It so needs no reference counts, whose atomic updates would take most of a hot loop's time.
    """
    return _compile(function, "kernel", _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function into each kernel that calls it.

    It is not cached. It may be compiled for several types, and Numba's cache can mix those up
    when processes fill it at the same time.
    """
    return _compile(function, "helper", _nrt=False, forceinline=True, cache=False)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be regrouped, which lets them vectorise."""
    return _compile(function, "reduction", _nrt=False, fastmath={"contract", "reassoc"})


def parallel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose `prange` runs on threads. Only `threads.Twins` may call it."""
    return _compile(function, "parallel", parallel=True)
