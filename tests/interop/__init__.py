"""Tests against other libraries, as installed from .ci/peers.txt."""

import importlib
import os

import pytest


def peer(module):
    """Import a peer. Without it the tests are skipped, or fail if FASTSERD_REQUIRE_PEERS is 1."""
    if os.environ.get("FASTSERD_REQUIRE_PEERS") == "1":
        return importlib.import_module(module)
    return pytest.importorskip(module, reason=f"{module} is not installed; see .ci/peers.txt")
