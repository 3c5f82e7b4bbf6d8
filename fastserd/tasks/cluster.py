"""A Dask cluster: which of its workers may be used, and sending things to and from them."""

import asyncio
import concurrent.futures
import contextlib
import functools
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..files.extras import import_extra

POLL_SECONDS = 0.5
_SECONDS_TO_WAIT_FOR_A_WORKER = 120.0
_SECONDS_TO_WAIT_FOR_REQUESTED_WORKERS = 30.0
_SECONDS_TO_WAIT_FOR_A_PAUSE = 20.0

# For each client, the requested workers that did not all come in time, and are not awaited again.
_overdue_plans: weakref.WeakKeyDictionary[Any, set[Any]] = weakref.WeakKeyDictionary()


class NoWorkerError(RuntimeError):
    """The cluster has no worker that can run a task."""


class Worker(NamedTuple):
    """What the scheduler knows about a worker."""

    threads: int
    paused: bool  # it starts no task, because it is short of memory
    busy: bool  # it is running a task, which a pause does not stop


class Constant:
    """A task that returns a given value.

    Dask would search the value for tasks and keys of its own if it were an argument. `scatter`
    avoids that too, but scattered data is gone with its worker, whereas a task is run again.
    """

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def new_key(name: str) -> str:
    """Return a unique key. Dask estimates the duration of a task from others of the same name."""
    return f"fastserd_{name}-{uuid.uuid4().hex}"


