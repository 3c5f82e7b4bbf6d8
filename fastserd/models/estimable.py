"""The public methods that `Model`, `Pool` and `Mixture` share, and their `WarmStart`."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_floats, check_choice, check_shape, check_type
from ..problem.dynamics.transitions import Transitions
from ..problem.records import Wrapper
from .infinite import with_advice
from .seam.dynamics import parameters_of
from .seam.likelihood import NO_GUESS, Guess
from .seam.model import Fittable
from .seam.parameters import Parameters

F = TypeVar("F", bound=Fittable)
T = TypeVar("T")

# What to tell a user who gives a value for a block that `pack` names and the model lacks.
_MISSING_BLOCKS = {
    "belief": "this model has no separate belief: give Model one, or set dynamics",
    "dynamics": "this model's dynamics have no parameters",
    "discount": "this model's discount is no parameter: pass Model learn_discount=True",
}


class WarmStart:
    """What one evaluation of a model leaves for the next to start from.

    Pass one object to successive calls. It changes how long they take, and it changes their results
    only within the solver's tolerance. It is the library's only mutable object, so give each thread
    its own.

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos, warm = fs.Demonstrations([([0, 0], [1, 1])]), fs.WarmStart()
    >>> [round(model.value_and_grad([w], demos, warm_start=warm)[0], 3) for w in (0, 1)]
    [-1.386, -0.627]
    """

    def __init__(self) -> None:
        self._guess = NO_GUESS


def at_theta(record: Fittable, theta: ArrayLike, compute: Callable[[np.ndarray], T]) -> T:
    """Check a user's theta and return `compute(theta)`, with advice if the values are infinite."""
    parameters = record.parameters
    return with_advice(compute, parameters.check(theta), parameters.n_weights)


def guess_of(warm_start: WarmStart | None) -> Guess:
    """Return the guess that a user's warm start holds."""
    if warm_start is None:
        return NO_GUESS
    check_type(warm_start, "warm_start", WarmStart)
    return warm_start._guess  # noqa: SLF001


def keep_guess(warm_start: WarmStart | None, guess: Guess) -> None:
    """Store a guess in a user's warm start, if there is one."""
    if warm_start is not None:
        warm_start._guess = guess  # noqa: SLF001


