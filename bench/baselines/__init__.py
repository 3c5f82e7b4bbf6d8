"""The programs that fastserd is measured against, each as fast as its tools allow.

The printed results name four of them by a letter: J is `jax_sweeps.py` (and `jax_batch.py` for
batches), N is `scipy_newton.py`, P is `paper.py`, and R is `recursive_logit.py`.
"""
