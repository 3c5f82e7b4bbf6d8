"""Sums over the hidden paths that can explain some readings. Start with `trellis.py`.

- `trellis.py`: the graph of those paths, as arrays.
- `unroll.py`: builds it for readings that are one step apart.
- `fixes.py`: builds it for GPS fixes, with the searches of `along.py`.
- `passes.py`: the forward-backward algorithm and the Viterbi algorithm on it.
"""
