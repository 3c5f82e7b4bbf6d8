"""Writing a file atomically keeps its permissions."""

import os
import stat

import pytest

from fastserd.files.atomic import atomic_write


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_the_temporary_file_is_no_easier_to_read_than_the_file_that_it_replaces(tmp_path, mode):
    path = tmp_path / "private"
    path.touch()
    path.chmod(mode)
    with atomic_write(path) as file:
        assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode
    assert stat.S_IMODE(path.stat().st_mode) == mode
