"""A complete kind of model in one file, written by following docs/architecture.md.

The agent is myopic and sometimes lapses. With probability 1 - e it chooses by a logit of the
immediate reward, and with probability e = expit(lapse) it chooses uniformly. Nothing in the package
knows this kind, or its block "lapse".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

import fastserd as fs
from fastserd.models.hidden.model import StepModel
from fastserd.models.seam.dynamics import step_space_of
from fastserd.models.seam.parameters import ParameterBlock, Parameters, Scales
from fastserd.models.steps.information import (
    PolicyScores,
    TrueDynamics,
    fisher_information,
    step_scores,
)
from fastserd.models.steps.likelihood import StepLikelihood
from fastserd.models.steps.observed import ObservedSteps
from fastserd.problem.records import record_of, wrap


def lapsing_model(transitions, features):
    """Return the public model, from known transitions (S, A, S) and features (S, A, d)."""
    return wrap(fs.Model, LapsingModel(transitions, features))


@dataclass(frozen=True, eq=False)
class LapsingModel(StepModel):
    transitions: np.ndarray
    features: np.ndarray

    kind = "lapsing"

    @cached_property
    def process(self):
        return record_of(fs.MDP(fs.Transitions.from_dense(self.transitions)))

    @cached_property
    def parameters(self):
        scales = Scales.between(self.features.min(axis=(0, 1)), self.features.max(axis=(0, 1)))
        return Parameters.declare(scales, blocks=[ParameterBlock("lapse", np.array([-2.0]))])

    @property
    def step_space(self):
        return step_space_of(self.process)

    def match(self, steps):
        return ObservedSteps.in_process(self.process, steps)

    def likelihood(self, observed, guess):
        return LapsingLikelihood(self, observed, guess)

    def serialise(self, theta=None):
        return {}, {"transitions": self.transitions, "features": self.features}

    @classmethod
    def deserialise(cls, meta, arrays):
        return cls(arrays["transitions"], arrays["features"])

    def policy(self, theta):
        """Return π, (S, A), and its derivatives in theta, (S, A, d + 1)."""
        logit, rate = softmax(self.features @ theta[:-1], axis=1), expit(theta[-1])
        uniform = 1 / logit.shape[1]
        centred = self.features - np.einsum("sa,sad->sd", logit, self.features)[:, None]
        in_weights = (1 - rate) * logit[:, :, None] * centred
        in_lapse = rate * (1 - rate) * (uniform - logit)
        return (1 - rate) * logit + rate * uniform, np.dstack([in_weights, in_lapse])


class LapsingLikelihood(StepLikelihood):
    def true_probabilities(self, theta):
        return self.model.process.probabilities

    def step_values(self, theta):
        steps, policy = self.observed.distinct, self.model.policy(theta)[0]
        log_policy = np.log(policy).reshape(-1)[steps.latent.choice]
        outcomes = steps.outcome_probabilities(self.true_probabilities(theta))
        return steps.marginalise(log_policy, outcomes)[0]

    def step_scores(self, theta, columns):
        return step_scores(*self._derivatives(theta, columns))

    def information(self, theta, columns, tol=None):
        return fisher_information(*self._derivatives(theta, columns))

    def value_and_grad(self, theta, wanted=None, tol=None):
        scores = self.step_scores(theta, np.arange(theta.size))
        return self.value(theta), self.observed.counts @ scores

    def _derivatives(self, theta, columns):
        """Return the arguments of `step_scores` and `fisher_information`."""
        states = self.observed.visited
        policy, derivatives = (x[states] for x in self.model.policy(theta))
        n_actions = policy.shape[1]
        block = PolicyScores(
            visits=np.arange(states.size).repeat(n_actions),
            layered_choices=(states[:, None] * n_actions + np.arange(n_actions)).reshape(-1),
            policy=policy.reshape(-1),
            log_policy=np.log(policy).reshape(-1),
            scores=(derivatives / policy[:, :, None]).reshape(policy.size, -1)[:, columns],
        )
        dynamics = TrueDynamics(self.true_probabilities(theta), jacobian=None)
        return self.observed, [block], dynamics, columns.size


def lapsing_problem(seed=0, n=150):
    """Return a small model, its true theta, and `n` trajectories of 8 steps drawn from it."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(6), size=(6, 3))
    model = lapsing_model(transitions, 2 * rng.normal(size=(6, 3, 2)))
    theta = np.array([1.5, -1.0, -1.0])
    policy, trajectories = record_of(model).policy(theta)[0], []
    for _ in range(n):
        states, actions = [rng.integers(6)], []
        for _ in range(8):
            actions.append(rng.choice(3, p=policy[states[-1]]))
            states.append(rng.choice(6, p=transitions[states[-1], actions[-1]]))
        trajectories.append((states, actions))
    return model, theta, fs.Demonstrations(trajectories)
