"""Makes a SIMD vector type for a given dtype and width, with the operations that all of them have.

Numba vectorises only long, simple loops. A value of the type made here is an LLVM vector, so
arithmetic on it always compiles to vector instructions. `vectors`, `singles` and `quads` each
create one `Simd` and add their own operations to it.

An operation is defined twice, side by side. A NumPy function says what it does, and runs when the
JIT is disabled. An emitter generates the LLVM instructions that replace it in compiled code.

Vectors are loaded from C-contiguous arrays. Vector i of an array consists of its flat entries from
`i * width` to `(i + 1) * width - 1`, whatever the array's shape.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ..jit.emit import INT32, emit_bounds_check, emit_call

# An emitter takes Numba's target context, an LLVM builder and the operands. It returns the result.
Emitter = Callable[..., Any]


class _VectorType(types.Type):
    """The Numba type of a vector of `width` floats of the Numba type `scalar`."""

    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar = scalar
        self.width = width
        super().__init__(f"{scalar}x{width}")

    @property
    def llvm(self) -> Any:
        """The LLVM type that holds such a vector."""
        lane = ir.FloatType() if self.scalar == types.float32 else ir.DoubleType()
        return ir.VectorType(lane, self.width)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `_VectorType` by its LLVM vector."""

    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        super().__init__(manager, vector_type, vector_type.llvm)


