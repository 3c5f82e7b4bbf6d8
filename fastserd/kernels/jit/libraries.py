"""Numba's libraries of LLVM code, changed so that each function is optimised only once.

These classes extend private classes of Numba. `callees` uses them, and has the fallback.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, config


class KernelLibrary(codegen.JITCodeLibrary):
    """The code of a kernel that Python calls. It is optimised as a whole, with all its callees."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout


class CompactLibrary(KernelLibrary):
    """The code of a kernel without reference counts. Loops are vectorised but not unrolled."""

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=min(2, int(config.OPT)))
        options.loop_unrolling = options.slp_vectorization = False
        options.loop_vectorization = bool(config.LOOP_VECTORIZE)
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class CalleeLibrary(KernelLibrary):
    """LLVM IR that is only linked into callers, and is never optimised or run by itself."""

    def finalize(self) -> None:
        """Set the IR aside, and give Numba only the variable in which it stores an environment."""
        for library in self._linking_libraries:
            if hasattr(library, "_reload_init"):
                self._reload_init.update(library._reload_init)
        self._own_module = module = self._final_module  # type: ignore[has-type]
        variables = (str(x) for x in module.global_variables if "NumbaEnv" in x.name)
        self._final_module = llvm.parse_assembly("\n".join(variables))
        self._final_module.triple = module.triple
        self._final_module.data_layout = module.data_layout
        self._finalize_final_module()

    def _collect_callees(self, found: dict[Any, None]) -> None:
        """Add the libraries that this one needs, directly or not, to the ordered set `found`."""
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, CalleeLibrary):
                    library._collect_callees(found)

    def _get_module_for_linking(self) -> Any:
        """Return the IR of this function and all its callees, for a caller to link in."""
        self._ensure_finalized()
        needed: dict[Any, None] = {}
        self._collect_callees(needed)
        module = self._own_module.clone()
        # Numba's own libraries go last, because only their functions in use by then are taken.
        for library in sorted(needed, key=lambda x: not isinstance(x, CalleeLibrary)):
            is_callee = isinstance(library, CalleeLibrary)
            part = library._own_module if is_callee else library._get_module_for_linking()
            module.link_in(part, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # It is dropped once it has been inlined.
        return module
