"""Solves many soft Bellman equations that have the same moves. Start with `solve`.

The problems of a *batch* may differ in their goal, their rewards and their probabilities. Each SIMD
lane holds one problem, and eight problems form a *block*. A *chunk* consists of the blocks that are
in memory at the same time. The kernels are in `kernels/batch`.

- `solve`: splits a batch into chunks, and solves a chunk.
- `chunk`: the arrays of a chunk, its sweeps and their derivatives.
- `newton`: Newton's method on all problems of a chunk.
- `by_state`: what replaces that method if the rewards have a wide range.
- `systems`: linear systems in M = I - γ P_π, and the choice of a preconditioner.
- `pattern`: the sparsity patterns of M and of its factors.
- `blocks`: allocates arrays in blocks, and converts them from and to one row per problem.
"""
