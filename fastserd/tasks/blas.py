"""Limiting BLAS to one thread while fastserd computes.

Idle BLAS threads spin for a while after each call, and so take the cores from Numba's threads.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedLimit:
    """A context manager, or decorator, that may be entered by several threads at once.

    The limit holds for the whole process, so the first to enter sets it and the last to leave
    lifts it.
    """

    def __init__(self) -> None:
        self._users, self._undo = 0, contextlib.ExitStack()
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # a child lacks the thread that held the lock
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


one_blas_thread = _SharedLimit()
