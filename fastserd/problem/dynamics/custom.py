"""Wraps a user's own dynamics, so that the package can treat all kinds of dynamics alike.

The user's code may return anything, so its results are checked at every use. `as_dynamics` and
`as_given` convert between what a user passes and what the package works with.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..checks import SUM_TOLERANCE, as_floats, check_shape, first_index
from ..records import Wrapper, record_of
from .boltzmann import BoltzmannDynamics, Dynamics, as_structure, blank_groups, grouped_layout
from .layout import Tabular
from .transitions import Leaking, Transitions, as_entries

_MEMBERS = "next_states", "groups", "probabilities", "parameters", "with_parameters", "jacobian"


class CheckedDynamics(Wrapper[Tabular]):
    """A checked copy of a user's dynamics, with the members that `BoltzmannDynamics` has.

    `previous` is the same dynamics at other parameters, whose layout is then reused.
    """

    original: Dynamics
    parameters: np.ndarray
    probabilities: np.ndarray
    blank: np.ndarray  # (G,): the groups that had only zeros, whose first outcome is made certain

    def __init__(self, dynamics: Dynamics, previous: "CheckedDynamics | None" = None) -> None:
        name = type(dynamics).__name__
        p = as_floats(dynamics.probabilities, f"{name}.probabilities")
        parameters = as_floats(dynamics.parameters, f"{name}.parameters")
        if p.ndim != 2 or not p.size or parameters.ndim != 1:
            raise ValueError(
                f"{name} has probabilities of shape {p.shape} and parameters of shape "
                f"{parameters.shape}; they must be (G, K) and (n,)"
            )
        if previous is None:
            targets, groups = as_structure(dynamics.next_states, dynamics.groups, len(p))
            check_shape(p, f"{name}.probabilities", GK=(len(p), targets.shape[-1]))
            layout = grouped_layout(targets, groups, np.ones(p.shape, bool))
        else:
            check_shape(p, f"{name}.probabilities", GK=previous.probabilities.shape)
            check_shape(parameters, f"{name}.parameters", n=previous.parameters.shape)
            layout = record_of(previous).layout
        blank = ~p.any(axis=1)
        if previous is not None:
            blank &= previous.blank  # a group that had probabilities must keep some
        p[blank, 0] = 1.0
        sums = p.sum(axis=1)
        invalid = (np.abs(sums - 1) > SUM_TOLERANCE) | (p < 0).any(axis=1)
        if invalid.any():
            (group,) = first_index(invalid)
            raise ValueError(f"{name}.probabilities[{group}] is {p[group]}, not a distribution")
        p /= sums[:, None]
        self._set(original=dynamics, parameters=parameters, probabilities=p, blank=blank)
        self._set(_record=Tabular(layout, p.reshape(-1)))

    def with_parameters(self, parameters: np.ndarray) -> "CheckedDynamics":
        """Return the user's dynamics at other parameters, checked."""
        return CheckedDynamics(self.original.with_parameters(parameters.copy()), self)

    def jacobian(self) -> sp.csr_array:
        """Return the user's Jacobian, checked, as a sparse (G * K, n) array."""
        name = f"{type(self.original).__name__}.jacobian()"
        given = self.original.jacobian()
        matrix = as_entries(given, name) if sp.issparse(given) else as_floats(given, name)
        check_shape(matrix, name, mn=(self.probabilities.size, self.parameters.size))
        matrix = sp.csr_array(matrix)
        as_floats(matrix.data, f"{name}.data")  # raises unless all entries are finite
        return matrix


@dataclass(frozen=True)
class Renumbered:
    """A user's own dynamics over other states, with the same probabilities and parameters."""

    next_states: np.ndarray
    groups: np.ndarray
    original: Dynamics

    @property
    def probabilities(self) -> np.ndarray:
        return self.original.probabilities

    @property
    def parameters(self) -> np.ndarray:
        return self.original.parameters

    def with_parameters(self, parameters: np.ndarray) -> "Renumbered":
        return replace(self, original=self.original.with_parameters(parameters))

    def jacobian(self) -> Any:
        return self.original.jacobian()


AnyDynamics = Transitions | BoltzmannDynamics | CheckedDynamics


def as_dynamics(dynamics: Any, name: str) -> AnyDynamics:
    """Return `dynamics` as an object whose record is a `Tabular`. A user's own are copied."""
    if isinstance(dynamics, AnyDynamics):
        return dynamics
    if missing := [member for member in _MEMBERS if not hasattr(dynamics, member)]:
        raise TypeError(
            f"{name} must be Transitions (see Transitions.from_dense), BoltzmannDynamics or follow "
            f"the Dynamics protocol; {type(dynamics).__name__} lacks {', '.join(missing)}"
        )
    return CheckedDynamics(copy.deepcopy(dynamics))


def empty_rows(dynamics: AnyDynamics) -> np.ndarray | None:
    """Return the mask (S, A) of the pairs that were given no probabilities, or None if none was."""
    if isinstance(dynamics, Leaking):
        return None
    rows = record_of(dynamics).layout.rows
    if isinstance(dynamics, Transitions):
        empty = (rows.starts[1:] == rows.starts[:-1]).reshape(rows.offsets.shape)
    else:
        blank = dynamics.blank if isinstance(dynamics, CheckedDynamics) else blank_groups(dynamics)
        if not blank.any():
            return None
        empty = blank[rows.offsets // dynamics.probabilities.shape[1]]
    return empty if empty.any() else None


def as_given(dynamics: AnyDynamics) -> Any:
    """Return `dynamics` as the user knows them: a copy of the user's own object if it wraps one."""
    return copy.deepcopy(dynamics.original) if isinstance(dynamics, CheckedDynamics) else dynamics
