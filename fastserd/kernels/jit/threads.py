"""Decides, at each call, whether a kernel runs on threads or serially.

Numba's threads are unsafe in a forked process and in concurrent calls. They are slow for small
work and on a crowded machine. `SerialOrParallel` compiles a kernel both ways and avoids these
cases.
"""

import contextlib
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from .compile import allocating, parallel

# Below this many inner-loop operations, waking the threads costs more than they save.
_PARALLEL_WORK = 60_000
# Linux sets this flag on a process that was forked and has not called exec since.
_FORKED_NO_EXEC = 0x40


def _threads_started() -> bool:
    """Return whether Numba has started its threads, here or in a parent before a fork."""
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _openmp_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _start_threads() -> None:
    """Start Numba's threads, and then restore OpenMP's thread count, which torch also uses."""
    with _openmp_libraries().limit(limits=None):
        numba.get_num_threads()


def _was_forked() -> bool:
    """Return whether this process is a fork, according to Linux or to `multiprocessing`."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        # The flags are the seventh field after the program's name, which is in parentheses.
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        if int(fields[6]) & _FORKED_NO_EXEC:
            return True
    starts_by_fork = multiprocessing.get_start_method(allow_none=True) in ("fork", "forkserver")
    return starts_by_fork and multiprocessing.parent_process() is not None


def _may_have_inherited_threads() -> bool:
    """Return whether a parent may have started Numba's or OpenMP's threads before a fork."""
    return _was_forked() and (_threads_started() or bool(_openmp_libraries().lib_controllers))


def _note_fork() -> None:
    global _forked
    _forked = True


# Numba's workqueue layer aborts on concurrent parallel calls, so each call holds this lock.
_parallel_lock = threading.Lock()
# GNU OpenMP kills or hangs a forked child that uses the threads which its parent had started.
_forked = _may_have_inherited_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

_this_thread = threading.local()


@contextlib.contextmanager
def serial_kernels() -> Iterator[None]:
    """Run all kernels serially in the calling thread, while the context is open.

    This is for a thread that is one of several workers, which together fill the cores already.
    """
    was_serial = getattr(_this_thread, "serial", False)
    _this_thread.serial = True
    try:
        yield
    finally:
        _this_thread.serial = was_serial


def usable_threads() -> int:
    """Return how many threads the calling thread may use, without starting Numba's threads."""
    if _forked or getattr(_this_thread, "serial", False):
        return 1
    return numba.get_num_threads() if _threads_started() else numba.config.NUMBA_NUM_THREADS


class _Crowding:
    """Detects that other programs occupy the cores, from parallel calls that are far too slow.

    OpenMP's threads spin while they wait for each other. If they cannot all run at once, each call
    therefore costs a time slice of the scheduler, a hundred times what a small call should cost.
    """

    def __init__(self) -> None:
        self._slow_calls = 0  # in a row
        self.until = 0.0  # Kernels run serially until `time.perf_counter()` reaches this.

    def record(self, work: int, seconds: float) -> None:
        """Record how long a parallel call of `work` operations took."""
        is_slow = seconds > 1.5e-3 + 4e-9 * work
        self._slow_calls = self._slow_calls + 1 if is_slow else 0
        if self._slow_calls >= 2:
            self.until = time.perf_counter() + min(1.0, 0.02 * self._slow_calls)


_crowding = _Crowding()


class SerialOrParallel:
    """A decorator that compiles a `prange` kernel twice: with `parallel=True`, and without.

    The serial version runs for small work, in forked processes, during another thread's parallel
    call and on a crowded machine. Both versions divide the work into the same fixed blocks. A
    result therefore depends neither on which version ran nor on the number of threads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.serial = allocating(function)
        self.parallel = parallel(function)

    def __call__(self, work: int, *arguments: Any, passes: int = 1) -> Any:
        """Call the kernel with `arguments`, and return its result.

        `work` is the approximate number of operations in one `prange` loop. `passes` is the
        largest number of times that the kernel may repeat that work.
        """
        if (
            work < _PARALLEL_WORK
            or numba.config.NUMBA_NUM_THREADS == 1
            or _forked
            or getattr(_this_thread, "serial", False)
        ):
            return self.serial(*arguments)
        start = time.perf_counter()
        if start < _crowding.until or not _parallel_lock.acquire(blocking=False):
            return self.serial(*arguments)
        try:
            if not _threads_started():
                _start_threads()
            was_compiled = bool(getattr(self.parallel, "overloads", None))
            result = self.parallel(*arguments)
            if was_compiled and passes == 1:  # Otherwise, a long call is no sign of crowding.
                _crowding.record(work, time.perf_counter() - start)
            return result
        finally:
            _parallel_lock.release()
