"""Fixtures that tests in several folders use."""

import os
from pathlib import Path

import pytest

from tests.code_paths import PATHS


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
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster
