"""The checksum in each kernel's name, which keeps an outdated kernel in the cache from being used.

It needs nothing of Numba, so it protects Numba's own cache as well as the one in `cache`.
"""

import functools
import importlib.util
import re
import sys
import zlib
from typing import Any

_KERNELS_PACKAGE = __package__.rpartition(".")[0]
# Matches "from <module> import <names>". The names may be in parentheses, on several lines.
_IMPORT = re.compile(rb"^ *from (\S+) import (\([^)]*|.*)", re.MULTILINE)
# These modules contain no compiled code, so an edit to them leaves the cache valid.
_UNCOMPILED_MODULES = __name__, f"{__package__}.cache"


@functools.cache
def source_of(module_name: str) -> bytes:
    """Return the source of a module as it was at the first call, or nothing if there is none.

    The source is read through the module's loader, because it may be in a zip file.
    """
    module: Any = sys.modules.get(module_name)
    try:
        return module.__loader__.get_data(module.__file__)
    except (AttributeError, OSError):
        return b""  # A frozen program has no source files. Numba watches its executable instead.


@functools.cache
def checksum(module_name: str) -> int:
    """Return a checksum of a module and of all kernel modules that it imports, directly or not.

    Numba's cache notices neither a change of options nor an edit to a callee in another file, so
    this checksum is made part of each kernel's name. Only imports of the form `from ... import`
    are followed.

    A module whose compiled code depends on more than its source describes that in a string named
    `CACHE_KEY`, which is included too.
    """
    module: Any = sys.modules.get(module_name)
    source = source_of(module_name)
    total = zlib.crc32(source + getattr(module, "CACHE_KEY", "").encode())
    for origin, names in _IMPORT.findall(source):
        base = importlib.util.resolve_name(origin.decode(), module.__package__)
        # An imported name may itself be a module.
        candidates = [base, *(f"{base}.{name}" for name in re.findall(r"\w+", names.decode()))]
        for other in candidates:
            is_kernel_module = other.startswith(f"{_KERNELS_PACKAGE}.") and other in sys.modules
            if is_kernel_module and other not in (module_name, *_UNCOMPILED_MODULES):
                total = zlib.crc32(checksum(other).to_bytes(4, "big"), total)
    return total
