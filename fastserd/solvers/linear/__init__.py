"""Linear systems in M = I - γ P_π, for the Markov chain of a policy. Start with `chain.py`.

- `chain.py`: `Chain`, which solves systems in M or Mᵀ to a tolerance by either method.
- `by_state.py`: the `Chain` for values with a wide range.
- `choice.py`: the cost model by which `method="auto"` chooses the method.
- `direct.py`: LU factorisation.
- `iterative.py`: preconditioned BiCGSTAB.
- `refinement.py`: iterative refinement, which repeats BiCGSTAB until the true residual is small.
- `pattern.py`: the sparsity pattern of M, and the orderings that are derived from it.
"""
