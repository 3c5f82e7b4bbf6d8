"""`fastserd fit`: estimate rewards and dynamics from CSV tables. Start with `command.py`.

- Arguments: `flags.py` declares them, and `start.py` interprets --start and --fixed.
- Input: `problems.py` chooses among the readers `transitions.py`, `network.py` and `tracks.py`.
- Output: `report.py` and `states.py` make the text and the tables, and `folder.py` writes them.
"""
