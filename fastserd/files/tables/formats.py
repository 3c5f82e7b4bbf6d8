"""Recognises files that are not CSV by their first bytes, and reads Parquet and Feather."""

import contextlib
import importlib
import os
import re
from typing import Any

from ..atomic import FilePath

_PARQUET = rb"PAR1"
_FEATHER = rb"ARROW1\0|FEA1\0"
# A pattern for the first bytes of each format, and what messages call a file of that format.
_FORMATS = {
    _PARQUET: "a Parquet file",
    _FEATHER: "a Feather file",
    rb"\x80[\x02-\x05]|ccopy_reg\n|\([dl]p0\n": "a pickle, which could run code if it were opened",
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


def describe_format(start: bytes) -> str | None:
    """Return what a message calls a file with these first bytes, or None if it may be CSV."""
    return next((name for magic, name in _FORMATS.items() if re.match(magic, start)), None)


def read_columnar_file(path: FilePath) -> Any:
    """Return the table in a Parquet or Feather file as a data frame, or None for any other file."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return None
    with open(path, "rb") as file:
        start = file.read(8)
    is_parquet = re.match(_PARQUET, start) is not None
    if not (is_parquet or re.match(_FEATHER, start)):
        return None
    name = describe_format(start)
    read = _find_reader(is_parquet)
    if read is None:
        raise ValueError(f"{path} is {name}: install Polars or PyArrow 15+, or save it as CSV")
    try:
        with open(path, "rb") as file:
            return read(file)
    except Exception as error:  # each library has exceptions of its own
        raise ValueError(f"{path} is {name} that cannot be read ({error})") from None


def _find_reader(is_parquet: bool) -> Any:
    """Return PyArrow's or Polars's function to read Parquet or Feather, or None without either."""
    with contextlib.suppress(ImportError):
        # Before version 14.0.1, PyArrow could be made to unpickle the contents of a file.
        if int(importlib.import_module("pyarrow").__version__.partition(".")[0]) >= 15:
            module = "pyarrow.parquet" if is_parquet else "pyarrow.feather"
            return importlib.import_module(module).read_table
    try:
        polars = importlib.import_module("polars")
    except ImportError:
        return None
    return polars.read_parquet if is_parquet else polars.read_ipc
