"""The likelihoods of a pool's members: in this process, or kept by workers."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...problem.records import record_of
from ...solvers.errors import ConvergenceError
from ...tasks.actors import OneAtATime, Residents
from ...tasks.parallel import among_cores
from ..model import Model
from ..seam.likelihood import OUT_OF_BOUNDS, Census, Likelihood, OutOfBoundsError
from ..seam.parameters import Parameters
from ..single.stacking import plan_stacks, stack_demonstrations, stack_models

# A member of this many states keeps all the cores busy by itself.
_LARGE = 2**18
# Below this many, an evaluation is mostly Python, and threads would only wait for each other.
_SMALL = 2**11
# The arguments of a call for member i, or None if it need not be asked.
Arguments = Callable[[int], tuple[Any, ...] | None]


@contextlib.contextmanager
def naming(key: Any) -> Iterator[None]:
    """Put the member's name before an error's message."""
    try:
        yield
    except (*OUT_OF_BOUNDS, TypeError, ValueError) as error:
        message = f"member {key!r}: {error}"
        if isinstance(error, ConvergenceError | MemoryError):
            raise type(error)(message) from error
        if isinstance(error, OUT_OF_BOUNDS):
            raise OutOfBoundsError(message) from error
        raise (TypeError if isinstance(error, TypeError) else ValueError)(message) from error


def build(key: Any, source: Any) -> Model:
    """A member as a `Model`, from one or from a function that makes it."""
    with naming(key):
        model = source if isinstance(source, Model) else source()
        if not isinstance(model, Model):
            raise TypeError(f"its function must return a Model, not {type(model).__name__}")
    return model


class Members(ABC):
    """A likelihood for each member."""

    censuses: list[Census]
    guess: Any

    @abstractmethod
    def each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        """Call a method of each member's `Likelihood`."""

    def parts(self, method: str, arguments: Arguments) -> dict[int, Any]:
        """The same, but members with the same parameters may give one sum, under the first."""
        return self.each(method, arguments)

    @abstractmethod
    def resample(self, seed: int) -> "Members":
        """Each member draws from its own trajectories."""

    def fork(self) -> "Members":
        return self


class _Stack(NamedTuple):
    members: list[int]
    likelihood: Any


def _stack(members: list[Likelihood], group: list[int], model: Any = None) -> _Stack:
    some = [members[i] for i in group]
    if len(some) == 1:
        return _Stack(group, some[0])
    return _Stack(group, (model or stack_models(some)).bind(stack_demonstrations(some)))


class LocalMembers(Members):
    """Small members are stacked and shared among the cores; large ones use threads inside."""

    def __init__(
        self, keys: Sequence[Any], members: list[Likelihood], stacks: list[_Stack]
    ) -> None:
        self._keys, self._members, self._stacks = keys, members, stacks
        self.censuses = [member.census for member in members]

    @classmethod
    def stacked(
        cls, keys: Sequence[Any], members: list[Likelihood], indices: Sequence[np.ndarray]
    ) -> "LocalMembers":
        groups = plan_stacks(members, indices)
        return cls(keys, members, among_cores(partial(_stack, members), groups))

    @property
    def guess(self) -> Any:
        return [stack.likelihood.guess for stack in self._stacks]

    @guess.setter
    def guess(self, guesses: Any) -> None:
        if isinstance(guesses, list) and len(guesses) == len(self._stacks):
            for stack, guess in zip(self._stacks, guesses, strict=True):
                stack.likelihood.guess = guess

    def each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        answers = {}
        for i, member in enumerate(self._members):
            if (given := arguments(i)) is not None:
                with naming(self._keys[i]):
                    answers[i] = getattr(member.fork(), method)(*given)
        return answers

    def parts(self, method: str, arguments: Arguments) -> dict[int, Any]:
        def call(job: tuple[_Stack, Any]) -> Any:
            (group, likelihood), given = job
            try:
                with naming(self._keys[group[0]]) if len(group) == 1 else contextlib.nullcontext():
                    return getattr(likelihood, method)(*given)
            except ValueError:
                if len(group) > 1:  # a stack's states have other numbers, so a member must say it
                    self.each(method, lambda i: given if i in group else None)
                raise

        asked = ((stack, arguments(stack.members[0])) for stack in self._stacks)
        jobs = {stack.members[0]: (stack, given) for stack, given in asked if given is not None}
        sizes = {i: stack.likelihood.census.n_states for i, (stack, _) in jobs.items()}
        shared = sorted((i for i in jobs if _SMALL <= sizes[i] < _LARGE), key=lambda i: -sizes[i])
        answers = dict(zip(shared, among_cores(call, [jobs[i] for i in shared]), strict=True))
        return {i: answers[i] if i in answers else call(job) for i, job in jobs.items()}

    def resample(self, seed: int) -> "LocalMembers":
        members = [member.resample([seed, i]) for i, member in enumerate(self._members)]
        stacks = [_stack(members, group, earlier.model) for group, earlier in self._stacks]
        return LocalMembers(self._keys, members, stacks)

    def fork(self) -> "LocalMembers":
        stacks = [_Stack(group, likelihood.fork()) for group, likelihood in self._stacks]
        return LocalMembers(self._keys, self._members, stacks)


