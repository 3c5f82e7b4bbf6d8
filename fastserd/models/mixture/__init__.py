"""Latent classes: each person belongs to one of K classes, which differ in some parameters.

Start with `mixture.py`, the public `Mixture`, and its `record.py`. `parameters.py` lays the classes
out as a pool does its members, and adds their shares. `likelihood.py` sums over each person's
class, and `persons.py` groups the trajectories. The classes follow a model or a pool of any kind.
"""
