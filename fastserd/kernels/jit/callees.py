"""Faster compilation of a function that another kernel calls (a callee).

By default, Numba optimises a callee and generates its machine code. It then repeats both steps
inside each caller, and inside each caller of those. With the classes here, which `compile` uses,
a callee is only translated to LLVM IR. The outermost kernel then optimises everything once.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, registry


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """LLVM IR that is only linked into callers, and is never optimised or run by itself.

    This overrides private methods. If Numba renames them, compilation is slower but still correct.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This call stores the copy that callers link in.
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM makes no machine code for these.


class CalleeCompiler(compiler.Compiler):
    """Numba's compiler pipeline, which here writes into an `_UnoptimisedLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = _UnoptimisedLibrary(generator, function.__qualname__)
        return super().compile_extra(function)


class Kernel(registry.CPUDispatcher):
    """A compiled function with two versions: one for calls from Python, and one for kernels.

    A call from Python runs the optimised version. A call from compiled code is linked to the
    unoptimised version, which `make_callee()` creates on first use.
    """

    make_callee: Callable[[], Any]

    @functools.cached_property
    def _callee(self) -> Any:
        return self.make_callee()

    def compile(self, signature: Any) -> Any:
        """Compile for a signature, with the garbage collector paused.

        The compiler creates millions of small objects, and collecting them takes much time.
        """
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_enabled:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        """The type that Numba gives this function inside a kernel: that of the callee version."""
        return self._callee._numba_type_
