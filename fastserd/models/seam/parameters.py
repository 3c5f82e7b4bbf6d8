"""The entries of theta: all that a fit needs to know about them, without the model's states.

A model declares theta as a sequence of named blocks. The first is always "reward_weights". A block
that parametrises dynamics gets the prior on dynamics and is reported as probabilities. The block
named "discount" is kept between 0 and 1. Any other block holds real numbers without a prior.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...files.tables.frame_types import is_keyed
from ...problem.checks import as_floats, as_indices, check_shape
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.records import Record
from .dynamics import parameters_of, without_states

_HUGE_RATIO = 1e7  # see `huge_rows`
# Beyond this magnitude, the squares of features overflow in the information matrix.
_LARGEST_FEATURE = 1e100
# The name of the block that gives the shares of a mixture's classes.
SHARES = "shares"
# In `Parameters.owners`, an entry of theta that all members use.
SHARED = -1


class Scales(NamedTuple):
    """The magnitude of each feature over the allowed actions. Each field is (d,)."""

    low: np.ndarray  # the smallest value
    high: np.ndarray  # the largest value
    spans: np.ndarray  # the range within one member, by which the optimiser scales the weight
    sizes: np.ndarray  # the magnitude that reaches the solver, which sets the rounding error
    huge_signs: np.ndarray  # the sign of the `huge_rows`, which the others leave out; 0 if none

    @classmethod
    def of(cls, features: Any, centred: bool = False) -> "Scales":
        """Return the scales of a dense or sparse matrix with one column per feature."""
        low, high = _bounds(features)
        scales = cls.between(low, high, centred)
        large = np.flatnonzero(np.maximum(-low, high) > _HUGE_RATIO)
        if not large.size or not (rows := huge_rows(features, large)).any():
            return scales
        moderate = cls.between(*_bounds(features[~rows]), centred)
        is_huge = np.maximum(-low, high) > _HUGE_RATIO * np.maximum(-moderate.low, moderate.high)
        is_huge &= (moderate.low < 0) | (moderate.high > 0)
        merged = cls(*np.where(is_huge, moderate, scales))
        return merged._replace(huge_signs=is_huge * np.sign(low + high))

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray, centred: bool = False) -> "Scales":
        """Return the scales of features with these bounds. Raise if one is of absurd magnitude.

        If `centred`, the model subtracts a constant from each feature before it solves.
        """
        largest = np.where((low < 0) | (high > 0), np.maximum(-low, high), 1.0)
        if not 1 / _LARGEST_FEATURE < largest.min() <= largest.max() < _LARGEST_FEATURE:
            i = int(np.argmax(np.abs(np.log(largest))))
            raise ValueError(
                f"features[..., {i}] has a largest size of {largest[i]:.3g}; rescale it to between "
                f"{1 / _LARGEST_FEATURE:g} and {_LARGEST_FEATURE:g}"
            )
        spans = cls(low, high, largest, largest, largest).ranges
        return cls(low, high, spans, spans if centred else largest, np.zeros(low.size))

    @property
    def ranges(self) -> np.ndarray:
        """`high - low`. For a constant feature it is the magnitude, or 1 if that is zero."""
        largest = np.maximum(-self.low, self.high)
        varies = self.high - self.low > 1e-15 * largest
        return np.where(varies, self.high - self.low, np.where(largest > 0, largest, 1.0))


def _bounds(features: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest and the largest entry of each column."""
    low, high = features.min(axis=0), features.max(axis=0)
    if sp.issparse(features):
        return low.toarray().reshape(-1), high.toarray().reshape(-1)
    return low, high


def huge_rows(features: Any, columns: np.ndarray) -> np.ndarray:
    """Return the mask of the rows in which one of these features is far above its usual size.

    Such a row is a wall with a penalty like -1e20.
    """
    rows = np.zeros(features.shape[0], bool)
    for i in columns:
        column = features[:, [i]]
        sizes = np.abs(column.toarray() if sp.issparse(column) else column).reshape(-1)
        rows |= sizes > _HUGE_RATIO * max(np.quantile(sizes[sizes > 0], 0.25), 1)
    return rows


class ParameterBlock(NamedTuple):
    """A named run of parameters, as a model declares it."""

    name: str
    defaults: np.ndarray  # the model's own values, from which a fit starts
    dynamics: Any = None  # the dynamics that these parameters belong to, if any

    @classmethod
    def of_dynamics(cls, name: str, dynamics: Any) -> "ParameterBlock":
        """Return the block of the parameters of `dynamics`. It is empty if they are known."""
        return cls(name, parameters_of(dynamics), dynamics)


