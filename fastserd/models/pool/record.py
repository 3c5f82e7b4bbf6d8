"""The record of a `Pool`: its members, and where their likelihoods are evaluated."""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...files.memory import require_memory
from ...problem.checks import check_type
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.dynamics.custom import as_given
from ...problem.records import record_of
from ...tasks.actors import ExecutorActors
from ...tasks.cluster import Cluster
from ...tasks.dask_actors import DaskActors
from ..model import Model
from ..seam.likelihood import NO_GUESS, Arrays, Guess, Likelihood, Meta
from ..seam.model import Connection, Fittable, ModelRecord, Part, Placement
from ..seam.parameters import SHARED
from .likelihood import PoolLikelihood
from .members import LocalMembers, build_member, naming_member
from .parameters import PoolParameters, merge_parameters
from .remote import MemberActor, RemoteMembers

# A member as the user gives it: a model, or a function that builds one.
Source = Model | Callable[[], Model]


@dataclass(frozen=True)
class _Workers(Connection):
    """The workers that hold the members of a fitted pool."""

    parameters: PoolParameters
    members: RemoteMembers
    lazy: bool  # see `PoolRecord.lazy`

    @property
    def reachable(self) -> bool:
        return self.members.actors.reachable

    def likelihood(self) -> Likelihood | None:
        if self.reachable:
            return PoolLikelihood(self.parameters, self.members.or_here())
        if self.lazy:  # the members may not all fit in this process at once
            return PoolLikelihood(self.parameters, self.members.without_workers())
        return None


