"""The fronts in which a graph is eliminated, which depend on nothing but its edges."""

from typing import NamedTuple

import numba
import numpy as np

from ...kernels.paths import fronts as columns
from ...kernels.paths import supernodes
from ...kernels.paths.fronts import Plan
from ...problem.dynamics.layout import starts_of
from .ordering import neighbours, sparse_order

# In multiplications: what handling an entry costs beside them, and what is worth a thread.
_OVERHEAD, _LEAST_SHARE = 100, 10**7
_MOST_SUBTREES = 1000


class Batch(NamedTuple):
    """Some pairs of an origin and a goal, which one elimination takes along."""

    plan: Plan
    pairs: np.ndarray  # their numbers, in the plan's order
    shares: list[np.ndarray]  # fronts: those near the root, then subtrees that need nothing else
    entries: np.ndarray  # of each share's panels
    stack: int  # the entries of the fronts that are alive at once
    widest: int  # the columns of the widest panel


class Assembly:
    """An assembly tree: which states are eliminated together, and which others they touch."""

    def __init__(self, n: int, sources: np.ndarray, targets: np.ndarray) -> None:
        turn = _inverse(sparse_order(neighbours(n, sources, targets)))
        starts, earlier, _ = _earlier_neighbours(turn, sources, targets)
        parent, later, top, start = np.empty((4, n), np.int64)
        supernodes.elimination_tree(starts, earlier, parent, later, top)
        work = np.zeros((3, n), np.int64)
        supernodes.group_states(parent, later, top, start, work)
        tops = np.flatnonzero(top == np.arange(n))
        tops = tops[np.argsort(start[tops] + work[1, tops])]
        number = np.empty(n, np.int64)
        number[tops] = np.arange(tops.size)
        front_of = number[top]
        self.parent = np.where(parent[tops] < 0, -1, front_of[parent[tops]])
        # Pivots that touch the same small front are close, so a panel of them fits one exponent.
        near = front_of.copy()
        np.minimum.at(near, np.repeat(np.arange(n), np.diff(starts)), front_of[earlier])
        order = np.argsort(front_of * tops.size + near, kind="stable")
        self.turn, self.front_of = _inverse(order)[turn], front_of[order]

        self.pivots, boundary = work[0, tops], later[tops]
        self.sizes, first = self.pivots + boundary, starts_of(self.pivots)
        self.lowest = self.front_of[start[tops]]
        probabilities = self._table = np.zeros((tops.size + 1, 10), np.int64)
        probabilities[:, columns.FIRST], probabilities[:, columns.PLACES] = (
            first,
            starts_of(boundary),
        )
        probabilities[:-1, [columns.PIVOTS, columns.SIZE, columns.LOWEST]] = np.column_stack(
            [self.pivots, self.sizes, self.lowest]
        )
        self._place(sources, targets)
        self._side = np.zeros(tops.size, np.int64)
        supernodes.alternate_sides(self.parent, self._side)
        self.entries = int(self.pivots @ (self.sizes + boundary))

    def _place(self, sources: np.ndarray, targets: np.ndarray) -> None:
        """Find each front's states in its parent, and each move in the front of its earlier end."""
        probabilities = self._table
        first, offsets = probabilities[:-1, columns.FIRST], probabilities[:-1, columns.PLACES]
        starts, earlier, order = _earlier_neighbours(self.turn, sources, targets)
        marks = np.full(first.size, -1)
        fronts = np.stack([self.parent, first, self.pivots, offsets, marks, self.pivots])
        self._places = np.empty(probabilities[-1, columns.PLACES], np.int32)
        high = np.empty(earlier.size, np.int32)
        supernodes.place_states(starts, earlier, self.front_of, fronts, self._places, high)
        front = self.front_of[earlier]
        by_front = np.argsort(front, kind="stable")
        self.moves = order[by_front]
        low, high = (earlier - first[front]).astype(np.int32)[by_front], high[by_front]
        rises = self.turn[sources[self.moves]] < self.turn[targets[self.moves]]
        self._move_places = np.where(rises, low, high), np.where(rises, high, low)
        probabilities[:, columns.MOVES] = starts_of(np.bincount(front, minlength=first.size))

    def batch(self, origins: np.ndarray, goals: np.ndarray, chosen: np.ndarray) -> Batch:
        """The plan for the chosen pairs. Those that lie in different trees are left out."""
        probabilities, ends = (
            self._table.copy(),
            self.turn[np.stack([origins[chosen], goals[chosen]])],
        )
        low, high = np.sort(self.front_of[ends], axis=0)
        supernodes.meeting_fronts(self.parent, low, high)
        order = np.argsort(low, kind="stable")[np.count_nonzero(low < 0) :]
        probabilities[:, columns.PAIRS] = np.searchsorted(low[order], np.arange(len(probabilities)))
        distinct, indices, carried = [], [], np.zeros(self.sizes.size, np.int64)
        for turns, column in zip(ends[:, order], (columns.ORIGINS, columns.GOALS), strict=True):
            unique, inverse = np.unique(turns, return_inverse=True)
            probabilities[:, column] = np.searchsorted(unique, probabilities[:, columns.FIRST])
            carried += probabilities[1:, column] - probabilities[self.lowest, column]
            distinct.append(unique)
            indices.append(inverse)
        entries = self.pivots * (2 * self.sizes - self.pivots + carried)
        owner = self._share_out(entries * (self.sizes + _OVERHEAD) + 100 * _OVERHEAD)
        stack, offsets = 2 * owner + self._side, np.empty(owner.size, np.int64)
        tops = np.zeros((2, 2 * owner.max() + 2), np.int64)
        supernodes.stack_fronts(
            self.lowest, stack, self.sizes * (self.sizes + carried), offsets, tops
        )
        probabilities[:-1, columns.OFFSET] = offsets + starts_of(tops[1])[stack]
        shares = [np.flatnonzero(owner == i) for i in range(owner.max() + 1)]
        return Batch(
            Plan(probabilities, self._places, *self._move_places, *distinct, *indices),
            chosen[order],
            shares,
            entries=np.array([entries[share].sum() for share in shares]),
            stack=int(tops[1].sum()),
            widest=int((2 * self.sizes + carried).max()),
        )

    def _share_out(self, costs: np.ndarray) -> np.ndarray:
        """For each front, the thread from 1 on that has its whole subtree, or 0 near the root.

        What a front computes does not depend on who has it.
        """
        threads = min(numba.config.NUMBA_NUM_THREADS, int(costs.sum() // _LEAST_SHARE))
        owner, before = np.zeros(costs.size, np.int64), starts_of(costs)
        below = before[1:] - before[self.lowest]
        roots = np.flatnonzero(self.parent < 0)
        quickest: tuple[int, np.ndarray, list[int]] = before[-1], roots[:0], []
        for _ in range(4 * threads if threads > 1 else 0):
            roots = roots[np.argsort(-below[roots], kind="stable")[:_MOST_SUBTREES]]
            loads, takers = [0] * threads, []
            for cost in below[roots].tolist():
                takers.append(loads.index(min(loads)))
                loads[takers[-1]] += cost
            above = before[-1] - sum(loads)
            quickest = min(quickest, (above + max(loads), roots, takers), key=lambda x: x[0])
            roots = np.append(roots[1:], np.flatnonzero(np.isin(self.parent, roots[:1])))
        for root, taker in zip(*quickest[1:], strict=True):
            owner[self.lowest[root] : root + 1] = 1 + taker
        return owner


def _inverse(order: np.ndarray) -> np.ndarray:
    inverse = np.empty(order.size, np.int64)
    inverse[order] = np.arange(order.size)
    return inverse


def _earlier_neighbours(
    turn: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges as lists, at the turn of their later end, of their earlier; and their order."""
    low, high = np.minimum(turn[sources], turn[targets]), np.maximum(turn[sources], turn[targets])
    order = np.argsort(high, kind="stable")
    return starts_of(np.bincount(high, minlength=turn.size)), low[order], order
