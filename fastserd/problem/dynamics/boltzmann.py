"""Dynamics with parameters: the `Dynamics` protocol, and the paper's Boltzmann model.

State-action pairs are divided into G groups, and the pairs of a group share one distribution over
K outcomes. Each pair has its own next state for each outcome.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...files.memory import require_memory
from ..checks import (
    MAX_INDEX,
    as_floats,
    as_indices,
    check_entries,
    check_shape,
    first_index,
    read_only,
)
from ..records import Wrapper
from .layout import Layout, Tabular


class Dynamics(Protocol):
    """The protocol for differentiable dynamics. Any object with these members is accepted.

    Outcome k of (s, a) leads to `next_states[s, k]` (or `[s, a, k]`) with probability
    `probabilities[groups[s, a], k]`. Only the probabilities depend on the parameters.
    """

    @property
    def next_states(self) -> np.ndarray:
        """Where each outcome leads, (S, K) or (S, A, K)."""

    @property
    def groups(self) -> np.ndarray:
        """The row of `probabilities` that each state and action uses, (S, A)."""

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each outcome in each group, (G, K). Each row sums to 1."""

    @property
    def parameters(self) -> np.ndarray:
        """The parameters, (n,). Any real values must give valid probabilities."""

    def with_parameters(self, parameters: np.ndarray) -> "Dynamics":
        """Return a new object with other parameters."""

    def jacobian(self) -> Any:
        """Return d probabilities.ravel() / d parameters, (G * K, n), dense or SciPy sparse."""


class BoltzmannDynamics(Wrapper[Tabular]):
    """Outcome k of (s, a) has probability softmax(energies[groups[s, a]])[k].

    Parameters
    ----------
    next_states : array_like of int, (S, K) or (S, A, K)
        Where each outcome leads. Several may lead to one state, as at a border.
    groups : array_like of int, (S, A)
        The row of energies that each state and action uses.
    energies : array_like, (G, K), optional
        Zero by default. -inf is an impossible outcome, which stays so in a fit. A group that is
        never used may be all -inf; its first outcome then becomes certain.

    Attributes
    ----------
    n_states, n_actions : int

    Examples
    --------
    >>> import fastserd as fs
    >>> slip = fs.BoltzmannDynamics([[0, 1], [1, 0]], groups=[[0, 1], [0, 1]])
    >>> slip.probabilities.tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """

    n_states: int
    n_actions: int
    _next_states: np.ndarray
    _groups: np.ndarray
    _energies: np.ndarray
    _blank: np.ndarray  # (G,): the groups whose energies were all -inf

    def __init__(
        self, next_states: ArrayLike, groups: ArrayLike, energies: ArrayLike | None = None
    ) -> None:
        if energies is None:
            targets, group_of = as_structure(next_states, groups)
            shape = int(group_of.max()) + 1, targets.shape[-1]
            what = f"the energies of {shape[0]:,} groups"
            require_memory(32 * shape[0] * shape[1], what, "Number groups from 0 without gaps.")
            values = np.zeros(shape)
        else:
            values = as_floats(energies, "energies", minus_infinity=True)
            if values.ndim != 2 or not values.size:
                raise ValueError(f"energies has shape {values.shape}; it must be (G, K)")
            targets, group_of = as_structure(next_states, groups, len(values))
            check_shape(values, "energies", GK=(len(values), targets.shape[-1]))
        blank = values.max(axis=1) == -np.inf
        values[blank, 0] = 0.0
        targets, group_of = targets.astype(np.int32), group_of.astype(np.int32)
        probabilities = _softmax(values)
        self._set(
            n_states=group_of.shape[0],
            n_actions=group_of.shape[1],
            _record=Tabular(grouped_layout(targets, group_of, values > -np.inf), probabilities),
            _next_states=targets,
            _groups=group_of,
            _energies=values,
            _blank=blank,
        )

    @property
    def next_states(self) -> np.ndarray:
        """Where each outcome leads, (S, K) or (S, A, K)."""
        return read_only(self._next_states)

    @property
    def groups(self) -> np.ndarray:
        """The row of energies that each state and action uses, (S, A)."""
        return read_only(self._groups)

    @property
    def energies(self) -> np.ndarray:
        """The energy of each outcome in each group, (G, K)."""
        return read_only(self._energies)

    @property
    def probabilities(self) -> np.ndarray:
        """The softmax of each row of energies, (G, K)."""
        return read_only(self._record.probabilities.reshape(self._energies.shape))

    @property
    def parameters(self) -> np.ndarray:
        """The energies row by row, (G * K,)."""
        return self.energies.reshape(-1)

    def with_parameters(self, parameters: ArrayLike) -> "BoltzmannDynamics":
        """Return dynamics with the same structure and other energies.

        Parameters
        ----------
        parameters : array_like, (G * K,) or (G, K)
            An impossible outcome stays impossible, whatever is given for it.

        Examples
        --------
        >>> import fastserd as fs
        >>> slip = fs.BoltzmannDynamics([[0, 1], [1, 0]], groups=[[0], [0]])
        >>> slip.with_parameters([2.0, 0.0]).probabilities.round(2).tolist()
        [[0.88, 0.12]]
        """
        values = as_floats(parameters, "parameters", minus_infinity=True)
        check_shape(values, "parameters", n=(self._energies.size,), GK=self._energies.shape)
        values = np.where(self._energies > -np.inf, values.reshape(self._energies.shape), -np.inf)
        values[self._blank, 0] = 0.0
        return self._replace(
            _energies=values, _record=Tabular(self._record.layout, _softmax(values))
        )

    def jacobian(self) -> sp.csr_array:
        """Return d probabilities.ravel() / d parameters, sparse with a (K, K) block per group.

        Examples
        --------
        >>> import fastserd as fs
        >>> fs.BoltzmannDynamics([[0, 0]], groups=[[0]]).jacobian().toarray().tolist()
        [[0.25, -0.25], [-0.25, 0.25]]
        """
        p = self.probabilities
        n_groups, width = p.shape
        what = f"the Jacobian of {n_groups:,} groups of {width:,} outcomes"
        require_memory(40 * p.size * width, what, 'Fit with optimizer="lbfgs", which needs none.')
        blocks = p[:, :, None] * (np.eye(width) - p[:, None, :])
        columns = np.broadcast_to(np.arange(p.size).reshape(n_groups, 1, width), blocks.shape)
        parts = blocks.reshape(-1), columns.reshape(-1), np.arange(p.size + 1) * width
        return sp.csr_array(parts, shape=(p.size, p.size))

    def __repr__(self) -> str:
        n_groups, width = self._energies.shape
        return (
            f"BoltzmannDynamics({self.n_states} states, {self.n_actions} actions, "
            f"{n_groups} groups of {width} outcomes)"
        )


