"""What the models that are stated by an `MDP` share, with or without goals.

Start with `model.py`, their base class. `features.py` checks and holds the reward features,
`storage.py` converts a model to the arrays of a saved result and back, and `nesting.py` tells
whether one such model contains another. `part.py` restricts a model to some of its states.
"""
