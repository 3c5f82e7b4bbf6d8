"""Turns tracks of (x, y) positions into an MDP on a grid and demonstrations in it.

Start with `grid_from_tracks` in `grid.py`. It takes the positions that `problem/tables/tracks.py`
reads, and calls the other files in this order.

    segments.py    which positions lead to the next, and where exact tracks are cut
    cells.py       the geometry: the cells, and the steps along each segment
    exact.py       the trajectories of exact positions
    noisy.py       the trajectories of noisy positions, whose states are hidden
    candidates.py  the cells that can have produced a noisy position
    timing.py      how many steps lie between two noisy positions
    notes.py       warnings about steps that the grid invents or leaves out
    motion.py      the default features of the command line
"""
