"""One versioned zip of .npy arrays and a JSON header. Nothing in it is ever unpickled."""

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
# We store members uncompressed, so only a file that was packed again can inflate at all.
_MAX_INFLATION = 100
_HARMLESS_BYTES = 2**26
_NPY_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# What zipfile, json and NumPy raise between them on altered bytes.
_DAMAGE = (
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
    """Return (meta, arrays) of an archive of this `kind`, of format `version` or older."""
    with open(os.fspath(path), "rb") as file:
        with _blaming(path, kind):
            archive = zipfile.ZipFile(file)
        _check_size(archive, path, os.fstat(file.fileno()).st_size)
        if _HEADER not in archive.namelist():
            raise ValueError(f"{path} is not a fastserd {kind}: it is a zip without {_HEADER}")
        with _blaming(path, kind):
            member = _checked(archive, _HEADER)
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
        with _blaming(path, kind):
            return dict(header["meta"]), {name: _array(archive, name) for name in header["arrays"]}


@contextlib.contextmanager
def _blaming(path: FilePath, kind: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or is not a fastserd {kind} ({error})") from error


def _check_size(archive: zipfile.ZipFile, path: FilePath, size: int) -> None:
    inflated = sum(member.file_size for member in archive.infolist())
    if inflated > max(_HARMLESS_BYTES, _MAX_INFLATION * size):
        raise ValueError(
            f"{path} has {size:,} bytes but would inflate to {inflated:,}: it is damaged or was "
            "not written by fastserd"
        )
    require_memory(inflated, f"Reading {path}", "Read it on a machine with more memory.")


def _checked(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    member = archive.getinfo(name)
    # zipfile inflates the other methods without a limit, whatever size the member declares.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in an unsupported way")
    return member


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member = _checked(archive, f"{name}.npy")
    with archive.open(member) as stream:
        # NumPy allocates what the header claims before it reads, so check the claim first.
        shape, _, dtype = _NPY_HEADERS[npy.read_magic(stream)](stream)
        if dtype.hasobject:
            raise ValueError(f"array {name!r} holds pickled objects")
        claimed, held = math.prod(shape) * dtype.itemsize, member.file_size - stream.tell()
        if claimed != held or dtype.itemsize == 0:
            raise ValueError(f"array {name!r} claims {claimed:,} bytes and holds {held:,}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
