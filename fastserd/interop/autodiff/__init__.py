"""The NumPy code behind the PyTorch and JAX adapters. It imports neither framework.

Start with `vjp.py`, which defines the soft solve as a forward function and its vector-Jacobian
product (VJP). `arguments.py` builds that from a user's call, and `engines.py` does the solving.
`likelihood.py` gives the log-likelihood of demonstrations the same interface.
"""
