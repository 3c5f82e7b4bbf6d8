"""The examples in the adapters' docstrings and in docs/interop.md."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest

from fastserd import interop
from tests.interop import peer

theirs = peer("imitation.algorithms.mce_irl")
peer("irl_maxent")
peer("quantecon")


@pytest.mark.parametrize("name", ["convert", "imitation", "irl_maxent", "torch"])
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(getattr(interop, name))
    assert attempted
    assert not failed


def test_the_page_runs_and_its_networks_learn(monkeypatch, tmp_path):
    page = Path(__file__).parents[2] / "docs" / "interop.md"
    monkeypatch.chdir(tmp_path)
    for name in "mce_partition_fh", "mce_occupancy_measures":  # the page patches for good
        monkeypatch.setattr(theirs, name, getattr(theirs, name))
    found = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, found)
    policy, p = (found[name].exp().detach().numpy() for name in ("log_pi", "log_p"))
    truth = found["truth"]
    assert np.abs(policy - found["expert"].policy).mean() < 0.03
    assert np.abs(p - truth.probabilities[truth.groups]).mean() < 0.03
