"""Where compiled kernels are kept. A cache that fails costs a compilation, and nothing else."""

import contextlib
import functools
import importlib.util
import multiprocessing
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, sigutils

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (\S+) import (\([^)]*|.*)", re.MULTILINE)
_KERNELS = __package__.rpartition(".")[0]
# These hold nothing that is compiled.
_UNCOMPILED = __name__, f"{__package__}.threads"


@functools.cache
def checksum(name: str) -> int:
    """Of a module and of all the kernels' modules that it imports, directly or not.

    Numba's cache notices neither options nor edits to a callee in another file, so this goes into
    each kernel's name. The loader reads the files, as they may lie in a zip.
    """
    module: Any = sys.modules.get(name)
    try:
        source = module.__loader__.get_data(module.__file__)
    except (AttributeError, OSError):
        return 0  # a frozen program, whose executable Numba watches
    total = zlib.crc32(source)
    for origin, members in _IMPORT.findall(source):
        base = importlib.util.resolve_name(origin.decode(), module.__package__)
        for other in base, *(f"{base}.{x}" for x in re.findall(r"\w+", members.decode())):
            ours = other.startswith(f"{_KERNELS}.") and other not in (name, *_UNCOMPILED)
            if ours and other in sys.modules:
                total = zlib.crc32(checksum(other).to_bytes(4, "big"), total)
    return total


@functools.cache
def _installed() -> bool:
    return any(_PACKAGE.parent.glob("fastserd-*.dist-info"))


class _BesidePackage(caching.InTreeCacheLocator):
    """Outside an installed package's folder.

    pip removes only the files that it put there, and Python would go on to import what is left of
    the folder, as an empty package.
    """

    def get_cache_path(self) -> str:
        inside = Path(super().get_cache_path())
        if not (_installed() and inside.is_relative_to(_PACKAGE)):
            return str(inside)
        return str(_PACKAGE.parent / "__pycache__" / inside.parent.relative_to(_PACKAGE.parent))


class _Results(caching.CompileResultCacheImpl):
    _locator_classes = tuple(
        _BesidePackage if kind is caching.InTreeCacheLocator else kind
        for kind in caching.CompileResultCacheImpl._locator_classes
    )


class _Files(caching.FunctionCache):
    _impl_class = _Results


class Cache(caching.NullCache):
    """Numba's cache of one kernel, where a folder is writable and for as long as it works."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            self._files = _Files(function)
        except (RuntimeError, OSError):
            self._files = caching.NullCache()

    @property
    def cache_path(self) -> str | None:
        return self._files.cache_path

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = self._files.load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            found = None
            self.flush()
        # The index is written before the code, so after a failed write it can name other code.
        if found is not None and found.signature.args == sigutils.normalize_signature(sig)[0]:
            return found
        _announce(self.cache_path is not None)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or an index that could not be mended
            self._files.save_overload(sig, cres)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._files.flush()


@functools.cache
def _announce(kept: bool) -> None:
    """Tell a terminal, once, why nothing seems to happen."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is absent, or closed
        if sys.stderr.isatty() and multiprocessing.parent_process() is None:
            later = "later runs skip this" if kept else "set NUMBA_CACHE_DIR to keep them"
            print(f"fastserd: compiling kernels; {later}", file=sys.stderr, flush=True)
