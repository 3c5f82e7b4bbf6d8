"""What a fit returns, and all that is computed from it.

Start with `result.py`, the public `Result`, whose record is in `fitted.py`.

- Uncertainty: `uncertainty.py` has the standard errors and `bootstrap.py` the bootstrap. Both take
  their sampling units from `units.py`.
- Comparisons: `comparison.py` is the likelihood-ratio test, and `score.py` the held-out score, with
  the baselines of `baselines.py`.
- Output: `estimates.py` makes one row per estimate, `summary.py` the text, `diagnostics.py` the
  warnings, and `archive.py` the saved file. `classes.py` finds a mixture's needless classes.
"""
