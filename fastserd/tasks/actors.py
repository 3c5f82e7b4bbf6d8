"""Objects that are built where they are used and stay there, so that only calls travel."""

import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from ..kernels.jit.threads import serial_kernels
from .blas import one_blas_thread

Builder = Callable[[], Any]
Function = Callable[[Any, Any], Any]


class Batch:
    """One task: `function(resident, argument)` for some residents of one worker.

    It is opaque on purpose, as Dask looks into lists and tuples for tasks of its own.
    """

    def __init__(
        self, function: Function, arguments: dict[int, Any], builders: dict[int, Builder]
    ) -> None:
        self._function, self._arguments, self._builders = function, arguments, builders

    def __call__(self, home: dict[int, Any]) -> dict[int, Any]:
        """The answers. A resident that is not at `home`, and came without its builder, has none."""
        answers = {}
        with serial_kernels(), one_blas_thread():
            for i, argument in self._arguments.items():
                if i not in home and i in self._builders:
                    home[i] = self._builders[i]()
                if i in home:
                    answers[i] = self._function(home[i], argument)
        return answers


class Residents(ABC):
    """One object for each builder, somewhere. One that is lost is built again."""

    def __init__(self, builders: Sequence[Builder]) -> None:
        self.builders = builders

    @property
    def reachable(self) -> bool:
        """Whether later calls can count on finding the objects."""
        return False

    @abstractmethod
    def call(self, function: Function, arguments: dict[int, Any]) -> dict[int, Any]:
        """`function(resident i, arguments[i])` for each i."""


class OneAtATime(Residents):
    """Builds each object here for a call and drops it, so that only one is ever in memory."""

    def call(self, function: Function, arguments: dict[int, Any]) -> dict[int, Any]:
        return {i: function(self.builders[i](), argument) for i, argument in arguments.items()}


# An executor's workers cannot be told to forget, so each keeps only its latest homes.
_homes: dict[str, dict[int, Any]] = {}
_homes_lock, _HOMES_KEPT = threading.Lock(), 2


def _in_own_home(token: str, batch: Batch) -> dict[int, Any]:
    with _homes_lock:
        home = _homes[token] = _homes.pop(token, {})
        for stale in list(_homes)[:-_HOMES_KEPT]:
            _homes.pop(stale, None)
    return batch(home)


class OnExecutor(Residents):
    """An executor sends a task to any worker, so each worker builds the objects that it meets."""

    def __init__(self, builders: Sequence[Builder], executor: Executor) -> None:
        super().__init__(builders)
        self._executor, self._token = executor, uuid.uuid4().hex
        weakref.finalize(self, _homes.pop, self._token, None)

    def call(self, function: Function, arguments: dict[int, Any]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        for with_builder in False, True:
            batches = [
                Batch(function, {i: argument}, {i: self.builders[i]} if with_builder else {})
                for i, argument in arguments.items()
                if i not in answers
            ]
            futures = [self._executor.submit(_in_own_home, self._token, x) for x in batches]
            try:
                for future in futures:
                    answers |= future.result()
            finally:
                for future in futures:
                    future.cancel()
        return answers
