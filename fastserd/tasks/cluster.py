"""Dask: sending an object to a cluster once, and keeping actors on its workers."""

import asyncio
import collections
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from ..files.extras import import_extra
from .actors import Actors, ActorTask, Builder, Method

_SECONDS_TO_WAIT_FOR_A_WORKER = 120.0
# A call fails once it has lost the worker of one actor this many times.
_MAX_LOST_WORKERS = 3

Slot = tuple[str, int]  # a worker's address, and the number of one of its threads


def client_of(executor: Any) -> Any:
    """Return the Dask client that `executor` is or comes from, or None."""
    for candidate in executor, getattr(executor, "_client", None):
        if hasattr(candidate, "get_executor") and hasattr(candidate, "nthreads"):
            return candidate
    return None


def _submit(client: Any, task: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    # Dask advises scattering a large object, but only a task can be run again after a loss.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(task, *arguments, key=f"fastserd-{uuid.uuid4().hex}", **options)


class _Constant:
    """A task that returns a given value."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def send_once(client: Any, value: Any) -> Any:
    """Return a future of `value`, which tasks can take as an argument without carrying it."""
    return _submit(client, _Constant(value))


class DaskActors(Actors):
    """Actors that are spread over the workers of a Dask cluster, with one task per thread.

    A worker keeps its actors in a dict that is the result of a task. Dask therefore frees them when
    this object is deleted, or when its client closes.
    """

    def __init__(self, builders: Sequence[Builder], client: Any) -> None:
        super().__init__(builders)
        self._client = client
        self._lock = threading.Lock()
        self._stores: dict[str, Any] = {}  # the future of each worker's store, by its address
        self._slot_of: dict[int, Slot] = {}
        self._built: set[int] = set()  # the actors that are known to exist in their slots

    @property
    def reachable(self) -> bool:
        return self._client.status == "running"

    def call(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        with self._lock:
            while waiting := [i for i in arguments if i not in answers]:
                answers |= self._attempt(method, {i: arguments[i] for i in waiting})
                losses.update(i for i in waiting if i not in answers)
                for i, count in losses.most_common(1):
                    if count >= _MAX_LOST_WORKERS:
                        raise RuntimeError(
                            f"the worker that held the member at position {i} was lost {count} "
                            "times in a row; it may have too little memory for its members"
                        )
        return answers

    def _attempt(self, method: Method, arguments: dict[int, Any]) -> dict[int, Any]:
        """Send one task to each slot, and return the answers of the workers that survive."""
        self._assign([i for i in arguments if i not in self._slot_of])
        actors_in = collections.defaultdict(list)
        for i in arguments:
            actors_in[self._slot_of[i]].append(i)
        futures = []
        for (address, _), actors in actors_in.items():
            builders = {i: self.builders[i] for i in actors if i not in self._built}
            task = ActorTask(method, {i: arguments[i] for i in actors}, builders)
            future = _submit(self._client, task, self._stores[address], workers=[address])
            futures.append((future, address))
        answers: dict[int, Any] = {}
        for future, address in futures:
            answers |= self._wait_for(future, address)
        self._built = (self._built - set(arguments) | set(answers)) & set(self._slot_of)
        return answers

    def _assign(self, actors: list[int]) -> None:
        """Assign each of these actors to the slot that has the fewest."""
        if not actors:
            return
        deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_A_WORKER
        while not (threads := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"the cluster has had no worker for {_SECONDS_TO_WAIT_FOR_A_WORKER:.0f} s"
                )
            time.sleep(0.2)
        load = collections.Counter(self._slot_of.values())
        slots = [(address, k) for address in sorted(threads) for k in range(threads[address])]
        for i in actors:
            self._slot_of[i] = slot = min(slots, key=lambda slot: (load[slot], slot[1]))
            load[slot] += 1
            if slot[0] not in self._stores:
                self._stores[slot[0]] = _submit(self._client, dict, workers=[slot[0]])

    def _wait_for(self, future: Any, address: str) -> dict[int, Any]:
        """Return a task's answers, or none if its worker is lost.

        A task that is bound to a lost worker would wait for ever, so the worker is polled.
        """
        killed_worker = import_extra("distributed", "cluster").KilledWorker
        timeout = 0.5
        while address in self._stores:
            try:
                return future.result(timeout=timeout)
            except (TimeoutError, asyncio.TimeoutError):
                if future.status == "error":
                    raise
                if address not in self._client.nthreads():
                    self._forget(address)
                # A large answer needs time to arrive after it is ready.
                timeout = 2 * timeout if future.status == "finished" else 0.5
            except (killed_worker, CancelledError):
                if not self.reachable:
                    raise
                self._forget(address)
        return {}

    def _forget(self, address: str) -> None:
        """Drop a lost worker, so that its actors are assigned and built again."""
        del self._stores[address]
        self._slot_of = {i: slot for i, slot in self._slot_of.items() if slot[0] != address}
