"""Models in which each trip follows the policy for its own goal.

There are two records: an MDP with goals (`model.py`) and a road network (`network.py`). Both turn
into a `GoalProblem` (`problem.py`; start there), to which `trips.py` matches the demonstrations.
Its likelihood (`likelihood.py`) is computed by one of three methods:

- `batched.py` solves the goals one by one, several at a time in SIMD lanes (`values.py`). This
  works for every model.
- `local.py` solves each goal only on the states near its trips (`stack.py`, `exits.py`,
  `neighbourhoods.py`). This needs a large map on which every step has a cost, and otherwise leaves
  all to `batched.py`.
- `elimination.py` gets the values for all goals from one sparse elimination (`edges.py`,
  `telescoping.py`). This is much faster, but needs deterministic moves and discount 1. On a large
  network, a fit starts from one district (`surrogate.py`), and the Hessian comes from
  `differences.py`.

`edge_terms.py` uses that elimination for trips with hidden states. `trip_model.py` adds features of
a trip's own goal or origin (`trip_features.py`) to either record, which is then solved in batches.

Predictions start from the origins and goals in `journeys.py`. `flows.py` gives their flows,
`best.py` their values and most likely trips, and `sampling.py` random trips (with `exp_values.py`).
`inference.py` gives the goals of unfinished trips.
"""
