"""Dense matrix blocks that carry forward-mode derivatives and, if needed, an extended range.

All blocks lie in one flat float64 array, `memory`, and a `MatrixBlock` only describes where. A
block consists of `planes` matrices of the same shape. Plane 0 holds the values, and each further
plane holds their derivatives in one direction.

Path weights can lie far outside the range of float64. An *extended* block therefore has one more
plane, which holds an exponent for each entry. The true entry is the stored one (the mantissa) times
2 to that exponent, in every plane. A block without that plane is called *plain*.
"""

from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
import scipy
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from ..jit.compile import helper, kernel, uint
from ..jit.emit import emit_call, emit_is_nonzero, emit_unpack, emit_variable
from ..simd.elementary import larger, smaller


def _blas_integer_bits() -> int:
    """Return the width of the integers that SciPy's Cython interface to BLAS takes."""
    try:
        blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
        return 64 if blas["cython blas ilp64"] else 32
    except (KeyError, TypeError):  # A SciPy without this flag always has 32 bits.
        return 32


_BLAS_INTEGER = ir.IntType(_blas_integer_bits())
# This enters the name of every kernel here and in the modules that import this one, so a kernel
# that was cached for one width is never used with the other.
CACHE_KEY = f"BLAS takes {_BLAS_INTEGER}"

