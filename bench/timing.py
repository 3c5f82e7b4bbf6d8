"""How things are timed: side by side, in turns, and the best of several."""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

# Thread pools spin for a while after their work, and would slow whoever comes next.
_REST = 0.05

Prepare = Callable[[], Callable[[], Any]]


def ready(call: Callable[[], Any]) -> Prepare:
    """A contender that needs no preparation."""
    return lambda: call


def race(
    *contenders: Prepare, seconds: float = 3.0, rest: float = _REST, pick: Callable = min
) -> tuple[list[float], list[Any]]:
    """The best time of each contender (or another `pick`), and its answer.

    Each returns the call to be timed. They take turns, so that a noisy machine is noisy for all.
    One stops once it has used `seconds`, and so a slow one runs once; compile first, where that
    matters.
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
    call = prepare(*arguments)
    pipe.send("ready")
    start = time.perf_counter()
    try:
        answer = call()
    except MemoryError:  # refused, as too large
        pipe.send((float("inf"), None))
    else:
        pipe.send((time.perf_counter() - start, answer))


def bounded(
    limit: float, prepare: Callable[..., Callable[[], Any]], *arguments: Any
) -> tuple[float, Any]:
    """Time `prepare(*arguments)()` in a new process. Past `limit` seconds the time is inf."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, prepare, arguments))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            return float("inf"), None
        outcome = ours.recv()
        process.join()
        return outcome
    finally:
        process.kill()
        process.join()


def show(seconds: float) -> str:
    if seconds == float("inf"):
        return "slower, stopped"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
