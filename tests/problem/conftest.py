"""Fixtures for the tests of `fastserd.problem`."""

import pytest

import fastserd as fs


@pytest.fixture
def read(tmp_path):
    """A function that saves text or bytes as demos.csv, and reads it as demonstrations."""

    def read(content, **options):
        path = tmp_path / "demos.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fs.Demonstrations.from_csv(path, **options)

    return read
