"""Soft shortest paths between many pairs of states, from one elimination."""

import collections
import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit.threads import usable_threads
from ...kernels.paths import fronts
from ...kernels.paths.blocks import Block
from ...kernels.paths.panels import MOST_PIVOTS, TILE_COLUMNS, TILE_ROWS, Space
from ...problem.dynamics.layout import starts_of
from .assembly import Assembly, Batch

# The floats that one elimination may take for the pairs, or for more directions than one.
_ROOM = 2**26
# Fresh pages would take a fifth of the time, so the last workspaces are kept, if not too large.
_MOST_KEPT = 2**25
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=2)


class DivergenceError(ArithmeticError):
    """The paths through a state, which is the argument, have no sum that can be trusted."""


class PathSums(NamedTuple):
    """log Z(s, g) for each pair, where Z sums exp(reward) over the paths; and derivatives."""

    logs: np.ndarray  # (Q,); -inf where there is no path
    slopes: np.ndarray  # (k, Q), in each direction
    flows: np.ndarray  # (M,): the gradient of Σ amounts * logs in the moves' rewards
    curvature: np.ndarray  # (k, k): the Hessian of that sum, in the directions


class Elimination:
    """Some pairs of states in one graph. It holds no numbers, so threads may share it."""

    def __init__(self, assembly: Assembly, origins: np.ndarray, goals: np.ndarray) -> None:
        self._assembly, self._ends = assembly, (origins, goals)
        # Goals that are close in the tree share fronts, and the pairs of one goal its column.
        self._batches = list(self._split(np.argsort(assembly.turn[goals], kind="stable")))

    def _split(self, chosen: np.ndarray) -> Iterator[Batch]:
        batch, own = self._assembly.batch(*self._ends, chosen), self._assembly.entries
        if batch.entries.sum() + batch.stack - own > max(_ROOM, 1.5 * own) and chosen.size > 1:
            for half in np.array_split(chosen, 2):
                yield from self._split(half)
        else:
            yield batch

    def __call__(
        self,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        amounts: np.ndarray | None = None,
        least_pivot: float = 0.0,
    ) -> PathSums:
        """Sum the paths under the moves' rewards (M,), which may be -inf.

        `directions` (k, M) are changes of the rewards. Without `amounts` (Q,), there are no flows
        and no curvature.
        """
        moves, count = self._assembly.moves, self._ends[0].size
        rewards = rewards[moves]
        directions = np.empty((0, moves.size)) if directions is None else directions[:, moves]
        # Adjoints leave room for derivatives of about the size of their values.
        k, sizes = len(directions), np.abs(directions).max(axis=1, initial=1e-300)[:, None]
        # Most weights need no exponent, which keeps their fronts plain.
        far = np.flatnonzero((rewards < -150) | (rewards > 15))
        exponents = np.zeros(moves.size)
        exponents[far] = np.rint(np.where(rewards[far] > -1e290, rewards[far], 0) / np.log(2))
        rewards[far] = np.where(
            exponents[far], np.clip(rewards[far] - exponents[far] * np.log(2), -1, 1), -np.inf
        )
        weights = np.exp(rewards)
        jobs = [(batch, group) for batch in self._batches for group in _groups(batch, k)]
        # Near the root a pass has one thread, so whole passes share two cores better.
        paired = len(jobs) > 1 and 1 < usable_threads() < 4

        def run(job: tuple[Batch, np.ndarray]) -> tuple[np.ndarray, Any, Any]:
            batch, group = job
            layers = np.vstack([weights, weights * (directions[group] / sizes[group]), exponents])
            with _Pass(self._assembly, batch, layers, amounts is not None, not paired) as work:
                logs = work.forwards(least_pivot)
                if amounts is None:
                    return logs, 0.0, 0.0
                flows = work.backwards(amounts[batch.pairs], logs)
            return logs, flows[0].copy(), flows[1:] @ directions.T

        sums = PathSums(
            np.full(count, -np.inf), np.zeros((k, count)), np.zeros(moves.size), np.zeros((k, k))
        )
        with _workspaces(), ThreadPoolExecutor(2) as pool:
            answers = pool.map(run, jobs) if paired else map(run, jobs)
            for (batch, group), (logs, flows, bends) in zip(jobs, answers, strict=True):
                sums.logs[batch.pairs] = logs[0]
                sums.slopes[group[:, None], batch.pairs] = logs[1:] * sizes[group]
                sums.curvature[group] += bends * sizes[group]
                if not group.size or group[0] == 0:
                    sums.flows[moves] += flows
        return sums


