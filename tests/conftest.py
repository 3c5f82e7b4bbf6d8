"""Fixtures that tests in several folders use."""

import os
from pathlib import Path

import pytest

from tests.code_paths import PATHS
from tests.processes import local_cluster


@pytest.fixture
def force(monkeypatch):
    """A function that makes small problems take the named paths of `code_paths.PATHS`."""

    def take(*paths):
        for path in paths:
            for target, value in PATHS[path].items():
                monkeypatch.setattr(f"fastserd.{target}", value)

    return take


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the repository."""
    if not os.environ.get("FASTSERD_DATA"):
        pytest.skip("FASTSERD_DATA does not name the folder of public data sets")
    return Path(os.environ["FASTSERD_DATA"])


@pytest.fixture(scope="session")
def cluster():
    with local_cluster(n_workers=2) as cluster:
        yield cluster
