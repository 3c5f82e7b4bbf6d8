"""The cache of compiled kernels, when it is damaged, full, out of date or not writable."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching

from fastserd.kernels.jit import cache
from fastserd.kernels.jit.compile import kernel
from tests.processes import ROOT, finish_script, start_script

JIT_FOLDER = Path(cache.__file__).parent


def twice(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder that Numba uses for its cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_damaged_cache_is_compiled_again(folder, pattern, fraction):
    kernel(twice)(1)
    (path,) = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    assert kernel(twice)(2) == 4
    repaired = kernel(twice)
    assert repaired(3) == 6
    assert sum(repaired.stats.cache_hits.values()) == 1


def test_a_full_cache_changes_no_result(folder, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    kernel(twice)(1)
    next(folder.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:  # The new index then points to the code for integers.
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert kernel(twice)(0.25) == 0.5
    assert kernel(twice)(0.25) == 0.5


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(folder, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    for values in (1, 0.5), (1,):
        cache._announce_compilation.cache_clear()
        assert [kernel(twice)(x) for x in values] == [2 * x for x in values]
    assert screen.getvalue().count("compiling") == screen.getvalue().count("\n") == terminal


@pytest.mark.parametrize("form", ["installed", "zip"])
def test_an_edited_callee_is_noticed_and_the_package_stays_clean(tmp_path, form):
    site = tmp_path / "site"
    kernels = site / "fastserd" / "kernels"
    (kernels / "jit").mkdir(parents=True)
    if form == "installed":
        (site / "fastserd-1.0.dist-info").mkdir()
    for name in "cache.py", "callees.py", "checksum.py", "compile.py", "__init__.py":
        shutil.copy(JIT_FOLDER / name, kernels / "jit")
    for package in kernels, kernels.parent:
        (package / "__init__.py").touch()
    header = "from .jit.compile import kernel\n"
    caller = "from .inner import one\n@kernel\ndef two():\n    return 2 * one()\n"
    (kernels / "outer.py").write_text(header + caller)
    env = {name: x for name, x in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    for one in 1, 5:
        (kernels / "inner.py").write_text(f"{header}@kernel\ndef one():\n    return {one}\n")
        path = shutil.make_archive(tmp_path / "site", "zip", site) if form == "zip" else site
        code = "from fastserd.kernels.outer import two; print(two())"
        options = {"cwd": tmp_path, "env": env | {"PYTHONPATH": str(path)}}
        assert int(subprocess.check_output([sys.executable, "-c", code], **options)) == 2 * one
    assert form == "zip" or list(site.rglob("*.nbc"))
    assert {x.suffix for x in kernels.rglob("*") if x.name != "jit"} == {".py"}


def test_an_install_with_no_writable_cache(tmp_path):
    # Root ignores permissions, so a file is put in the place of each possible cache folder.
    package = shutil.copytree(
        ROOT / "fastserd", tmp_path / "fastserd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in list((package / "kernels").rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    code = "print(fs.__file__, fs.logsumexp([0.0, 0.0]))"
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    where, value = finish_script(start_script(tmp_path, code, **home)).split()
    assert Path(where).parent == package
    assert float(value) == pytest.approx(np.log(2))
    assert not list(tmp_path.rglob("*.nbc"))
