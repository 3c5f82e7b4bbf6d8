"""Runs the tasks of a loop serially or on threads, with the same machine code in both cases.

With `parallel=True`, Numba optimises a loop and all that it calls four times over, and a serial
version makes five. Here a loop is compiled once, as an *entry*: a function `(frame, first, end)`
that runs the tasks from `first` up to `end`. The *frame* is a structure on the caller's stack. It
holds a flag that is set if a task fails on a thread, and the variables that the loop reads.

The only function with `parallel=True` is the *launcher*, which calls any entry through its address.
The launcher is itself an entry. A kernel is given its address, or `SERIAL`, and so a kernel can be
loaded and run without starting Numba's threads.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

from .compile import allocating, parallel
from .emit import emit_is_nonzero, emit_unpack, emit_variable

SERIAL = 0  # in place of the launcher's address

_FLAG = ir.IntType(8)
_ENTRY_ARGUMENTS = (types.intp,) * 3


def _entry_type(context: Any) -> Any:
    """Return the LLVM type of an entry. It follows Numba's convention, so that it can raise."""
    return context.call_conv.get_function_type(types.none, _ENTRY_ARGUMENTS)


def _emit_entry(context: Any, module: Any, body: Any, variable_types: Any) -> Any:
    """Emit and return the entry that calls the kernel `body(first, end, *variables)`."""
    body_type = context.typing_context.resolve_value_type(body)
    argument_types = types.intp, types.intp, *variable_types
    signature = context.typing_context.resolve_function_type(body_type, argument_types, {})
    entry = ir.Function(module, _entry_type(context), module.get_unique_name("entry"))
    entry.linkage = "internal"
    entry.attributes.add("noinline")  # An inlined copy would have to be optimised as well.
    builder = ir.IRBuilder(entry.append_basic_block())
    address, first, end = context.call_conv.get_arguments(entry)
    frame_type = ir.LiteralStructType([_FLAG, *map(context.get_value_type, variable_types)])
    frame = builder.load(builder.inttoptr(address, frame_type.as_pointer()))
    context.get_function(body_type, signature)(
        builder, [first, end, *emit_unpack(builder, frame)[1:]]
    )
    context.call_conv.return_native_none(builder)
    return entry


def _emit_frame(context: Any, builder: Any, variables: list[Any]) -> Any:
    """Emit a frame whose flag is clear, and return its address as an integer."""
    frame = ir.LiteralStructType([_FLAG, *(variable.type for variable in variables)])(None)
    for i, variable in enumerate(variables):
        frame = builder.insert_value(frame, variable, i + 1)
    return builder.ptrtoint(emit_variable(builder, frame), context.get_value_type(types.intp))


def _emit_entry_call(context: Any, builder: Any, address: Any, *arguments: Any) -> Any:
    """Emit a call to the entry at an address, and return Numba's status of that call."""
    entry = builder.inttoptr(address, _entry_type(context).as_pointer())
    convention = context.call_conv
    return convention.call_function(builder, entry, types.none, _ENTRY_ARGUMENTS, arguments)[0]


def task_runner(body: Any) -> Any:
    """Return a function `(launcher, count, variables)` that runs `count` tasks in compiled code.

    `body(first, end, *variables)` is the kernel that runs a range of these tasks.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        launcher, count, variables = arguments
        function = _emit_entry(context, builder.module, body, signature.args[2])
        entry = builder.ptrtoint(function, launcher.type)
        values = [builder.extract_value(variables, i) for i in range(len(signature.args[2]))]
        frame = _emit_frame(context, builder, values)
        launcher_frame = _emit_frame(context, builder, [entry, frame])
        on_threads = emit_is_nonzero(builder, launcher)
        status = _emit_entry_call(
            context,
            builder,
            builder.select(on_threads, launcher, entry),
            builder.select(on_threads, launcher_frame, frame),
            count.type(0),
            count,
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        flag = builder.load(builder.inttoptr(frame, _FLAG.as_pointer()))
        with builder.if_then(emit_is_nonzero(builder, flag), likely=False):
            message = "a kernel failed on one of its threads, probably for lack of memory"
            context.call_conv.return_user_exc(builder, RuntimeError, (message,))
        return context.get_dummy_value()

    @intrinsic
    def run_tasks(typing_context: Any, launcher: Any, count: Any, variables: Any) -> Any:
        return types.none(types.intp, types.intp, variables), generate

    return run_tasks


@intrinsic
def _run_task(typing_context: Any, entry: Any, frame: Any, task: Any) -> Any:
    """Run one task. An error cannot leave a thread, so it sets the frame's flag instead."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, frame, task = arguments
        end = builder.add(task, task.type(1))
        status = _emit_entry_call(context, builder, entry, frame, task, end)
        with builder.if_then(status.is_error, likely=False):
            builder.store(_FLAG(1), builder.inttoptr(frame, _FLAG.as_pointer()))
        return context.get_dummy_value()

    return types.none(*_ENTRY_ARGUMENTS), generate


@parallel
def _launch(first: int, end: int, entry: int, frame: int) -> None:
    """Run the tasks of an entry on Numba's threads."""
    for task in prange(first, end):
        _run_task(entry, frame, task)


@intrinsic
def _address_of_launch(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = _emit_entry(context, builder.module, _launch, (types.intp, types.intp))
        return builder.ptrtoint(entry, context.get_value_type(types.intp))

    return types.intp(), generate


@allocating
def _find_launcher() -> int:
    return _address_of_launch()


@functools.cache
def launcher_address() -> int:
    """Return the address of the launcher. Numba's threads must have been started."""
    return _find_launcher()
