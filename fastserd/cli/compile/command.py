"""`fastserd compile`: compile the kernels by solving the problems that use them."""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from ...kernels.jit.threads import SerialOrParallel, load_launcher, serial_kernels

_ADVICE = "set NUMBA_CACHE_DIR to a writable folder with free space"


def register(subparsers: argparse._SubParsersAction) -> None:
    """Add the parser of `fastserd compile`."""
    parser = subparsers.add_parser(
        "compile",
        help="compile all kernels now, so that later runs need not",
        description="Fill the compile cache for every kind of problem, as for a container image or "
        "the workers of a cluster. NUMBA_CACHE_DIR chooses the folder.",
    )
    parser.set_defaults(run=run)


def _kernel_module_members() -> list[Any]:
    """Return everything at the top level of the kernel modules that have been imported."""
    modules = [x for name, x in sys.modules.copy().items() if name.startswith("fastserd.kernels.")]
    return [member for module in modules for member in vars(module).values()]


def cached_kernels() -> set[Any]:
    """Return Numba's dispatchers of all imported kernels that have a folder in the cache."""
    members = (x.kernel if isinstance(x, SerialOrParallel) else x for x in _kernel_module_members())
    return {x for x in members if is_jitted(x) and x.stats.cache_path is not None}


def _is_saved(kernel: Any) -> bool:
    """Return whether the cache has a file for each signature that a kernel was compiled for."""
    files = Path(kernel.stats.cache_path).glob(f"*.{kernel.py_func.__qualname__}-*.nbc")
    return sum(file.stat().st_size > 0 for file in files) >= len(kernel.signatures)


def run(args: argparse.Namespace) -> None:
    """Compile every kernel that is not in the cache yet, and say where the cache is."""
    from .problems import PROBLEMS  # The other subcommands do not need what this imports.

    if numba.config.DISABLE_JIT:
        raise ValueError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    kernels = cached_kernels()
    if not kernels:
        raise OSError(f"nothing can be cached, because no cache folder is writable; {_ADVICE}")
    folder = os.path.commonpath([kernel.stats.cache_path for kernel in kernels])
    requested = numba.config.CACHE_DIR
    if requested and not Path(folder).resolve().is_relative_to(Path(requested).resolve()):
        raise OSError(f"nothing can be cached in NUMBA_CACHE_DIR={requested}; {_ADVICE}")
    print(f"The cache is in {folder}", flush=True)

    for description, solve_problems in PROBLEMS.items():
        start = time.perf_counter()
        with serial_kernels(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The fits are stopped before they converge.
            solve_problems(np.random.default_rng(0))
        print(f"{time.perf_counter() - start:6.1f} s  {description}", flush=True)
    load_launcher()  # With it, the same kernels also run on threads.

    used = [kernel for kernel in cached_kernels() if kernel.signatures]
    if n_unsaved := sum(not _is_saved(kernel) for kernel in used):
        raise OSError(f"{n_unsaved} of {len(used)} kernels could not be saved; {_ADVICE}")
    n_compiled = sum(bool(kernel.stats.cache_misses) for kernel in used)
    print(f"{len(used)} kernels are in the cache, of which {n_compiled} were compiled now.")
