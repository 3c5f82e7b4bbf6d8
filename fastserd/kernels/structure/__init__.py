"""The structure of the dynamics. Start with `rows.py`, which most other kernels depend on.

- `rows.py`: the sparse form in which kernels read the dynamics, and how work is cut into tasks.
- `graph.py`: transposition, breadth-first search, and the outcomes that explain a step.
- `neighbours.py`: the states near some given states.
- `follow.py`: how many steps a path needs from each uncertain reading to the next.
- `termination.py`: which states can reach a terminal state with probability 1, and at what cost.
- `dense.py`, `distributions.py`: preparing probabilities that arrive as dense arrays.
"""
