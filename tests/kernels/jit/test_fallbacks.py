"""Kernels under a Numba whose private API has changed, which each test simulates in a process."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

from fastserd.kernels.jit import cache, callees, compile, loops, opaque_range
from fastserd.kernels.simd import singles
from tests.processes import ROOT

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

INNER = """
from .jit.compile import helper
from .simd import vectors

@helper
def scaled(x, i):
    return vectors.load(x, i) * {factor}
"""
OUTER = """
from .inner import scaled
from .jit.compile import kernel
from .jit.loops import run
from .jit.prefetch import prefetch
from .simd import vectors

@kernel
def scale(x):
    for i in run(1, len(x)):
        prefetch(x, i)
        vectors.store(x, i, scaled(x, i))
"""
# Numba loads its own lazy modules first, since a real change would be made in them too.
SCRIPT = """
import numba, numpy as np
from numba.core import caching, cgutils, codegen, compiler, cpu, imputils, registry, sigutils
registry.cpu_target.target_context.refresh()
{change}
from fastserd.kernels.outer import scale
{undo}
x = np.ones((3, 8))
scale(x)
print(x.sum(), sum(scale.stats.cache_hits.values()))
"""
NAMES = [
    "caching.InTreeCacheLocator",
    "caching.CompileResultCacheImpl",
    "caching.FunctionCache",
    "caching.NullCache",
    "sigutils.normalize_signature",
    "codegen.JITCodeLibrary",
    "compiler.Compiler",
    "compiler.Flags",
    "registry.CPUDispatcher",
    "cpu.CPUTargetOptions",
    "imputils.iternext_impl",
    "imputils.RefType",
    "numba.types.SimpleIteratorType",
]
CHANGES = {
    "a cache with another argument": """
for base in caching.NullCache, caching.Cache:
    base.load_overload = lambda self, sig, context, new=0, old=base.load_overload: old(
        self, sig, context
    )
caching.NullCache.flush = lambda self, new: None
""",
    "a library that cannot be subclassed so": """
class Changed(codegen.JITCodeLibrary):
    def __init__(self, codegen, name, new): ...
codegen.JITCodeLibrary = Changed
""",
    "a library without a method": """
class Changed(codegen.JITCodeLibrary):
    _finalize_final_module = None
codegen.JITCodeLibrary = Changed
""",
    "an unknown option": "del cpu.CPUTargetOptions.__mro__[1].no_cfunc_wrapper",
}


@pytest.fixture
def scale(tmp_path):
    """A function that runs a small kernel in a new process, in a copy of the kernels' machinery."""
    kernels = tmp_path / "fastserd" / "kernels"
    for name in "jit", "simd":
        source = ROOT / "fastserd" / "kernels" / name
        shutil.copytree(source, kernels / name, ignore=shutil.ignore_patterns("__pycache__"))
    for package in kernels, kernels.parent:
        (package / "__init__.py").touch()
    (kernels / "outer.py").write_text(OUTER)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def run(factor, change, undo=""):
        """Check the result, and return whether the kernel came from the cache."""
        (kernels / "inner.py").write_text(INNER.format(factor=factor))
        command = [sys.executable, "-B", "-c", SCRIPT.format(change=change, undo=undo)]
        total, hits = subprocess.check_output(command, cwd=tmp_path, env=env).split()
        assert float(total) == 8 + 16 * factor
        return int(hits) > 0

    return run


def hidden(*names):
    """Return code that hides names from our modules, and code that gives them back to Numba."""
    listed = ", ".join(names)
    return f"saved = {listed}; del {listed}", f"{listed} = saved"


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_private_name_is_gone(scale, name):
    scale(2.0, *hidden(name))


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_private_class_has_changed(scale, change):
    scale(2.0, CHANGES[change])


@pytest.mark.slow
def test_the_fallback_caches_kernels_and_notices_an_edited_callee(scale):
    change = hidden("caching.FunctionCache", "codegen.JITCodeLibrary", "imputils.RefType")
    assert [scale(factor, *change) for factor in (2.0, 2.0, 5.0)] == [False, True, False]


def test_a_dispatcher_that_keeps_its_cache_elsewhere_is_refused():
    with pytest.raises(AttributeError):
        cache.attach_cache(SimpleNamespace(), hidden)


def test_unknown_processor_features_select_the_portable_instructions():
    assert not singles._has_avx512(SimpleNamespace(codegen=object))


def test_the_installed_numba_needs_no_fallback():
    kernel = compile.kernel(hidden)
    assert isinstance(kernel, callees.Kernel)
    assert isinstance(kernel._cache, cache.Cache)
    assert callees._callees_work()
    assert not compile._unknown_options()
    assert loops.run is opaque_range.run
