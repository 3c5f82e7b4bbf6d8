"""The examples of docs/deep.md."""

import numpy as np
import pytest

from tests.interop import run_examples


def test_the_torch_networks_learn():
    found = run_examples("torch")
    assert found["deep"] > found["linear"] + 0.1
    assert found["linear"] == pytest.approx(-2.14, abs=0.01)
    best = -np.array([6, 3, 1]) @ np.log([0.6, 0.3, 0.1])
    assert found["loss"].item() == pytest.approx(best, abs=0.05)
