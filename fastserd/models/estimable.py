"""What a `Model` and a `Pool` both offer a user."""

import warnings
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_floats, check_shape, check_type
from ..problem.dynamics.transitions import Transitions
from ..problem.records import Wrapper
from .seam.dynamics import parameters_of
from .seam.likelihood import Fittable
from .seam.parameters import Parameters

F = TypeVar("F", bound=Fittable)


class WarmStart:
    """What one evaluation of a `Model` or a `Pool` leaves for the next to start from.

    Pass one object to successive calls. It changes how long they take, and their results only
    within the solver's tolerance. It is the one mutable object: give each thread its own.

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos, warm = fs.Demonstrations([([0, 0], [1, 1])]), fs.WarmStart()
    >>> [round(model.value_and_grad([w], demos, warm_start=warm)[0], 3) for w in (0, 1)]
    [-1.386, -0.627]
    """

    def __init__(self) -> None:
        self._guess = None


def guess_of(warm_start: WarmStart | None) -> Any:
    """The `Likelihood.guess` that a user's warm start holds."""
    if warm_start is None:
        return None
    check_type(warm_start, "warm_start", WarmStart)
    return vars(warm_start)["_guess"]


def keep_guess(warm_start: WarmStart | None, guess: Any) -> None:
    """Leave a guess in a user's warm start, if there is one."""
    if warm_start is not None:
        vars(warm_start)["_guess"] = guess


class Estimable(Wrapper[F]):
    """Whatever `fit` takes."""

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
        """Make a theta.

        Parameters
        ----------
        reward_weights : array_like (d,), or a dict or Series by name
        dynamics, belief : dynamics objects or their parameters, optional
            The model's own by default.
        discount : float, optional
            For a model that learns it; the MDP's by default.

        In a pool, each is the whole block, or one member's block for all of its copies.
        """
        given = {"reward_weights": reward_weights, "belief": belief, "dynamics": dynamics}
        return pack(self._record.parameters, given | {"discount": discount})

    def log_likelihood(
        self, theta: ArrayLike, demos: Any, *, warm_start: WarmStart | None = None
    ) -> float:
        """Σ log π(s, a) + log P(s'|s, a) over the steps: Eq. 11 without the start term.

        It sums over an action that was not seen, and over outcomes that lead to one state.
        """
        theta = self._record.parameters.check(theta)
        likelihood = self._record.bind(demos, guess_of(warm_start))
        value = likelihood.value(theta)
        keep_guess(warm_start, likelihood.guess)
        return value

    def value_and_grad(
        self, theta: ArrayLike, demos: Any, *, warm_start: WarmStart | None = None
    ) -> tuple[float, np.ndarray]:
        """`log_likelihood` and its gradient (Eq. 13), at a cost that ignores theta's length."""
        theta = self._record.parameters.check(theta)
        likelihood = self._record.bind(demos, guess_of(warm_start))
        answer = likelihood.value_and_grad(theta)
        keep_guess(warm_start, likelihood.guess)
        return answer


def pack(parameters: Parameters, given: dict[str, Any]) -> np.ndarray:
    """Theta from some of its blocks by name. The others keep the model's own values."""
    theta = parameters.own.copy()
    for name, value in given.items():
        if value is None and name != "reward_weights":
            continue
        if name == "discount" and name not in parameters.blocks:
            raise ValueError(
                "this model's discount is no parameter: pass Model learn_discount=True"
            )
        if name not in parameters.blocks:
            raise ValueError("this model has no separate belief: give Model one, or set dynamics")
        if isinstance(value, Transitions) or hasattr(value, "parameters"):
            value = parameters_of(value)
        value = parameters.in_order(value, parameters.blocks[name], name)
        values = as_floats(value, name, minus_infinity=name != "reward_weights")
        values = np.atleast_1d(values) if name == "discount" else values
        shapes = {"d" if name == "reward_weights" else "n": theta[parameters.blocks[name]].shape}
        tables = [table for table in parameters.tables if table.block == name]
        if len(tables) == 1 and tables[0].is_boltzmann:
            shapes["GK"] = tables[0].dynamics.energies.shape
        if parameters.pooling and values.size != theta[parameters.blocks[name]].size:
            positions = parameters.pooling.positions[parameters.blocks[name]]
            if values.size == positions.max(initial=0) + 1:  # one member's, for all the copies
                values = values.reshape(-1)[positions]
        check_shape(values, name, **shapes)
        if values.ndim == 2 and values.min() > 0 and np.allclose(values.sum(axis=1), 1):
            message = f"{name} is taken as energies; if it holds probabilities, pass their np.log"
            warnings.warn(message, stacklevel=3)
        theta[parameters.blocks[name]] = values.reshape(-1)
    return theta
