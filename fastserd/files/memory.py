"""Checks of the available memory, which reject a request that is too large before it starts.

The available memory is the smallest of the physical memory, the free memory, and what is left under
the limits of cgroups (containers, batch schedulers) and of `ulimit`.
"""

import contextlib
import ctypes
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# Requests up to this many bytes are not checked: that costs more than solving a small problem.
_ALWAYS_FITS = 2**26


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory. Nothing has been allocated for it."""


def _read_field(path: str | Path, name: str) -> int:
    """Return the integer that follows the word `name` in a text file of the kernel."""
    words = Path(path).read_text().split()
    return int(words[words.index(name) + 1])


def _unescape(path: str) -> str:
    """Decode the octal escapes that /proc/self/mountinfo uses for characters such as a space."""
    return re.sub(r"\\(\d{3})", lambda match: chr(int(match[1], 8)), path)


def _cgroup_folders(proc: Path) -> Iterator[Path]:
    """Yield the folders of the cgroups that may limit this process: its own and its ancestors."""
    paths = {}
    for line in (proc / "cgroup").read_text(errors="surrogateescape").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (proc / "mountinfo").read_text(errors="surrogateescape").splitlines():
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind in paths and (kind == "cgroup2" or "memory" in options):
            root, mount = map(_unescape, fields[3:5])
            # A container mounts its own cgroup, whose listed path may be the one on the host.
            inside = paths[kind].is_relative_to(root) and ".." not in paths[kind].parts
            own = paths[kind].relative_to(root) if inside else PurePosixPath()
            yield from (Path(mount, folder) for folder in (own, *own.parents))


def cgroup_limits(proc: Path = Path("/proc/self")) -> Iterator[int]:
    """Yield the number of bytes that are left under each cgroup memory limit.

    The page cache does not count as used, because the kernel can drop it.
    """
    for folder in _cgroup_folders(proc):
        stat = folder / "memory.stat"
        with contextlib.suppress(OSError, ValueError):  # cgroup v2, where "max" means no limit
            yield int((folder / "memory.max").read_text()) - _read_field(stat, "anon")
        with contextlib.suppress(OSError, ValueError):  # cgroup v1
            yield int((folder / "memory.limit_in_bytes").read_text()) - _read_field(
                stat, "total_rss"
            )
            yield _read_field(stat, "hierarchical_memory_limit") - _read_field(stat, "total_rss")


def _limits() -> Iterator[int]:
    """Yield every upper bound on the available bytes that this system reports."""
    skip_if_unavailable = contextlib.suppress(OSError, ValueError, AttributeError, IndexError)
    with skip_if_unavailable:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with skip_if_unavailable:
        yield 1024 * _read_field("/proc/meminfo", "MemAvailable:")
    with skip_if_unavailable:
        yield from cgroup_limits()
    if sys.platform == "linux":
        import resource

        for limit, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
            cap = resource.getrlimit(limit)[0]
            if cap != resource.RLIM_INFINITY:
                with skip_if_unavailable:
                    yield cap - 1024 * _read_field("/proc/self/status", used)


def _available() -> int:
    """Return the number of bytes that can still be allocated, or 1 TiB if nothing is known."""
    return max(0, min(_limits(), default=2**40))


def _format_size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"


def fits_in_memory(n_bytes: float) -> bool:
    """Return whether this process can allocate another `n_bytes`."""
    return n_bytes <= _ALWAYS_FITS or n_bytes <= _available()


def release_freed_memory() -> None:
    """Return freed memory to the operating system, before a large allocation.

    The GNU C library keeps freed arrays of up to 32 MB for reuse, and a larger one cannot use them.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Only that library has the call.
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise a `TooLargeError` unless another `n_bytes` fit in memory.

    The message starts with `what`, the thing that needs the memory. It ends with `advice`, a
    sentence that tells the user what to do instead. Callers estimate `n_bytes` as 8 for each float
    or index that exists at the peak, so a factor of 40 per item stands for five arrays.
    """
    if not fits_in_memory(n_bytes):
        needed, available = _format_size(n_bytes), _format_size(_available())
        available = "slightly less" if available == needed else available
        raise TooLargeError(
            f"{what} needs about {needed} of memory, and {available} is available. {advice}"
        )