@dataclass
class Resident:
    """One member on a worker. It is made with little, and builds the rest when it is called."""

    key: Any
    source: Any
    demos: Any
    whole: Likelihood | None = None
    drawn: tuple[int, Likelihood] | None = None  # the latest resample, and its seed

    def __call__(self) -> "Resident":
        model = build(self.key, self.source)
        with naming(self.key):
            return replace(self, whole=record_of(model).bind(self.demos))


def _answer(resident: Any, request: tuple[str, tuple[Any, ...], tuple[int, int] | None]) -> Any:
    (method, arguments, seed), likelihood = request, resident.whole
    if seed is not None:
        if resident.drawn is None or resident.drawn[0] != seed:
            resident.drawn = seed, likelihood.resample(list(seed))
        likelihood = resident.drawn[1]
    with naming(resident.key):
        return getattr(likelihood, method)(*arguments)


def _introduce(resident: Any, with_objects: bool) -> tuple[Parameters, Census]:
    parameters = resident.whole.parameters
    return parameters if with_objects else parameters.without_objects(), resident.whole.census


class RemoteMembers(Members):
    """Each member stays on its worker with its warm start, so this object is the guess."""

    def __init__(self, residents: Residents, all_objects: bool) -> None:
        self.residents, self._seed = residents, None
        # Dynamics of a user's class hold a map, so only those that a prior will need are sent.
        wanted = {i: all_objects or i == 0 for i in range(len(residents.builders))}
        answers = residents.call(_introduce, wanted)
        self.parameters = [answers[i][0] for i in wanted]
        self.censuses = [answers[i][1] for i in wanted]

    @property
    def guess(self) -> Any:  # type: ignore[override]
        return self

    def each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        asked = {i: arguments(i) for i in range(len(self.censuses))}
        requests = {
            i: (method, given, None if self._seed is None else (self._seed, i))
            for i, given in asked.items()
            if given is not None
        }
        answers = self.residents.call(_answer, requests)
        return {i: answers[i] for i in requests}  # in order, so that sums repeat exactly

    def resample(self, seed: int) -> "RemoteMembers":
        return self._with(_seed=seed)

    def elsewhere(self, residents: Residents) -> "RemoteMembers":
        """The same members, kept by other workers."""
        return self._with(residents=residents)

    def _with(self, **changes: Any) -> "RemoteMembers":
        twin = object.__new__(RemoteMembers)
        vars(twin).update(vars(self) | changes)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A connection to workers cannot be pickled, so a copy has none."""
        return vars(self) | {"residents": OneAtATime(self.residents.builders)}
