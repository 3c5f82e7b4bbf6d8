"""Large linear systems in float32, with the states sorted into levels of a breadth-first search.

This is the Python side of `kernels/levels/`, whose `layout.py` explains the storage format.

- `layout.py`: builds that format, or finds that a problem does not suit it. Start here.
- `solver.py`: `LevelSolver`, which holds the factors and runs BiCGSTAB.
"""
