"""The likelihood of demonstrations whose states were not seen exactly, for every kind of model.

The likelihood of such a trajectory is a sum over paths, and the weight of a path is a product of
*terms*, which are mostly the probabilities of single steps. By Fisher's identity its gradient is
that of fully seen steps, each weighted by how often it is expected to have occurred. So a model
supplies only the values and the weighted derivatives of steps. Start with `likelihood.py`.

- `model.py`: the base class through which a kind of model gets all this.
- `observed.py`: hidden demonstrations matched to a model. It builds their trellises with
  `unroll.py` if the readings are one step apart or are GPS fixes, and with `gaps.py` if states were
  recorded at random. `space.py` lists the possible steps, `variants.py` the possible goals, and
  `numbering.py` the terms.
- `terms.py`: the values and derivatives of the terms, from a model's own likelihood.
- `paths.py`: the sums over paths, given the terms. `passes.py` runs their kernels.
- `noise.py`: estimates the noise of positions. `information.py`: the information of what was seen.
- `best.py`: the most likely paths.
"""
