"""How much memory is left, so that a request too large for it is refused before it starts."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# Asking the system costs more than solving a small problem does.
_ALWAYS_FITS = 2**26


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory. Nothing has been allocated for it."""


def _field(path: str, name: str) -> int:
    words = Path(path).read_text().split()
    return int(words[words.index(name) + 1])


def _limits() -> Iterator[int]:
    unknown = contextlib.suppress(OSError, ValueError, AttributeError)
    with unknown:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with unknown:
        yield 1024 * _field("/proc/meminfo", "MemAvailable:")
    with unknown:
        cap = int(Path("/sys/fs/cgroup/memory.max").read_text())
        yield cap - _field("/sys/fs/cgroup/memory.stat", "anon")
    if sys.platform == "linux":
        import resource

        for limit, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
            cap = resource.getrlimit(limit)[0]
            if cap != resource.RLIM_INFINITY:
                with unknown:
                    yield cap - 1024 * _field("/proc/self/status", used)


def _available() -> int:
    return max(0, min(_limits(), default=2**40))


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"


def fits_in_memory(n_bytes: float) -> bool:
    """Whether this process can allocate `n_bytes` more."""
    return n_bytes <= _ALWAYS_FITS or n_bytes <= _available()


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse `what` unless its `n_bytes` fit; `way_out` is a sentence on what to do instead."""
    if not fits_in_memory(n_bytes):
        raise TooLargeError(
            f"{what} needs about {_size(n_bytes)} of memory, and {_size(_available())} is "
            f"available. {way_out}"
        )
