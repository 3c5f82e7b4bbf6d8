"""Solving the soft Bellman equation and its linear systems. Private: import from `fastserd`.

Start with `forward.py`, whose `solve` turns a reward into values and a policy (Eq. 3 to 5).

- `values.py`, `solution.py`: the result of a solve, as inner layers see it and as users see it.
- `horizon.py`: backward induction for a finite horizon.
- `adjoint.py`: gradients through a solve, without the tensor of Eq. 15 to 17.
- `stationary.py`: the stationary distribution of a policy.
- `wide_range.py`: recognises rewards so huge that they would hide the errors of other states.
- `logsumexp.py`, `errors.py`: the public `logsumexp`, and the exceptions of the solvers.
- `buffers.py`: the reuse of large arrays between solves.
- `newton/`: Newton's method for an infinite horizon.
- `linear/`: linear systems in M = I - γ P_π.
- `levels/`: the float32 solver that `linear/` and `newton/` use on large problems.
- `batch/`: many problems with the same structure at once.
- `paths/`: sums over paths in a network, by elimination.
"""
