"""Demonstrations matched to a model, and the parts of a likelihood that all kinds of model share.

Start with `likelihood.py`, the base class of one model's likelihood. It works on `ObservedSteps`
(`observed.py`), in which equal steps are counted together. `distinct.py` lists the latent (action,
outcome) pairs of each distinct step, and `choices.py` numbers the actions for it. `information.py`
assembles the Fisher information and the scores of steps from the derivatives of a policy.
"""
