"""Kernels for one large problem in float32, with a state in each of sixteen SIMD lanes.

A level is the set of states at one distance from the root of a breadth-first search. Sorting the
states by level lets a triangular solve work on many states at once (level scheduling).

- `layout.py`: how the states and the matrix are stored. Start here; it defines slice and window.
- `krylov.py`: the incomplete LU factorisation and BiCGSTAB.
- `newton.py`: the soft backup (Eq. 3 to 5), fused with assembling and factorising M.
"""
