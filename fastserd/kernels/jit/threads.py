"""When a kernel may use threads."""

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
# Linux's flag for a process that was forked, and has started no other program since.
_FORKED_NO_EXEC = 0x40


def _started() -> bool:
    """Whether Numba has started its threads, in this process or in one that it was forked from."""
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _start() -> None:
    """Start Numba's threads. That sets OpenMP's count, which is torch's too, so put it back."""
    with _openmp().limit(limits=None):
        numba.get_num_threads()


def _was_forked() -> bool:
    with contextlib.suppress(OSError, ValueError, IndexError):
        if (
            int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
            & _FORKED_NO_EXEC
        ):
            return True
    forking = multiprocessing.get_start_method(allow_none=True) in ("fork", "forkserver")
    return forking and multiprocessing.parent_process() is not None


def _inherited_threads() -> bool:
    """Whether a parent may have started threads, Numba's or another library's, before a fork."""
    return _was_forked() and (_started() or bool(_openmp().lib_controllers))


def _give_up_threads() -> None:
    global _forked
    _forked = True


# The workqueue layer aborts on concurrent parallel calls, so each needs this lock.
_threads = threading.Lock()
# GNU OpenMP kills or hangs a forked child that uses the threads which its parent had started.
_forked = _inherited_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_give_up_threads)

_this_thread = threading.local()


@contextlib.contextmanager
def serial_kernels() -> Iterator[None]:
    """Use no threads in this one: it is one of several workers, which fill the cores already."""
    before, _this_thread.serial = getattr(_this_thread, "serial", False), True
    try:
        yield
    finally:
        _this_thread.serial = before


def usable_threads() -> int:
    """How many threads this one may use. Asking does not start Numba's."""
    if _forked or getattr(_this_thread, "serial", False):
        return 1
    return numba.get_num_threads() if _started() else numba.config.NUMBA_NUM_THREADS


class _Crowding:
    """Notices that the cores are taken.

    OpenMP's threads spin while they wait for each other. When they cannot all run, each call so
    costs a time slice of the scheduler, a hundred times what a small one should.
    """

    def __init__(self) -> None:
        self._strikes, self.until = 0, 0.0

    def note(self, work: int, seconds: float) -> None:
        slow = seconds > 1.5e-3 + 4e-9 * work
        self._strikes = self._strikes + 1 if slow else 0
        if self._strikes >= 2:
            self.until = time.perf_counter() + min(1.0, 0.02 * self._strikes)


_crowding = _Crowding()


class Twins:
    """A `prange` kernel compiled twice: with `parallel=True`, and without.

    The serial twin serves small work, forked children, contended calls and crowded machines.
    Both run the same fixed blocks, so a result does not depend on which one ran, or on the
    number of threads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.serial, self.parallel = allocating(function), parallel(function)

    def __call__(self, work: int, *arguments: Any, passes: int = 1) -> Any:
        """Run the kernel: at most `passes` times a `prange` of about `work` operations."""
        if (
            work < _PARALLEL_WORK
            or numba.config.NUMBA_NUM_THREADS == 1
            or _forked
            or getattr(_this_thread, "serial", False)
            or (start := time.perf_counter()) < _crowding.until
            or not _threads.acquire(blocking=False)
        ):
            return self.serial(*arguments)
        try:
            if not _started():
                _start()
            timed = passes == 1 and bool(getattr(self.parallel, "overloads", None))  # compiled
            result = self.parallel(*arguments)
            if timed:
                _crowding.note(work, time.perf_counter() - start)
            return result
        finally:
            _threads.release()
