"""SIMD arithmetic for the kernels. Start with `factory`.

A vector is a fixed number of floats that one instruction works on. Each of its elements is a lane.

- `factory`: makes the vector type for a dtype and a width, with its basic operations.
- `vectors`: 8 float64. Each lane holds one problem (`kernels/batch`) or one right-hand side.
- `singles`: 16 float32. Each lane holds one state of a level (`kernels/levels`).
- `quads`: 4 float64 as a tuple, for straight-line code (`kernels/bellman`).
- `elementary`: scalar exp, log and log-sum-exp, written so that the compiler vectorises loops.
"""
