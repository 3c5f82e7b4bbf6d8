"""Newton's method for the soft Bellman equation V = T(V). Start with `driver.py`.

- `bellman.py`: the operator T, with the error bound and plain sweeps.
- `driver.py`: the Newton loop, which decides when to tighten and when to stop.

Each of the other files supplies steps to that loop:

- `discounted.py`: a discount below 1, in float64.
- `undiscounted.py`: discount 1, where values may be infinite.
- `levels.py`: large problems in float32. The other two try this first.
"""
