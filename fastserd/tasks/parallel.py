"""Running independent tasks: in this thread, on several threads, or on any executor."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from typing import Any

from ..kernels.jit.threads import serial_kernels, usable_threads
from .blas import one_blas_thread
from .cluster import POLL_SECONDS, Cluster, PauseWatch


def check_executor(executor: Any) -> None:
    """Raise unless the argument is None, an executor or an open, synchronous Dask client."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
        )
    if cluster := Cluster.of(executor):
        if cluster.client.asynchronous:
            raise TypeError(
                "executor is an asynchronous Dask client, but fastserd blocks until its tasks end; "
                "pass Client(address) without asynchronous=True, and from a coroutine make the "
                "call with asyncio.to_thread"
            )
        if cluster.client.status == "closed":
            raise RuntimeError("executor is a Dask client that has been closed")


def called_here(
    function: Callable[..., None], executor: Any
) -> contextlib.AbstractContextManager[Callable[..., None]]:
    """Return a context with a version of `function` that tasks can call to act on this machine.

    Only Dask offers a way back from its workers. Other executors get the function itself.
    """
    cluster = Cluster.of(executor)
    return cluster.relay(function) if cluster else contextlib.nullcontext(function)


def _with_serial_kernels(function: Callable[[Any], Any], item: Any) -> Any:
    """Run one task. The other cores have tasks of their own, so its kernels use no threads."""
    with serial_kernels():
        return function(item)


def run_tasks(
    function: Callable[[Any], Any], items: Iterable[Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Yield (index, function(item)) as each task finishes.

    Closing the iterator early cancels the tasks that have not started.
    """
    check_executor(executor)
    if executor is None:
        yield from enumerate(map(function, items))
        return
    if cluster := Cluster.of(executor):
        function = cluster.send_once(function)
        if executor is cluster.client:  # its own futures do not work with `wait`
            executor = cluster.client.get_executor()
    futures = {
        executor.submit(_with_serial_kernels, function, item): i for i, item in enumerate(items)
    }
    try:
        for future in _as_completed_on(cluster, futures) if cluster else as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def _as_completed_on(cluster: Cluster, futures: Iterable[Future[Any]]) -> Iterator[Future[Any]]:
    """Yield the futures as they finish, and raise if paused workers hold up the rest."""
    pending, watch = set(futures), PauseWatch()
    while pending:
        done, pending = wait(pending, POLL_SECONDS, FIRST_COMPLETED)
        yield from done
        watch.check({} if done else cluster.workers())


def map_on_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return `function` of each item, computed on as many threads as the kernels may use."""
    n_threads = min(usable_threads(), len(items)) if len(items) > 1 else 1
    if n_threads == 1:
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(n_threads, "fastserd") as executor:
        futures = [executor.submit(_with_serial_kernels, function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
