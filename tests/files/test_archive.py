"""The archive format: round trips, damaged files and interrupted writes."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from fastserd.files.archive import read_archive, write_archive

META = {"labels": ["é", "007"], "discount": 0.1, "horizon": None}
ARRAYS = {
    "x": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "mask": np.array([True, False]),
    "empty": np.zeros((0, 4), np.int64),
    "scalar": np.array(-np.inf),
}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "a.zip", "result", 2, META, ARRAYS)
    return tmp_path / "a.zip"


def assert_whole(path):
    meta, arrays = read_archive(path, "result", 2)
    assert meta == META
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def with_member(path, content):
    header = {"kind": "result", "version": 2, "meta": {}, "arrays": ["x"]}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fastserd.json", json.dumps(header))
        archive.writestr("x.npy", content)
    return path


def test_round_trip_and_numpy_can_read_it(path):
    assert_whole(path)
    with np.load(path) as plain:
        np.testing.assert_array_equal(plain["x"], ARRAYS["x"])


def test_newer_and_foreign_files(path, tmp_path):
    assert read_archive(path, "result", 3)[0] == META
    with pytest.raises(ValueError, match="newer fastserd"):
        read_archive(path, "result", 1)
    with pytest.raises(ValueError, match="holds a fastserd result, not a checkpoint"):
        read_archive(path, "checkpoint", 2)
    np.savez(tmp_path / "other.npz", x=[1])
    with pytest.raises(ValueError, match="not a fastserd result"):
        read_archive(tmp_path / "other.npz", "result", 2)


def test_any_altered_byte_or_cut_is_refused_or_harmless(path):
    whole = path.read_bytes()
    for at in range(len(whole)):
        for content in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            path.write_bytes(content)
            try:
                assert_whole(path)
            except ValueError as error:
                assert "a.zip" in str(error)  # noqa: PT017


def test_inflating_lying_and_pickled_members(path):
    with pytest.raises(ValueError, match="would inflate"):
        read_archive(with_member(path, bytes(2**26 + 1)), "result", 2)
    lie = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        lie, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with pytest.raises(ValueError, match="claims 8,000,000,000,000 bytes and holds 0"):
        read_archive(with_member(path, lie.getvalue()), "result", 2)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        read_archive(with_member(path, pickled.getvalue()), "result", 2)


def test_a_failed_save_leaves_the_earlier_file_and_no_temporary_file(path):
    with pytest.raises(ValueError, match="pickle"):
        write_archive(path, "result", 2, {}, {"x": np.array([{}])})
    assert_whole(path)
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match=r"missing.a\.zip"):
        write_archive(path.parent / "missing" / "a.zip", "result", 2, {}, {})


def test_a_process_killed_in_the_middle_of_a_save_leaves_the_earlier_file(path):
    script = """
import sys, numpy as np
from fastserd.files.archive import write_archive
class Stall:
    def __array__(self, *args, **kwargs):
        print("half way", flush=True)
        sys.stdin.read()
write_archive(sys.argv[1], "result", 2, {}, {"first": np.ones(10**5), "second": Stall()})
"""
    with subprocess.Popen(
        [sys.executable, "-c", script, path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[2],
    ) as saver:
        assert saver.stdout.readline().strip() == b"half way"
        saver.kill()
        saver.wait()
    (draft,) = path.parent.glob(".*.tmp")
    assert draft.stat().st_size > 10**5
    assert_whole(path)
