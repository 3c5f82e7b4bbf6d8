"""The sampling units of the sandwich estimator and the bootstrap: whole persons.

A trajectory without a person is a unit by itself. In a pool, equal identifiers in different members
are the same person. Members that have no person in common were sampled independently of each other,
and are separate strata.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..models.seam.likelihood import Sample, first_of_person


class TooFewUnitsError(ValueError):
    """The variation between units cannot be estimated from fewer than two."""

    def __init__(self, purpose: str, units: str) -> None:
        super().__init__(f"{purpose} needs at least 2 {units}, and dozens to be accurate")
        self.units = units  # "trajectories" or "persons"

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return ValueError, self.args


class Units(NamedTuple):
    """The units that have a positive weight, numbered in the order of their first trajectories."""

    weights: sp.csr_array  # (units, trajectories): the weights of each unit's own trajectories
    strata: np.ndarray  # (units,): the position of the first member in each unit's stratum


def sampling_units(sample: Sample, purpose: str) -> Units:
    """Group the trajectories into units. Raise if there are too few for `purpose`."""
    trajectories = np.flatnonzero(sample.weights)
    persons, members = sample.persons[trajectories], sample.members[trajectories]
    first_of_unit = first_of_person(persons)
    firsts, unit = np.unique(first_of_unit, return_inverse=True)
    if firsts.size < 2:
        raise TooFewUnitsError(purpose, "trajectories" if persons[0] == "" else "persons")

    # Link each trajectory's member to the member in which its unit first appears.
    n_members = sample.members.max() + 1
    ends = members.astype(np.int32), members[first_of_unit].astype(np.int32)
    links = sp.csr_array((np.ones(members.size), ends), (n_members, n_members))
    component = connected_components(links, directed=False)[1]
    first_member = np.unique(component, return_index=True)[1]
    shape = firsts.size, sample.weights.size
    weights = sp.csr_array((sample.weights[trajectories], (unit, trajectories)), shape)
    return Units(weights, first_member[component[members[firsts]]])