def _emit_as_vector(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Emit the conversion of a value of the Numba type `source` to the vector type `target`.

    A tuple gives one number to each lane. A single number is copied to all lanes.
    """
    if source == target:
        return value
    undefined = target.llvm(ir.Undefined)
    if isinstance(source, types.BaseTuple):
        vector = undefined
        for lane, lane_type in zip(range(target.width), source, strict=True):
            number = builder.extract_value(value, lane)
            number = context.cast(builder, number, lane_type, target.scalar)
            vector = builder.insert_element(vector, number, INT32(lane))
        return vector
    number = context.cast(builder, value, source, target.scalar)
    vector = builder.insert_element(undefined, number, INT32(0))
    return builder.shuffle_vector(vector, undefined, ir.VectorType(INT32, target.width)(None))


def _vector_type_among(a: Any, b: Any) -> Any:
    """Return the first of two Numba types that is a vector type, or None if neither is."""
    return next((x for x in (a, b) if isinstance(x, _VectorType)), None)


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    """Compile Python operators to an LLVM instruction, for two vectors or a vector and a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (
            _emit_as_vector(context, builder, value, source, signature.return_type)
            for value, source in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(a, b, flags=["contract"])  # Allow fused multiply-add.

    for function in operators:
        type_callable(function)(lambda typing_context: _vector_type_among)
        lower_builtin(function, _VectorType, _VectorType)(generate)
        lower_builtin(function, _VectorType, types.Float)(generate)
        lower_builtin(function, types.Float, _VectorType)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)


class Simd:
    """The vector type of `width` floats of `dtype`, and its operations.

    Vectors support + - * / with each other and with floats. The attributes `load`, `store`,
    `splat`, `maximum` and `absolute` are functions for kernels to call. The decorator `operation`
    defines more such functions.
    """

    def __init__(self, dtype: type, width: int) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        self.width = width
        self.numba_type = _VectorType(from_dtype(self.dtype), width)
        self.llvm_type = self.numba_type.llvm
        # The suffix of the names of LLVM's intrinsics for this type, such as "v8f64".
        self.llvm_suffix = f"v{width}f{8 * self.dtype.itemsize}"

        @self.operation(self.emit_load, of_array=True)
        def load(array: np.ndarray, i: int) -> Any:
            """Return vector i of an array."""
            return array.reshape(-1, width)[i].copy()

        @self.operation(self._emit_store, returns=types.none, of_array=True)
        def store(array: np.ndarray, i: int, x: Any) -> None:
            """Set vector i of an array to x, which is a vector or a float."""
            array.reshape(-1, width)[i] = x

        @self.operation(lambda context, builder, vector: vector)
        def splat(number: float) -> Any:
            """Return a vector with the same float in every lane."""
            return np.full(width, number, dtype)

        @self.operation(self._emit_maximum)
        def maximum(a: Any, b: Any) -> Any:
            """Return the larger value in each lane. Where either is NaN, return that of `b`."""
            return np.asarray(np.where(a > b, a, b), dtype)

        @self.operation(self._emit_absolute)
        def absolute(x: Any) -> Any:
            """Return the absolute value in each lane."""
            return np.abs(x)

        self.load = load
        self.store = store
        self.splat = splat
        self.maximum = maximum
        self.absolute = absolute

    def operation(
        self, emit: Emitter, returns: Any = None, *, of_array: bool = False
    ) -> Callable[..., Any]:
        """Return a decorator that makes kernels run `emit`'s code in place of a Python function.

        The function may have up to four arguments. `emit` receives an array as Numba's array
        structure, an integer as an index, and any other argument as a vector. `returns` is the
        Numba type of the result, if that is not a vector.

        A call compiles only if all its arrays are C-contiguous. With `of_array`, the first
        argument must also be an array of this dtype, since it is accessed as vectors.
        """
        return_type = self.numba_type if returns is None else returns

        def infer_type(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            if of_array and getattr(a, "dtype", None) != self.numba_type.scalar:
                return None
            arrays = [x for x in (a, b, c, d) if isinstance(x, types.Array)]
            return return_type if all(array.layout == "C" for array in arrays) else None

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [
                self.emit_operand(context, builder, value, source)
                for value, source in zip(arguments, signature.args, strict=True)
            ]
            result = emit(context, builder, *operands)
            return context.get_dummy_value() if return_type == types.none else result

        def register(function: Any) -> Any:
            type_callable(function)(lambda typing_context: infer_type)
            lower_builtin(function, types.VarArg(types.Any))(generate)
            return function

        return register

    def align(self, buffer: np.ndarray) -> np.ndarray:
        """Return the part of a flat array that starts at an address aligned for vectors.

        The result is one vector shorter than `buffer`. An aligned vector of 64 bytes occupies
        exactly one cache line.
        """
        address = buffer.__array_interface__["data"][0]
        first = -address // self.dtype.itemsize % self.width
        return buffer[first : first + buffer.size - self.width]

    def emit_operand(self, context: Any, builder: Any, value: Any, source: Any) -> Any:
        """Emit the conversion of a value of the Numba type `source` to an emitter's operand."""
        if isinstance(source, types.Array):
            return context.make_array(source)(context, builder, value)
        if isinstance(source, types.Integer):
            return context.cast(builder, value, source, types.intp)
        return _emit_as_vector(context, builder, value, source, self.numba_type)

    def emit_address(self, builder: Any, pointer: Any, i: Any) -> Any:
        """Emit the address of vector i after a pointer to floats. Bounds are not checked."""
        return builder.gep(builder.bitcast(pointer, self.llvm_type.as_pointer()), [i])

    def _emit_checked_address(self, context: Any, builder: Any, array: Any, i: Any) -> Any:
        """Emit the address of vector i of an array, with a bounds check if those are enabled."""
        n_vectors = builder.udiv(array.nitems, array.nitems.type(self.width))
        emit_bounds_check(context, builder, i, n_vectors)
        return self.emit_address(builder, array.data, i)

    def emit_load(self, context: Any, builder: Any, array: Any, i: Any) -> Any:
        """Emit the load of vector i of an array, which need not be aligned."""
        address = self._emit_checked_address(context, builder, array, i)
        return builder.load(address, align=self.dtype.itemsize)

    def _emit_store(self, context: Any, builder: Any, array: Any, i: Any, x: Any) -> None:
        address = self._emit_checked_address(context, builder, array, i)
        builder.store(x, address, align=self.dtype.itemsize)

    def _emit_maximum(self, context: Any, builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    def _emit_absolute(self, context: Any, builder: Any, x: Any) -> Any:
        return emit_call(builder, f"llvm.fabs.{self.llvm_suffix}", self.llvm_type, x)
