"""The Markov chain of a policy and its linear systems, in float64. Start with `matrix.py`.

- `matrix.py`: the sparsity pattern and the entries of M = I - γ P_π, and residuals b - M x.
- `krylov.py`: BiCGSTAB with an incomplete LU preconditioner.
- `triangular.py`: triangular solves with exact LU factors, for eight right-hand sides at once.
- `chain.py`: moving probability mass forward by one step, and sampling trajectories.
"""
