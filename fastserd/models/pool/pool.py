"""The public `Pool`: many maps or groups with one theta."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...problem.records import wrap
from ...solvers.solution import Solution
from ..estimable import Estimable, WarmStart, guess_of, keep_guess
from ..model import Model
from ..seam.likelihood import Guess
from ..seam.parameters import as_selection
from .members import naming_member
from .record import PoolRecord, Source


class Pool(Estimable[PoolRecord]):
    """Models of many maps or groups, fitted together with one theta.

    Members may differ in states, feature values, discount, horizon, goals and demonstrations.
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
        record = PoolRecord(
            keys=tuple(given),
            keyed=isinstance(models, Mapping),
            sources=tuple(given.values()),
            separate=as_selection(separate, "separate"),
        )
        if not record.lazy:
            _ = record.parameters  # this refuses members that do not correspond
        self._set(_record=record)

    @property
    def models(self) -> Any:
        """The members as given, in a list or a dict."""
        return self._record.collect(self._record.sources)

    def solve(self, theta: ArrayLike, *, warm_start: WarmStart | None = None) -> Any:
        """Return each member's `Solution` at theta, in a list or a dict like `models`."""
        pool = self._record
        theta = pool.parameters.check(theta)
        guesses = guess_of(warm_start).split(len(self))
        solutions = []
        for i, indices in enumerate(pool.member_indices):
            member = pool.member(i)
            with naming_member(pool.keys[i]):
                values, guesses[i] = member.solve(theta[indices], guesses[i])
            solutions.append(wrap(Solution, values))
        keep_guess(warm_start, Guess(members=tuple(guesses)))
        return pool.collect(solutions)

    def q_gradient(self, theta: ArrayLike, method: str = "auto") -> Any:
        """Return each member's dQ / d theta, in the form of `models`; see `Model.q_gradient`."""
        pool = self._record
        theta = pool.parameters.check(theta)
        tensors = []
        for i, indices in enumerate(pool.member_indices):
            own = pool.public_member(i)[1].q_gradient(theta[indices], method)
            tensor = np.zeros((*own.shape[:-1], theta.size))
            tensor[..., indices] = own
            tensors.append(tensor)
        return pool.collect(tensors)

    def check(self, demos: Any) -> Any:
        """Return each member's `Model.check` of its demonstrations, in the form of `models`."""
        pool, rejected = self._record, []
        for i, own in enumerate(pool.split(demos)):
            key, model = pool.public_member(i)
            with naming_member(key):
                rejected.append(model.check(own))
        return pool.collect(rejected)

    def __len__(self) -> int:
        return len(self._record.keys)

    def __repr__(self) -> str:
        separate = f", separate={list(self._record.separate)}" if self._record.separate else ""
        return f"Pool({len(self)} members{separate})"
