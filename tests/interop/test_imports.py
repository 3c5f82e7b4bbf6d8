"""The adapters import their libraries only when they are used."""

import subprocess
import sys
from pathlib import Path

import pytest

import fastserd as fs
from fastserd.interop.torch import soft_q
from tests import twins


def test_importing_the_adapters_imports_no_peer():
    code = "import sys, fastserd.interop; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    peers = {"torch", "jax", "imitation", "seals", "irl_maxent", "gymnasium", "quantecon"}
    assert not peers & set(output.decode().split())


def test_without_torch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match="'torch' extra"):
        soft_q(fs.MDP(twins.ring(3)), [0, 0, 0])
