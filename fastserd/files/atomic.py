"""Atomic writes: a reader finds either the old content of a file or the new, never a part.

The content goes to a temporary file, which is then renamed to the target.
"""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` when the block finishes without an error.

    If `path` exists, the new file gets its group and permissions where the system allows that.
    """
    target = Path(os.path.realpath(path))  # follow a symbolic link instead of replacing it
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    # Use the target's folder, because a rename is atomic only within one file system.
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        # Only the owner may read the temporary file until it has the old file's permissions.
        mode = 0o600 if target.exists() else 0o666
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError, AttributeError):  # Windows has no groups
            os.chown(temporary, -1, target.stat().st_gid)
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        # Name the user's path in the error, and not the temporary file.
        if error.filename == str(temporary) or (error.errno and error.filename is None):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Flush `folder` to disk, if the system can, so that a rename in it survives a power cut."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
