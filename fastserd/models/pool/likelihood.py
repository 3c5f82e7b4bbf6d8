"""The likelihood of a pool: the sum of its members', each at its own part of theta."""

import collections
from typing import Any

import numpy as np

from ..seam.likelihood import (
    INFORMATION_TOL,
    VALUE_TOL,
    Arrays,
    Census,
    Likelihood,
    Loop,
    Scores,
    Tallies,
    Tally,
    digest,
    require_information_memory,
)
from .members import Members
from .parameters import Arrangement


class PoolLikelihood(Likelihood):
    """Only parts of theta go to the members, and only sums over their steps come back."""

    def __init__(self, arrangement: Arrangement, members: Members) -> None:
        self._arrangement, self._members = arrangement, members
        self.parameters, self._indices = arrangement
        counts = members.censuses
        self.census = Census(
            n_states=sum(x.n_states for x in counts),
            n_actions=max(x.n_actions for x in counts),
            n_trajectories=sum(x.n_trajectories for x in counts),
            n_steps=sum(x.n_steps for x in counts),
            n_unseen=sum(x.n_unseen for x in counts),
            column_size=max(x.column_size for x in counts),  # few are worked on at once
            undiscounted=any(x.undiscounted for x in counts),
            columns_an_evaluation=min(x.columns_an_evaluation for x in counts),
        )

    @property
    def guess(self) -> Any:  # type: ignore[override]
        return self._members.guess

    def value(self, theta: np.ndarray) -> float:
        return sum(self._members.parts("value", lambda i: (theta[self._indices[i]],)).values())

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        mask = np.ones(theta.size, bool) if wanted is None else wanted
        parts = self._members.parts(
            "value_and_grad", lambda i: (theta[self._indices[i]], mask[self._indices[i]], tol)
        )
        gradient = np.zeros(theta.size)
        for i, (_, slopes) in parts.items():
            gradient[self._indices[i]] += slopes
        return sum(value for value, _ in parts.values()), gradient

    def _by_columns(
        self, method: str, theta: np.ndarray, columns: np.ndarray, *more: Any
    ) -> list[tuple[int, np.ndarray, Any]]:
        """For each part that has some of the columns: its member, their places, and its answer."""
        require_information_memory(columns.size)
        place_of = np.full(theta.size, -1)
        place_of[columns] = np.arange(columns.size)
        places = [place_of[indices] for indices in self._indices]

        def arguments(i: int) -> tuple[Any, ...] | None:
            own = np.flatnonzero(places[i] >= 0)
            return (theta[self._indices[i]], own, *more) if own.size else None

        answers = self._members.parts(method, arguments)
        return [(i, places[i][places[i] >= 0], answer) for i, answer in answers.items()]

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        parts = self._by_columns("information", theta, columns, tol)
        matrix = np.zeros((columns.size, columns.size))
        for _, places, part in parts:
            matrix[np.ix_(places, places)] += part
        return matrix

    def scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        return self._scores("scores", theta, columns)

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> Scores:
        return self._scores("trajectory_scores", theta, columns)

    def _scores(self, method: str, theta: np.ndarray, columns: np.ndarray) -> Scores:
        parts = self._by_columns(method, theta, columns)
        of_steps, of_trajectories = np.zeros((2, columns.size, columns.size))
        total, n = np.zeros(columns.size), self.census.n_trajectories
        unshared = np.bincount(np.concatenate(self._indices))[columns].max() == 1
        for i, places, part in parts:
            own = self._members.censuses[i].n_trajectories
            if unshared and own > 1:
                # Members that share nothing are samples of their own, each with its own mean.
                spread = part.covariance(own) * ((n - 1) / n)
                part = part._replace(of_trajectories=spread, total=0 * part.total)
            of_steps[np.ix_(places, places)] += part.of_steps
            of_trajectories[np.ix_(places, places)] += part.of_trajectories
            total[places] += part.total
        return Scores(of_steps, of_trajectories, total)

    def _weights_of(self, i: int) -> np.ndarray:
        return self._indices[i][self._indices[i] < self.parameters.n_weights]

    def neutral_weights(self, free: np.ndarray) -> np.ndarray:
        """The members' own; where they share a weight, that of the one that needs the largest."""
        weights, spans = np.zeros(free.size), self.parameters.scales.spans
        if self.census.undiscounted:
            own = self._members.parts("neutral_weights", lambda i: (free[self._weights_of(i)],))
            for i in sorted(own, key=lambda i: np.abs(own[i] * spans[self._weights_of(i)]).sum()):
                weights[self._weights_of(i)] = own[i]
        return weights

    def loops(self, theta: np.ndarray) -> list[Loop]:
        found = []
        for i, loops in self._members.parts("loops", lambda i: (theta[self._indices[i]],)).items():
            for loop in loops:
                found.append(Loop(np.zeros(self.parameters.n_weights), loop.entropy))
                found[-1].features[self._weights_of(i)] = loop.features
        return found

    def tallies(self) -> Tallies:
        tables = {(table.block, table.member) for table in self.parameters.tables}
        found = collections.defaultdict(list)
        for i, tallies in self._members.parts("tallies", lambda _: ()).items() if tables else ():
            for (block, _), tally in tallies.items():
                found[block, i if (block, i) in tables else None].append(tally)
        return {table: _joined(tallies) for table, tallies in found.items()}

    def resample(self, seed: Any) -> Likelihood:
        return PoolLikelihood(self._arrangement, self._members.resample(seed))

    def fingerprint(self, meta: dict[str, Any], arrays: Arrays) -> str:
        members = list(self._members.each("fingerprint", lambda _: ({}, {})).values())
        places = {f"member {i}": indices for i, indices in enumerate(self._indices)}
        return digest(meta | {"members": members}, arrays | places)

    def fork(self) -> Likelihood:
        return PoolLikelihood(self._arrangement, self._members.fork())


def _joined(tallies: list[Tally]) -> Tally:
    firsts = np.cumsum([0, *(tally.moves.max(initial=-1) + 1 for tally in tallies)])
    moved = (x._replace(moves=x.moves + first) for x, first in zip(tallies, firsts, strict=False))
    return Tally(*map(np.concatenate, zip(*moved, strict=True)))
