"""Small problems and tensors that the tests of the PyTorch adapter share."""

import numpy as np

from tests import twins
from tests.interop import peer

torch = peer("torch")
DYNAMICS = twins.random_boltzmann(5, n_actions=3, width=3)
TARGETS = np.array(DYNAMICS.next_states)
ALLOWED = np.arange(15).reshape(5, 3) % 4 > 0
PROBLEMS = {
    "plain": {"discount": 0.9},
    "no future": {"discount": 0},
    "terminal and allowed": {"discount": 0.9, "terminal": [1, 4], "allowed": ALLOWED},
    "undiscounted": {"discount": 1, "terminal": [1, 4]},
    "horizon": {"discount": 1, "horizon": 4},
    "horizon and masks": {"discount": 0.8, "horizon": 3, "terminal": [4], "allowed": ALLOWED},
}


def leaf(array, dtype=torch.float64):
    """Return a copy of `array` as a tensor that requires a gradient."""
    return torch.tensor(np.array(array), dtype=dtype, requires_grad=True)


def rewards(*shape):
    return np.random.default_rng(0).normal(-2, 0.5, shape)


def with_zeros(*shape):
    """Return random distributions over the last axis, in which every seventh entry is zero."""
    p = np.random.default_rng(1).random(shape)
    p.reshape(-1)[::7] = 0
    return p / p.sum(axis=-1, keepdims=True)
