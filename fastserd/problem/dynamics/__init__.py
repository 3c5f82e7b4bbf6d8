"""The transition probabilities P(s'|s, a), known or with parameters.

Every kind of dynamics is stored as a `Tabular`: a sparse `Layout` and a flat array of
probabilities. Start with `layout.py`, which defines both.

    transitions.py  known dynamics
    boltzmann.py    the paper's Boltzmann model, and the protocol for dynamics with parameters
    custom.py       a user's own dynamics, and functions that take dynamics of any kind
"""
