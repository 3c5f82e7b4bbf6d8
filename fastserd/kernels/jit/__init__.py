"""How the kernels are compiled, cached and run on threads. Start with `compile`.

- `compile`: the decorators that turn a Python function into a kernel, with all Numba options.
- `threads`: `SerialOrParallel`, which runs a kernel either on threads or serially.
  `outline` moves its `prange` loops into functions, and `tasks` calls those from compiled code.
- `cache`: the cache of compiled kernels on disk. `checksum` tells when a cached kernel is outdated.
- `callees`: shortens the compilation of kernels that call other kernels. `libraries` holds its
  part in LLVM.
- `loops` and `prefetch`: hints to the compiler and to the processor, for hot loops.
  `opaque_range` is the iterator of `loops`.
- `emit`: small pieces of LLVM IR, for these hints, the SIMD types and the call to BLAS.
"""
