"""Putting our functions in the place of another library's."""

import importlib
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any


def replace_functions(module: str, functions: Iterable[Callable[..., Any]]) -> ExitStack:
    """Replace the namesakes of `functions` in `module` now, until the stack is closed."""
    peer = importlib.import_module(module)
    with ExitStack() as undo:
        for function in functions:
            name = function.__name__
            undo.callback(setattr, peer, name, getattr(peer, name))
            setattr(peer, name, function)
        return undo.pop_all()
