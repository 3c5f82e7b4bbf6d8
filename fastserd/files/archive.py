"""The file format of saved results and checkpoints: a zip of .npy arrays and a JSON header.

The header records the kind of content and the version of its format. Nothing is ever unpickled, and
sizes are checked before memory is allocated, so a damaged file only raises a ValueError.
"""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .atomic import FilePath, atomic_write
from .memory import require_memory

_HEADER = "fastserd.json"
# Members are written uncompressed, so only an archive that another tool has repacked can inflate.
# It may inflate by this factor, or up to the size below, whichever is more.
_MAX_INFLATION = 100
_ALWAYS_ALLOWED_BYTES = 2**26
_NPY_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# The exceptions that zipfile, json and NumPy can raise when they read corrupted bytes.
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write_archive(
    path: FilePath,
    kind: str,
    version: int,
    meta: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write `meta` (JSON values) and `arrays` atomically. Equal content gives equal bytes."""
    header = {"kind": kind, "version": version, "arrays": list(arrays), "meta": dict(meta)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: FilePath, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read an archive, and return its `meta` and its `arrays`.

    Raises ValueError if the file is damaged, is of another `kind`, or is newer than `version`.
    """
    with open(os.fspath(path), "rb") as file:
        with _reporting_damage(path, kind):
            archive = zipfile.ZipFile(file)
        _check_inflated_size(archive, path, os.fstat(file.fileno()).st_size)
        if _HEADER not in archive.namelist():
            raise ValueError(f"{path} is not a fastserd {kind}: it is a zip without {_HEADER}")
        with _reporting_damage(path, kind):
            member = _get_member(archive, _HEADER)
            with archive.open(member) as stream:
                header = json.loads(stream.read(member.file_size))
            found_kind, found_version = header["kind"], int(header["version"])
        if found_kind != kind:
            raise ValueError(f"{path} holds a fastserd {found_kind}, not a {kind}")
        if found_version > version:
            raise ValueError(
                f"{path} was written by a newer fastserd (format {found_version}; this one reads "
                f"up to {version}). Upgrade fastserd to read it."
            )
        with _reporting_damage(path, kind):
            meta = dict(header["meta"])
            return meta, {name: _read_array(archive, name) for name in header["arrays"]}


@contextlib.contextmanager
def _reporting_damage(path: FilePath, kind: str) -> Iterator[None]:
    """Turn any error from reading corrupted bytes into a ValueError that names the file."""
    try:
        yield
    except _DAMAGE_ERRORS as error:
        raise ValueError(f"{path} is damaged or is not a fastserd {kind} ({error})") from error


def _check_inflated_size(archive: zipfile.ZipFile, path: FilePath, size: int) -> None:
    """Reject an archive of `size` bytes that inflates implausibly, or beyond the free memory."""
    inflated = sum(member.file_size for member in archive.infolist())
    if inflated > max(_ALWAYS_ALLOWED_BYTES, _MAX_INFLATION * size):
        raise ValueError(
            f"{path} has {size:,} bytes but would inflate to {inflated:,}: it is damaged or was "
            "not written by fastserd"
        )
    require_memory(inflated, f"Reading {path}", "Read it on a machine with more memory.")


def _get_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Return the zip entry `name`, after checking that its compression method is safe to read."""
    member = archive.getinfo(name)
    # With other compression methods, zipfile does not stop at the size that the member declares.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in an unsupported way")
    return member


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read the array `name`, after checking that its .npy header matches the stored bytes."""
    member = _get_member(archive, f"{name}.npy")
    with archive.open(member) as stream:
        # NumPy allocates the size that the header claims before it reads, so check that size first.
        shape, _, dtype = _NPY_HEADER_READERS[npy.read_magic(stream)](stream)
        if dtype.hasobject:
            raise ValueError(f"array {name!r} holds pickled objects")
        claimed = math.prod(shape) * dtype.itemsize
        stored = member.file_size - stream.tell()
        if claimed != stored or dtype.itemsize == 0:
            raise ValueError(f"array {name!r} claims {claimed:,} bytes and holds {stored:,}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
