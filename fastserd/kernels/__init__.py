"""The compiled (Numba) loops. They take arrays, write arrays, and validate nothing. Private.

- `bellman/`: the paper's equations. Start here: `bellman/backup.py` has Eq. 3, 4 and 5, and
  `bellman/q_gradient.py` has Eq. 15 to 17.
- `structure/`: the sparse form of the dynamics (`rows.py`), and searches on their graph.
- `linear/`: the matrix M = I - γ P_π of a policy, and linear systems in it, in float64.
- `levels/`: Newton's method for one large problem in float32, with a state in each SIMD lane.
- `batch/`: many problems with the same structure, with a problem in each SIMD lane.
- `paths/`: sums over paths in a network, by multifrontal elimination.
- `hidden/`: sums over the hidden paths that can explain noisy or missing readings.
- `simd/` and `jit/`: the tools that kernels are built with: vector types, compilation, threads.

Shapes are written with S states, A actions and N parameters. Names such as `_1` are unsigned
constants, because Numba makes a float of the sum of an unsigned and a signed 64-bit integer.
"""
