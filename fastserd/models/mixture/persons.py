"""The persons of a mixture's demonstrations. All trajectories of one person have the same class."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..seam.likelihood import Sample, first_of_person


class Persons(NamedTuple):
    """The P persons that made N trajectories. A trajectory without a person is one by itself."""

    of_trajectory: np.ndarray  # (N,)
    weights: np.ndarray  # (P,)
    # (N,) bool: all but the trajectories of weight 0 whose person also has a positive weight.
    counted: np.ndarray
    sums: sp.csr_array  # (P, N): adds up each person's counted trajectories

    @classmethod
    def of(cls, sample: Sample) -> "Persons":
        """Group the trajectories. Raise if those of one person differ in their positive weights."""
        person = np.unique(first_of_person(sample.persons), return_inverse=True)[1]
        persons = cls.numbered(person, sample.weights)
        differs = persons.counted & ~np.isclose(sample.weights, persons.weights[person], 1e-9, 0)
        if differs.any():
            i = differs.argmax()
            raise ValueError(
                f"person {str(sample.persons[i])!r} has trajectories of the weights "
                f"{sample.weights[i]:g} and {persons.weights[person[i]]:g}. In a mixture a weight "
                "counts a whole person, so give all of a person's trajectories the same one, and "
                "repeat a trajectory that they made more than once"
            )
        return persons

    @classmethod
    def numbered(cls, person: np.ndarray, trajectory_weights: np.ndarray) -> "Persons":
        """Return the persons, given the number from 0 of each trajectory's."""
        weights = np.zeros(person.max() + 1)
        np.maximum.at(weights, person, trajectory_weights)
        counted = (trajectory_weights > 0) | (weights[person] == 0)
        sums = sp.csr_array((counted * 1.0, (person, np.arange(person.size))))
        return cls(person, weights, counted, sums)

    def to_trajectories(self, of_persons: np.ndarray) -> np.ndarray:
        """Return a weight for each trajectory, (N,), given a factor on each person's, (P,)."""
        return (self.weights * of_persons)[self.of_trajectory] * self.counted

    def sums_before(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each row of (N, k), the sum of the same person's earlier counted rows."""
        order = np.argsort(self.of_trajectory, kind="stable")
        ordered, person = (rows * self.counted[:, None])[order], self.of_trajectory[order]
        rank = np.arange(person.size) - np.searchsorted(person, person)
        running = np.where(rank[:, None] > 0, np.roll(ordered, 1, axis=0), 0.0)
        # A segmented scan by doubling. Differences of one cumulative sum would let a huge row
        # take the digits of other persons.
        for power in range(int(rank.max()).bit_length()):
            later = np.flatnonzero(rank > 2**power)
            running[later] += running[later - 2**power]
        before = np.empty(rows.shape)
        before[order] = running
        return before
