"""Actors: objects that are built on a worker and stay there, so that only calls travel.

Each member of a pool on workers is one actor. Messages, which users read, call it a member.
"""

import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from ..kernels.jit.threads import serial_kernels
from .blas import one_blas_thread

Builder = Callable[[], Any]  # builds one actor
Method = Callable[[Any, Any], Any]  # takes an actor and an argument
Store = dict[int, Any]  # the actors that one worker holds, by their numbers


class ActorTask:
    """One task for one worker: `method(actor, argument)` for some of its actors.

    This is a class and not a tuple, as Dask searches lists and tuples for tasks of its own.
    """

    def __init__(
        self,
        method: Method,
        arguments: dict[int, Any],
        builders: dict[int, Builder],
        drop: bool = False,
    ) -> None:
        self._method = method
        self._arguments = arguments
        self._builders = builders
        self._drop = drop  # whether the actors leave the store

    def __call__(self, store: Store) -> dict[int, Any]:
        """Return the answers. A missing actor whose builder was not sent gives none."""
        answers = {}
        with serial_kernels(), one_blas_thread():
            for i, argument in self._arguments.items():
                if i not in store and i in self._builders:
                    store[i] = self._builders[i]()
                if i in store:
                    answers[i] = self._method(store.pop(i) if self._drop else store[i], argument)
        return answers


class Actors(ABC):
    """One actor for each builder. An actor that is lost is built again."""

    def __init__(self, builders: Sequence[Builder]) -> None:
        self.builders = builders

    @property
    def reachable(self) -> bool:
        """Whether later calls can count on finding the actors."""
        return False

    def or_here(self) -> "Actors":
        """Return the same actors, but built in this process for calls that find no worker."""
        return self

    @abstractmethod
    def call(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        """Return `method(actor i, arguments[i])` for each i in `arguments`."""


class RebuiltEachCall(Actors):
    """Builds each actor in this process for one call, so that only one is in memory at a time."""

    def call(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        return {i: method(self.builders[i](), argument) for i, argument in arguments.items()}


# The stores of this process as an executor's worker, by the token of their `ExecutorActors`.
# A worker cannot be told to drop one, so it keeps only the most recently used.
_stores: dict[str, Store] = {}
_stores_lock = threading.Lock()
_STORES_KEPT = 2


def _run_in_store(token: str, task: ActorTask) -> dict[int, Any]:
    with _stores_lock:
        store = _stores[token] = _stores.pop(token, {})  # this moves it to the end
        for stale in list(_stores)[:-_STORES_KEPT]:
            _stores.pop(stale, None)
    return task(store)


class ExecutorActors(Actors):
    """Actors on a plain executor, which may send a task to any of its workers.

    Each worker therefore builds every actor that it is asked for.
    """

    def __init__(self, builders: Sequence[Builder], executor: Executor) -> None:
        super().__init__(builders)
        self._executor = executor
        self._token = uuid.uuid4().hex
        weakref.finalize(self, _stores.pop, self._token, None)

    def call(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        # A builder may be large, so it is sent only after a worker turned out to lack the actor.
        for with_builder in False, True:
            tasks = [
                ActorTask(method, {i: argument}, {i: self.builders[i]} if with_builder else {})
                for i, argument in arguments.items()
                if i not in answers
            ]
            futures = [self._executor.submit(_run_in_store, self._token, task) for task in tasks]
            try:
                for future in futures:
                    answers |= future.result()
            finally:
                for future in futures:
                    future.cancel()
        return answers
