"""Kernels that solve many problems with the same moves at once. Start with `backup`.

Each SIMD lane holds one problem. Eight problems form a block, and blocks are spread over threads.
`solvers/batch` calls these kernels.

- `backup`: one sweep of soft value iteration (Eq. 3 to 5), which also assembles M = I - γ P_π.
- `derivatives`: the reverse-mode and forward-mode derivatives of a sweep.
- `lu`: a complete or incomplete sparse LU factorisation of M.
- `linear`: solves with M or its transpose by BiCGSTAB, with that LU as the preconditioner.
- `exponential`: solves deterministic problems at discount 1 with one such LU.
- `reach`: finds the states whose value is -inf, and the moves that avoid them.

An array of numbers has the shape (blocks, n, 8), where n counts states, moves or other items. An
input that all problems share may be (1, n, 1) instead. An array of flags is (blocks, n) uint8, and
bit k of an entry belongs to lane k. In shapes, S is the number of states.
"""
