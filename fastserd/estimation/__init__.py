"""From a likelihood to an estimate.

Start with `run.py`, which runs an optimiser on the posterior (`posterior.py`, `prior.py`) and saves
checkpoints (`checkpoint.py`). `start.py` chooses where it starts, `rough_fits.py` brings it near
the maximum cheaply, and `limits.py` detects estimates that are no interior maximum. `classes.py`
has the starts of a mixture. `m_estimate.py` and `reirl.py` are the paper's simpler estimators.
"""
