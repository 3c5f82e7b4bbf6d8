"""Run the same function in this checkout and in a release, to compare their speed.

Each version runs in its own process, because both packages are named `fastserd`.
"""

import contextlib
import getpass
import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

FIRST_RELEASE, LAST_RELEASE = "863233b", "87945ba"
CHECKOUT = Path(__file__).resolve().parents[1]


def export(commit: str) -> Path:
    """Export a release's package from git into a temporary folder, and return that folder.

    The folder is kept between runs, so the release's kernels compile only once.
    """
    folder = Path(tempfile.gettempdir(), f"fastserd-{commit}-{getpass.getuser()}")
    if not (folder / "fastserd" / "__init__.py").exists():
        command = ["git", "-C", str(CHECKOUT), "archive", "--format=zip", commit, "fastserd"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        draft = Path(tempfile.mkdtemp(prefix="fastserd-"))
        zipfile.ZipFile(io.BytesIO(archive)).extractall(draft)
        draft.rename(folder)
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR")
    return folder


def _serve(pipe: Any, folder: Path) -> None:
    """Import fastserd from `folder`, and answer the calls that arrive until the pipe closes."""
    # Starting this process may have imported the parent's main module, and fastserd with it.
    for name in [x for x in sys.modules if x.split(".")[0] in ("fastserd", "bench")]:
        del sys.modules[name]
    sys.path[:0] = [str(folder), str(CHECKOUT)]
    import fastserd

    if not Path(fastserd.__file__).is_relative_to(folder):
        raise ImportError(f"fastserd came from {fastserd.__file__}, not from {folder}")
    with contextlib.suppress(EOFError):
        while True:
            message = pipe.recv_bytes()
            try:
                function, arguments = pickle.loads(message)
                pipe.send((function(*arguments), None))
            except Exception:
                pipe.send((None, traceback.format_exc()))


def _time(prepare: Callable[..., Callable[[], Any]], arguments: tuple) -> tuple[float, Any]:
    """Repeat a call for at least 20 ms, and return its best time and its last answer."""
    best, spent = float("inf"), 0.0
    while spent < 0.02:
        answer, call = None, prepare(*arguments)
        start = time.perf_counter()
        answer = call()
        seconds = time.perf_counter() - start
        best, spent = min(best, seconds), spent + max(seconds, 1e-3)
    return best, answer


class Side(contextlib.AbstractContextManager):
    """A process that imports `fastserd` from a release's commit, or else from this checkout.

    `bench` always comes from this checkout. Functions are sent by name, so their module must import
    under both versions. Arguments and answers should be plain data, because the objects of the two
    versions differ.
    """

    def __init__(self, release: str | None = None) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, child_end = context.Pipe()
        folder = export(release) if release else CHECKOUT
        self._process = context.Process(target=_serve, args=(child_end, folder))
        self._process.start()
        child_end.close()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of `function(*arguments)` in this side's process."""
        self._pipe.send((function, arguments))
        answer, failure = self._pipe.recv()
        if failure:
            raise RuntimeError(f"{function.__name__} failed in its process:\n{failure}")
        return answer

    def time(self, prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> tuple[float, Any]:
        """Return the seconds that `prepare(*arguments)()` takes on this side, and its answer.

        The call of `prepare` itself is not timed.
        """
        time.sleep(0.02)  # the other side's threads spin for a while after their work
        return self.call(_time, prepare, arguments)

    def peak(self) -> float:
        """Return the peak memory of this side's process so far, in GB."""
        status = Path(f"/proc/{self._process.pid}/status").read_text().split()
        return int(status[status.index("VmHWM:") + 1]) * 1024 / 1e9

    def __exit__(self, *exception: Any) -> None:
        self._pipe.close()  # an idle process exits when its pipe closes
        self._process.join(5)
        self._process.kill()
        self._process.join()


def take_turns(
    sides: tuple[Side, ...], prepare: Callable[..., Any], *arguments: Any, seconds: float = 2.0
) -> tuple[list[float], list[Any]]:
    """Return each side's best time and its answer, as `timing.race` does within one process.

    The kernels must be compiled first. A side stops once it has used `seconds`.
    """
    times: list[list[float]] = [[] for _ in sides]
    answers: list[Any] = [None] * len(sides)
    for _ in range(20):
        for i, side in enumerate(sides):
            if sum(times[i]) < seconds:
                taken, answers[i] = side.time(prepare, *arguments)
                times[i].append(taken)
    return [min(x) for x in times], answers