# BLAS is called by a symbol's name, because an address would not stay valid in a cached kernel.
llvmlite.binding.add_symbol(
    "fastserd_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)

ZERO_EXPONENT = -1e300  # the exponent that stands for the number zero
# Plain numbers are clipped to this size. Only the adjoint of an entry that is zero grows so large,
# and it must not become inf.
_LARGEST_PLAIN = 2.0**950
# The modes of `transfer`.
SCATTER_ADD, SCATTER, GATHER = range(3)


class MatrixBlock(NamedTuple):
    """The position and shape of a matrix in `memory`.

    Entry (i, j) of plane t is at `start + t * plane_stride + i * row_stride + j`. If the block is
    transposed, that is the position of entry (j, i).
    """

    start: int
    rows: int
    columns: int
    row_stride: int
    plane_stride: int
    transposed: int  # 0 or 1


@helper
def contiguous(start: int, rows: int, columns: int) -> MatrixBlock:
    """Return a block whose rows and planes follow each other without gaps."""
    return MatrixBlock(start, rows, columns, columns, rows * columns, 0)


@helper
def submatrix(block: MatrixBlock, row: int, rows: int, column: int, columns: int) -> MatrixBlock:
    """Return `block[row : row + rows, column : column + columns]`. It must not be transposed."""
    start = block.start + row * block.row_stride + column
    return MatrixBlock(start, rows, columns, block.row_stride, block.plane_stride, 0)


@helper
def from_plane(block: MatrixBlock, t: int) -> MatrixBlock:
    """Return the block that begins at plane t of a block."""
    start = block.start + t * block.plane_stride
    return MatrixBlock(
        start, block.rows, block.columns, block.row_stride, block.plane_stride, block.transposed
    )


@helper
def transpose(block: MatrixBlock) -> MatrixBlock:
    """Return the transpose of a block that is not transposed yet. No data is moved."""
    return MatrixBlock(
        block.start, block.columns, block.rows, block.row_stride, block.plane_stride, 1
    )


@helper
def power_of_two(exponent: float) -> float:
    """Return 2 to a whole power. The result is zero below 2⁻¹⁰²², and is at most 2¹⁰⁰⁰."""
    # The addition leaves the biased exponent in the low bits, and the shift moves it into place.
    biased = smaller(larger(exponent, -1023.0), 1000.0) + (1.5 * 2.0**52 + 1023)
    return np.int64(np.float64(biased).view(np.int64) << 52).view(np.float64)


@helper
def floor_log2(mantissa: float, exponent: float) -> float:
    """Return floor(log₂(mantissa * 2^exponent)) for mantissa > 0, and `ZERO_EXPONENT` for zero."""
    bits = (np.float64(mantissa).view(np.int64) >> 52) & 0x7FF
    # Placing the bits in the mantissa of 2⁵² converts them to a float.
    own_exponent = np.int64(bits | 0x4330000000000000).view(np.float64) - (2.0**52 + 1023)
    return own_exponent + exponent if mantissa > 0.0 else ZERO_EXPONENT


@intrinsic
def _dgemm(typing_context: Any, memory: Any, left: Any, right: Any, out: Any, beta: Any) -> Any:
    """Compute out = left @ right + beta * out in the blocks' first plane, by BLAS's dgemm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        a, b, c = (MatrixBlock(*emit_unpack(builder, block)) for block in arguments[1:4])

        def by_reference(value: Any) -> Any:
            return emit_variable(builder, value)

        def integer(value: Any) -> Any:
            return by_reference(builder.trunc(value, _BLAS_INTEGER))

        def transposition(block: Any) -> Any:
            yes, no = (ir.IntType(8)(ord(letter)) for letter in "TN")
            return by_reference(builder.select(emit_is_nonzero(builder, block.transposed), yes, no))

        # BLAS stores matrices by columns, so it is asked for the transpose: outᵀ = rightᵀ leftᵀ.
        operands = [transposition(b), transposition(a)]
        operands += [integer(c.columns), integer(c.rows), integer(a.columns)]
        operands.append(by_reference(ir.DoubleType()(1.0)))
        for block in b, a:
            operands += [builder.gep(data, [block.start]), integer(block.row_stride)]
        operands.append(by_reference(arguments[4]))
        operands += [builder.gep(data, [c.start]), integer(c.row_stride)]
        emit_call(builder, "fastserd_dgemm", ir.VoidType(), *operands)

    return types.void(memory, left, right, out, types.float64), generate


@kernel
def multiply(
    memory: np.ndarray,
    planes: int,
    left: MatrixBlock,
    right: MatrixBlock,
    out: MatrixBlock,
    beta: float,
) -> None:
    """Compute out = left @ right + beta * out for plain blocks, and its derivatives."""
    if out.rows == 0 or out.columns == 0:
        return
    for t in range(planes):
        _dgemm(memory, left, from_plane(right, t), from_plane(out, t), beta)
        if t:  # the second term of the product rule
            _dgemm(memory, from_plane(left, t), right, from_plane(out, t), 1.0)


@kernel
def clear(memory: np.ndarray, start: int, count: int) -> None:
    """Set `memory[start : start + count]` to zero."""
    for j in range(count):
        memory[uint(start + j)] = 0.0


@kernel
def copy(memory: np.ndarray, planes: int, source: MatrixBlock, target: MatrixBlock) -> None:
    """Copy as many entries as `target` has from `source`. Only `source` may be transposed."""
    for t in range(planes):
        for i in range(target.rows):
            plane = source.start + t * source.plane_stride
            row = target.start + t * target.plane_stride + i * target.row_stride
            if source.transposed:
                for j in range(target.columns):
                    memory[uint(row + j)] = memory[uint(plane + i + j * source.row_stride)]
            else:
                for j in range(target.columns):
                    memory[uint(row + j)] = memory[uint(plane + i * source.row_stride + j)]


@kernel
def transfer(
    memory: np.ndarray,
    planes: int,
    small: MatrixBlock,
    large: MatrixBlock,
    indices: np.ndarray,
    mode: int,
) -> None:
    """Move entries between a block and the rows `indices` of a larger block.

    If the larger block also has more columns, `indices` selects the columns too. `SCATTER_ADD` adds
    the small block to the selected entries, `SCATTER` overwrites them with it, and `GATHER` copies
    them into the small block.
    """
    for t in range(planes):
        for i in range(small.rows):
            a = small.start + t * small.plane_stride + i * small.row_stride
            b = large.start + t * large.plane_stride + indices[uint(i)] * large.row_stride
            if small.columns == large.columns and mode == SCATTER_ADD:
                for j in range(small.columns):
                    memory[uint(b + j)] += memory[uint(a + j)]
            elif small.columns == large.columns:
                source, target = (b, a) if mode == GATHER else (a, b)
                for j in range(small.columns):
                    memory[uint(target + j)] = memory[uint(source + j)]
            elif mode == GATHER:
                for j in range(small.columns):
                    memory[uint(a + j)] = memory[uint(b + indices[uint(j)])]
            elif mode == SCATTER:
                for j in range(small.columns):
                    memory[uint(b + indices[uint(j)])] = memory[uint(a + j)]
            else:
                for j in range(small.columns):
                    memory[uint(b + indices[uint(j)])] += memory[uint(a + j)]


@kernel
def add_extended(memory: np.ndarray, planes: int, source: MatrixBlock, target: MatrixBlock) -> None:
    """Add the extended block `source` to the extended block `target`, and overwrite `source`.

    No value may be negative. Each sum gets the exponent of its larger term.
    """
    for i in range(source.rows):
        a = source.start + i * source.row_stride
        b = target.start + i * target.row_stride
        a_exponents = a + planes * source.plane_stride
        b_exponents = b + planes * target.plane_stride
        for j in range(source.columns):
            x, x_exponent = memory[uint(a + j)], memory[uint(a_exponents + j)]
            y, y_exponent = memory[uint(b + j)], memory[uint(b_exponents + j)]
            exponent = larger(floor_log2(x, x_exponent), floor_log2(y, y_exponent))
            x_scale = power_of_two(x_exponent - exponent)
            y_scale = power_of_two(y_exponent - exponent)
            memory[uint(b + j)] = x * x_scale + y * y_scale
            memory[uint(b_exponents + j)] = exponent
            # The derivatives need the same two scales, which are kept in the source's row.
            memory[uint(a + j)], memory[uint(a_exponents + j)] = x_scale, y_scale
        for t in range(1, planes):
            d_a = a + t * source.plane_stride
            d_b = b + t * target.plane_stride
            for j in range(source.columns):
                x_scale, y_scale = memory[uint(a + j)], memory[uint(a_exponents + j)]
                d_x, d_y = memory[uint(d_a + j)], memory[uint(d_b + j)]
                memory[uint(d_b + j)] = d_x * x_scale + d_y * y_scale


@kernel
def to_plain(
    memory: np.ndarray,
    planes: int,
    source: MatrixBlock,
    target: MatrixBlock,
    shifts: tuple[int, int],
) -> None:
    """Convert the extended block `source` to the plain block `target`, which may be the same.

    The exponent of entry (i, j) is first raised by `memory[shifts[0] + i] + memory[shifts[1] + j]`.
    """
    for t in range(planes):
        for i in range(source.rows):
            source_row = source.start + i * source.row_stride
            target_row = target.start + t * target.plane_stride + i * target.row_stride
            exponents = source_row + planes * source.plane_stride
            mantissas = source_row + t * source.plane_stride
            row_shift = memory[shifts[0] + i]
            for j in range(source.columns):
                exponent = memory[uint(exponents + j)] + (row_shift + memory[uint(shifts[1] + j)])
                value = memory[uint(mantissas + j)] * power_of_two(exponent)
                clipped = smaller(larger(value, -_LARGEST_PLAIN), _LARGEST_PLAIN)
                memory[uint(target_row + j)] = clipped
