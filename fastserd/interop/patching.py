"""Temporary replacement of another library's functions, for the `patch()` of each adapter."""

import importlib
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any


def replace_functions(module: str, functions: Iterable[Callable[..., Any]]) -> ExitStack:
    """Replace the functions of the same names in `module` by `functions`, at once.

    Returns a stack that restores the originals when it is closed.
    """
    library = importlib.import_module(module)
    with ExitStack() as undo:
        for function in functions:
            name = function.__name__
            undo.callback(setattr, library, name, getattr(library, name))
            setattr(library, name, function)
        return undo.pop_all()
