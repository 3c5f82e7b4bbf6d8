"""Faster compilation of kernels, and above all of a function that a kernel calls (a callee).

By default, Numba optimises a callee and generates its machine code. It then repeats both steps
inside each caller, and inside each caller of those. With the classes here, which `compile` uses,
a callee is only translated to LLVM IR. The outermost kernel then optimises everything once.
Numba's passes for features that no kernel uses are left out, so a kernel cannot have a closure or a
comprehension.

These classes extend private classes of Numba. If this module cannot be imported, or the classes
fail a trial, kernels are compiled in Numba's usual way. That takes longer, with the same results.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import compiler, registry

from .libraries import CalleeLibrary, CompactLibrary, KernelLibrary

# Numba's passes for features that kernels do not use: closures, comprehensions, `with`, fused array
# expressions, `isinstance`, `literally` and `literal_unroll`. Each analyses the function anew.
_NEEDLESS_PASSES = {
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "WithLifting",
    "InlineInlinables",
    "NopythonRewrites",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
}
# This pass marks where each variable dies, which matters only for reference counts.
_LIFETIME_PASS = "IRLegalization"
_DEFAULT_FLAGS = compiler.Flags().values()


class _Flags(compiler.Flags):
    """Numba's compiler flags, with a faster `values`, which it calls to type every operator."""

    __slots__ = ()

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


class _Compiler(compiler.Compiler):
    """Numba's compiler without its needless passes. It writes into a `library_class`."""

    library_class: type = KernelLibrary

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.auto_parallel.enabled:
            needless = _NEEDLESS_PASSES | (set() if self.state.flags.nrt else {_LIFETIME_PASS})
            pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in needless]
            pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library_class(generator, function.__qualname__)
        self.state.flags = _Flags(self.state.flags)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _CompactCompiler(_Compiler):
    library_class = CompactLibrary


class _CalleeCompiler(_Compiler):
    library_class = CalleeLibrary


class _InlinedCallee(registry.CPUDispatcher):
    """A callee that is not compiled again for each constant argument, because it is inlined."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


def _as_callee(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the version of a function that only compiled code can call."""
    options = options | {"pipeline_class": _CalleeCompiler, "no_cpython_wrapper": True}
    callee = numba.njit(**options)(function)
    if options.get("forceinline"):
        callee.__class__ = _InlinedCallee
    return callee


@functools.cache
def _callees_work() -> bool:
    """Return whether a trivial kernel with a callee gives the right result with this Numba."""
    try:
        increment = _as_callee(lambda x: x + 1, {"forceinline": True, "_nrt": False})
        return numba.njit(pipeline_class=_CompactCompiler)(lambda: increment(1))() == 2
    except Exception:  # A change to a private class can raise anything.
        return False


def _checked_compiler(compiler_class: type, *arguments: Any, **keywords: Any) -> Any:
    """Return a compiler of the given class, or Numba's own if the classes here fail their trial."""
    return (compiler_class if _callees_work() else compiler.Compiler)(*arguments, **keywords)


class Kernel(registry.CPUDispatcher):
    """A compiled function with two versions: one for calls from Python, and one for kernels.

    A call from Python runs the optimised version. A call from compiled code is linked to the
    unoptimised version, which is created on first use.
    """

    callee_options: dict[str, Any]

    @functools.cached_property
    def _callee(self) -> Any:
        if _callees_work():
            return _as_callee(self.py_func, self.callee_options)
        return numba.njit(**self.callee_options)(self.py_func)

    def compile(self, *arguments: Any, **keywords: Any) -> Any:
        """Compile for a signature, with the garbage collector paused.

        The compiler creates millions of small objects, and collecting them takes much time.
        """
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(*arguments, **keywords)
        finally:
            if was_enabled:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        """The type that Numba gives this function inside a kernel: that of the callee version."""
        return self._callee._numba_type_


def add_callee_version(dispatcher: Any, options: dict[str, Any], compact: bool) -> None:
    """Turn a dispatcher, which was made with these Numba options, into a `Kernel`."""
    if type(dispatcher) is registry.CPUDispatcher:
        pipeline = _CompactCompiler if compact else _Compiler
        dispatcher._compiler.pipeline_class = functools.partial(_checked_compiler, pipeline)
        dispatcher.callee_options = options
        dispatcher.__class__ = Kernel
