"""Dense blocks of numbers that carry their derivatives, and exponents of any size.

Every block lies in one flat array, `memory`, as layers of one shape. Layer 0 has the values, and
the next `layers - 1` their derivatives in as many directions. In a wide block one more layer has a
power of two for each entry, by which the others are to be multiplied.
"""

from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from ..jit.compile import helper, kernel, uint
from ..simd.elementary import larger, smaller

# A symbol, unlike an address, stays valid in a cached kernel.
llvmlite.binding.add_symbol(
    "fastserd_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)

NO_EXPONENT = -1e300  # that of zero
# Only the adjoint of an entry that is zero grows so large, and it must not become inf.
_LARGEST = 2.0**950
ADD, PUT, GET = range(3)


class Block(NamedTuple):
    """Entry (i, j) of layer t is at `at + t * layer + i * step + j`; if flipped, (j, i) is."""

    at: int
    rows: int
    columns: int
    step: int
    layer: int
    flipped: int


@helper
def packed(at: int, rows: int, columns: int) -> Block:
    """A block without gaps."""
    return Block(at, rows, columns, columns, rows * columns, 0)


@helper
def part(block: Block, row: int, rows: int, column: int, columns: int) -> Block:
    """Some rows and columns of a block that is not flipped."""
    return Block(block.at + row * block.step + column, rows, columns, block.step, block.layer, 0)


@helper
def layer_of(block: Block, t: int) -> Block:
    """The block whose first layer is layer t of one that is not flipped."""
    return Block(block.at + t * block.layer, block.rows, block.columns, block.step, block.layer, 0)


@helper
def flip(block: Block) -> Block:
    """The transpose."""
    return Block(block.at, block.columns, block.rows, block.step, block.layer, 1)


@helper
def power_of_two(exponent: float) -> float:
    """2 to a whole power: zero below -1022, and no more than 2¹⁰⁰⁰."""
    biased = smaller(larger(exponent, -1023.0), 1000.0) + (1.5 * 2.0**52 + 1023)
    return np.int64(np.float64(biased).view(np.int64) << 52).view(np.float64)


@helper
def magnitude(value: float, exponent: float) -> float:
    """The floor of log₂(value 2^exponent), for a value that is not negative."""
    bits = (np.float64(value).view(np.int64) >> 52) & 0x7FF
    own = np.int64(bits | 0x4330000000000000).view(np.float64) - (2.0**52 + 1023)
    return own + exponent if value > 0.0 else NO_EXPONENT


@intrinsic
def _dgemm(typing: Any, memory: Any, left: Any, right: Any, out: Any, keep: Any) -> Any:
    """out = left @ right + keep * out, in the first layer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        a, b, c = (Block(*cgutils.unpack_tuple(builder, block)) for block in arguments[1:4])

        def slot(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def count(value: Any) -> Any:
            return slot(builder.trunc(value, ir.IntType(32)))

        def letter(block: Any) -> Any:
            t, n = (ir.IntType(8)(ord(x)) for x in "TN")
            return slot(builder.select(cgutils.is_true(builder, block.flipped), t, n))

        # BLAS stores by columns, so it is asked for the transpose: outᵀ = rightᵀ leftᵀ.
        given = [letter(b), letter(a), count(c.columns), count(c.rows), count(a.columns)]
        given.append(slot(ir.DoubleType()(1.0)))
        for block in b, a:
            given += [builder.gep(data, [block.at]), count(block.step)]
        given += [slot(arguments[4]), builder.gep(data, [c.at]), count(c.step)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "fastserd_dgemm"), given)

    return types.void(memory, left, right, out, types.float64), generate


@kernel
def multiply(
    memory: np.ndarray, layers: int, left: Block, right: Block, out: Block, keep: float
) -> None:
    """out = left @ right + keep * out, with the product rule in the other layers."""
    if out.rows == 0 or out.columns == 0:
        return
    for t in range(layers):
        a, b = left, right
        moved = Block(b.at + t * b.layer, b.rows, b.columns, b.step, b.layer, b.flipped)
        _dgemm(memory, left, moved, layer_of(out, t), keep)
        if t:
            moved = Block(a.at + t * a.layer, a.rows, a.columns, a.step, a.layer, a.flipped)
            _dgemm(memory, moved, right, layer_of(out, t), 1.0)


@kernel
def clear(memory: np.ndarray, at: int, count: int) -> None:
    """Set a stretch of memory to zero."""
    for j in range(count):
        memory[uint(at + j)] = 0.0


@kernel
def copy(memory: np.ndarray, layers: int, source: Block, target: Block) -> None:
    """Copy a block, which may be flipped, to one that is not."""
    for t in range(layers):
        for i in range(target.rows):
            a, b = source.at + t * source.layer, target.at + t * target.layer + i * target.step
            if source.flipped:
                for j in range(target.columns):
                    memory[uint(b + j)] = memory[uint(a + i + j * source.step)]
            else:
                for j in range(target.columns):
                    memory[uint(b + j)] = memory[uint(a + i * source.step + j)]


@kernel
def exchange(
    memory: np.ndarray, layers: int, small: Block, large: Block, places: np.ndarray, how: int
) -> None:
    """ADD or PUT a block into the rows `places` of a larger one, or GET it from there.

    If the larger has more columns too, `places` also says which of those.
    """
    for t in range(layers):
        for i in range(small.rows):
            a = small.at + t * small.layer + i * small.step
            b = large.at + t * large.layer + places[uint(i)] * large.step
            if small.columns == large.columns and how == ADD:
                for j in range(small.columns):
                    memory[uint(b + j)] += memory[uint(a + j)]
            elif small.columns == large.columns:
                a, b = (b, a) if how == GET else (a, b)
                for j in range(small.columns):
                    memory[uint(b + j)] = memory[uint(a + j)]
            elif how == GET:
                for j in range(small.columns):
                    memory[uint(a + j)] = memory[uint(b + places[uint(j)])]
            elif how == PUT:
                for j in range(small.columns):
                    memory[uint(b + places[uint(j)])] = memory[uint(a + j)]
            else:
                for j in range(small.columns):
                    memory[uint(b + places[uint(j)])] += memory[uint(a + j)]


@kernel
def add_wide(memory: np.ndarray, layers: int, source: Block, target: Block) -> None:
    """Add one wide block to another. It spoils the first, and neither has a negative value."""
    for i in range(source.rows):
        a, b = source.at + i * source.step, target.at + i * target.step
        a_top, b_top = a + layers * source.layer, b + layers * target.layer
        for j in range(source.columns):
            x, e = memory[uint(a + j)], memory[uint(a_top + j)]
            y, f = memory[uint(b + j)], memory[uint(b_top + j)]
            top = larger(magnitude(x, e), magnitude(y, f))
            p, q = power_of_two(e - top), power_of_two(f - top)
            memory[uint(b + j)], memory[uint(b_top + j)] = x * p + y * q, top
            memory[uint(a + j)], memory[uint(a_top + j)] = p, q
        for t in range(1, layers):
            c, d = a + t * source.layer, b + t * target.layer
            for j in range(source.columns):
                p, q = memory[uint(a + j)], memory[uint(a_top + j)]
                memory[uint(d + j)] = memory[uint(c + j)] * p + memory[uint(d + j)] * q


@kernel
def narrow(
    memory: np.ndarray, layers: int, source: Block, target: Block, scales: tuple[int, int]
) -> None:
    """A wide block as plain numbers, times a power of two for each row and each column.

    `scales` says where the exponents for the rows start, and those for the columns.
    """
    for t in range(layers):
        for i in range(source.rows):
            a, b = source.at + i * source.step, target.at + t * target.layer + i * target.step
            top, a, scale = a + layers * source.layer, a + t * source.layer, memory[scales[0] + i]
            for j in range(source.columns):
                exponent = memory[uint(top + j)] + (scale + memory[uint(scales[1] + j)])
                value = memory[uint(a + j)] * power_of_two(exponent)
                memory[uint(b + j)] = smaller(larger(value, -_LARGEST), _LARGEST)
