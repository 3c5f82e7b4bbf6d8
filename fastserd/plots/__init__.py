"""Figures of results. Private, apart from `plot_flows`.

Matplotlib is optional, and is imported only when a figure is drawn. Start with `canvas.py`, which
imports it and saves figures. Each other file draws one figure:

- `panels.py`: the paper's Figure 1, for `fastserd demo`.
- `curves.py`: the paper's Figure 2, for `fastserd reproduce`.
- `estimates.py`: the estimates of `fastserd fit`.
- `flows.py`: expected flows on a map.
"""