@dataclass(frozen=True, eq=False)
class PoolRecord(Fittable):
    """Members of any kind, and which of their parameters are separate."""

    keys: tuple[Any, ...]  # 0, 1, ... if the members came in a list
    keyed: bool  # whether they came in a dict
    sources: tuple[Source, ...]
    separate: tuple[Any, ...]
    # The merged parameters, once known. Unlike a cached property this is pickled, since finding
    # them again may mean building every member.
    _merged: list[PoolParameters] = field(default_factory=list)

    kind = "pool"

    @property
    def lazy(self) -> bool:
        """Whether some member is a function, and so is built only where it is needed."""
        return not all(isinstance(source, Model) for source in self.sources)

    @property
    def parameters(self) -> PoolParameters:
        if not self._merged:
            members = [self.member(i).parameters for i in range(len(self.keys))]
            self._merged.append(merge_parameters(members, self.keys, self.separate))
        return self._merged[-1]

    @property
    def member_indices(self) -> Sequence[np.ndarray]:
        return self.parameters.member_indices

    @cached_property
    def _built(self) -> dict[int, Model]:
        """The members that this process keeps, which are all of them after a local `bind`."""
        return {}

    def public_member(self, i: int) -> tuple[Any, Model]:
        """Return the key and the public `Model` of the member at position `i`."""
        model = self._built.get(i) or build_member(self.keys[i], self.sources[i])
        return self.keys[i], model

    def member(self, i: int) -> ModelRecord:
        return record_of(self.public_member(i)[1])

    def position(self, key: Any) -> int:
        texts = [str(own) for own in self.keys]
        if self.keyed and str(key) in texts:
            return texts.index(str(key))
        if isinstance(key, int | np.integer) and -len(texts) <= key < len(texts):
            return int(key) % len(texts)
        listed = ", ".join(map(repr, self.keys[:8])) + (", ..." if len(texts) > 8 else "")
        raise ValueError(f"the pool has no member {key!r}; its {len(texts)} members are {listed}")

    def part(self, position: int, demos: Any) -> Part:
        key, model = self.public_member(position)
        note = f"member {key!r} of a pool: estimates and errors are from the whole pool"
        return Part(model, self.split(demos)[position], self.member_indices[position], note)

    def collect(self, values: Iterable[Any]) -> Any:
        return dict(zip(self.keys, values, strict=True)) if self.keyed else list(values)

    def split(self, demos: Any) -> list[Demonstrations]:
        if not isinstance(demos, Mapping if self.keyed else list | tuple):
            raise TypeError(
                f"a pool of a {'dict' if self.keyed else 'list'} of models needs its demos in one "
                f"too, with Demonstrations for each member, not {type(demos).__name__}"
            )
        given: Any = demos
        if self.keyed:
            problems = [f"{key!r} demos has none" for key in self.keys if key not in given]
            problems += [f"{x!r} the pool has no such member" for x in set(given) - set(self.keys)]
            if problems:
                raise ValueError(f"demos must have the pool's keys, and for {problems[0]}")
            given = [given[key] for key in self.keys]
        if len(given) != len(self.keys):
            raise ValueError(f"the pool has {len(self.keys)} members, and demos has {len(given)}")
        for key, own in zip(self.keys, given, strict=True):
            check_type(own, f"demos[{key!r}]", Demonstrations)
        return list(given)

    @cached_property
    def _bound(self) -> "weakref.WeakKeyDictionary[Demonstrations, tuple[Any, ...]]":
        """What `bind` prepares for some demonstrations, for as long as the first one exists."""
        return weakref.WeakKeyDictionary()

    def bind(self, demos: Any, guess: Guess = NO_GUESS) -> Likelihood:
        each_demos = self.split(demos)
        steps = [record_of(own) for own in each_demos]
        if self._bound.get(each_demos[0], (None,))[0] != steps:
            likelihoods = []
            for i, own in enumerate(each_demos):
                key, self._built[i] = self.public_member(i)
                with naming_member(key):
                    likelihoods.append(self.member(i).bind(own))
            members = LocalMembers.stacked(self.keys, likelihoods, self.member_indices)
            parameters = merge_parameters(
                [x.parameters for x in likelihoods], self.keys, self.separate
            )
            self._bound[each_demos[0]] = steps, parameters, members
        _, parameters, members = self._bound[each_demos[0]]
        return PoolLikelihood(parameters, members.fork(guess))

    def place(
        self, demos: Any, executor: Any, n_fits: int, earlier: Connection | None = None
    ) -> Placement:
        """Give the members to the executor, and run the fits here one after another.

        If there are several fits and the members are in this process anyway, the executor runs the
        fits instead. Without an executor, members that are still on their workers stay there.
        """
        if executor is not None and (self.lazy or n_fits == 1):
            return self._place_members(demos, executor)
        if executor is None and earlier is not None and earlier.reachable:
            return Placement(earlier.likelihood() or self.bind(demos), None, earlier)
        return Placement(self.bind(demos), executor)

    def _place_members(self, demos: Any, executor: Any) -> Placement:
        each_demos = self.split(demos)
        builders = list(map(MemberActor, self.keys, self.sources, each_demos))
        cluster = Cluster.of(executor)
        actors = DaskActors(builders, cluster) if cluster else ExecutorActors(builders, executor)
        members = RemoteMembers(actors, [own.n_steps for own in each_demos], bool(self.separate))
        parameters = merge_parameters(members.parameters, self.keys, self.separate)
        self._merged[:] = [parameters]
        connection = _Workers(parameters, members, self.lazy)
        return Placement(PoolLikelihood(parameters, members), None, connection)

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        def of_member(i: int) -> Any:
            return self.member(i).dynamics_at(theta[self.member_indices[i]], block)

        name = block if block in self.parameters.blocks else "dynamics"
        for model in self.parameters.transition_models:
            if model.block == name and model.member is None:  # all members share it
                is_built = isinstance(self.sources[0], Model)
                return of_member(0) if is_built else as_given(model.at(theta))
        return self.collect(map(of_member, range(len(self.keys))))

    def discount_at(self, theta: np.ndarray) -> Any:
        block, discounts = self.parameters.block("discount"), list(self.parameters.member_discounts)
        for discount, owner in zip(
            theta[block].tolist(), self.parameters.owners[block], strict=True
        ):
            if owner == SHARED:
                return discount
            discounts[owner] = discount
        return self.collect(discounts)

    def summary_phrases(self) -> list[str]:
        return [f"{len(self.keys):,} members"]

    def to_archive(self, demos: Any, theta: np.ndarray) -> tuple[Meta, Arrays]:
        members: list[Meta] = []
        arrays: Arrays = {}
        for i, own in enumerate(self.split(demos)):
            meta, own_arrays = self.member(i).to_archive(own, theta[self.member_indices[i]])
            members.append(meta)
            arrays |= {f"{i}/{name}": array for name, array in own_arrays.items()}
            if i == 0 and self.lazy:  # refuse now, if members of this size cannot all be built
                require_memory(
                    len(self.keys) * sum(array.nbytes for array in own_arrays.values()),
                    f"saving a pool of {len(self.keys):,} members",
                    "Keep result.theta, or the fit's checkpoint.",
                )
        keys = [key if type(key) is int else str(key) for key in self.keys] if self.keyed else None
        return {
            "model": self.kind,
            "members": members,
            "keys": keys,
            "separate": self.separate,
        }, arrays
