"""Optimisers, which maximise a function of a vector and know nothing about MDPs.

Start with `objective.py`, the interface that every optimiser works on. `scoring.py` has Fisher
scoring in a trust region. `first_order.py` has the paper's gradient ascent, and L-BFGS.
"""
