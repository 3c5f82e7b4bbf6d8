"""Small pieces of LLVM IR, for the modules that generate their own instructions.

They are written with llvmlite, because Numba's helpers for the same jobs are not public.
"""

from typing import Any

from llvmlite import ir

INT32 = ir.IntType(32)


def emit_call(builder: Any, name: str, return_type: Any, *arguments: Any) -> Any:
    """Emit a call to the LLVM intrinsic or external function with the given name."""
    function = builder.module.globals.get(name)
    if function is None:
        function_type = ir.FunctionType(return_type, [argument.type for argument in arguments])
        function = ir.Function(builder.module, function_type, name)
    return builder.call(function, arguments)


def emit_variable(builder: Any, value: Any) -> Any:
    """Emit a variable on the stack that is set to `value`, and return its address."""
    with builder.goto_entry_block():  # Inside a loop, the stack would grow in every iteration.
        address = builder.alloca(value.type)
    builder.store(value, address)
    return address


def emit_unpack(builder: Any, values: Any) -> list[Any]:
    """Emit the extraction of all entries of a tuple."""
    return [builder.extract_value(values, i) for i in range(len(values.type.elements))]


def emit_is_nonzero(builder: Any, integer: Any) -> Any:
    """Emit the test of whether an integer differs from zero."""
    return builder.icmp_unsigned("!=", integer, integer.type(0))


def emit_bounds_check(context: Any, builder: Any, index: Any, size: Any) -> None:
    """Emit a check that `index` is below `size`, if Numba's bounds checks are enabled."""
    if getattr(context, "enable_boundscheck", False):
        from numba.core.cgutils import do_boundscheck  # Only debugging needs this private function.

        do_boundscheck(context, builder, index, size, 0)


def emit_opaque_increment(builder: Any, counter: Any) -> Any:
    """Emit `counter + 1` in a form whose value the optimiser cannot see."""
    function_type = ir.FunctionType(counter.type, [counter.type])
    incremented = builder.add(counter, counter.type(1))
    return builder.asm(function_type, "", "=r,0", [incremented], side_effect=False)
