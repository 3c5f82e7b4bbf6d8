import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the repository."""
    if not os.environ.get("FASTSERD_DATA"):
        pytest.skip("FASTSERD_DATA does not name the folder of public data sets")
    return Path(os.environ["FASTSERD_DATA"])
