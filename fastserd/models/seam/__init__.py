"""The seam: the interfaces between the kinds of model and everything that uses them.

Fitting, priors, checkpoints, standard errors, tests, summaries and the command see only these
interfaces, and never ask what kind of model they have. Read `likelihood.py` first, then `model.py`
and `parameters.py`. `dynamics.py` has the functions that treat all kinds of dynamics alike.
"""
