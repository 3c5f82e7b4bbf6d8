"""A pool's members on workers. Each is built there and stays there, with its own guess."""

import copy
import uuid
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...problem.records import record_of
from ...tasks.actors import Actors, RebuiltEachCall
from ..seam.likelihood import Guess, Likelihood, Sizes
from ..seam.parameters import Parameters
from .members import Arguments, Members, build_member, naming_member


class _StepWeights(NamedTuple):
    """The weights of a member's steps, run-length encoded, as they travel with every call."""

    token: str  # tells a worker whether it has these weights already
    values: np.ndarray
    repeats: np.ndarray

    @classmethod
    def encode(cls, weights: np.ndarray) -> "_StepWeights":
        starts = np.flatnonzero(np.append(True, weights[1:] != weights[:-1]))
        return cls(uuid.uuid4().hex, weights[starts], np.diff(starts, append=weights.size))


class _WarmStart(NamedTuple):
    """What a member takes along to another worker, so that results change only by rounding."""

    guess: Guess
    reweighted: tuple[_StepWeights, Guess] | None


@dataclass
class MemberActor:
    """A member as an actor. It is sent without its likelihood, and calling it builds that."""

    key: Any
    source: Any  # a Model, or a function that builds one
    demos: Any
    likelihood: Any = None
    reweighted: tuple[_StepWeights, Likelihood] | None = None  # under the latest other weights

    def __call__(self) -> "MemberActor":
        model = build_member(self.key, self.source)
        with naming_member(self.key):
            return replace(self, likelihood=record_of(model).bind(self.demos))

    def under(self, weights: _StepWeights) -> Likelihood:
        """Return the likelihood under other weights."""
        if self.reweighted is None or self.reweighted[0].token != weights.token:
            step_weights = np.repeat(weights.values, weights.repeats)
            self.reweighted = weights, self.likelihood.weighted(step_weights)
        return self.reweighted[1]

    @property
    def warm_start(self) -> _WarmStart:
        """The guesses that the next evaluations start from."""
        if self.reweighted is None:
            return _WarmStart(self.likelihood.guess, None)
        weights, likelihood = self.reweighted
        return _WarmStart(self.likelihood.guess, (weights, likelihood.guess))

    @warm_start.setter
    def warm_start(self, warm_start: _WarmStart) -> None:
        self.likelihood.guess = warm_start.guess
        if warm_start.reweighted is not None:
            weights, guess = warm_start.reweighted
            self.under(weights).guess = guess


def _introduce(actor: MemberActor, with_custom_dynamics: bool) -> tuple[Parameters, Sizes]:
    parameters = actor.likelihood.parameters
    if not with_custom_dynamics:
        parameters = parameters.without_custom_dynamics()
    return parameters, actor.likelihood.sizes


def _answer(
    actor: MemberActor, request: tuple[str, tuple[Any, ...] | None, _StepWeights | None]
) -> Any:
    """Call a method of the member's likelihood, or read an attribute if there are no arguments."""
    name, arguments, weights = request
    likelihood = actor.likelihood if weights is None else actor.under(weights)
    with naming_member(actor.key):
        attribute = getattr(likelihood, name)
        return attribute if arguments is None else attribute(*arguments)


class RemoteMembers(Members):
    """Members that are `MemberActor`s. Only thetas and answers travel."""

    def __init__(self, actors: Actors, lengths: list[int], any_separate: bool) -> None:
        self.actors = actors
        self.lengths = lengths
        self._weights: list[_StepWeights | None] = [None] * len(lengths)
        # Dynamics of a user's class hold a whole map, so only those that the prior needs are sent.
        wanted = {i: any_separate or i == 0 for i in range(len(lengths))}
        answers = actors.call(_introduce, wanted)
        self.parameters = [answers[i][0] for i in wanted]
        self.sizes = [answers[i][1] for i in wanted]

    def _ask(self, name: str, arguments: dict[int, Any]) -> dict[int, Any]:
        requests = {i: (name, given, self._weights[i]) for i, given in arguments.items()}
        answers = self.actors.call(_answer, requests)
        return {i: answers[i] for i in requests}  # in order, so that sums repeat exactly

    def call_each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        asked = {i: arguments(i) for i in range(len(self.sizes))}
        return self._ask(method, {i: given for i, given in asked.items() if given is not None})

    def weighted(self, step_weights: list[np.ndarray]) -> "RemoteMembers":
        other = copy.copy(self)
        other._weights = list(map(_StepWeights.encode, step_weights))  # noqa: SLF001
        other.sizes = list(other._ask("sizes", dict.fromkeys(range(len(self.sizes)))).values())  # noqa: SLF001
        return other

    def or_here(self) -> "RemoteMembers":
        """Return the same members, each built in this process if a call finds no worker."""
        other = copy.copy(self)
        other.actors = self.actors.or_here()
        return other

    def without_workers(self) -> "RemoteMembers":
        """Return the same members, each built in this process whenever it is called."""
        other = copy.copy(self)
        other.actors = RebuiltEachCall(self.actors.builders)
        return other

    def __copy__(self) -> "RemoteMembers":
        other = object.__new__(RemoteMembers)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the connection to the workers, which cannot be pickled."""
        return vars(self.without_workers())
