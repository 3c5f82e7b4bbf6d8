"""Many maps or groups with one theta."""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...problem.checks import check_type
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.dynamics.custom import as_given
from ...problem.records import Record, record_of, wrap
from ...solvers.solution import Solution
from ...tasks.actors import OneAtATime, OnExecutor
from ...tasks.cluster import OnCluster, client_of
from ...tasks.parallel import check_executor
from ..estimable import Estimable, WarmStart, guess_of, keep_guess
from ..model import Model
from ..seam.likelihood import Fittable, Likelihood
from ..seam.parameters import Parameters, as_selection
from .likelihood import PoolLikelihood
from .members import LocalMembers, RemoteMembers, Resident, build, naming
from .parameters import Arrangement, arrange

Source = Model | Callable[[], Model]


@dataclass(frozen=True, eq=False)
class Pooled(Record):
    """The content of a `Pool`."""

    keys: tuple[Any, ...]  # 0, 1, ... for a list
    keyed: bool  # the user gave a dict
    sources: tuple[Source, ...]
    separate: tuple[Any, ...]

    @property
    def lazy(self) -> bool:
        """Whether some member is a function."""
        return not all(isinstance(source, Model) for source in self.sources)

    def in_form(self, values: Iterable[Any]) -> Any:
        """One value for each member, in a list or a dict as the user gave them."""
        return dict(zip(self.keys, values, strict=True)) if self.keyed else list(values)

    def position(self, key: Any) -> int:
        """Which member a key or a position stands for."""
        texts = [str(own) for own in self.keys]
        if self.keyed and str(key) in texts:
            return texts.index(str(key))
        if isinstance(key, int | np.integer) and -len(texts) <= key < len(texts):
            return int(key) % len(texts)
        some = ", ".join(map(repr, self.keys[:8])) + ", ..." * (len(texts) > 8)
        raise ValueError(f"the pool has no member {key!r}; its {len(texts)} members are {some}")

    def member(self, i: int) -> Model:
        """One member, built for the caller alone unless this process holds them all."""
        return self._built[i] if "_built" in vars(self) else build(self.keys[i], self.sources[i])

    @cached_property
    def _built(self) -> list[Model]:
        return list(map(build, self.keys, self.sources))

    def _arrange(self, members: Sequence[Parameters]) -> Arrangement:
        return arrange(members, self.keys, self.keyed, self.separate)

    @property
    def arrangement(self) -> Arrangement:
        """It is kept, pickles included, as working it out may take building every member."""
        if "_arrangement" not in vars(self):
            members = [record_of(self.member(i)).parameters for i in range(len(self.keys))]
            vars(self)["_arrangement"] = self._arrange(members)
        return vars(self)["_arrangement"]

    @property
    def parameters(self) -> Parameters:
        return self.arrangement.parameters

    def listed(self, demos: Any) -> list[Demonstrations]:
        """Each member's demonstrations, checked against the form of the members."""
        if self.keyed and isinstance(demos, Mapping):
            for key in (*(x for x in self.keys if x not in demos), *set(demos) - set(self.keys)):
                cause = "demos has none" if key in self.keys else "the pool has no such member"
                raise ValueError(f"demos must have the pool's keys, and for {key!r} {cause}")
            demos = [demos[key] for key in self.keys]
        elif self.keyed or not isinstance(demos, list | tuple):
            raise TypeError(
                f"a pool of a {'dict' if self.keyed else 'list'} of models needs its demos in one "
                f"too, with Demonstrations for each member, not {type(demos).__name__}"
            )
        if len(demos) != len(self.keys):
            raise ValueError(f"the pool has {len(self.keys)} members, and demos has {len(demos)}")
        for key, own in zip(self.keys, demos, strict=True):
            check_type(own, f"demos[{key!r}]", Demonstrations)
        return list(demos)

    @cached_property
    def _bound(self) -> "weakref.WeakKeyDictionary[Demonstrations, tuple[list[Any], LocalMembers]]":
        """The stacks for some demonstrations, for as long as the first of them lives."""
        return weakref.WeakKeyDictionary()

    def bind(self, demos: Any, guess: Any = None) -> Likelihood:
        listed = self.listed(demos)
        if isinstance(guess, RemoteMembers):
            if guess.residents.reachable:
                return PoolLikelihood(self.arrangement, guess)
            if self.lazy:
                one_at_a_time = OneAtATime(guess.residents.builders)
                return PoolLikelihood(self.arrangement, guess.elsewhere(one_at_a_time))
        steps = [record_of(own) for own in listed]
        known, members = self._bound.get(listed[0], (None, None))
        if members is None or known != steps:
            likelihoods = []
            for key, model, own in zip(self.keys, self._built, listed, strict=True):
                with naming(key):
                    likelihoods.append(record_of(model).bind(own))
            members = LocalMembers.stacked(self.keys, likelihoods, self.arrangement.indices)
            self._bound[listed[0]] = steps, members
        members = members.fork()
        members.guess = guess
        return PoolLikelihood(self.arrangement, members)

    def bind_on(self, demos: Any, executor: Any) -> Likelihood:
        """The likelihood, with each member built and kept by a worker."""
        builders = list(map(Resident, self.keys, self.sources, self.listed(demos)))
        client = client_of(executor)
        residents = OnCluster(builders, client) if client else OnExecutor(builders, executor)
        members = RemoteMembers(residents, all_objects=bool(self.separate))
        vars(self)["_arrangement"] = self._arrange(members.parameters)
        return PoolLikelihood(self.arrangement, members)

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        def of_member(i: int) -> Any:
            return record_of(self.member(i)).dynamics_at(theta[self.arrangement.indices[i]], block)

        name = block if block in self.parameters.blocks else "dynamics"
        for table in self.parameters.tables:
            if table.block == name and table.member is None:
                return (
                    of_member(0)
                    if isinstance(self.sources[0], Model)
                    else as_given(table.at(theta))
                )
        return self.in_form(map(of_member, range(len(self.keys))))


