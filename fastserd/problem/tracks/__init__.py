"""Turns tracks of (x, y) positions into an MDP on a grid and demonstrations in it.

Start with `grid_from_tracks` in `grid.py`. `cells.py` has the geometry, and `motion.py` the default
features of the command line. The tracks themselves are read by `problem/tables/tracks.py`.
"""
