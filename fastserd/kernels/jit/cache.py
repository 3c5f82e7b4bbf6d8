"""The cache of compiled kernels on disk, which `compile` attaches to each kernel.

It wraps Numba's own cache and differs from it in three ways. A cache that is damaged, full or not
writable costs a compilation but never raises. An edit to an imported module is noticed. Nothing is
written into the folder of an installed package.
"""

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

_PACKAGE_FOLDER = Path(__file__).parents[2]
_KERNELS_PACKAGE = __package__.rpartition(".")[0]
# Matches "from <module> import <names>". The names may be in parentheses, on several lines.
_IMPORT = re.compile(rb"^from (\S+) import (\([^)]*|.*)", re.MULTILINE)
# These modules contain no compiled code, so an edit to them leaves the cache valid.
_UNCOMPILED_MODULES = __name__, f"{__package__}.threads"


@functools.cache
def checksum(module_name: str) -> int:
    """Return a checksum of a module and of all kernel modules that it imports, directly or not.

    Numba's cache notices neither a change of options nor an edit to a callee in another file, so
    this checksum is made part of each kernel's name. Only imports of the form `from ... import`
    are followed. The source is read through the module's loader, because it may be in a zip file.
    """
    module: Any = sys.modules.get(module_name)
    try:
        source = module.__loader__.get_data(module.__file__)
    except (AttributeError, OSError):
        return 0  # A frozen program has no source files. Numba watches its executable instead.
    total = zlib.crc32(source)
    for origin, names in _IMPORT.findall(source):
        base = importlib.util.resolve_name(origin.decode(), module.__package__)
        # An imported name may itself be a module.
        candidates = [base, *(f"{base}.{name}" for name in re.findall(r"\w+", names.decode()))]
        for other in candidates:
            is_kernel_module = other.startswith(f"{_KERNELS_PACKAGE}.") and other in sys.modules
            if is_kernel_module and other not in (module_name, *_UNCOMPILED_MODULES):
                total = zlib.crc32(checksum(other).to_bytes(4, "big"), total)
    return total


@functools.cache
def _is_installed() -> bool:
    """Return whether the package was copied here by an installer, and so is not a clone."""
    return any(_PACKAGE_FOLDER.parent.glob("fastserd-*.dist-info"))


class _BesidePackageLocator(caching.InTreeCacheLocator):
    """Puts the cache of an installed package next to the package's folder, and not inside it.

    pip uninstalls only the files that it has written. Cache files would keep the folder alive, and
    Python would go on importing it as an empty package.
    """

    def get_cache_path(self) -> str:
        inside = Path(super().get_cache_path())
        if not (_is_installed() and inside.is_relative_to(_PACKAGE_FOLDER)):
            return str(inside)
        site = _PACKAGE_FOLDER.parent
        return str(site / "__pycache__" / inside.parent.relative_to(site))


class _RelocatedCacheImpl(caching.CompileResultCacheImpl):
    """Numba's list of cache locations, with `_BesidePackageLocator` for the in-tree location."""

    _locator_classes = tuple(
        _BesidePackageLocator if locator is caching.InTreeCacheLocator else locator
        for locator in caching.CompileResultCacheImpl._locator_classes
    )


class _RelocatedCache(caching.FunctionCache):
    """Numba's cache of one function, at the locations that `_RelocatedCacheImpl` lists."""

    _impl_class = _RelocatedCacheImpl


class Cache(caching.NullCache):
    """The cache of one kernel. If no folder is writable, or the files fail, it acts as empty."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            self._files = _RelocatedCache(function)
        except (RuntimeError, OSError):
            self._files = caching.NullCache()

    @property
    def cache_path(self) -> str | None:
        """The folder of the cache files, or None if there is no writable one."""
        return self._files.cache_path

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled code for the signature `sig`, or None if it must be compiled."""
        try:
            compiled = self._files.load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            compiled = None
            self.flush()
        # Numba writes the index before the code. After a failed write, the index can therefore
        # point to the code of another signature.
        argument_types = sigutils.normalize_signature(sig)[0]
        if compiled is not None and compiled.signature.args == argument_types:
            return compiled
        _announce_compilation(self.cache_path is not None)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store the compiled code `cres` for the signature `sig`, if that is possible."""
        with contextlib.suppress(Exception):  # The disk may be full, or the index beyond repair.
            self._files.save_overload(sig, cres)

    def flush(self) -> None:
        """Empty the index, if that is possible."""
        with contextlib.suppress(OSError):
            self._files.flush()


@functools.cache
def _announce_compilation(will_be_cached: bool) -> None:
    """Tell a user at a terminal, only once, that the program pauses to compile."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed.
        if sys.stderr.isatty() and multiprocessing.parent_process() is None:
            hint = "later runs skip this" if will_be_cached else "set NUMBA_CACHE_DIR to keep them"
            print(f"fastserd: compiling kernels; {hint}", file=sys.stderr, flush=True)
