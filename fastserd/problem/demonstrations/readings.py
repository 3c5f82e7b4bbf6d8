"""What was recorded in place of exact states: uncertain readings, and how likely a record was."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..dynamics.layout import expand_runs, starts_of
from ..records import Record


class Fixes(NamedTuple):
    """What R readings with C candidates also have if they are GPS fixes on a network of S states.

    Any number of steps may then lie between two readings. Lengths are in metres.
    """

    positions: np.ndarray  # (C,): how far along its link each candidate lies
    # (R, 5): the distribution of the distance to each fix from the one before. The columns are the
    # spacing, the spread, two probabilities, and the longest distance that is considered. With the
    # first probability the agent stood still. With the second it covered a uniform share of the
    # spacing. Otherwise the distance has Student's t-distribution with 5 degrees of freedom around
    # the spacing. A row of zeros means that exactly one step leads to the reading.
    gaps: np.ndarray
    lengths: np.ndarray  # (S,)
    noise: float  # the standard deviation of a fix along each axis


@dataclass(frozen=True, eq=False)
class Readings(Record):
    """R readings, each with the states that can have produced it: its candidates.

    A reading without candidates stands for a state that was not seen. Candidates are numbered like
    the states of the `Steps` that hold them, and a reading lists each only once.
    """

    starts: np.ndarray  # (R + 1,) int64: reading i has the candidates starts[i] to starts[i + 1]
    states: np.ndarray  # int32
    log_likelihoods: np.ndarray  # float64 and finite: of the reading, in each candidate
    n_states: int | None = None  # the number of states that the problem must have, if known
    # If the noise is to be estimated, the standard deviation at which `log_likelihoods` were
    # computed. They are then log-densities of a normal distribution in two dimensions.
    learned_noise: float | None = None
    n_start_states: int | None = None  # if set, a trajectory starts in a state below this
    fixes: Fixes | None = None

    @classmethod
    def of_states(cls, states: np.ndarray) -> "Readings":
        """Return one exact reading for each state, or an empty one where that is negative."""
        seen = states >= 0
        return cls(starts_of(seen), states[seen].astype(np.int32), np.zeros(seen.sum()))

    @property
    def sizes(self) -> np.ndarray:
        """The number of candidates of each reading, (R,)."""
        return np.diff(self.starts)

    @property
    def are_plain(self) -> bool:
        """Whether each reading says only in which state the agent was."""
        has_values = self.learned_noise or self.fixes or self.log_likelihoods.any()
        return not has_values and bool((self.sizes == 1).all())

    def certain_states(self) -> np.ndarray:
        """Return the state of each reading that has a single candidate, and -1 for the others."""
        states, is_certain = np.full(self.starts.size - 1, -1), self.sizes == 1
        states[is_certain] = self.states[self.starts[:-1][is_certain]]
        return states

    def take(self, chosen: np.ndarray) -> "Readings":
        """Return the readings with these numbers."""
        sizes = self.sizes[chosen]
        owner, k = expand_runs(sizes)
        entries, fixes = self.starts[chosen][owner] + k, self.fixes
        if fixes is not None:
            fixes = fixes._replace(positions=fixes.positions[entries], gaps=fixes.gaps[chosen])
        return replace(
            self,
            starts=starts_of(sizes),
            states=self.states[entries],
            log_likelihoods=self.log_likelihoods[entries],
            fixes=fixes,
        )


class Detection(NamedTuple):
    """The probability that a state on the way was recorded."""

    probabilities: np.ndarray  # (1,) if it is the same for all states, and otherwise (S,)
    labels: tuple[str, ...] | None = None  # the states, if the probabilities were given by label
