"""Time several programs fairly: in the same run, in turns, and as the best of several calls.

A contender is a function that does any untimed preparation, and returns the call to be timed.
"""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

# Seconds to wait before each turn. Thread pools spin for a while after their work, and would slow
# down the next contender.
_REST = 0.05

Prepare = Callable[[], Callable[[], Any]]


def ready(call: Callable[[], Any]) -> Prepare:
    """Return a contender for a call that needs no preparation."""
    return lambda: call


def race(
    *contenders: Prepare, seconds: float = 3.0, rest: float = _REST, pick: Callable = min
) -> tuple[list[float], list[Any]]:
    """Return each contender's best time, or another statistic `pick`, and its answer.

    The contenders take turns, so that noise on the machine affects all of them. A contender stops
    once it has used `seconds`, so a slow one runs only once. Compile its kernels first.
    """
    times: list[list[float]] = [[] for _ in contenders]
    answers: list[Any] = [None] * len(contenders)
    for _ in range(30):
        for i, prepare in enumerate(contenders):
            if sum(times[i]) >= seconds:
                continue
            time.sleep(rest)
            turn_ends = time.perf_counter() + 0.02
            while True:
                answers[i], call = None, prepare()
                start = time.perf_counter()
                answers[i] = call()
                end = time.perf_counter()
                times[i].append(end - start)
                if end > turn_ends:
                    break
    return [pick(x) for x in times], answers


def _child(pipe: Any, prepare: Callable[..., Callable[[], Any]], arguments: tuple) -> None:
    """Prepare a call, say so through the pipe, and then send its time and its answer."""
    call = prepare(*arguments)
    pipe.send("ready")
    start = time.perf_counter()
    try:
        answer = call()
    except MemoryError:  # fastserd rejected the problem as too large
        pipe.send((float("inf"), None))
    else:
        pipe.send((time.perf_counter() - start, answer))


def bounded(
    limit: float, prepare: Callable[..., Callable[[], Any]], *arguments: Any
) -> tuple[float, Any]:
    """Return the time of `prepare(*arguments)()` in a new process, and its answer.

    After `limit` seconds the process is stopped, and the result is (inf, None).
    """
    context = multiprocessing.get_context("spawn")
    parent_end, child_end = context.Pipe()
    process = context.Process(target=_child, args=(child_end, prepare, arguments))
    process.start()
    child_end.close()
    try:
        parent_end.recv()
        if not parent_end.poll(limit):
            return float("inf"), None
        outcome = parent_end.recv()
        process.join()
        return outcome
    finally:
        process.kill()
        process.join()


def show(seconds: float) -> str:
    """Format a time for printing."""
    if seconds == float("inf"):
        return "slower, stopped"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
