"""Imports of optional dependencies, with an error that says how to install a missing one."""

import importlib
from types import ModuleType

# The packages of each extra that needs more than the module which is imported.
_PACKAGES = {"plot": "matplotlib pillow"}


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return `module`, or raise an ImportError that names the `extra` which has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(
            f"this needs {name}, from fastserd's '{extra}' extra: run "
            f"python -m pip install {_PACKAGES.get(extra, name)}"
        ) from error