class TransitionModel(NamedTuple):
    """The entries of theta that determine one array of outcome probabilities, (G, K)."""

    block: str  # the block in which they lie, such as "belief" or "dynamics"
    indices: np.ndarray  # their indices in theta
    dynamics: Any  # at the default parameters; Boltzmann dynamics are stripped of their states
    # (G,) bool: the groups that the prior counts here. In a pool, a group that several
    # transition models share is counted only in the first of them.
    prior_groups: np.ndarray
    member: int | None = None  # the position of its member in a pool, or None if it is shared
    suffix: str = ""  # "@" and that member's key, for names

    @property
    def is_boltzmann(self) -> bool:
        """Whether the parameters are energies, as opposed to those of a user's own class."""
        return isinstance(self.dynamics, BoltzmannDynamics)

    def at(self, theta: np.ndarray) -> Any:
        """Return the dynamics at theta."""
        return self.dynamics.with_parameters(theta[self.indices])


@dataclass(frozen=True, eq=False)
class Parameters(Record):
    """The entries of theta, with their names, defaults and constraints. See `declare`."""

    defaults: np.ndarray  # the model's own values; reward weights are zero
    blocks: dict[str, slice]  # where each block lies in theta, in order
    scales: Scales
    transition_models: tuple[TransitionModel, ...] = ()
    feature_names: tuple[str, ...] | None = None
    discount: float | None = None  # the model's own, whether or not it is learned
    # With a horizon, a learned discount may be 1. In a pool there is one entry per discount.
    has_horizon: Any = False

    @classmethod
    def declare(
        cls,
        scales: Scales,
        feature_names: tuple[str, ...] | None = None,
        blocks: Iterable[ParameterBlock] = (),
        *,
        discount: float | None = None,
        has_horizon: bool = False,
    ) -> "Parameters":
        """Return the parameters of a model: one reward weight per feature, and then `blocks`."""
        declared = [ParameterBlock("reward_weights", np.zeros(scales.low.size)), *blocks]
        slices, transition_models, stop = {}, [], 0
        for name, defaults, dynamics in declared:
            start, stop = stop, stop + defaults.size
            slices[name] = slice(start, stop)
            if dynamics is not None and defaults.size:
                dynamics = without_states(dynamics)
                groups = np.ones(len(dynamics.probabilities), bool)
                indices = np.arange(start, stop)
                transition_models.append(TransitionModel(name, indices, dynamics, groups))
        defaults = np.concatenate([block.defaults for block in declared])
        return cls(
            defaults, slices, scales, tuple(transition_models), feature_names, discount, has_horizon
        )

    def with_features(self, scales: Scales, names: Sequence[str]) -> "Parameters":
        """Return the parameters of one model with further reward weights after its own."""
        dynamics = {model.block: model.dynamics for model in self.transition_models}
        return self.declare(
            Scales(*map(np.append, self.scales, scales)),
            (*self.names[: self.n_weights], *names),
            [
                ParameterBlock(name, self.defaults[block], dynamics.get(name))
                for name, block in list(self.blocks.items())[1:]
            ],
            discount=self.discount,
            has_horizon=self.has_horizon,
        )

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.defaults.size

    @property
    def n_weights(self) -> int:
        """The number of reward weights, d."""
        return self.scales.low.size

    @cached_property
    def plain_names(self) -> tuple[str, ...]:
        """The name of each entry, without the suffix of a pool's member."""
        names = list(self.feature_names or (f"weight[{i}]" for i in range(self.n_weights)))
        models = {model.block: model for model in self.transition_models}
        for block, indices in list(self.blocks.items())[1:]:
            shape = (indices.stop - indices.start,)
            if block in models and models[block].is_boltzmann:
                shape = models[block].dynamics.energies.shape
            if block not in models and shape == (1,):
                names.append(block)
            else:
                names += (f"{block}[{','.join(map(str, at))}]" for at in np.ndindex(shape))
        return tuple(names)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry, as the user sees it."""
        return self.plain_names

    @property
    def has_own_names(self) -> bool:
        """Whether the names carry meaning, so that values given by name must match them."""
        return self.feature_names is not None

    @property
    def owners(self) -> np.ndarray:
        """For each entry, the position of the one member that uses it, or `SHARED`."""
        return np.full(self.size, SHARED)

    @property
    def class_indices(self) -> Sequence[np.ndarray]:
        """For each latent class, the indices of its parameters. Only a mixture has several."""
        return [np.arange(self.size)]

    @property
    def n_classes(self) -> int:
        """The number of latent classes."""
        return len(self.class_indices)

    def suffix_of(self, member: int) -> str:
        """Return what follows the name of something that only this member has."""
        return ""

    def as_block(self, block: str, values: np.ndarray) -> np.ndarray:
        """Return a user's values of a block as theta holds them, such as once for each member."""
        return values

    def block(self, name: str) -> slice:
        """Return where a block lies in theta. The slice is empty if the model has no such block."""
        return self.blocks.get(name, slice(0, 0))

    def select(self, items: Sequence[Any], argument: str) -> np.ndarray:
        """Return the mask over theta of the blocks, names or indices from `as_selection`.

        In a pool, a name without a member's suffix stands for all copies of that parameter.
        """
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

    def without_custom_dynamics(self) -> "Parameters":
        """Return a copy that is small enough to send, as it lacks dynamics of a user's class.

        Those hold arrays over all states. The copy can be compared, but gives no prior.
        """
        models = (
            model if model.is_boltzmann else model._replace(dynamics=None)
            for model in self.transition_models
        )
        return replace(self, transition_models=tuple(models))

    def in_order(self, values: Any, block: slice, argument: str) -> Any:
        """Put the values of a block in theta's order, if they come by name in a dict or Series."""
        if not is_keyed(values):
            return values
        given = {str(key): values[key] for key in list(values.keys())}
        names, plain_names = self.names[block], self.plain_names[block]
        numbered = list(given) == list(map(str, range(len(given)))) and set(given) != set(names)
        if numbered or (not self.has_own_names and set(given).isdisjoint(names)):
            return list(given.values())
        if unknown := sorted(set(given) - {*names, *plain_names}):
            raise ValueError(
                f"{argument} has {unknown[0]!r}, which is not in the model's parameter_names"
            )
        keys = [x if x in given else plain for x, plain in zip(names, plain_names, strict=True)]
        if missing := [key for key in keys if key not in given]:
            raise ValueError(f"{argument} has no value for {missing[0]!r}")
        return [given[key] for key in keys]

    def check(self, theta: ArrayLike, name: str = "theta") -> np.ndarray:
        """Return a checked copy of a user's theta, with energy -inf for impossible outcomes."""
        values = as_floats(self.in_order(theta, slice(None), name), name, minus_infinity=True)
        if values.shape != (self.size,):
            raise ValueError(
                f"{name} has shape {values.shape}; it must be ({self.size},), with "
                f"{self.n_weights} reward weights first; see Model.pack"
            )
        values[self.defaults == -np.inf] = -np.inf
        must_be_finite = values.copy()
        for model in self.transition_models:
            if model.is_boltzmann:
                must_be_finite[model.indices] = 0.0
        as_floats(must_be_finite, name)
        for discount, has_horizon in np.broadcast(values[self.block("discount")], self.has_horizon):
            if not (0 <= discount < 1 or (discount == 1 and has_horizon)):
                limit = "1" if has_horizon else "below 1"
                raise ValueError(
                    f"{name} has the discount {discount}; it must be from 0 to {limit}"
                )
        return values

    def independent(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the indices of the free parameters, without the redundant energies.

        Adding a constant to a row of energies changes no probability. So in each row that has no
        fixed energy, the likeliest outcome is left out as the reference.
        """
        rows_of_models = [
            model.indices.reshape(model.prior_groups.size, -1)
            for model in self.transition_models
            if model.is_boltzmann
        ]
        # The energies of the rows whose constant is determined already.
        anchored = np.zeros(free.size, bool)
        for rows in rows_of_models:
            anchored[rows[(~free[rows] & (theta[rows] > -np.inf)).any(axis=1)]] = True
        kept = free.copy()
        for rows in rows_of_models:
            floating = ~(anchored[rows] & (theta[rows] > -np.inf)).any(axis=1)
            kept[rows[floating, theta[rows[floating]].argmax(axis=1)]] = False
            anchored[rows] = True  # rows of a pool that share an energy share their constant too
        return np.flatnonzero(kept)


def as_selection(given: Any, argument: str) -> tuple[Any, ...]:
    """Return a user's blocks, names, indices or mask as a flat tuple of plain Python values."""
    if given is None:
        return ()
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(np.isscalar(item) for item in items):
        raise TypeError(f"{argument} must be a flat list of names or indices, not {given!r}")
    if isinstance(given, Mapping):
        raise TypeError(f"{argument} lists parameters, without values; give those in start")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)
