"""Dask: sending an object once, and keeping objects on its workers."""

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
from .actors import Batch, Builder, Function, Residents

_WAIT_FOR_A_WORKER = 120.0  # seconds
_MOST_LOSSES = 3  # of one resident within one call
Slot = tuple[str, int]  # a worker's address, and one of its threads


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is or comes from, or None."""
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
    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def send_once(client: Any, value: Any) -> Any:
    """A future of `value`, which tasks can take as an argument without carrying it."""
    return _submit(client, _Constant(value))


class OnCluster(Residents):
    """Each object stays with one thread of one worker.

    A worker keeps its objects in a dict that is the result of a task. So Dask frees them when
    this object goes, or its client does.
    """

    def __init__(self, builders: Sequence[Builder], client: Any) -> None:
        super().__init__(builders)
        self._client, self._lock = client, threading.Lock()
        self._homes: dict[str, Any] = {}
        self._slot_of: dict[int, Slot] = {}
        self._built: set[int] = set()

    @property
    def reachable(self) -> bool:
        return self._client.status == "running"

    def call(self, function: Function, arguments: dict[int, Any]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        with self._lock:
            while waiting := [i for i in arguments if i not in answers]:
                answers |= self._round(function, {i: arguments[i] for i in waiting})
                losses.update(i for i in waiting if i not in answers)
                for i, count in losses.most_common(1):
                    if count >= _MOST_LOSSES:
                        raise RuntimeError(
                            f"the worker that held the member at position {i} was lost {count} "
                            "times running; it may have too little memory for its members"
                        )
        return answers

    def _round(self, function: Function, arguments: dict[int, Any]) -> dict[int, Any]:
        """The answers of the workers that live to give them."""
        self._settle([i for i in arguments if i not in self._slot_of])
        shares = collections.defaultdict(list)
        for i in arguments:
            shares[self._slot_of[i]].append(i)
        futures = {}
        for slot, share in shares.items():
            builders = {i: self.builders[i] for i in share if i not in self._built}
            batch = Batch(function, {i: arguments[i] for i in share}, builders)
            futures[slot] = _submit(self._client, batch, self._homes[slot[0]], workers=[slot[0]])
        answers: dict[int, Any] = {}
        for (address, _), future in futures.items():
            answers |= self._await(future, address)
        self._built = (self._built - set(arguments) | set(answers)) & set(self._slot_of)
        return answers

    def _settle(self, homeless: list[int]) -> None:
        """Give each a place on the thread that has the fewest."""
        if not homeless:
            return
        deadline = time.monotonic() + _WAIT_FOR_A_WORKER
        while not (workers := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise RuntimeError(f"the cluster has had no worker for {_WAIT_FOR_A_WORKER:.0f} s")
            time.sleep(0.2)
        load = collections.Counter(self._slot_of.values())
        slots = [(address, k) for address in sorted(workers) for k in range(workers[address])]
        for i in homeless:
            self._slot_of[i] = slot = min(slots, key=lambda slot: (load[slot], slot[1]))
            load[slot] += 1
            if slot[0] not in self._homes:
                self._homes[slot[0]] = _submit(self._client, dict, workers=[slot[0]])

    def _await(self, future: Any, address: str) -> dict[int, Any]:
        """A task that is bound to a lost worker would wait for ever, so the worker is watched."""
        patience, killed = 0.5, import_extra("distributed", "cluster").KilledWorker
        while address in self._homes:
            try:
                return future.result(timeout=patience)
            except (TimeoutError, asyncio.TimeoutError):
                if future.status == "error":
                    raise
                if address not in self._client.nthreads():
                    self._forget(address)
                # A large answer needs time to arrive once it is ready.
                patience = 2 * patience if future.status == "finished" else 0.5
            except (killed, CancelledError):
                if not self.reachable:
                    raise
                self._forget(address)
        return {}

    def _forget(self, address: str) -> None:
        del self._homes[address]
        self._slot_of = {i: slot for i, slot in self._slot_of.items() if slot[0] != address}
