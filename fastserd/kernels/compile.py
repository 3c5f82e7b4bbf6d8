"""How kernels are compiled, cached and given threads. Every Numba option is set here."""

import multiprocessing
import os
import threading
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

# Numba tests every signed index for wraparound, so hot loops index with this type.
uint: Any = np.uint64

# Below this many inner-loop operations, waking the threads costs more than they save.
_PARALLEL_WORK = 150_000

# Numba's cache notices neither options nor edits to a callee in another file. The files that
# hold those go into each kernel's name instead.
_SHARED = [Path(__file__).with_name(name) for name in ("compile.py", "lanes.py", "rows.py")]
_STAMP = zlib.crc32(b"".join(path.read_bytes() for path in _SHARED if path.is_file()))


def _compile(function: Callable[..., Any], flavour: str, **options: Any) -> Any:
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{flavour}_{_STAMP:08x}"
    copy.__doc__ = function.__doc__
    # Full fastmath would let the compiler assume that there is no inf or NaN.
    options = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True} | options
    options = {"_nrt": True, "no_cfunc_wrapper": True} | options  # else a callee takes its caller's
    try:
        return numba.njit(cache=True, **options)(copy)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(copy)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that makes arrays of its own."""
    return _compile(function, "serial")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that makes no array.

    It so needs no reference counts, whose atomic updates would take most of a hot loop's time.
    """
    return _compile(function, "kernel", _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, "helper", _nrt=False, forceinline=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be regrouped, which lets them vectorise."""
    return _compile(function, "reduction", _nrt=False, fastmath={"contract", "reassoc"})


def _inherited_threads() -> bool:
    """Whether this is a worker whose Numba threads may have been started by its parent."""
    if multiprocessing.parent_process() is None:
        return False
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


# The workqueue layer aborts on concurrent parallel calls, and GNU OpenMP kills a forked child
# that makes one. So a parallel call needs this lock, and a forked child holds it for good.
_threads = threading.Lock()
if _inherited_threads():
    _threads.acquire()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _threads.acquire(blocking=False))


class Twins:
    """A `prange` kernel compiled twice: with `parallel=True`, and without.

    The serial twin serves small work, forked children and contended calls. Both run the same
    fixed blocks, so a result does not depend on the number of threads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.serial = allocating(function)
        self.parallel = _compile(function, "parallel", parallel=True)

    def __call__(self, work: int, *arguments: Any) -> Any:
        """Run the kernel; `work` is about the number of inner-loop operations a `prange` makes."""
        several = numba.config.NUMBA_NUM_THREADS > 1  # type: ignore[attr-defined]
        if work < _PARALLEL_WORK or not several or not _threads.acquire(blocking=False):
            return self.serial(*arguments)
        try:
            return self.parallel(*arguments)
        finally:
            _threads.release()