class Estimable(Wrapper[F]):
    """The base class of the public objects that `fit` takes."""

    @property
    def n_parameters(self) -> int:
        """The length of theta."""
        return self._record.parameters.size

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each entry of theta."""
        return self._record.parameters.names

    def pack(
        self,
        reward_weights: ArrayLike,
        *,
        dynamics: Any = None,
        belief: Any = None,
        discount: Any = None,
    ) -> np.ndarray:
        """Make a theta from its blocks.

        In a pool, each argument is either the whole block, or one member's block, which is then
        used for all of its copies.

        Parameters
        ----------
        reward_weights : array_like (d,), or a dict or Series by name
        dynamics, belief : dynamics objects or their parameters, optional
            The model's own by default.
        discount : float, optional
            For a model that learns it; the MDP's by default.
        """
        given = {"reward_weights": reward_weights, "belief": belief, "dynamics": dynamics}
        return pack(self._record.parameters, given | {"discount": discount})

    @overload
    def log_likelihood(
        self,
        theta: ArrayLike,
        demos: Any,
        *,
        warm_start: WarmStart | None = None,
        each: Literal[False] = False,
    ) -> float: ...

    @overload
    def log_likelihood(
        self, theta: ArrayLike, demos: Any, *, warm_start: WarmStart | None = None, each: bool
    ) -> Any: ...

    def log_likelihood(
        self,
        theta: ArrayLike,
        demos: Any,
        *,
        warm_start: WarmStart | None = None,
        each: bool = False,
    ) -> Any:
        """Return Σ log π(s, a) + log P(s'|s, a) over the steps: Eq. 11 without the start term.

        An action that was not observed is summed over, as are outcomes that lead to the same state.
        Hidden states are summed over too, and the result then includes the readings' likelihoods.

        Parameters
        ----------
        theta : array_like
        demos : Demonstrations
            For a pool, a list or dict of them, in the form of its models.
        warm_start : WarmStart, optional
        each : bool
            Whether to return the value of each trajectory instead of the total.

        Returns
        -------
        float or ndarray
            The total, in which each trajectory counts with its weight. With `each`, the unweighted
            values, (len(demos),); a pool gives one such array per member, in the form of `demos`.

        Examples
        --------
        >>> import fastserd as fs
        >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
        >>> demos = fs.Demonstrations([([0], [1]), ([0, 0], [0, 1])], weights=[3, 1])
        >>> model.log_likelihood([0.0], demos, each=True).round(3).tolist()
        [-0.693, -1.386]
        >>> round(model.log_likelihood([0.0], demos), 3)
        -3.466
        """
        record = self._record
        check_type(each, "each", bool)
        likelihood = record.bind(demos, guess_of(warm_start))
        if each:
            values = at_theta(record, theta, likelihood.trajectory_values)
            value = record.collect(record.split_rows(values, demos))
        else:
            value = at_theta(record, theta, likelihood.value)
        keep_guess(warm_start, likelihood.guess)
        return value

    def value_and_grad(
        self, theta: ArrayLike, demos: Any, *, warm_start: WarmStart | None = None
    ) -> tuple[float, np.ndarray]:
        """Return `log_likelihood` and its gradient (Eq. 13).

        The cost does not grow with the length of theta.
        """
        likelihood = self._record.bind(demos, guess_of(warm_start))
        answer = at_theta(self._record, theta, likelihood.value_and_grad)
        keep_guess(warm_start, likelihood.guess)
        return answer

    def most_likely(self, theta: ArrayLike, demos: Any) -> Any:
        """Return the demonstrations with everything that was hidden filled in.

        Each trajectory gets the states and actions that together are most likely at theta, given
        all that was seen of it. For GPS fixes this is map matching under the model. Goals, weights
        and persons are kept. A pool takes and returns demonstrations in the form of its models.

        Examples
        --------
        >>> import fastserd as fs
        >>> moves = {"state": [0, 0, 1, 2], "next_state": [1, 2, 3, 3], "km": [2, 1, 1, 1]}
        >>> demos = fs.Demonstrations([[0, None, 3]])
        >>> fs.Model.from_network(moves).most_likely([-1.0], demos)[0][0].tolist()
        [0, 2, 3]
        """
        return at_theta(self._record, theta, lambda x: self._record.fill_in(x, demos))


def pack(parameters: Parameters, given: dict[str, Any]) -> np.ndarray:
    """Return theta, given some of its blocks by name. The others keep their defaults."""
    theta = parameters.defaults.copy()
    for name, value in given.items():
        if name not in parameters.blocks and name not in _MISSING_BLOCKS:
            check_choice(name, "a key of start", tuple(parameters.blocks))
        if value is None and name != "reward_weights":
            continue
        if name not in parameters.blocks:
            raise ValueError(_MISSING_BLOCKS[name])
        theta[parameters.blocks[name]] = _as_block(parameters, name, value)
    return theta


def _as_block(parameters: Parameters, name: str, value: Any) -> np.ndarray:
    """Check a user's value for one block, and return it as a flat array."""
    block = parameters.blocks[name]
    if isinstance(value, Transitions) or hasattr(value, "parameters"):
        value = parameters_of(value)
    value = parameters.in_order(value, block, name)
    values = as_floats(value, name, minus_infinity=name != "reward_weights")
    models = [model for model in parameters.transition_models if model.block == name]
    if name != "reward_weights" and not models:
        values = np.atleast_1d(values)
    values = parameters.as_block(name, values)
    shapes: dict[str, Any] = {"d" if name == "reward_weights" else "n": (block.stop - block.start,)}
    if len(models) == 1 and models[0].is_boltzmann:
        shapes["GK"] = models[0].dynamics.energies.shape
    check_shape(values, name, **shapes)
    if values.ndim == 2 and values.min() > 0 and np.allclose(values.sum(axis=1), 1):
        message = f"{name} is taken as energies; if it holds probabilities, pass their np.log"
        warnings.warn(message, stacklevel=4)
    return values.reshape(-1)