def _groups(batch: Batch, k: int) -> list[np.ndarray]:
    """The directions that go through one pass together."""
    most = max(1, min(8, _ROOM // (batch.entries.sum() + 2 * batch.stack)))
    return np.array_split(np.arange(k), max(1, -(-k // most)))


class _Pass:
    """One elimination and its adjoint. Each result has a layer of values, then its derivatives.

    `weights` are the moves', with one more layer for their exponents.
    """

    def __init__(
        self, assembly: Assembly, batch: Batch, weights: np.ndarray, keep: bool, threaded: bool
    ) -> None:
        self._threaded = threaded and usable_threads() > 1
        self._assembly, self._batch, self._weights, self._keep = assembly, batch, weights, keep
        (depth, n_moves), count = weights.shape, batch.pairs.size
        panel = (MOST_PIVOTS + 1) * batch.widest
        sizes = [batch.widest, count, n_moves, batch.stack]
        spare = max(panel, assembly.sizes.max() ** 2, count)
        for entries in batch.entries:
            # Room for an exponent beside each entry is seldom touched, and so costs nothing.
            sizes += TILE_ROWS * TILE_COLUMNS, panel, spare, panel + keep * entries
        zeros, sums, moves, stack, *own, end = (depth * starts_of(np.array(sizes))).tolist()
        self._memory = memory = _borrow(end)
        memory[:moves] = 0.0
        self._sums = memory[sums:moves].reshape(depth, count)
        self._moves = memory[moves:stack].reshape(depth, n_moves)
        self._spaces = [
            Space(memory, depth - 1, zeros, *own[i : i + 3]) for i in range(0, len(own), 4)
        ]
        self._at = own[3::4]
        self._tape = fronts.Tape(
            Block(moves, 1, n_moves, n_moves, n_moves, 0),
            Block(sums, 1, count, count, count, 0),
            stack,
            np.empty(assembly.sizes.size, bool),
            np.empty(assembly.turn.size, np.uint8),
        )
        self._threads = ThreadPoolExecutor(max(1, len(batch.shares) - 2))

    def __enter__(self) -> "_Pass":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()
        _spare.append(self._memory)

    def _run(self, kernel: Any, i: int, share: np.ndarray, *more: Any) -> int:
        return kernel(self._spaces[i], self._batch.plan, self._tape, share, self._at[i], *more)

    def _in_subtrees(self, kernel: Any, *more: Any) -> list[int]:
        jobs: list[Any] = [(kernel, *share, *more) for share in enumerate(self._batch.shares)][1:]
        own = 1 if self._threaded else len(jobs)
        others = [self._threads.submit(self._run, *job) for job in jobs[own:]]
        return [self._run(*job) for job in jobs[:own]] + [other.result() for other in others]

    def forwards(self, least_pivot: float) -> np.ndarray:
        """The pairs' logarithms."""
        assembly, top, sums = self._assembly, self._batch.shares[0], self._sums
        self._moves[:] = self._weights
        ends = self._in_subtrees(fronts.eliminate, least_pivot, self._keep)
        if failed := [-1 - end for end in ends if end < 0]:
            top = top[top < assembly.front_of[min(failed)]]  # as far as one thread would have come
        self._at = [self._run(fronts.eliminate, 0, top, least_pivot, self._keep), *ends]
        if failed := [-1 - end for end in self._at if end < 0]:
            raise DivergenceError(int(np.flatnonzero(assembly.turn == min(failed))[0]))
        found = sums[0] > 0
        logs = np.divide(sums[:-1], sums[0], out=np.zeros(sums[:-1].shape), where=found)
        logs[0] = np.log(sums[0], out=np.full(found.size, -np.inf), where=found)
        logs[0] += sums[-1] * np.log(2)
        return logs

    def backwards(self, amounts: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """The moves' flows."""
        sums, moves, weights = self._sums, self._moves, self._weights
        sums[0] = np.divide(amounts, sums[0], out=np.zeros(amounts.size), where=sums[0] > 0)
        sums[1:-1], sums[-1], moves[-1] = -sums[0] * logs[1:], -sums[-1], weights[-1]
        self._run(fronts.reverse, 0, self._batch.shares[0])
        self._in_subtrees(fronts.reverse)
        np.copyto(moves, 0.0, where=weights[0] == 0)
        flows = moves[:-1] * weights[0]
        flows[1:] += moves[0] * weights[1:-1]
        return flows


def _borrow(size: int) -> np.ndarray:
    with contextlib.suppress(IndexError):
        if (memory := _spare.pop()).size >= size:
            return memory
    return np.empty(size + size // 8)


@contextlib.contextmanager
def _workspaces() -> Iterator[None]:
    """Large workspaces pass from one pass to the next, and are let go at the end."""
    try:
        yield
    finally:
        with contextlib.suppress(IndexError):
            _spare.extend([x for x in [_spare.pop() for _ in list(_spare)] if x.size <= _MOST_KEPT])
