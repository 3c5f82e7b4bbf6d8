"""Newton's method for the soft Bellman equation V = T(V). Start with `driver.py`.

- `bellman.py`: the operator T, with the error bound and plain sweeps.
- `driver.py`: the Newton loop, which decides when to tighten and when to stop.

Each of the other files supplies steps to that loop:

- `discounted.py`: a discount below 1, in float64.
- `undiscounted.py`: discount 1, where values may be infinite.
- `levels.py`: large problems in float32. The other two try this first.

Rewards with a wide range need a loop that judges each state by its own rounding error:

- `by_state.py`: that loop, for single problems and for batches.
- `wide_single.py`: a single problem in the form that it takes.
"""
