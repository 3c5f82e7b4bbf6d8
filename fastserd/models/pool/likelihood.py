"""The likelihood of a pool: the sum of its members' likelihoods, each at its own part of theta."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.dynamics.layout import starts_of
from ..seam.likelihood import (
    INFORMATION_TOL,
    VALUE_TOL,
    Arrays,
    CountsByModel,
    Guess,
    Likelihood,
    LoopConstraint,
    Meta,
    NoiseEstimate,
    OutcomeCounts,
    Sample,
    Sizes,
    digest,
    require_information_memory,
)
from .members import Members
from .parameters import PoolParameters


class PoolLikelihood(Likelihood):
    """The trajectories and steps of a pool are those of its members, one member after another."""

    parameters: PoolParameters

    def __init__(self, parameters: PoolParameters, members: Members) -> None:
        self.parameters = parameters
        self._members = members
        self._indices = parameters.member_indices
        sizes = members.sizes
        self._sizes = Sizes(
            n_states=sum(x.n_states for x in sizes),
            n_actions=max(x.n_actions for x in sizes),
            n_trajectories=sum(x.n_trajectories for x in sizes),
            n_steps=sum(x.n_steps for x in sizes),
            total_weight=sum(x.total_weight for x in sizes),
            unobserved_weight=sum(x.unobserved_weight for x in sizes),
            column_size=max(x.column_size for x in sizes),  # few members are worked on at once
            undiscounted=any(x.undiscounted for x in sizes),
            columns_per_evaluation=min(x.columns_per_evaluation for x in sizes),
            learned_noises=sum(x.learned_noises for x in sizes),
        )

    @property
    def sizes(self) -> Sizes:
        return self._sizes

    @property
    def guess(self) -> Guess:  # type: ignore[override]
        return self._members.guess

    def fork(self) -> "PoolLikelihood":
        return PoolLikelihood(self.parameters, self._members.fork())

    def sample(self) -> Sample:
        samples = self._members.call_each("sample", lambda _: ())
        numbered = (x._replace(members=x.members + i) for i, x in samples.items())
        return Sample(*map(np.concatenate, zip(*numbered, strict=True)))

    def weighted(self, step_weights: np.ndarray) -> "PoolLikelihood":
        by_member = np.split(step_weights, np.cumsum(self._members.lengths)[:-1])
        return PoolLikelihood(self.parameters, self._members.weighted(by_member))

    def _call_at(self, method: str, theta: np.ndarray) -> dict[int, Any]:
        return self._members.call_stacks(method, lambda i: (theta[self._indices[i]],))

    def value(self, theta: np.ndarray) -> float:
        return sum(self._call_at("value", theta).values())

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        mask = np.ones(theta.size, bool) if wanted is None else wanted
        answers = self._members.call_stacks(
            "value_and_grad", lambda i: (theta[self._indices[i]], mask[self._indices[i]], tol)
        )
        gradient = np.zeros(theta.size)
        for i, (_, own_gradient) in answers.items():
            gradient[self._indices[i]] += own_gradient
        return sum(value for value, _ in answers.values()), gradient

    def _call_with_columns(
        self, method: str, theta: np.ndarray, columns: np.ndarray, *more: Any
    ) -> list[tuple[int, np.ndarray, Any]]:
        """Call each stack that uses some of theta[columns], with its own numbers for them.

        Returns each stack's first member, the positions of its own in `columns`, and its answer.
        """
        require_information_memory(columns.size)
        position_of = np.full(theta.size, -1)
        position_of[columns] = np.arange(columns.size)
        positions = [position_of[indices] for indices in self._indices]

        def arguments(i: int) -> tuple[Any, ...] | None:
            own_columns = np.flatnonzero(positions[i] >= 0)
            return (theta[self._indices[i]], own_columns, *more) if own_columns.size else None

        answers = self._members.call_stacks(method, arguments)
        return [(i, positions[i][positions[i] >= 0], answer) for i, answer in answers.items()]

    def _sum_of_matrices(
        self, method: str, theta: np.ndarray, columns: np.ndarray, *more: Any
    ) -> np.ndarray:
        answers = self._call_with_columns(method, theta, columns, *more)
        total = np.zeros((columns.size, columns.size))
        for _, positions, matrix in answers:
            total[np.ix_(positions, positions)] += matrix
        return total

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        return self._sum_of_matrices("information", theta, columns, tol)

    def score_products(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._sum_of_matrices("score_products", theta, columns)

    def noise_estimates(self, theta: np.ndarray, columns: np.ndarray) -> list[NoiseEstimate]:
        def arguments(i: int) -> tuple[Any, ...] | None:
            own_columns = np.flatnonzero(np.isin(self._indices[i], columns))
            is_learned = self._members.sizes[i].learned_noises
            return (theta[self._indices[i]], own_columns) if is_learned else None

        estimates = []
        for i, (own,) in self._members.call_stacks("noise_estimates", arguments).items():
            gradient = np.zeros(theta.size)
            gradient[self._indices[i][np.isin(self._indices[i], columns)]] = own.gradient
            estimates.append(own._replace(gradient=gradient[columns], member=i))
        return estimates

    def _trajectories_by_stack(self, stacks: Iterable[int]) -> list[np.ndarray]:
        """Return the pool's numbers for the trajectories of each stack."""
        starts = starts_of(np.array([sizes.n_trajectories for sizes in self._members.sizes]))
        return [
            np.concatenate(
                [np.arange(starts[i], starts[i + 1]) for i in self._members.stack_of(first)]
            )
            for first in stacks
        ]

    def trajectory_values(self, theta: np.ndarray) -> np.ndarray:
        answers = self._call_at("trajectory_values", theta)
        values = np.empty(self.sizes.n_trajectories)
        values[np.concatenate(self._trajectories_by_stack(answers))] = np.concatenate(
            list(answers.values())
        )
        return values

    def trajectory_scores(self, theta: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        """Return a sparse matrix, as a trajectory has no score in other members' parameters."""
        answers = self._call_with_columns("trajectory_scores", theta, columns)
        trajectories = self._trajectories_by_stack(first for first, _, _ in answers)
        entries = [
            (scores.reshape(-1), rows.repeat(positions.size), np.tile(positions, rows.size))
            for rows, (_, positions, scores) in zip(trajectories, answers, strict=True)
        ]
        data, rows, positions = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((data, (rows, positions)), (self.sizes.n_trajectories, columns.size))

    def _weights_of(self, i: int) -> np.ndarray:
        """Return the indices in theta of the reward weights of member i."""
        return self._indices[i][self._indices[i] < self.parameters.n_weights]

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        """Return the members' own. A shared weight is that of the member that needs the largest."""
        weights, spans = np.zeros(free.size), self.parameters.scales.spans
        if self.sizes.undiscounted:
            own = self._members.call_stacks(
                "initial_reward_weights", lambda i: (free[self._weights_of(i)],)
            )
            for i in sorted(own, key=lambda i: np.abs(own[i] * spans[self._weights_of(i)]).sum()):
                weights[self._weights_of(i)] = own[i]
        return weights

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        return [
            loop.among(self._weights_of(i), self.parameters.n_weights)
            for i, loops in self._call_at("loops", theta).items()
            for loop in loops
        ]

    def outcome_counts(self) -> CountsByModel:
        models = {(model.block, model.member) for model in self.parameters.transition_models}
        if not models:
            return {}
        by_model = collections.defaultdict(list)
        for i, own in self._members.call_stacks("outcome_counts", lambda _: ()).items():
            for (block, _), counts in own.items():
                by_model[block, i if (block, i) in models else None].append(counts)
        return {model: _concatenate_counts(parts) for model, parts in by_model.items()}

    def fingerprint(self, meta: Meta, arrays: Arrays) -> str:
        members = list(self._members.call_each("fingerprint", lambda _: ({}, {})).values())
        indices = {f"member {i}": own for i, own in enumerate(self._indices)}
        return digest(meta | {"members": members}, arrays | indices)


def _concatenate_counts(parts: list[OutcomeCounts]) -> OutcomeCounts:
    """Join the counts of several members, numbering their transitions one after another."""
    starts = starts_of(np.array([part.transitions.max(initial=-1) + 1 for part in parts]))
    renumbered = (
        part._replace(transitions=part.transitions + start)
        for part, start in zip(parts, starts, strict=False)
    )
    return OutcomeCounts(*map(np.concatenate, zip(*renumbered, strict=True)))