class Cluster:
    """A Dask client, with the restrictions that were given to its `get_executor`."""

    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        self.client = client
        self._options = {name: value for name, value in options.items() if name != "pure"}

    @classmethod
    def of(cls, executor: Any) -> "Cluster | None":
        """Return the cluster of a Dask client or of its executor, and None for anything else."""
        for candidate in executor, getattr(executor, "_client", None):
            if hasattr(candidate, "get_executor") and hasattr(candidate, "nthreads"):
                return cls(candidate, {} if candidate is executor else vars(executor)["_kwargs"])
        return None

    @property
    def connected(self) -> bool:
        """Whether the client is open and has a scheduler."""
        return self.client.status == "running"

    def submit(
        self, key: str, task: Callable[..., Any], *arguments: Any, worker: str | None = None
    ) -> Any:
        """Return the future of a task, which runs on the worker at that address if one is given."""
        options = self._options
        if worker is not None:
            options = options | {"workers": [worker], "allow_other_workers": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # see `Constant`
            return self.client.submit(task, *arguments, key=key, **options)

    def send_once(self, value: Any) -> Any:
        """Return a future of `value`, which tasks can take as an argument without carrying it."""
        return self.submit(new_key("constant"), Constant(value))

    def fetch(self, future: Any) -> concurrent.futures.Future[Any]:
        """Start to fetch a task's result, and return a standard future of it.

        That can be polled, whereas a timeout on Dask's own future aborts the transfer.
        """

        async def result() -> Any:
            return await future

        return asyncio.run_coroutine_threadsafe(result(), self.client.loop.asyncio_loop)

    def _described_workers(self) -> dict[str, dict[str, Any]]:
        if not self.connected:
            raise NoWorkerError(f"the Dask client is {self.client.status}")
        # In some versions of Dask, `scheduler_info` lists only the first five workers.
        return self.client.sync(self.client.scheduler.identity)["workers"]

    def workers(self) -> dict[str, Worker]:
        """Return the workers that meet the restrictions and are not closing, by their addresses."""
        resources = self._options.get("resources") or {}
        allowed = {
            address: info
            for address, info in sorted(self._described_workers().items())
            if info.get("status", "running") in ("running", "paused")
            and all(info["resources"].get(name, 0) >= amount for name, amount in resources.items())
        }
        if (names := self._options.get("workers")) is not None:
            names = {str(x) for x in ([names] if isinstance(names, str | int) else names)}
            named = {
                address: info
                for address, info in allowed.items()
                if names & {address, address.partition("://")[2], info["host"], str(info["name"])}
            }
            if named or not self._options.get("allow_other_workers"):
                allowed = named
        return {
            address: Worker(
                threads=info["nthreads"],
                paused=info.get("status") == "paused",
                busy=bool(info["metrics"].get("task_counts", {}).get("executing")),
            )
            for address, info in allowed.items()
        }

    def running_threads(self) -> dict[str, int]:
        """Return the number of threads of each of `workers` that is not paused."""
        return {address: x.threads for address, x in self.workers().items() if not x.paused}

    def wait_for_a_worker(self) -> dict[str, int]:
        """Return `running_threads` as soon as there are any."""
        deadline, demand = time.monotonic() + _SECONDS_TO_WAIT_FOR_A_WORKER, None
        watch = PauseWatch()
        while not (threads := self.running_threads()):
            # An adaptive cluster starts a worker only for a task that is waiting.
            demand = demand or self.submit(new_key("demand"), Constant(None))
            watch.check(self.workers())
            if time.monotonic() > deadline:
                raise NoWorkerError(
                    "the cluster has had no worker "
                    + (f"that meets the restrictions {self._options} " if self._options else "")
                    + f"for {_SECONDS_TO_WAIT_FOR_A_WORKER:.0f} s"
                )
            time.sleep(POLL_SECONDS)
        return threads

    def wait_for_requested_workers(self, enough_threads: int) -> None:
        """Wait a while for the workers that `scale` has asked for, or for enough threads."""
        deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_REQUESTED_WORKERS
        while (
            (plan := set(getattr(self.client.cluster, "plan", ())))
            and plan != _overdue_plans.get(self.client)
            and len(plan) > len(self._described_workers())
            and sum(self.running_threads().values()) < enough_threads
        ):
            if time.monotonic() > deadline:
                _overdue_plans[self.client] = plan
            time.sleep(POLL_SECONDS)

    @contextlib.contextmanager
    def relay(self, function: Callable[..., None]) -> Iterator[Callable[..., None]]:
        """Yield a stand-in for tasks to call, which makes the client call `function`.

        The arguments must be numbers, text or lists of these. A task's calls arrive before its
        result does. An error in `function` is raised when the context ends.
        """
        topic, errors = new_key("relay"), []

        def receive(event: tuple[float, dict[str, Any]]) -> None:
            try:
                function(*event[1]["arguments"])
            except Exception as error:  # Dask would only log it
                errors.append(error)

        self.client.subscribe_topic(topic, receive)
        try:
            yield functools.partial(_send_to_client, topic)
        finally:
            if self.connected:
                self.client.unsubscribe_topic(topic)
        if errors:
            raise errors[0]


def this_worker() -> Any:
    """Return the Dask worker that runs the calling task."""
    return import_extra("distributed", "cluster").get_worker()


def _send_to_client(topic: str, *arguments: Any) -> None:
    this_worker().log_event(topic, {"arguments": arguments})


class PauseWatch:
    """Measures how long paused workers have held up all work, and raises if that is too long."""

    def __init__(self) -> None:
        self._since = time.monotonic()

    def check(self, workers: dict[str, Worker]) -> float:
        """Return for how many seconds some of these workers have been paused, and none busy."""
        paused = [address for address, worker in workers.items() if worker.paused]
        if not paused or any(worker.busy for worker in workers.values()):
            self._since = time.monotonic()
        seconds = time.monotonic() - self._since
        if paused and seconds > _SECONDS_TO_WAIT_FOR_A_PAUSE:
            raise NoWorkerError(
                f"Dask has paused the worker at {', '.join(paused)} for {seconds:.0f} s, and no "
                "other worker has taken over. Dask pauses a worker whose memory is nearly full (by "
                "default, 80% of its limit); add workers, or raise their memory limit"
            )
        return seconds
