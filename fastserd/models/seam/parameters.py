"""Which parameters a model has, apart from its states: all that a fit needs to know of theta."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...problem.checks import as_floats, as_indices, check_shape
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.records import Record

BLOCKS = "reward_weights", "belief", "dynamics", "discount"


class Scales(NamedTuple):
    """How large each feature is, over the allowed actions. Each field is (d,)."""

    low: np.ndarray
    high: np.ndarray
    spans: np.ndarray  # how far it varies within one map
    sizes: np.ndarray  # how much of it a solver sees, which sets the rounding error

    @property
    def ranges(self) -> np.ndarray:
        """From the least to the most; for a constant its size, and 1 if that is zero."""
        largest = np.maximum(-self.low, self.high)
        varies = self.high - self.low > 1e-15 * largest
        return np.where(varies, self.high - self.low, np.where(largest > 0, largest, 1.0))


class Table(NamedTuple):
    """Parameters that set one table of probabilities."""

    block: str  # "belief" or "dynamics"
    indices: np.ndarray  # in theta
    dynamics: Any  # at the model's own parameters; Boltzmann dynamics are without their states
    counted: np.ndarray  # (G,) bool: the groups that no earlier table has too
    member: int | None = None  # of a pool, if the table is not the same for all

    @property
    def is_boltzmann(self) -> bool:
        return isinstance(self.dynamics, BoltzmannDynamics)

    def at(self, theta: np.ndarray) -> Any:
        """The dynamics at theta."""
        return self.dynamics.with_parameters(theta[self.indices])


class Pooling(NamedTuple):
    """Where the entries of a pool's theta come from."""

    keys: tuple[Any, ...]  # of the members
    keyed: bool  # they came in a dict
    names: tuple[str, ...]  # each entry's name in a member
    labels: tuple[str, ...]  # "@" and the member's key where it is separate, or else ""
    positions: np.ndarray  # each entry's position in that block of a member
    discounts: tuple[float | None, ...]  # the members' own


