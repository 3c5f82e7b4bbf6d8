"""Independent pieces of work: in this thread, among the cores, or on any executor."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from ..kernels.jit.threads import serial_kernels, usable_threads
from .blas import one_blas_thread
from .cluster import client_of, send_once


def check_executor(executor: Any) -> None:
    """Refuse what is neither None, an executor nor a Dask client."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
        )


def _on_worker(function: Callable[[Any], Any], item: Any) -> Any:
    with serial_kernels():
        return function(item)


def run_tasks(
    function: Callable[[Any], Any], items: Iterable[Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Yield (index, function(item)) as each finishes. Leaving early cancels what has not begun."""
    check_executor(executor)
    if executor is None:
        yield from enumerate(map(function, items))
        return
    if (client := client_of(executor)) is not None:
        function = send_once(client, function)
        executor = client.get_executor() if executor is client else executor  # for plain futures
    futures = {executor.submit(_on_worker, function, item): i for i, item in enumerate(items)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def among_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, on as many threads as kernels may use, each with serial kernels."""
    threads = min(usable_threads(), len(items)) if len(items) > 1 else 1
    if threads == 1:
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(threads, "fastserd") as executor:
        futures = [executor.submit(_on_worker, function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
