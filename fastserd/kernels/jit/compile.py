"""The decorators that compile a Python function into a kernel. Every Numba option is set here.

Most kernels use `kernel`, and their small subroutines use `helper`. A kernel with a `prange` loop
uses `threads.SerialOrParallel` instead.

Each use of Numba's private API is optional. Where a version of Numba has changed it, the kernel is
left to plain `njit(cache=True)`. Such a change can raise anything, so every error is caught.
"""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .checksum import checksum

try:
    from .cache import attach_cache
except Exception:
    attach_cache = None  # type: ignore[assignment]
try:
    from .callees import add_callee_version
except Exception:
    add_callee_version = None  # type: ignore[assignment]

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
# Numba does not document these options. They affect only speed.
_PRIVATE_OPTIONS = frozenset({"no_cfunc_wrapper", "_nrt", "forceinline"})


@functools.cache
def _unknown_options() -> frozenset[str]:
    """Return the private options that this Numba may not have."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return _PRIVATE_OPTIONS
    return frozenset(name for name in _PRIVATE_OPTIONS if not hasattr(CPUTargetOptions, name))


def _known_options(**options: Any) -> dict[str, Any]:
    """Return Numba options without the private ones that this Numba may not have."""
    return {name: value for name, value in options.items() if name not in _unknown_options()}


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return a dispatcher with our cache if possible, or else with Numba's, or else with none."""
    if attach_cache is not None:
        dispatcher = numba.njit(**options)(function)
        with contextlib.suppress(Exception):
            attach_cache(dispatcher, function)
            return dispatcher
    try:
        return numba.njit(**options, cache=True)(function)
    except (RuntimeError, OSError):  # No folder is writable.
        return numba.njit(**options)(function)


def _compile(function: Callable[..., Any], variant: str, cache: bool = True, **options: Any) -> Any:
    """Return a kernel that is compiled on its first call. `options` override the defaults.

    Numba finds cached code by the function's name. So it is given a copy of the function, whose
    name includes the `variant` and a checksum of the source.
    """
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{variant}_{checksum(function.__module__):08x}"
    copy.__doc__ = function.__doc__
    options = _known_options(**_DEFAULT_OPTIONS | options)
    dispatcher = _cached(copy, options) if cache else numba.njit(**options)(copy)
    if add_callee_version is not None:
        with contextlib.suppress(Exception):
            add_callee_version(dispatcher, options, compact=variant == "compact")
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


def compact(function: Callable[..., Any]) -> Any:
    """Compile like `kernel`, but unroll no loops, in the kernel or in its callees.

    That saves LLVM much time. It suits kernels that only set a problem up, and it has an effect
    only on a kernel that Python calls.
    """
    return _compile(function, "compact", _nrt=False)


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
    """Compile a kernel whose `prange` loop Numba runs on threads, which is slow to compile."""
    return _compile(function, "parallel", parallel=True)