class Pool(Estimable[Pooled]):
    """Models of many maps or groups, fitted together with one theta.

    Members may differ in states, features' values, discount, horizon, goals and demonstrations.
    Their features, and the parameters of their dynamics, must correspond. A pool has the
    estimation methods of a `Model`, and takes demonstrations in the form of `models`.

    Parameters
    ----------
    models : list or dict of Models, or of picklable functions that each build one
        With `fit(..., executor=client)`, a function runs on a worker, and its model stays there.
    separate : block names, parameter names or indices, or a boolean mask over a member's theta
        What each member has its own copy of. In each block of theta the shared parameters come
        first, then the copies, member by member, with names such as "slope@north".

    Examples
    --------
    >>> import fastserd as fs
    >>> coin = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos = [fs.Demonstrations([([0] * 4, x)]) for x in ([1, 1, 1, 0], [1, 0, 1, 0])]
    >>> fs.fit(fs.Pool([coin, coin]), demos, prior=None).reward_weights.round(3).tolist()
    [0.511]
    >>> fs.Pool([coin, coin], separate="reward_weights").parameter_names
    ('weight[0]@0', 'weight[0]@1')
    """

    def __init__(self, models: Iterable[Source] | Mapping[Any, Source], separate: Any = ()) -> None:
        if isinstance(models, str) or not isinstance(models, Iterable):
            raise TypeError(f"models must be a list or a dict, not {type(models).__name__}")
        given = dict(models if isinstance(models, Mapping) else enumerate(models))
        if not given:
            raise ValueError("a pool needs at least one member")
        if len(set(map(str, given))) < len(given):
            raise ValueError("the keys of models must differ as text too")
        for key, source in given.items():
            if not (isinstance(source, Model) or callable(source)):
                raise TypeError(
                    f"models[{key!r}] must be a Model, or a function that builds one, not "
                    f"{type(source).__name__}"
                )
        keyed, selection = isinstance(models, Mapping), as_selection(separate, "separate")
        self._set(_record=Pooled(tuple(given), keyed, tuple(given.values()), selection))
        if not self._record.lazy:
            _ = self._record.arrangement  # members that do not correspond are refused now

    @property
    def models(self) -> Any:
        """The members as given, in a list or a dict."""
        return self._record.in_form(self._record.sources)

    def solve(self, theta: ArrayLike, *, warm_start: WarmStart | None = None) -> Any:
        """Each member's `Solution` at theta, in the form of `models`."""
        pool, guesses = self._record, guess_of(warm_start)
        theta, solutions = pool.parameters.check(theta), []
        if type(guesses) is not tuple or len(guesses) != len(self):
            guesses = (None,) * len(self)
        for i, indices in enumerate(pool.arrangement.indices):
            model = record_of(pool.member(i))
            with naming(pool.keys[i]):
                solutions.append(model.solve(theta[indices], guesses[i]))
        keep_guess(warm_start, tuple(guess for _, guess in solutions))
        return pool.in_form(wrap(Solution, values) for values, _ in solutions)

    def q_gradient(self, theta: ArrayLike, method: str = "auto") -> Any:
        """Each member's dQ / d theta, in the form of `models`; see `Model.q_gradient`."""
        pool, tensors = self._record, []
        theta = pool.parameters.check(theta)
        for i, indices in enumerate(pool.arrangement.indices):
            own = pool.member(i).q_gradient(theta[indices], method)
            tensors.append(np.zeros((*own.shape[:-1], theta.size)))
            tensors[-1][..., indices] = own
        return pool.in_form(tensors)

    def __len__(self) -> int:
        return len(self._record.keys)

    def __repr__(self) -> str:
        separate = f", separate={list(self._record.separate)}" if self._record.separate else ""
        return f"Pool({len(self)} members{separate})"


def place(
    model: Fittable, demos: Any, executor: Any, jobs: int, guess: Any = None
) -> tuple[Likelihood, Any]:
    """The likelihood for some fits, and the executor for those fits.

    An executor takes a pool's members, and the fits then run here in turn, unless the fits are
    several and the members are in this process anyway.
    """
    check_executor(executor)
    if executor is not None and isinstance(model, Pooled) and (model.lazy or jobs == 1):
        return model.bind_on(demos, executor), None
    # A pool whose workers are still there stays on them.
    stays = executor is None and isinstance(guess, RemoteMembers) and guess.residents.reachable
    return model.bind(demos, guess if stays else None), executor
