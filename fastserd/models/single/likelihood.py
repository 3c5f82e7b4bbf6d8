"""The log-likelihood (Eq. 11) and its gradient (Eq. 13 and 14) under a single policy.

    L = Σ_steps log π(s, a) + log P(s′ | s, a)
    dL = Σ_steps dQ(s, a) - Σ_b π(s, b) dQ(s, b) + d log P(s′ | s, a)

One solve for the policy and one adjoint solve serve all trajectories and all parameters.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.linear.chain import push_forward
from ...problem.mdp.process import Process, moves_of
from ...problem.mdp.reach import name_loop
from ...solvers.adjoint import pull_back
from ...solvers.errors import InfiniteValuesError, PolicyLoop
from ...solvers.forward import gaining_loop, solve_checked
from ...solvers.linear.chain import TOL
from ...solvers.linear.refinement import EPS
from ...solvers.values import Values
from ..mdp.model import MDPModel
from ..seam.dynamics import chain_rule, jacobian_in
from ..seam.likelihood import (
    INFORMATION_TOL,
    NO_GUESS,
    VALUE_TOL,
    CountsByModel,
    Guess,
    LoopConstraint,
    require_information_memory,
)
from ..steps.information import (
    PolicyScores,
    TrueDynamics,
    fisher_information,
    step_scores,
    transition_information,
)
from ..steps.likelihood import StepLikelihood, costly_weights
from ..steps.observed import ObservedSteps
from . import stacking
from .q_gradient import QGradient
from .surrogate import surrogate_problem

# A residual of r can leave an error of r / (1 - γ) in the values. Neighbouring states share most of
# it, so the policy is off by only about r. A rough evaluation relies on that up to this factor.
_MAX_SHARED_ERROR = 100
# The residuals at the visited states are also far below the largest one, and their effects on the
# gradient mostly cancel. So the largest may exceed the policy's error by this factor, as long as it
# stays too small to change the policy much.
_PEAK_FACTOR, _MAX_PEAK = 10, 1e-3
# The adjoint's residual enters the gradient multiplied by the derivatives of the values, which are
# large. So a rough evaluation allows it only this share of the policy's error.
_ADJOINT_SHARE = 0.05
# A fit asks for the information where it has just asked for the gradient. A solution with up to
# this many pairs of a state and an action is kept for that.
_MAX_KEPT_PAIRS = 2**16


def solve_at(
    model: MDPModel,
    theta: np.ndarray,
    guess: Guess,
    tol: float = VALUE_TOL,
    centred: bool = False,
) -> tuple[Values, Guess]:
    """Return the values and policy at theta (SoftQIteration and DerivePolicy in Algorithm 1).

    If `centred`, V and Q lack the constant that `Features` subtracts, and so keep more digits.
    """
    believed, world = model.at(theta)
    features, start = model.features, None
    if (
        guess.values is not None
        and guess.goals is None
        and guess.values.shape == (1, world.n_states)
    ):
        start = guess.values[0]
    else:
        guess = NO_GUESS
    weights = theta[: features.count]
    reward = believed.kernel_reward(model.centred_reward(theta))
    try:
        values = solve_checked(believed, reward, tol, start=start)
    except InfiniteValuesError as error:
        error.name_loop = lambda: _name_loop(believed, gaining_loop(believed, reward))
        raise
    iterations = guess.iterations + values.inner_iterations
    guess = Guess(values.v[:1], adjoint=guess.adjoint, iterations=iterations)
    if not centred and features.offsets.any():
        values = _with_constant_reward(values, float(features.offsets @ weights))
    return replace(values, world=world), guess


def _name_loop(process: Process, loop: PolicyLoop | None) -> str:
    if loop is None:
        return ""
    moves = moves_of(process)
    frequencies = loop.frequencies[moves.states, moves.actions]
    return name_loop(moves, process.probabilities, frequencies, process.states)


def _with_constant_reward(values: Values, constant: float) -> Values:
    """Return the solution with `constant` more reward per step, in an MDP that never terminates."""
    process = values.process
    if process.undiscounted:  # Every state that is not terminal then has the value -inf.
        return values
    if process.horizon:
        steps_left = np.cumsum(process.discount ** np.arange(process.horizon))[::-1]
    else:
        steps_left = np.array([1 / (1 - process.discount)])
    shift = constant * steps_left[:, None] * ~process.terminal
    bound = values.error_bound + 4 * EPS * abs(constant) * steps_left[0]
    return replace(values, v=values.v + shift, q=values.q + shift[:, :, None], error_bound=bound)


class Evaluation(NamedTuple):
    """The solution at one theta, and what it says about the distinct steps."""

    values: Values
    log_probabilities: np.ndarray  # of each distinct step
    posteriors: np.ndarray  # of each latent (action, outcome) pair, given its step


class PolicyLikelihood(StepLikelihood):
    """The likelihood of trajectories that all follow one policy."""

    model: MDPModel
    # The model, theta and solution of the last accurate gradient, if the problem is small.
    _last: tuple[MDPModel, bytes, Values] | None = None
    _fixed: Evaluation | None = None  # the one evaluation, if `theta_is_fixed`

    def __init__(self, model: MDPModel, observed: ObservedSteps, guess: Guess = NO_GUESS) -> None:
        super().__init__(model, observed, guess)
        world = model.world
        self.undiscounted = world.undiscounted
        self.has_horizon = world.horizon is not None
        if self.has_horizon:  # backward induction holds three arrays over states and actions
            self.column_size = 3 * world.n_states * world.n_actions

    def evaluate(self, theta: np.ndarray, tol: float = VALUE_TOL) -> Evaluation:
        """Solve for the policy at theta, and find the probabilities of the distinct steps."""
        if self._fixed is not None:
            return self._fixed
        values, self.guess = solve_at(self.model, theta, self.guess, tol, centred=True)
        steps, probabilities = self.observed.distinct, values.world.probabilities
        log_policy = values.log_policy_of(steps.layered_choices, steps.latent_nodes)
        log_probabilities, posteriors = steps.marginalise(
            log_policy, steps.outcome_probabilities(probabilities)
        )
        self.observed.refuse(log_probabilities == -np.inf, probabilities)
        evaluation = Evaluation(values, log_probabilities, posteriors)
        self._fixed = evaluation if self.theta_is_fixed else None
        return evaluation

    def _value_tol(self, theta: np.ndarray, tol: float) -> float:
        """Return the error that the values may have, if the policy may be off by about `tol`."""
        discount = float(theta[-1]) if self.model.learns_discount else self.model.world.discount
        if tol <= VALUE_TOL or discount == 1:
            return tol
        residual = max(tol, min(_PEAK_FACTOR * tol, _MAX_PEAK))
        return residual * min(1 / (1 - discount), _MAX_SHARED_ERROR)

    def step_values(self, theta: np.ndarray) -> np.ndarray:
        return self.evaluate(theta).log_probabilities

    def value_and_grad(
        self, theta: np.ndarray, wanted: np.ndarray | None = None, tol: float = VALUE_TOL
    ) -> tuple[float, np.ndarray]:
        model, observed, steps = self.model, self.observed, self.observed.distinct
        wanted = np.ones(theta.size, bool) if wanted is None else wanted
        values, log_probabilities, posteriors = self.evaluate(theta, self._value_tol(theta, tol))
        if tol <= VALUE_TOL and values.q.size <= _MAX_KEPT_PAIRS:
            self._last = model, theta.tobytes(), values
        value = float((observed.counts * log_probabilities).sum())  # Eq. 11

        # Eq. 14: with N the expected counts of (s, a), Σ N d log π = Σ c dQ for c = N - π Σ_a N.
        counts = observed.counts[steps.latent.step] * posteriors
        policy = values.policy.reshape(-1, model.world.n_actions)
        c: np.ndarray = np.zeros(policy.shape)
        c[observed.visited] = -observed.visits[:, None] * policy[observed.visited]
        np.add.at(c.reshape(-1), steps.layered_choices, counts)
        c = c.reshape(values.q.shape)
        back = pull_back(
            values,
            c,
            probabilities=bool(wanted[model.belief_block].any()),
            guess=self.guess.adjoint,
            tol=_ADJOINT_SHARE * tol if tol > VALUE_TOL else TOL,
            nodes=observed.visited,
        )
        iterations = self.guess.iterations + back.iterations
        self.guess = Guess(self.guess.values, adjoint=back.adjoint, iterations=iterations)

        # Eq. 13: the policy's terms, and the term of the transitions themselves.
        gradient = np.zeros(theta.size)
        gradient[: model.features.count] = model.features.pull_back(back.reward)
        if back.probabilities is not None:
            gradient[model.belief_block] = chain_rule(values.process.dynamics, back.probabilities)
        if wanted[model.dynamics_block].any():
            of_transitions = steps.probability_gradient(counts, values.world.probabilities)
            gradient[model.dynamics_block] += chain_rule(values.world.dynamics, of_transitions)
        if model.learns_discount and wanted[-1]:
            # With a horizon, `pull_back` has turned c into the gradient with respect to each time's
            # reward.
            u = c if self.has_horizon else back.reward.reshape(c.shape)
            gradient[-1] = self._discount_derivative(values, u)
        return value, gradient

    def _discount_derivative(self, values: Values, reward_gradient: np.ndarray) -> float:
        """Return the discount's derivative, given the gradient of each time's reward, (H, S, A).

        Raising the discount acts like a reward equal to the expected next value.
        """
        process, derivative = values.process, 0.0
        next_values = values.v[1:] if process.horizon else values.v
        for mass, v in zip(reward_gradient, next_values, strict=False):
            arriving = np.zeros(process.n_states)
            push_forward(process.layout.rows, process.probabilities, mass, arriving)
            centre = values.centre(v) if self.model.features.shift_invariant else 0.0
            derivative += arriving @ (v - centre)
        return float(derivative)

    def information(
        self, theta: np.ndarray, columns: np.ndarray, tol: float = INFORMATION_TOL
    ) -> np.ndarray:
        last = self._last
        if last is not None and last[0] is self.model and last[1] == theta.tobytes():
            values = last[2]
        else:
            values = self.evaluate(theta, min(max(VALUE_TOL, 10 * tol), 0.1)).values
        dynamics = self._true_dynamics(values.world, columns)
        blocks = self._policy_scores(values, columns, tol)
        return fisher_information(self.observed, blocks, dynamics, columns.size)

    def step_scores(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self.evaluate(theta).values
        dynamics = self._true_dynamics(values.world, columns)
        blocks = self._policy_scores(values, columns, TOL)
        return step_scores(self.observed, blocks, dynamics, columns.size)

    def transition_information(self, theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        dynamics = self._true_dynamics(self.model.at(theta)[1], columns)
        return transition_information(self.observed, dynamics, columns.size)

    def _true_dynamics(self, world: Process, columns: np.ndarray) -> TrueDynamics:
        require_information_memory(columns.size)
        jacobian = jacobian_in(world.dynamics, self.model.dynamics_block, columns)
        return TrueDynamics(world.probabilities, jacobian)

    def _policy_scores(
        self, values: Values, columns: np.ndarray, tol: float
    ) -> Iterator[PolicyScores]:
        """Yield d log π = dQ - Σ_a π dQ (Eq. 14) at the visited nodes, a block at a time."""
        visited, n_actions = self.observed.visited, self.model.world.n_actions
        policy = values.policy.reshape(-1, n_actions)
        q_gradient = QGradient(self.model, values, columns, centred=True)
        for span, dq in q_gradient.at_nodes(visited, tol):
            nodes = visited[span]
            dq -= policy[nodes, None, :] @ dq
            yield PolicyScores(
                visits=np.arange(span.start, span.stop).repeat(n_actions),
                layered_choices=(nodes[:, None] * n_actions + np.arange(n_actions)).reshape(-1),
                policy=policy[nodes].reshape(-1),
                log_policy=values.log_policy(nodes, slice(None)).reshape(-1),
                scores=dq.reshape(-1, columns.size),
            )

    def true_probabilities(self, theta: np.ndarray) -> np.ndarray:
        return self.model.at(theta)[1].probabilities

    def outcome_counts(self) -> CountsByModel:
        return self.model.outcome_counts(self.observed)

    def initial_reward_weights(self, free: np.ndarray) -> np.ndarray:
        if not self.undiscounted:
            return np.zeros(free.size)
        world, features = self.model.world, self.model.features
        continuing = ~world.terminal[:, None]
        if features.rows_per_state > 1:
            continuing = continuing & world.allowed
        return costly_weights(features.matrix[continuing.reshape(-1)], free, world.n_actions)

    def loops(self, theta: np.ndarray) -> list[LoopConstraint]:
        if not self.undiscounted:
            return []
        believed, features = self.model.at(theta)[0], self.model.features
        reward = believed.kernel_reward(features.reward(theta[: features.count]))
        loop = gaining_loop(believed, reward)
        if loop is None:
            return []
        of_rows = loop.frequencies if features.rows_per_state > 1 else loop.frequencies.sum(axis=1)
        name = _name_loop(believed, loop)
        constraint = LoopConstraint.of(of_rows.reshape(-1), features.matrix, loop.entropy, name)
        return [constraint._replace(features=constraint.features + features.offsets)]

    def surrogate(self) -> "PolicyLikelihood | None":
        problem = surrogate_problem(self.model, self.observed)
        return None if problem is None else PolicyLikelihood(*problem)

    def stack_key(self) -> Hashable | None:
        return stacking.stack_key(self.model)

    def stack(self, members: Sequence[Any]) -> "PolicyLikelihood":
        model = stacking.stack_models([member.model for member in members])
        steps = stacking.stack_steps([member.observed for member in members])
        return PolicyLikelihood(model, ObservedSteps.in_process(model.world, steps))
