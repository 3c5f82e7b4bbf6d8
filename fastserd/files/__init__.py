"""Reading and writing files as plain arrays, and other contact with the system. Private.

- `tables/` reads CSV files and data frames, and writes CSV files.
- `archive.py` is the zip format of saved results and checkpoints.
- `images.py` reads pictures.
- `atomic.py` replaces a file in one step. Start there: the package writes its files through it.
- `memory.py` checks that a request fits in the available memory.
- `extras.py` imports optional dependencies.
"""
