"""Files that are not text: which they are, and reading those that hold a table."""

import importlib
import os
import re
from typing import Any

from ..atomic import FilePath

_PARQUET, _FEATHER = "a Parquet file", "a Feather file"
_PICKLE = "a pickle, which could run code if it were opened"
_KINDS = {
    rb"PAR1": _PARQUET,
    rb"ARROW1\0|FEA1\0": _FEATHER,
    rb"\x80[\x02-\x05]|ccopy_reg\n|\([dl]p0\n": _PICKLE,
    rb"PK\x03\x04": "a workbook or a zip file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"\xff\xff\xff\xff": "an Arrow stream",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x89PNG": "a picture",
    rb"\x89HDF": "an HDF5 file",
    rb"%PDF": "a PDF file",
    rb"(RDX\d\n)?X\n\0\0\0": "an R data file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, and not by gzip",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:[^\n]*(\n\s*[{"\]}]|\s*\Z)': "JSON",
}


def kind_of(start: bytes) -> str | None:
    """What a file is that starts like this, unless it may be a text table."""
    return next((kind for magic, kind in _KINDS.items() if re.match(magic, start)), None)


def read_columns(path: FilePath) -> Any:
    """The table in a Parquet or Feather file, as a frame. None for any other file."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return None
    with open(path, "rb") as file:
        kind = kind_of(file.read(8))
    if kind not in (_PARQUET, _FEATHER):
        return None
    read = _reader(kind == _PARQUET)
    if read is None:
        raise ValueError(f"{path} is {kind}: install Polars or PyArrow 15+, or save it as CSV")
    try:
        with open(path, "rb") as file:
            return read(file)
    except Exception as error:  # each library has exceptions of its own
        raise ValueError(f"{path} is {kind} that cannot be read ({error})") from None


def _reader(parquet: bool) -> Any:
    try:
        # Before version 14.0.1, PyArrow unpickled what a file told it to.
        if int(importlib.import_module("pyarrow").__version__.partition(".")[0]) >= 15:
            return importlib.import_module(
                f"pyarrow.{'parquet' if parquet else 'feather'}"
            ).read_table
    except ImportError:
        pass
    try:
        return getattr(importlib.import_module("polars"), "read_parquet" if parquet else "read_ipc")
    except ImportError:
        return None
