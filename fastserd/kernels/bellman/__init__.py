"""The soft Bellman equations of the paper, and their derivatives. Start with `backup.py`.

    Eq. 3     V = log Σ_a exp Q              backup._back_up_tile
    Eq. 4     Q = r + γ P V                  backup._back_up_tile, with γ P V from expectation.py
    Eq. 5     π = exp(Q - V)                 backup._back_up_tile
    Eq. 15    dr, which is a feature         needs no kernel; the caller writes it
    Eq. 16    γ Σ dP V                       q_gradient.add_model_term
    Eq. 17    γ Σ P Σ_a π dQ                 q_gradient.q_gradient_sweep

`logsumexp.py` computes log Σ exp over the rows of any dense matrix, and `partition.py` over the
rows of a sparse one.
"""
