"""Turns tracks of (x, y) positions into an MDP on a grid and demonstrations in it.

Start with `grid_from_tracks` in `grid.py`. It takes the positions that `problem/tables/tracks.py`
reads, and calls the other files in this order.

    segments.py  which positions lead to the next, and where tracks are cut
    cells.py     the geometry: the cells, and the steps along each segment
    notes.py     warnings about steps that the grid invents or leaves out
    motion.py    the default features of the command line
"""
