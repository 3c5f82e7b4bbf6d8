"""The cache of compiled kernels on disk, which `compile` attaches to each kernel.

It wraps Numba's own cache and differs from it in two ways. A cache that is damaged, full or not
writable costs a compilation but never raises. Nothing is written into the folder of an installed
package.

All of this builds on Numba's private classes. If importing this module or `attach_cache` fails,
`compile` uses `cache=True` instead.
"""

import contextlib
import functools
import inspect
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.sigutils import normalize_signature

_PACKAGE_FOLDER = Path(__file__).parents[2]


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
        argument_types = normalize_signature(sig)[0]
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


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a dispatcher a `Cache`. Raise an error if this Numba expects another kind of cache."""
    if not (isinstance(dispatcher._cache, caching.NullCache) and _has_numbas_interface()):
        raise TypeError("the interface of Numba's cache has changed")
    dispatcher._cache = Cache(function)  # Numba has no public way to choose the cache's class.


@functools.cache
def _has_numbas_interface() -> bool:
    """Return whether the methods of `Cache` take as many arguments as those that they override."""

    def count_arguments(cache_class: type, method: str) -> int:
        return len(inspect.signature(getattr(cache_class, method)).parameters)

    return all(
        count_arguments(Cache, method) == count_arguments(caching.NullCache, method)
        for method in ("load_overload", "save_overload", "flush")
    )


@functools.cache
def _announce_compilation(will_be_cached: bool) -> None:
    """Tell a user at a terminal, only once, that the program pauses to compile."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed.
        if sys.stderr.isatty() and multiprocessing.parent_process() is None:
            hint = "later runs skip this" if will_be_cached else "set NUMBA_CACHE_DIR to keep them"
            print(f"fastserd: compiling kernels; {hint}", file=sys.stderr, flush=True)
