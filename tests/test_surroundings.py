"""The compile cache, memory caps, threads and files, where the machine is not an ideal one."""

import io
import os
import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pytest
from numba.core import caching
from threadpoolctl import ThreadpoolController

from fastserd.files import memory
from fastserd.files.atomic import atomic_write
from fastserd.files.extras import import_extra
from fastserd.kernels.jit import cache
from fastserd.kernels.jit.compile import kernel
from fastserd.tasks.blas import one_blas_thread

KERNELS = Path(cache.__file__).parent


def twice(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_is_compiled_again(folder, pattern, share):
    kernel(twice)(1)
    (path,) = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert kernel(twice)(2) == 4
    mended = kernel(twice)
    assert mended(3) == 6
    assert sum(mended.stats.cache_hits.values()) == 1


def test_a_full_cache_changes_no_result(folder, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    kernel(twice)(1)
    next(folder.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:  # the index still fits, and names the integers' code
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert kernel(twice)(0.25) == 0.5
    assert kernel(twice)(0.25) == 0.5


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(folder, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    for values in (1, 0.5), (1,):
        cache._announce.cache_clear()
        assert [kernel(twice)(x) for x in values] == [2 * x for x in values]
    assert screen.getvalue().count("compiling") == screen.getvalue().count("\n") == terminal


@pytest.mark.parametrize("form", ["installed", "zip"])
def test_an_edited_callee_is_noticed_and_the_package_stays_clean(tmp_path, form):
    site = tmp_path / "site"
    kernels = site / "fastserd" / "kernels"
    (kernels / "jit").mkdir(parents=True)
    if form == "installed":
        (site / "fastserd-1.0.dist-info").mkdir()
    for name in "cache.py", "callees.py", "compile.py", "__init__.py":
        shutil.copy(KERNELS / name, kernels / "jit")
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


V1, V2 = "- cgroup cgroup rw,cpu,memory", "shared:9 - cgroup2 cgroup2 rw,nsdelegate"


@pytest.mark.parametrize(
    ("listed", "root", "kind", "caps"),
    [
        ("0::/slurm/job/step", "/", V2, {"slurm/job/step": "max", "slurm/job": 900, "slurm": 5000}),
        ("0::/user.slice/run:1.scope", "/", V2, {"user.slice/run:1.scope": 900}),
        ("0::/", "/", V2, {"": 900}),
        ("5:pids:/x\n4:cpu,memory:/job/step\n0::/", "/", V1, {"job/step": 2**63 - 1, "job": 900}),
        ("4:memory:/docker/abc", "/docker/abc", V1, {"": 900}),
    ],
)
def test_a_cap_on_any_enclosing_cgroup_is_found(tmp_path, listed, root, kind, caps):
    mount = tmp_path / "control groups"
    for name, cap in caps.items():
        (mount / name).mkdir(parents=True, exist_ok=True)
        limit, used = ("max", "anon") if kind == V2 else ("limit_in_bytes", "total_rss")
        (mount / name / f"memory.{limit}").write_text(f"{cap}\n")
        (mount / name / "memory.stat").write_text(f"file 700\n{used} 100\n")
    (tmp_path / "cgroup").write_text(listed + "\n")
    escaped = str(mount).replace(" ", "\\040")
    lines = f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:2 {root} {escaped} rw {kind}\n"
    (tmp_path / "mountinfo").write_text(lines)
    assert min(memory.cgroup_limits(tmp_path)) == 800


def test_overlapping_fits_keep_the_blas_limit_until_the_last_ends():
    blas = ThreadpoolController().select(user_api="blas")
    assert blas.lib_controllers

    def threads():
        return {library.num_threads for library in blas.lib_controllers}

    first, second = one_blas_thread(), one_blas_thread()
    with blas.limit(limits=2):
        first.__enter__()
        other = threading.Thread(target=second.__enter__)
        other.start()
        other.join()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_is_no_easier_to_read_than_the_file_that_it_replaces(tmp_path, mode):
    path = tmp_path / "private"
    path.touch()
    path.chmod(mode)
    with atomic_write(path) as file:
        assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize(
    ("module", "extra", "packages"),
    [("PIL.Image", "plot", "matplotlib pillow"), ("distributed", "cluster", "distributed")],
)
def test_the_hint_for_a_missing_extra_needs_no_clone(monkeypatch, module, extra, packages):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {packages}$"):
        import_extra(module, extra)
