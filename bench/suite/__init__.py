"""The asv suite, and the problems that all benchmarks share.

Start with `workloads.py`; `networks.py` generates road networks. The asv benchmarks are the classes
in `costs.py`, `counts.py`, `differing.py`, `fixes.py`, `goals.py`, `hidden.py`, `maps.py` and
`routes.py`. `calls.py` has the calls that are timed against the last release.

asv identifies a benchmark by its name, and by a hash of its source and that of its `setup`.
Renaming or editing those methods therefore starts a new history.
"""
