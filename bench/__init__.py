"""Benchmarks, and scripts that repeat the figures in docs/. docs/performance.md has the commands.

Start with `suite/workloads.py`, which defines the problems. `suite/` tracks fastserd over time with
asv. `targets/` compares it with the programs in `baselines/`, using `timing.py`, and with the last
release, using `release.py`. `peers/` compares it with libraries that need their own environment.
`choose_prior.py`, `recipes.py` and `rust.py` repeat statistical results.
"""
