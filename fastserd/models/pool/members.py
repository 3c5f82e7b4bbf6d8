"""The likelihoods of a pool's members: their interface, and their evaluation in this process."""

import collections
import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...solvers.errors import ConvergenceError
from ...tasks.parallel import map_on_threads
from ..model import Model
from ..seam.likelihood import NO_GUESS, OUT_OF_BOUNDS, Guess, OutOfBoundsError, Sizes
from ..steps.likelihood import StepLikelihood

# A stack aims at this many states. From there on, kernels take nearly all of an evaluation's time.
_STACK_STATES = 2**15
# Stacks between these numbers of states run on one thread each. The evaluation of a smaller one is
# mostly Python, which threads cannot share, and a larger one keeps all cores busy by itself.
_THREADED_FROM = 2**11
_THREADED_BELOW = 2**18

# Gives the arguments of a call for member i, or None if that member need not be called.
Arguments = Callable[[int], tuple[Any, ...] | None]


@contextlib.contextmanager
def naming_member(key: Any) -> Iterator[None]:
    """Put the member's key before the message of an error that is raised inside."""
    try:
        yield
    except (*OUT_OF_BOUNDS, TypeError, ValueError) as error:
        message = f"member {key!r}: {error}"
        if isinstance(error, ConvergenceError | MemoryError):
            raise type(error)(message) from error
        if isinstance(error, OUT_OF_BOUNDS):
            raise OutOfBoundsError(message) from error
        raise (TypeError if isinstance(error, TypeError) else ValueError)(message) from error


def build_member(key: Any, source: Any) -> Model:
    """Return a member as a `Model`, given one or a function that builds one."""
    with naming_member(key):
        model = source if isinstance(source, Model) else source()
        if not isinstance(model, Model):
            raise TypeError(f"its function must return a Model, not {type(model).__name__}")
    return model


class Members(ABC):
    """One likelihood for each member, wherever it is kept."""

    sizes: list[Sizes]  # of each member
    lengths: list[int]  # the number of steps in each member's demonstrations, padding included

    @abstractmethod
    def call_each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        """Call a method of each member's `Likelihood`. Return the answers by position."""

    def call_stacks(self, method: str, arguments: Arguments) -> dict[int, Any]:
        """Call a method once for each stack. Return the answers by the stack's first member.

        The members of a stack use the same entries of theta, and answer as one likelihood with all
        their trajectories. By default each member is a stack by itself.
        """
        return self.call_each(method, arguments)

    def stack_of(self, first: int) -> list[int]:
        """Return the positions of all members in the stack that starts with this one."""
        return [first]

    @abstractmethod
    def weighted(self, step_weights: list[np.ndarray]) -> "Members":
        """Return the members with other weights, given one array for each."""

    @property
    def guess(self) -> Guess:
        """The members' guesses, if they are in this process."""
        return NO_GUESS

    def fork(self) -> "Members":
        """Return the members for another thread or another start."""
        return self


class _Stack(NamedTuple):
    members: list[int]
    likelihood: StepLikelihood


class LocalMembers(Members):
    """Members in this process. Small ones are joined into stacks, which share the cores."""

    def __init__(
        self, keys: Sequence[Any], members: list[StepLikelihood], stacks: list[_Stack]
    ) -> None:
        self._keys = keys
        self._members = members
        self._stacks = {stack.members[0]: stack for stack in stacks}
        self.sizes = [member.sizes for member in members]
        self.lengths = [int(member.sample().lengths.sum()) for member in members]

    @classmethod
    def stacked(
        cls, keys: Sequence[Any], members: list[Any], member_indices: Sequence[np.ndarray]
    ) -> "LocalMembers":
        """Join the small members into stacks."""

        def join(group: list[int]) -> _Stack:
            first = members[group[0]]
            return _Stack(group, first.stack([members[i] for i in group]) if group[1:] else first)

        return cls(keys, members, map_on_threads(join, _plan_stacks(members, member_indices)))

    @property
    def guess(self) -> Guess:
        return Guess(members=tuple(stack.likelihood.guess for stack in self._stacks.values()))

    def fork(self, guess: Guess | None = None) -> "LocalMembers":
        stacks = [_Stack(group, likelihood.fork()) for group, likelihood in self._stacks.values()]
        if guess is not None and len(guess.members) == len(stacks):
            for stack, own in zip(stacks, guess.members, strict=True):
                stack.likelihood.guess = own
        other = copy.copy(self)
        other._stacks = {stack.members[0]: stack for stack in stacks}  # noqa: SLF001
        return other

    def weighted(self, step_weights: list[np.ndarray]) -> "LocalMembers":
        members = [x.weighted(own) for x, own in zip(self._members, step_weights, strict=True)]
        stacks = []
        for group, likelihood in self._stacks.values():
            if group[1:]:  # a stack holds only its members' counted steps
                weights = np.concatenate([members[i].observed.weights for i in group])
            else:
                weights = step_weights[group[0]]
            stacks.append(_Stack(group, likelihood.weighted(weights)))
        return LocalMembers(self._keys, members, stacks)

    def stack_of(self, first: int) -> list[int]:
        return self._stacks[first].members

    def call_each(self, method: str, arguments: Arguments) -> dict[int, Any]:
        answers = {}
        for i, member in enumerate(self._members):
            given = arguments(i)
            if given is not None:
                with naming_member(self._keys[i]):
                    answers[i] = getattr(member.fork(), method)(*given)
        return answers

    def call_stacks(self, method: str, arguments: Arguments) -> dict[int, Any]:
        jobs = {i: given for i in self._stacks if (given := arguments(i)) is not None}

        def call(first: int) -> Any:
            group, likelihood = self._stacks[first]
            if len(group) == 1:
                with naming_member(self._keys[first]):
                    return getattr(likelihood, method)(*jobs[first])
            try:
                return getattr(likelihood, method)(*jobs[first])
            except ValueError:
                # The stack numbers its states in its own way, so let the member raise the error.
                self.call_each(method, lambda i: jobs[first] if i in group else None)
                raise

        n_states = {i: self._stacks[i].likelihood.sizes.n_states for i in jobs}
        threaded = [i for i in jobs if _THREADED_FROM <= n_states[i] < _THREADED_BELOW]
        threaded.sort(key=lambda i: -n_states[i])
        answers = dict(zip(threaded, map_on_threads(call, threaded), strict=True))
        return {i: answers[i] if i in answers else call(i) for i in jobs}


def _plan_stacks(
    members: Sequence[StepLikelihood], member_indices: Sequence[np.ndarray]
) -> list[list[int]]:
    """Return the groups of members to evaluate together.

    The plan does not depend on the number of cores, so results do not either.
    """
    alike = collections.defaultdict(list)
    for i, member in enumerate(members):
        key = member.stack_key() if 2 * member.sizes.n_states <= _STACK_STATES else None
        alike[i if key is None else (key, member_indices[i].tobytes())].append(i)
    stacks = []
    for group in alike.values():
        ends = np.cumsum([members[i].sizes.n_states for i in group])
        # An even number of stacks, so that two cores get equal shares.
        count = max(2 * round(ends[-1] / (2 * _STACK_STATES)), 2 if ends[-1] > 4096 else 1)
        stack_of = (ends - 1) * count // ends[-1]
        stacks += [np.array(group)[stack_of == k].tolist() for k in np.unique(stack_of)]
    return sorted(stacks)
