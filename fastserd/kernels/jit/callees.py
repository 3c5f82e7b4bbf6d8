"""Compiling a function that another kernel calls.

Numba optimises such a function and makes machine code of it, and then does both again inside each
of its callers, and theirs. Here a callee is only translated, and the outermost kernel optimises
everything once.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, registry


class _Unoptimised(codegen.JITCodeLibrary):
    """Code to be linked into a caller. Should Numba rename these methods, it is merely slower."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # this keeps a copy for the callers
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which no machine code is made


class Pipeline(compiler.Compiler):
    """Numba's own, into a library that is not optimised."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class Kernel(registry.CPUDispatcher):
    """A compiled function, for which `make_callee()` stands in when compiled code calls it."""

    make_callee: Callable[[], Any]

    @functools.cached_property
    def _callee(self) -> Any:
        return self.make_callee()

    def compile(self, signature: Any) -> Any:
        # The compiler makes millions of small objects, and collecting them takes much time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if collecting:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_
