"""Limiting BLAS to one thread while fastserd computes.

Idle BLAS threads spin for a while after each call, and so take the cores from Numba's threads.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

Counts = list[tuple[Any, int]]  # BLAS libraries, each with a number of threads


def _has_limit_per_thread(library: Any) -> bool:
    """Return whether a limit on the library holds only for the thread that sets it."""
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        return False
    try:
        return library.info(debugging_info=True).get("thread_limit_scope") == "current_thread"
    except TypeError:  # an older threadpoolctl, which sets limits for the whole process
        return False


@functools.cache
def _libraries(per_thread: bool) -> list[Any]:
    loaded = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in loaded if _has_limit_per_thread(library) == per_thread]


def _set_threads(counts: Counts) -> None:
    for library, count in counts:
        library.set_num_threads(count)
        # threadpoolctl 3.8 ignores every thread but the one that last set OpenBLAS's limit, until
        # that thread gives up control. The last fit to end may run on any thread.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def _limit(libraries: list[Any]) -> Counts:
    """Limit the libraries to one thread. Return the former counts of those that changed."""
    former = [(library, count) for library in libraries if (count := library.num_threads) != 1]
    _set_threads([(library, 1) for library, _ in former])
    return [(library, count) for library, count in former if library.num_threads == 1]


class _SharedLimit:
    """A context manager, or decorator, that may be entered by several threads at once.

    Where a limit holds for the whole process, the first to enter sets it and the last to leave
    lifts it. Where it holds for one thread, each thread sets and lifts its own.
    """

    def __init__(self) -> None:
        self._users = 0
        self._former: Counts = []
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # a child lacks the thread that held the lock
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            former_in_thread = _limit(_libraries(per_thread=True))
            if not self._users:
                self._former = _limit(_libraries(per_thread=False))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                _set_threads(former_in_thread)
                if not self._users:
                    _set_threads(self._former)


one_blas_thread = _SharedLimit()
