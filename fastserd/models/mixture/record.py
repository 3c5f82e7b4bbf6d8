"""The record of a `Mixture`: the model that its classes follow, and in what they differ."""

import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import starts_of
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of, wrap
from ..seam.likelihood import NO_GUESS, Arrays, Guess, Likelihood, Meta
from ..seam.model import Fittable, ModelRecord, Part
from ..seam.parameters import SHARES
from .likelihood import MixtureLikelihood
from .parameters import MixtureParameters
from .persons import Persons

# The number of starts that a fit makes by default, for each class.
_STARTS_PER_CLASS = 10


@dataclass(frozen=True, eq=False)
class MixtureRecord(Fittable):
    """Classes of one model or pool. Its members and its demonstrations are those of any class."""

    model: Any  # the public `Model` or `Pool`
    n_classes: int
    separate: tuple[Any, ...]

    kind = "mixture"

    @property
    def _one(self) -> Fittable:
        """The record of the model."""
        return record_of(self.model)

    @cached_property
    def parameters(self) -> MixtureParameters:
        return MixtureParameters.of(self._one.parameters, self.n_classes, self.separate)

    @property
    def default_starts(self) -> int:
        return _STARTS_PER_CLASS * self.n_classes if self.n_classes > 1 else 1

    @cached_property
    def _bound(self) -> "weakref.WeakKeyDictionary[Demonstrations, tuple[Any, ...]]":
        """What `bind` prepares for some demonstrations, for as long as the first one exists."""
        return weakref.WeakKeyDictionary()

    def bind(self, demos: Any, guess: Guess = NO_GUESS) -> Likelihood:
        classes = [self._one.bind(demos, own) for own in guess.split(self.n_classes)]
        each_demos = self.split(demos)
        steps = [record_of(own) for own in each_demos]
        if self._bound.get(each_demos[0], (None,))[0] != steps:
            if classes[0].sizes.learned_noises:
                raise ValueError(
                    "a mixture cannot learn the noise of the positions; fit the model without "
                    "classes first, and make the grid again with noise=result.noise"
                )
            parameters = MixtureParameters.of(classes[0].parameters, len(classes), self.separate)
            self._bound[each_demos[0]] = steps, parameters, Persons.of(classes[0].sample())
        _, parameters, persons = self._bound[each_demos[0]]
        return MixtureLikelihood(parameters, classes, persons)

    @cached_property
    def member_indices(self) -> Sequence[np.ndarray]:
        return self.member_indices_in(0)

    def member_indices_in(self, k: int) -> Sequence[np.ndarray]:
        return [self.parameters.class_indices[k][own] for own in self._one.member_indices]

    def member(self, i: int) -> ModelRecord:
        return self._one.member(i)

    def split(self, demos: Any) -> list[Demonstrations]:
        return self._one.split(demos)

    def collect(self, values: Iterable[Any]) -> Any:
        return self._one.collect(values)

    def position(self, key: Any) -> int:
        n = self.n_classes
        if isinstance(key, int | np.integer) and not isinstance(key, bool) and -n <= key < n:
            return int(key) % n
        raise ValueError(f"the mixture has no class {key!r}; its classes are 0 to {n - 1}")

    def part(self, position: int, demos: Any) -> Part:
        note = f"class {position} of a mixture: estimates and errors are from the whole mixture"
        return Part(self.model, demos, self.parameters.class_indices[position], note)

    def _by_class(self, block: str, values: Iterable[Any]) -> Any:
        """Return a list of the classes' values, or the first if they all share the block."""
        if block == "belief" and block not in self.parameters.blocks:
            block = "dynamics"
        return list(values) if self.parameters.differs(block) else next(iter(values))

    def thetas(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return the theta of each class."""
        return [theta[indices] for indices in self.parameters.class_indices]

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        return self._by_class(block, (self._one.dynamics_at(x, block) for x in self.thetas(theta)))

    def discount_at(self, theta: np.ndarray) -> Any:
        return self._by_class("discount", map(self._one.discount_at, self.thetas(theta)))

    def by_block(self, of_theta: np.ndarray, of_models: Sequence[np.ndarray]) -> dict[str, Any]:
        parameters = self.parameters
        classes = [
            self._one.by_block(of_theta[..., indices], [of_models[i] for i in models])
            for indices, models in zip(
                parameters.class_indices, parameters.models_of_classes, strict=True
            )
        ]
        blocks = {block: self._by_class(block, (x[block] for x in classes)) for block in classes[0]}
        weights = of_theta[..., : parameters.n_weights]
        return blocks | {"reward_weights": weights, SHARES: of_models[-1][..., 0, :]}

    def fill_in(self, theta: np.ndarray, demos: Any) -> Any:
        """Fill in each person's trajectories under that person's most likely class."""
        classes = self.split_rows(self.bind(demos).memberships(theta).argmax(axis=1), demos)
        versions = [self.split(self._one.fill_in(x, demos)) for x in self.thetas(theta)]
        return self.collect(
            wrap(Demonstrations, _choose([record_of(x) for x in own], chosen))
            for *own, chosen in zip(*versions, classes, strict=True)
        )

    def summary_phrases(self) -> list[str]:
        n = self.n_classes
        return [f"{n} class{'es' * (n > 1)}", *self._one.summary_phrases()]

    @property
    def usual_errors(self) -> tuple[str, ...]:
        return self._one.usual_errors

    @property
    def listed_mdp(self) -> MDP | None:
        return self._one.listed_mdp

    def to_archive(self, demos: Any, theta: np.ndarray) -> tuple[Meta, Arrays]:
        archives = (self._one.to_archive(demos, x) for x in self.thetas(theta))
        meta, arrays = next(archives)
        # Custom dynamics are saved as they are at the estimate, which may differ by class.
        if not all(model.is_boltzmann for model in self.parameters.transition_models):
            for k, (_, own) in enumerate(archives, 1):
                differing = (x for x in own if not np.array_equal(own[x], arrays[x]))
                arrays |= {f"{name}@{k}": own[name] for name in differing}
        own_meta = {"classes": self.n_classes, "separate": self.separate, "each_class": meta}
        return {"model": self.kind} | own_meta, arrays


def _choose(versions: list[Steps], chosen: np.ndarray) -> Steps:
    """Return trajectory i from `versions[chosen[i]]`. The versions have the same labels."""

    def joined(name: str) -> Any:
        parts = [getattr(version, name) for version in versions]
        return None if parts[0] is None else np.concatenate(parts)

    names = "states", "actions", "next_states", "times", "goals", "weights", "persons"
    arrays: dict[str, Any] = {name: joined(name) for name in names}
    together = replace(versions[0], bounds=starts_of(joined("lengths")), **arrays)
    return together.take(chosen * chosen.size + np.arange(chosen.size))
