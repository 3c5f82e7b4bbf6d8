"""Optional packages, imported where they are used."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of fastserd brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from fastserd's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the fastserd folder'
        ) from error
