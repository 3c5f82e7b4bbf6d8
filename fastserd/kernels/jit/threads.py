"""Decides, at each call, whether a kernel runs on threads or serially.

Numba's threads are unsafe in a forked process and in concurrent calls. They are slow for small
work and on a crowded machine. `SerialOrParallel` avoids these cases.
"""

import contextlib
import functools
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from .checksum import source_of
from .compile import allocating, parallel
from .outline import outlined
from .tasks import SERIAL, launcher_address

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


def load_launcher() -> int:
    """Start the threads if necessary, and return the address of the launcher (see `tasks`)."""
    if not _threads_started():
        _start_threads()
    return SERIAL if numba.config.DISABLE_JIT else launcher_address()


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
    """A decorator that compiles a kernel whose `prange` loops can run serially or on threads.

    They run serially for small work, in forked processes, during another thread's parallel call and
    on a crowded machine. The same machine code runs the same fixed blocks in both cases, so a
    result does not depend on the number of threads. `outline` says which loops are allowed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = source_of(function.__module__)
        self._has_run = False

    @functools.cached_property
    def kernel(self) -> Any:
        """The kernel, whose first argument is `SERIAL` or the address of the launcher."""
        has_source = f"def {self._function.__name__}(".encode() in self._source
        if has_source and not numba.config.DISABLE_JIT:
            return outlined(self._function, self._source)
        # A frozen program has no source to rewrite, so Numba compiles two versions.
        serial, on_threads = allocating(self._function), parallel(self._function)
        return lambda launcher, *arguments: (on_threads if launcher else serial)(*arguments)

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
            return self.kernel(SERIAL, *arguments)
        if time.perf_counter() < _crowding.until or not _parallel_lock.acquire(blocking=False):
            return self.kernel(SERIAL, *arguments)
        try:
            launcher = load_launcher()
            start = time.perf_counter()
            result = self.kernel(launcher, *arguments)
            # A first call compiles or loads the kernel, so its length is no sign of crowding.
            if self._has_run and passes == 1:
                _crowding.record(work, time.perf_counter() - start)
            self._has_run = True
            return result
        finally:
            _parallel_lock.release()
