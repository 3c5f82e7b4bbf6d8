"""A pool that reuses large arrays between solves.

The operating system has to map and clear every page of a fresh array. That would take a quarter of
a warm batch solve, and a fifth of an elimination. Arrays of SIMD vectors and `paths/elimination`
therefore take their memory from a `BufferPool`, each with its own limits.
"""

import math
import weakref

import numpy as np

from ..kernels.simd.vectors import WIDTH, align


class BufferPool:
    """Keeps flat float64 buffers that are not in use, and hands them out again.

    Between solves it keeps at most `max_idle` floats in all, and no buffer above `max_size` floats.
    With `exact`, a buffer is reused only for a request of its own size. Otherwise it serves any
    smaller request too, and is dropped when a request outgrows it.

    Threads may share a pool. It takes no lock, because the garbage collector can return a buffer in
    the middle of any method. It relies on single dictionary operations being atomic instead.
    """

    def __init__(self, *, max_size: int, max_idle: int, exact: bool) -> None:
        self._max_size = max_size
        self._max_idle = max_idle
        self._exact = exact
        self._idle: dict[int, np.ndarray] = {}  # by `id`, from the oldest to the newest

    def take(self, size: int) -> np.ndarray:
        """Return an uninitialised buffer of at least `size` floats, for `give_back` to reclaim."""
        buffer = self._take_idle(size)
        if buffer is not None:
            return buffer
        # The margin lets the buffer serve a slightly larger request later.
        return np.empty(size if self._exact else size + size // 8)

    def _take_idle(self, size: int) -> np.ndarray | None:
        """Remove and return the newest idle buffer that suits a request, if there is one."""
        for key, buffer in reversed(self._idle.copy().items()):
            if self._exact and buffer.size != size:
                continue
            is_ours = self._idle.pop(key, None) is not None  # Another thread may have been faster.
            if is_ours and buffer.size >= size:
                return buffer
        return None

    def give_back(self, buffer: np.ndarray) -> None:
        """Make a buffer available again, however large it is. `trim` enforces the limits."""
        self._idle[id(buffer)] = buffer

    def trim(self) -> None:
        """Drop the idle buffers that are too large, and the oldest ones beyond `max_idle`."""
        total = 0
        for key, buffer in reversed(self._idle.copy().items()):
            if buffer.size > self._max_size or total + buffer.size > self._max_idle:
                self._idle.pop(key, None)
            else:
                total += buffer.size

    def borrow(self, size: int) -> np.ndarray:
        """Return an uninitialised array that is given back once it and all its views are gone."""
        if size > self._max_size:
            return np.empty(size)
        buffer = self.take(size)
        # Going through a memoryview makes `array`, and not `buffer`, the base of later views.
        array = np.frombuffer(buffer.data, count=size)
        weakref.finalize(array, self._reclaim, buffer).atexit = False
        return array

    def _reclaim(self, buffer: np.ndarray) -> None:
        self.give_back(buffer)
        self.trim()


_MIN_POOLED_SIZE = 2**14  # floats
_pool = BufferPool(max_size=2**24, max_idle=2**24, exact=True)


def borrow(size: int) -> np.ndarray:
    """Return an uninitialised flat array, whose memory is reused once nothing refers to it."""
    return np.empty(size) if size < _MIN_POOLED_SIZE else _pool.borrow(size)


def aligned(*shape: int) -> np.ndarray:
    """Return an uninitialised array (*shape, 8) in which each vector is one cache line."""
    # One vector more leaves room to move the start to a cache line.
    return align(borrow((math.prod(shape) + 1) * WIDTH)).reshape(*shape, WIDTH)
