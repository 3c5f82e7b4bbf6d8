"""Tests against other libraries, as installed from .ci/peers.txt."""

import importlib
import os
import re
from pathlib import Path

import pytest


def peer(module):
    """Import a peer. Without it the tests are skipped, or fail if FASTSERD_REQUIRE_PEERS is 1."""
    if os.environ.get("FASTSERD_REQUIRE_PEERS") == "1":
        return importlib.import_module(module)
    return pytest.importorskip(module, reason=f"{module} is not installed; see .ci/peers.txt")


def run_examples(framework):
    """Run the examples of docs/deep.md for "torch" or "jax", and return their variables."""
    peer(framework)
    page, found = (Path(__file__).parents[2] / "docs" / "deep.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if ("import jax" in block) == (framework == "jax"):
            exec(block, found)
    return found
