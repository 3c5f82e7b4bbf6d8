"""The statistical model: which rewards and dynamics are in question, and their likelihood."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import (
    as_count,
    as_labels,
    as_rng,
    check_choice,
    check_shape,
    check_type,
    read_only,
)
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.demonstrations.matching import with_id_labels
from ..problem.dynamics.boltzmann import Dynamics
from ..problem.dynamics.custom import as_dynamics, as_given
from ..problem.dynamics.transitions import Transitions
from ..problem.mdp.mdp import MDP
from ..problem.records import record_of, wrap
from ..problem.tables.network import read_network
from ..solvers.linear.choice import METHODS
from ..solvers.solution import Solution
from .estimable import Estimable, WarmStart, guess_of, keep_guess
from .goals import predictions
from .goals.network import Network
from .goals.sampling import sample_trips
from .single.features import Features, named_columns
from .single.model import TabularModel
from .single.q_gradient import Sensitivity


class Model(Estimable[TabularModel]):
    """An agent with reward `features @ weights`, which plans with its belief and moves in `mdp`.

    `theta` is flat: the reward weights, the belief's parameters, the true dynamics' parameters.
    `Transitions` have no parameters, and energies come row by row.

    Parameters
    ----------
    mdp : MDP
    features : array_like (S, d) or (S, A, d), or sparse (S, d) or (S * A, d)
        A data frame is matched to the MDP's labels by its index, and its columns give the names.
    belief : Transitions, BoltzmannDynamics or Dynamics, optional
        Without it the agent knows the true dynamics, whose parameters then appear once.
    feature_names : list of d names, optional
    learn_discount : bool
        Whether the discount is one more parameter, last in theta. It starts from the MDP's.

    Examples
    --------
    >>> import fastserd as fs
    >>> dynamics = fs.BoltzmannDynamics([[0, 1], [1, 0]], groups=[[0, 1], [0, 1]])
    >>> model = fs.Model(fs.MDP(dynamics), features=[[0.0], [1.0]])
    >>> demos = fs.Demonstrations([([0, 1, 1], [1, 0])])
    >>> value, gradient = model.value_and_grad(model.pack([2.0]), demos)
    >>> round(value, 4), gradient.shape
    (-2.7726, (5,))
    """

    _mdp: MDP

    def __init__(
        self,
        mdp: MDP,
        features: Any,
        belief: Transitions | Dynamics | None = None,
        *,
        feature_names: Iterable[Any] | None = None,
        learn_discount: bool = False,
    ) -> None:
        check_type(mdp, "mdp", MDP)
        check_type(learn_discount, "learn_discount", bool)
        if learn_discount and mdp.discount == 1 and mdp.horizon is None:
            raise ValueError(
                "without a horizon a learned discount stays below 1, and it starts from the "
                "MDP's; give the MDP a discount such as 0.99"
            )
        process = record_of(mdp)
        believed = None
        if belief is not None:
            dynamics = as_dynamics(belief, "belief")
            shape = mdp.n_states, mdp.n_actions
            check_shape(record_of(dynamics).layout.rows.offsets, "belief", SA=shape)
            believed = process.under(dynamics)
        features, feature_names = named_columns(features, feature_names)
        checked = Features(features, process, believed)
        names = as_labels(feature_names, "feature_names", checked.count)
        self._set(_record=TabularModel(process, checked, believed, names, learn_discount), _mdp=mdp)

    @classmethod
    def from_network(
        cls,
        moves: Any,
        discount: float = 1.0,
        *,
        columns: Mapping[str, str | None] | None = None,
        labels: bool = False,
        encoding: str | None = None,
    ) -> "Model":
        """A route choice model: moves are certain, and each trip has its own goal.

        Action k of a state is its k-th row, so trips need only their states. A goal pays nothing,
        and any other state without moves is a dead end. No state is padded to another's moves.

        Parameters
        ----------
        moves : path, data frame or dict of columns
            One row a move: `state`, `next_state`, and a column for each feature. States are
            labels or whole numbers. Numbers with large gaps, such as OpenStreetMap's ids, become
            labels, and are matched as such wherever this model is given a number for a state.
        discount : float
        columns, labels, encoding
            As for `Demonstrations.from_csv`.

        Examples
        --------
        >>> import fastserd as fs
        >>> moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [4.0, 2.0, 3.0]}
        >>> trips = fs.Demonstrations([([0, 2], None)] * 3 + [([0, 1, 2], None)])
        >>> fs.fit(fs.Model.from_network(moves), trips, prior=None).reward_weights.round(3).tolist()
        [-1.099]
        """
        return wrap(cls, Network(read_network(moves, columns, labels, encoding), discount))

    @property
    def mdp(self) -> MDP:
        """The MDP, as given. That of a network is made now, with all its states padded alike."""
        return vars(self).get("_mdp") or wrap(MDP, self._record.world)

    @property
    def features(self) -> Any:
        """The features as given, in the MDP's order."""
        given = self._record.features.given
        return read_only(given) if isinstance(given, np.ndarray) else given.copy()

    @property
    def belief(self) -> Any:
        """The belief, as given; None if the agent knows the true dynamics."""
        believed = self._record.believed
        return as_given(believed.dynamics) if believed else None

    def solve(self, theta: ArrayLike, *, warm_start: WarmStart | None = None) -> Solution:
        """The agent's values and policy at theta. It samples and visits by the true dynamics."""
        model = self._record
        values, guess = model.solve(model.parameters.check(theta), guess_of(warm_start))
        keep_guess(warm_start, guess)
        return wrap(Solution, values)

    def q_gradient(self, theta: ArrayLike, method: str = "auto") -> np.ndarray:
        """dQ / d theta (Eq. 15 to 17), (S, A, len(theta)); with a horizon, time is a first axis.

        `method` is as for `solve`: "plain" is the paper's soft Q-gradient iteration.
        The entries of an action that is not allowed, or that risks a dead end, are zero.
        """
        check_choice(method, "method", METHODS)
        values = record_of(self.solve(theta))
        tensor = Sensitivity(self._record, values, np.arange(self.n_parameters)).tensor(method)
        if values.process.restricted or values.process.dead is not None:
            tensor[(values.q == -np.inf).reshape(tensor.shape[:-1])] = 0.0
        return tensor

    def towards(self, goal: Any) -> "Model":
        """The ordinary model, without goals, in which one goal is terminal. Its theta is the same.

        Parameters
        ----------
        goal : a state, a state's label or a region's name

        Examples
        --------
        >>> import fastserd as fs
        >>> line = fs.Transitions.from_dense([[[0, 1, 0]], [[0, 0, 1]], [[0, 0, 1]]])
        >>> model = fs.Model(fs.MDP(line, discount=1, goals=True), [[1], [1], [0]])
        >>> model.towards(2).solve([-1.0]).v.tolist()
        [-2.0, -1.0, 0.0]
        """
        model = self._record
        if isinstance(model, Network):
            goal = model.goal_model.states.ids_as_text(goal)  # `self.mdp` takes numbers as indices
        mdp = self.mdp.towards(goal)
        if isinstance(model, Network):
            unpaid = self.features * ~mdp.terminal[:, None, None]
            return Model(mdp, unpaid, feature_names=model.parameters.feature_names)
        options = {"feature_names": model.feature_names, "learn_discount": model.learns_discount}
        return Model(mdp, self.features, self.belief, **options)  # type: ignore[arg-type]

    def goal_probabilities(
        self, theta: ArrayLike, demos: Demonstrations, goals: Any, prior: ArrayLike | None = None
    ) -> np.ndarray:
        """Where unfinished trips are going: P(goal | the steps so far), by Bayes's rule.

        A goal that a trip has passed gets 0. The demonstrations' own goals are not looked at.

        Parameters
        ----------
        theta : array_like
        demos : Demonstrations
        goals : list of G states, labels or regions' names
        prior : array_like, (G,) or (len(demos), G), optional
            How likely each goal is beforehand, in any unit. By default all are alike. A dict, a
            Series or a frame's columns are matched to `goals` by name.

        Returns
        -------
        ndarray, (len(demos), G)

        Examples
        --------
        >>> import numpy as np
        >>> import fastserd as fs
        >>> steps = np.clip(np.arange(5)[:, None] + [-1, 1], 0, 4)  # left and right on a line
        >>> mdp = fs.MDP(fs.Transitions.from_dense(np.eye(5)[steps]), discount=1, goals=True)
        >>> model, so_far = fs.Model(mdp, np.ones((5, 1))), fs.Demonstrations([([2, 3], [1])])
        >>> model.goal_probabilities([-1.0], so_far, [0, 4]).round(2).tolist()
        [[0.17, 0.83]]
        """
        check_type(demos, "demos", Demonstrations)
        model, theta = self._record.goal_model, self._record.parameters.check(theta)
        steps = with_id_labels(record_of(demos), model.states)
        return predictions.goal_probabilities(model, theta, steps, goals, prior)

    def flows(
        self, theta: ArrayLike, origins: Any, goals: Any, amounts: ArrayLike | None = None
    ) -> np.ndarray:
        """The expected use of each state and action by a table of journeys, (S, A).

        A step at time t counts γᵗ, as in `Solution.occupancy`. No action is taken at the goal.

        Parameters
        ----------
        theta : array_like
        origins : list of n states or labels
        goals : list of n states, labels or regions' names
            One origin, or one goal, serves all journeys.
        amounts : array_like, (n,), optional
            How many make each journey; 1 by default.

        Examples
        --------
        >>> import fastserd as fs
        >>> line = fs.Transitions.from_dense([[[0, 1, 0]], [[0, 0, 1]], [[0, 0, 1]]])
        >>> model = fs.Model(fs.MDP(line, discount=1, goals=True), [[1], [1], [1]])
        >>> model.flows([-1.0], origins=[0, 1], goals=[2, 2], amounts=[10, 5]).round(6).tolist()
        [[10.0], [15.0], [0.0]]
        """
        model, theta = self._record.goal_model, self._record.parameters.check(theta)
        return predictions.flows(model, theta, origins, goals, amounts)

    def sample(
        self,
        theta: ArrayLike,
        origins: Any,
        goals: Any,
        length: int = 10_000,
        rng: np.random.Generator | int | None = None,
    ) -> Demonstrations:
        """Draw one trip for each origin and goal, which are given as for `flows`.

        A trip stops where it ends, or after `length` steps. It keeps its goal either way.

        Examples
        --------
        >>> import fastserd as fs
        >>> model = fs.Model.from_network({"state": [0, 1], "next_state": [1, 2], "km": [1, 1]})
        >>> model.sample([-1.0], origins=[0, 1], goals=2).next_states.tolist()
        [1, 2, 2]
        """
        model, theta = self._record.goal_model, self._record.parameters.check(theta)
        starts, codes, _ = predictions.as_journeys(model, origins, goals, None)
        trips = sample_trips(model, theta, starts, codes, as_count(length, "length"), as_rng(rng))
        return wrap(Demonstrations, trips)

    def __repr__(self) -> str:
        if isinstance(network := self._record, Network):
            size = f"{network.table.states.size} states and {network.table.sources.size} moves"
            discount = f"discount={network.discount:g}"
            return f"Model(a network of {size}, {discount}, {self.n_parameters} parameters)"
        return f"Model({self.mdp!r}, {self.n_parameters} parameters)"
