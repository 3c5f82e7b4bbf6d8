"""Pools: many models of any kind, fitted together with one theta.

`pool.py` is the public `Pool`, and `record.py` its record; start there. `parameters.py` merges the
members' parameters into one theta, and `likelihood.py` adds up their likelihoods. The members are
evaluated in this process (`members.py`) or on workers (`remote.py`).
"""
