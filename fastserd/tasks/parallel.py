"""Running independent tasks: in this thread, on several threads, or on any executor."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from ..kernels.jit.threads import serial_kernels, usable_threads
from .blas import one_blas_thread
from .cluster import client_of, send_once


def check_executor(executor: Any) -> None:
    """Raise unless the argument is None, an executor or a Dask client."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
        )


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
    client = client_of(executor)
    if client is not None:
        function = send_once(client, function)
        if executor is client:  # its own futures do not work with `as_completed`
            executor = client.get_executor()
    futures = {
        executor.submit(_with_serial_kernels, function, item): i for i, item in enumerate(items)
    }
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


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
