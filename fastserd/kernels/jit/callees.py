"""Faster compilation of a function that another kernel calls (a callee).

By default, Numba optimises a callee and generates its machine code. It then repeats both steps
inside each caller, and inside each caller of those. With the classes here, which `compile` uses,
a callee is only translated to LLVM IR. The outermost kernel then optimises everything once.

These classes extend private classes of Numba. If this module cannot be imported, or the classes
fail a trial, kernels are compiled in Numba's usual way. That takes longer, with the same results.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, registry


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """LLVM IR that is only linked into callers, and is never optimised or run by itself."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This call stores the copy that callers link in.
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM makes no machine code for these.


class _CalleeCompiler(compiler.Compiler):
    """Numba's compiler pipeline, which here writes into an `_UnoptimisedLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = _UnoptimisedLibrary(generator, function.__qualname__)
        return super().compile_extra(function)


def _as_callee(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the version of a function that only compiled code can call."""
    return numba.njit(**options, pipeline_class=_CalleeCompiler, no_cpython_wrapper=True)(function)


@functools.cache
def _callees_work() -> bool:
    """Return whether a trivial callee compiles and gives the right result with this Numba."""
    try:
        increment = _as_callee(lambda x: x + 1, {})
        return numba.njit(lambda x: increment(x))(1) == 2
    except Exception:  # A change to a private class can raise anything.
        return False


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


def add_callee_version(dispatcher: Any, options: dict[str, Any]) -> None:
    """Turn a dispatcher, which was made with these Numba options, into a `Kernel`."""
    if type(dispatcher) is registry.CPUDispatcher:
        dispatcher.callee_options = options
        dispatcher.__class__ = Kernel
