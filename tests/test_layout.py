"""The folders' own descriptions stay in step with their files."""

import ast
import re
from pathlib import Path

import pytest

import fastserd

PACKAGE = Path(fastserd.__file__).parent
FOLDERS = sorted(path.parent for path in PACKAGE.glob("*/**/__init__.py"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(PACKAGE)))
def test_a_folder_is_described_and_names_only_files_that_exist(folder):
    description = ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))
    assert description
    for name in re.findall(r"[\w/]+\.py\b", description):
        assert any(folder.rglob(name)) or (PACKAGE / name).exists(), name