@dataclass(frozen=True, eq=False)
class Parameters(Record):
    """Theta's entries: reward weights, belief, true dynamics and discount, in that order."""

    own: np.ndarray  # the model's own values, with weights of zero
    blocks: dict[str, slice]  # by name; "belief" and "discount" only where the model has them
    scales: Scales
    tables: tuple[Table, ...] = ()
    feature_names: tuple[str, ...] | None = None
    pooling: Pooling | None = None
    discount: float | None = None  # the MDP's own
    timed: Any = False  # there is a horizon, so a learned discount may be 1; in a pool, for each

    @property
    def size(self) -> int:
        return self.own.size

    @property
    def n_weights(self) -> int:
        return self.scales.low.size

    @cached_property
    def plain_names(self) -> tuple[str, ...]:
        """The names, without the labels of a pool's members."""
        if self.pooling:
            return self.pooling.names
        names = list(self.feature_names or (f"weight[{i}]" for i in range(self.n_weights)))
        for table in self.tables:
            shape = table.dynamics.energies.shape if table.is_boltzmann else table.indices.shape
            names += (f"{table.block}[{','.join(map(str, at))}]" for at in np.ndindex(shape))
        return (*names, *["discount"] * ("discount" in self.blocks))

    @cached_property
    def names(self) -> tuple[str, ...]:
        if not self.pooling:
            return self.plain_names
        return tuple(map(str.__add__, self.pooling.names, self.pooling.labels))

    def block(self, name: str) -> slice:
        """Where a block is in theta; empty if the model has none."""
        return self.blocks.get(name, slice(0, 0))

    def select(self, items: Sequence[Any], argument: str) -> np.ndarray:
        """The mask over theta of what `as_selection` returned. In a pool, a member's name of a
        parameter stands for all its copies."""
        if items and all(isinstance(item, bool) for item in items):
            check_shape(np.array(items), argument, n=(self.size,))
            return np.array(items)
        if len(items) == self.size > len(set(items)) and set(items) <= {0, 1}:
            raise ValueError(
                f"{argument} has one 0 or 1 for each parameter; for a mask, pass booleans"
            )
        chosen = np.zeros(self.size, bool)
        for item in items:
            if not isinstance(item, str):
                chosen[as_indices(item, f"an index in {argument}", self.size)] = True
            elif item in self.blocks:
                chosen[self.blocks[item]] = True
            elif item in self.plain_names:
                chosen |= np.array(self.plain_names) == item
            elif item in self.names:
                chosen[self.names.index(item)] = True
            else:
                raise ValueError(
                    f"{argument} has {item!r}, which is none of this model's blocks "
                    f"({', '.join(self.blocks)}) and not in its parameter_names"
                )
        return chosen

    def without_objects(self) -> "Parameters":
        """The same without dynamics of a user's class, which hold a map: enough to be compared."""
        tables = (x if x.is_boltzmann else x._replace(dynamics=None) for x in self.tables)
        return replace(self, tables=tuple(tables))

    def in_order(self, values: Any, block: slice, argument: str) -> Any:
        """The values of a block by position, where they came by name: in a dict or a Series."""
        if not hasattr(values, "keys") or getattr(values, "ndim", 1) != 1:
            return values
        given, names = {str(key): values[key] for key in list(values.keys())}, self.names[block]
        if list(given) == list(map(str, range(len(given)))) and set(given) != set(names):
            return list(given.values())
        if self.feature_names is None and not self.pooling and set(given).isdisjoint(names):
            return list(given.values())  # the model has no names of its own to match them to
        for key in set(given) - {*names, *self.plain_names[block]}:
            raise ValueError(f"{argument} has {key!r}, which is not in the model's parameter_names")
        keys = [x if x in given else y for x, y in zip(names, self.plain_names[block], strict=True)]
        for key in set(keys) - set(given):
            raise ValueError(f"{argument} has no value for {key!r}")
        return [given[key] for key in keys]

    def check(self, theta: ArrayLike, name: str = "theta") -> np.ndarray:
        """A checked copy of theta, in which an impossible outcome has energy -inf."""
        values = as_floats(self.in_order(theta, slice(None), name), name, minus_infinity=True)
        if values.shape != (self.size,):
            raise ValueError(
                f"{name} has shape {values.shape}; it must be ({self.size},), with "
                f"{self.n_weights} reward weights first; see Model.pack"
            )
        values[self.own == -np.inf] = -np.inf
        finite = values.copy()
        for table in self.tables:
            if table.is_boltzmann:
                finite[table.indices] = 0.0
        as_floats(finite, name)
        for discount, timed in np.broadcast(values[self.block("discount")], self.timed):
            if not (0 <= discount < 1 or (discount == 1 and timed)):
                top = "1" if timed else "below 1"
                raise ValueError(f"{name} has the discount {discount}; it must be from 0 to {top}")
        return values

    def independent(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The indices of the free parameters, less one for each row of energies whose constant
        is free: its likeliest outcome."""
        kept, pinned = free.copy(), np.zeros(free.size, bool)
        grids = [
            (table.indices.reshape(table.counted.size, -1), table)
            for table in self.tables
            if table.is_boltzmann
        ]
        for rows, _ in grids:
            pinned[rows[(~free[rows] & (theta[rows] > -np.inf)).any(axis=1)]] = True
        seen = np.zeros(free.size, bool)
        for rows, _ in grids:
            # Rows of a pool that share an energy also share their constant.
            loose = ~((pinned[rows] | seen[rows]) & (theta[rows] > -np.inf)).any(axis=1)
            kept[rows[loose, theta[rows[loose]].argmax(axis=1)]] = False
            seen[rows] = True
        return np.flatnonzero(kept)


def as_selection(given: Any, argument: str) -> tuple[Any, ...]:
    """Blocks, names, indices or a mask of parameters, as a flat tuple of plain Python values."""
    if given is None:
        return ()
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(np.isscalar(item) for item in items):
        raise TypeError(f"{argument} must be a flat list of names or indices, not {given!r}")
    if isinstance(given, Mapping):
        raise TypeError(f"{argument} lists parameters, without values; give those in start")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)
