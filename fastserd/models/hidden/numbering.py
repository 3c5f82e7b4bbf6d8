"""Numbers the terms that the arcs of some trellises use, so that equal terms are computed once.

A term is identified by a key, which combines an arc's label with its layer: the goal and the time
that select the policy. Term 0 is that of `NO_STEP`, and always has the value 1.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import sorted_union
from .space import PossibleSteps
from .variants import MatchedReadings


class TermList(NamedTuple):
    """What the terms from 1 on stand for: first some steps, and then some starts and ends."""

    steps: Steps  # each is a trajectory by itself
    end_states: np.ndarray  # the state of each start or end
    end_goals: np.ndarray  # its goal, as an index into `goals`
    end_signs: np.ndarray  # -1 for a start, and 1 for an end
    goals: np.ndarray  # the codes of all goals

    @property
    def size(self) -> int:
        """The number of terms, with term 0."""
        return 1 + self.steps.states.size + self.end_states.size


@dataclass(frozen=True)
class TermKeys:
    """Turns labels into keys, and keys into terms.

    If the steps' values `telescope`, a step's term does not depend on the goal, and the start and
    the end of a path have terms of their own. Otherwise those two have none.
    """

    steps: PossibleSteps
    matched: MatchedReadings
    horizon: int | None
    telescope: bool

    @property
    def has_layers(self) -> bool:
        """Whether a term depends on more than its label."""
        return self.matched.codes.size > 0 or self.horizon is not None

    def of(
        self, labels: np.ndarray, goals: np.ndarray | int, times: np.ndarray | int
    ) -> np.ndarray:
        """Return the keys of arcs with these labels, indices of goals, and times."""
        is_end = labels > self.steps.count
        if self.telescope:
            return labels + is_end * np.int64(self.steps.n_labels) * (goals + 1)
        is_step = (labels > 0) & ~is_end
        if not self.has_layers:
            return labels * is_step
        layers = np.maximum(goals, 0) * (self.horizon or 1) + (times if self.horizon else 0)
        return (labels + np.int64(self.steps.n_labels) * layers) * is_step

    def number(
        self, all_keys: Iterable[np.ndarray]
    ) -> tuple[TermList, Callable[[np.ndarray], np.ndarray]]:
        """Return the terms that have these keys, and a function that gives the numbers of keys."""
        n_labels = self.steps.n_labels
        # The keys of the first layer are found with a table, which is much faster than sorting.
        is_used, others = np.zeros(n_labels + 1, bool), [np.zeros(1, np.int64)]
        for keys in all_keys:
            if self.has_layers:
                others.append(sorted_union(keys[keys >= n_labels], others[0]))
                keys = np.minimum(keys, n_labels)
            is_used[keys] = True
        used = sorted_union(np.flatnonzero(is_used[:-1]), *others)
        table = np.zeros(n_labels + 1, np.uint32)
        table[used[used < n_labels]] = np.arange(np.searchsorted(used, n_labels))

        def numbers(keys: np.ndarray) -> np.ndarray:
            if not self.has_layers:
                return table[keys]
            found, is_other = table[np.minimum(keys, n_labels)], keys >= n_labels
            found[is_other] = np.searchsorted(used, keys[is_other])
            return found

        return self._terms(*np.divmod(used[1:], n_labels)), numbers

    def _terms(self, layers: np.ndarray, labels: np.ndarray) -> TermList:
        is_step, codes = labels <= self.steps.count, self.matched.codes
        goals, times = np.divmod(layers[is_step], self.horizon or 1)
        steps = Steps(
            *self.steps.steps_with(labels[is_step]),
            bounds=np.arange(is_step.sum() + 1),
            times=times if self.horizon else None,
            goals=codes[goals] if codes.size else None,
            hypothetical=True,
        )
        is_end, states = np.divmod(labels[~is_step] - self.steps.count - 1, self.steps.n_states)
        return TermList(steps, states, layers[~is_step] - 1, 2.0 * is_end - 1, codes)