def blank_groups(dynamics: BoltzmannDynamics) -> np.ndarray:
    """Return the mask (G,) of the groups that were given no possible outcome."""
    return dynamics._blank  # noqa: SLF001


def _softmax(energies: np.ndarray) -> np.ndarray:
    """Return the softmax of each row of `energies` (G, K), as one flat array."""
    maximum = energies.max(axis=1, keepdims=True)
    if maximum.min() == -np.inf:
        group = first_index(maximum == -np.inf)[0]
        raise ValueError(f"every energy of group {group} is -inf; one outcome must be possible")
    with np.errstate(over="ignore"):
        weights = np.exp(energies - maximum)
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(-1)


def as_structure(
    next_states: ArrayLike, groups: ArrayLike, n_groups: int = MAX_INDEX
) -> tuple[np.ndarray, np.ndarray]:
    """Return checked copies of `next_states`, (S, K) or (S, A, K), and of `groups`, (S, A)."""
    group_of = as_indices(groups, "groups", n_groups)
    if group_of.ndim != 2 or not group_of.size:
        raise ValueError(f"groups has shape {group_of.shape}; it must be (S, A)")
    targets = as_indices(next_states, "next_states", len(group_of))
    if targets.shape[:-1] not in (group_of.shape[:1], group_of.shape) or not targets.size:
        raise ValueError(
            f"next_states has shape {targets.shape}; it must be (S, K) or (S, A, K), "
            f"and groups gives (S, A) = {group_of.shape}"
        )
    return targets, group_of


def grouped_layout(next_states: np.ndarray, groups: np.ndarray, possible: np.ndarray) -> Layout:
    """Return the layout for probabilities of shape (G, K).

    Each list of successors stops after its last outcome in the mask `possible`, (G, K).
    """
    check_entries(possible.size, "probabilities")
    width = possible.shape[1]
    lengths = (width - np.argmax(possible[:, ::-1], axis=1))[groups]
    if next_states.ndim == 2:
        lengths = lengths.max(axis=1)
    if next_states.dtype == np.int32 and lengths.min() == width:
        successors = next_states.reshape(-1).view(np.uint32)  # no copy
    else:
        successors = next_states[np.arange(width) < lengths[..., None]]
    offsets = groups.astype(np.uint32) * np.uint32(width)
    return Layout(lengths.reshape(-1), successors, offsets, ordered=False)
