"""The public `Model`: a family of rewards and dynamics, its likelihood and its predictions.

It checks a user's arguments, and leaves the work to its record, which is a `ModelRecord`.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_count, as_rng, check_choice, check_type, read_only
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.dynamics.boltzmann import Dynamics
from ..problem.dynamics.transitions import Transitions
from ..problem.mdp.mdp import MDP
from ..problem.records import record_of, wrap
from ..problem.tables.network import read_network
from ..solvers.linear.choice import METHODS
from ..solvers.solution import Solution
from .check import rejected_trajectories
from .estimable import Estimable, WarmStart, at_theta, guess_of, keep_guess
from .goals.best import best_trips, journey_values
from .goals.flows import pair_flows
from .goals.inference import goal_probabilities
from .goals.journeys import as_journeys, read_journeys
from .goals.model import GoalMDPModel
from .goals.network import NetworkModel
from .goals.sampling import sample_trips
from .goals.trip_model import TripFeatureModel
from .mdp.features import named_columns
from .seam.model import ModelRecord
from .single.model import PolicyModel


class Model(Estimable[ModelRecord]):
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
        features, feature_names = named_columns(features, feature_names)
        kind = PolicyModel if record_of(mdp).goals is None else GoalMDPModel
        self._set(
            _record=kind.create(mdp, features, belief, feature_names, learn_discount), mdp=mdp
        )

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
        """Make a route choice model, in which moves are deterministic and each trip has a goal.

        Trips need only their states. Without an `action` column, action k of a state is its k-th
        row. A goal has no reward, and any other state without moves is a dead end. Memory grows
        with the number of moves, however many one state has.

        Parameters
        ----------
        moves : path, data frame or dict of columns
            One row per move: `state`, `next_state`, and a column for each feature. States are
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
        return wrap(cls, NetworkModel(read_network(moves, columns, labels, encoding), discount))

    @cached_property
    def mdp(self) -> MDP:
        """The MDP. For a network it is built now, with every state padded to the most actions."""
        return self._record.given_mdp()

    @property
    def features(self) -> Any:
        """The features as given, in the MDP's order, without any trip features."""
        given = self._record.given_features()
        return read_only(given) if isinstance(given, np.ndarray) else given.copy()

    @property
    def belief(self) -> Any:
        """The belief as given, or None if the agent knows the true dynamics."""
        return self._record.given_belief()

    def solve(self, theta: ArrayLike, *, warm_start: WarmStart | None = None) -> Solution:
        """Return the agent's values and policy at theta.

        The agent plans with its belief, but the solution's samples and visits follow the true
        dynamics.
        """
        start = guess_of(warm_start)
        values, guess = at_theta(self._record, theta, lambda x: self._record.solve(x, start))
        keep_guess(warm_start, guess)
        return wrap(Solution, values)

    def q_gradient(self, theta: ArrayLike, method: str = "auto") -> np.ndarray:
        """Return dQ / d theta (Eq. 15 to 17), (S, A, len(theta)). A horizon adds a first axis.

        `method` is as for `solve`, and "plain" is the paper's soft Q-gradient iteration. The
        entries of an action that is not allowed, or that risks a dead end, are zero.
        """
        check_choice(method, "method", METHODS)
        return at_theta(self._record, theta, lambda x: self._record.q_gradient(x, method))

    def towards(self, goal: Any) -> "Model":
        """Return the model without goals in which one goal is terminal. Its theta is the same.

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
        return wrap(Model, self._record.towards(goal))

    def with_trip_features(
        self, function: Callable[..., Any], names: Iterable[Any], by: str = "goal"
    ) -> "Model":
        """Return a model with further features, which depend on where each trip is going.

        Their weights follow the model's own. The function is called when a goal's features are
        needed, and 512 MB of its results are kept. It must give the same result each time.

        Parameters
        ----------
        function : function(goal), or function(origin, goal)
            It gets states as the model names them: numbers, labels or a region's name. It returns
            (S, m) or (S, A, m) features, or for a network one row per row of the table of moves.
        names : list of m names
        by : {"goal", "pair"}
            Whether the features depend on the goal alone, or on the origin too. A trip's origin is
            its first state.

        Examples
        --------
        >>> import fastserd as fs
        >>> moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [4.0, 2.0, 3.0]}
        >>> def signposted(goal):
        ...     return [[0], [goal == 2], [0]]
        >>> model = fs.Model.from_network(moves).with_trip_features(signposted, ["sign"])
        >>> model.parameter_names, model.flows([-1.0, 1.0], 0, 2)[0].round(3).tolist()
        (('km', 'sign'), [0.5, 0.5])
        """
        if not callable(function):
            raise TypeError(f"function must be a function, not {type(function).__name__}")
        return wrap(Model, TripFeatureModel.of(self._record, function, names, by))

    def goal_probabilities(
        self, theta: ArrayLike, demos: Demonstrations, goals: Any, prior: ArrayLike | None = None
    ) -> np.ndarray:
        """Return where unfinished trips are going: P(goal | the steps so far), by Bayes's rule.

        A goal that a trip has passed gets 0. The demonstrations' own goals are ignored.

        Parameters
        ----------
        theta : array_like
        demos : Demonstrations
        goals : list of G states, labels or regions' names
        prior : array_like, (G,) or (len(demos), G), optional
            How likely each goal is beforehand, in any unit. By default all are equal. A dict, a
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
        record, steps = self._record, record_of(demos)
        return at_theta(record, theta, lambda x: goal_probabilities(record, x, steps, goals, prior))

    def flows(
        self, theta: ArrayLike, origins: Any, goals: Any, amounts: ArrayLike | None = None
    ) -> np.ndarray:
        """Return how often the given journeys are expected to use each state and action, (S, A).

        A step at time t counts γᵗ, as in `Solution.occupancy`. No action is taken at the goal.

        Parameters
        ----------
        theta : array_like
        origins : list of n states or labels
        goals : list of n states, labels or regions' names
            One origin, or one goal, serves all journeys.
        amounts : array_like, (n,), optional
            How many agents make each journey; 1 by default.

        Examples
        --------
        >>> import fastserd as fs
        >>> line = fs.Transitions.from_dense([[[0, 1, 0]], [[0, 0, 1]], [[0, 0, 1]]])
        >>> model = fs.Model(fs.MDP(line, discount=1, goals=True), [[1], [1], [1]])
        >>> model.flows([-1.0], origins=[0, 1], goals=[2, 2], amounts=[10, 5]).round(6).tolist()
        [[10.0], [15.0], [0.0]]
        """
        problem = self._record.goal_problem
        journeys = as_journeys(problem, origins, goals, amounts)
        return at_theta(self._record, theta, lambda x: pair_flows(problem, x, journeys))

    def values(self, theta: ArrayLike, origins: Any, goals: Any) -> np.ndarray:
        """Return the soft value of each origin for its goal, which are given as for `flows`, (n,).

        On a network at discount 1 this is the log-sum: the logarithm of the sum of exp(reward) over
        all routes. It is -inf where there is no route. With a horizon it is the value at time 0.

        Examples
        --------
        >>> import fastserd as fs
        >>> moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [4.0, 2.0, 3.0]}
        >>> fs.Model.from_network(moves).values([-1.0], [0, 1, 2], [2, 2, 0]).round(3).tolist()
        [-3.687, -3.0, -inf]
        """
        problem = self._record.goal_problem
        journeys = read_journeys(problem, origins, goals)
        return at_theta(self._record, theta, lambda x: journey_values(problem, x, journeys))

    def best_routes(self, theta: ArrayLike, origins: Any, goals: Any) -> Demonstrations:
        """Return the most likely trip for each origin and goal, which are given as for `flows`.

        That is the sequence of states and actions with the highest probability under the policy and
        the true dynamics, among those that reach the goal. On a network at discount 1 it is the
        route of highest reward. A trip whose origin is its goal has no steps.

        Examples
        --------
        >>> import fastserd as fs
        >>> moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [6.0, 2.0, 3.0]}
        >>> fs.Model.from_network(moves).best_routes([-1.0], 0, 2).next_states.tolist()
        [1, 2]
        """
        problem = self._record.goal_problem
        journeys = as_journeys(problem, origins, goals)
        trips = at_theta(self._record, theta, lambda x: best_trips(problem, x, journeys))
        return wrap(Demonstrations, trips)

    def sample(
        self,
        theta: ArrayLike,
        origins: Any,
        goals: Any,
        length: int = 10_000,
        rng: np.random.Generator | int | None = None,
    ) -> Demonstrations:
        """Draw one trip for each origin and goal, which are given as for `flows`.

        A trip stops when it terminates, or after `length` steps. It keeps its goal either way.

        Examples
        --------
        >>> import fastserd as fs
        >>> model = fs.Model.from_network({"state": [0, 1], "next_state": [1, 2], "km": [1, 1]})
        >>> model.sample([-1.0], origins=[0, 1], goals=2).next_states.tolist()
        [1, 2, 2]
        """
        problem, options = self._record.goal_problem, (as_count(length, "length"), as_rng(rng))
        journeys = as_journeys(problem, origins, goals)
        trips = at_theta(
            self._record, theta, lambda x: sample_trips(problem, x, journeys, *options)
        )
        return wrap(Demonstrations, trips)

    def check(self, demos: Demonstrations) -> dict[int, str]:
        """Return the reason for each trajectory that a fit would reject, by its position.

        The result is empty if the model can explain them all. This costs about one evaluation of
        the likelihood.

        Examples
        --------
        >>> import fastserd as fs
        >>> model = fs.Model.from_network({"state": [0, 1], "next_state": [1, 2], "km": [1, 1]})
        >>> rejected = model.check(fs.Demonstrations([([0, 1, 2], None), ([0, 2], None)]))
        >>> list(rejected), rejected[1].split(": ")[1]
        ([1], 'no action leads from state 0 to state 2')
        """
        check_type(demos, "demos", Demonstrations)
        return rejected_trajectories(self._record, record_of(demos))

    def __repr__(self) -> str:
        return f"Model({self._record.describe_briefly()}, {self.n_parameters} parameters)"
