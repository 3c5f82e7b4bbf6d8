"""The base class of the models that are stated by an MDP, features and perhaps a belief."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.checks import as_labels, check_shape
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.custom import as_dynamics, as_given
from ...problem.mdp.mdp import MDP
from ...problem.mdp.moves import StepSpace
from ...problem.mdp.process import Process
from ...problem.records import record_of, wrap
from ..hidden.model import StepModel
from ..seam.dynamics import step_space_of, with_parameters
from ..seam.likelihood import Arrays, CountsByModel, Meta
from ..seam.model import FitPoint, ModelRecord, RewardSpaces
from ..seam.parameters import ParameterBlock, Parameters
from ..steps.observed import ObservedSteps
from .features import Features, rewarded_actions
from .nesting import compare_mdp_models
from .storage import serialise_model


@dataclass(frozen=True, eq=False)
class MDPModel(StepModel):
    """An agent with a linear reward, which plans in `believed` and moves in `world`.

    Theta holds the reward weights, the belief's parameters if it is separate, the parameters of the
    true dynamics, and the discount if it is learned.
    """

    world: Process
    features: Features
    believed: Process | None = None  # None if the agent knows the true dynamics
    feature_names: tuple[str, ...] | None = None
    learns_discount: bool = False

    @classmethod
    def create(
        cls,
        mdp: MDP,
        features: Any,
        belief: Any = None,
        feature_names: Any = None,
        learns_discount: bool = False,
    ) -> Any:
        """Check the features, belief and names that a user gives, and return the model."""
        world, believed = record_of(mdp), None
        if belief is not None:
            dynamics = as_dynamics(belief, "belief")
            check_shape(record_of(dynamics).layout.rows.offsets, "belief", SA=world.allowed.shape)
            believed = world.under(dynamics)
        checked = Features(features, world, believed)
        names = as_labels(feature_names, "feature_names", checked.count)
        return cls(world, checked, believed, names, learns_discount)

    @property
    def processes(self) -> dict[str, Process]:
        """The process that belongs to each block of dynamics parameters, in theta's order."""
        if self.believed is None:
            return {"dynamics": self.world}
        return {"belief": self.believed, "dynamics": self.world}

    @cached_property
    def parameters(self) -> Parameters:
        blocks = [
            ParameterBlock.of_dynamics(name, x.dynamics) for name, x in self.processes.items()
        ]
        if self.learns_discount:
            blocks.append(ParameterBlock("discount", np.array([self.world.discount])))
        return Parameters.declare(
            self.features.scales,
            self.feature_names,
            blocks,
            discount=self.world.discount,
            has_horizon=self.world.horizon is not None,
        )

    @property
    def belief_block(self) -> slice:
        """The slice of theta for the dynamics that the agent plans with."""
        return self.parameters.blocks["belief" if self.believed else "dynamics"]

    @property
    def dynamics_block(self) -> slice:
        """The slice of theta for the true dynamics."""
        return self.parameters.blocks["dynamics"]

    @property
    def step_space(self) -> StepSpace:
        return step_space_of(self.world)

    def at(self, theta: np.ndarray) -> tuple[Process, Process]:
        """Return the process that the agent plans with at theta, and the one that it moves in."""

        def at_theta(process: Process, block: slice) -> Process:
            process = with_parameters(process, theta[block])
            return replace(process, discount=float(theta[-1])) if self.learns_discount else process

        world = at_theta(self.world, self.dynamics_block)
        believed = world if self.believed is None else at_theta(self.believed, self.belief_block)
        return believed, world

    def centred_reward(self, theta: np.ndarray) -> np.ndarray:
        """Return the reward at theta, (S, 1) or (S, A), without the offsets of the features."""
        return self.features.reward(theta[: self.features.count], centred=True)

    def outcome_counts(self, observed: ObservedSteps) -> CountsByModel:
        """Return the observed transitions for each block that is shaped like the true dynamics."""
        return {
            (model.block, None): observed.outcome_counts()
            for model in self.parameters.transition_models
            if _same_structure(self.processes[model.block].dynamics, self.world.dynamics)
        }

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        believed, world = self.at(theta)
        return as_given((world if block == "dynamics" else believed).dynamics)

    def serialise(self, theta: np.ndarray | None = None) -> tuple[Meta, Arrays]:
        return serialise_model(self, theta)

    def compare(self, theta: np.ndarray, free: np.ndarray, full: FitPoint) -> RewardSpaces | None:
        if not isinstance(full.model, MDPModel):
            return None  # another kind of model numbers its moves in its own way
        return compare_mdp_models(FitPoint(self, theta, free), full)

    def describe_briefly(self) -> str:
        return repr(self.given_mdp())

    @property
    def listed_mdp(self) -> MDP:
        return self.given_mdp()

    def given_mdp(self) -> MDP:
        return wrap(MDP, self.world)

    def given_features(self) -> Any:
        return self.features.given

    def given_belief(self) -> Any:
        return None if self.believed is None else as_given(self.believed.dynamics)

    def reward_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"S": (self.world.n_states,), "SA": self.world.allowed.shape}

    def with_free_rewards(self, by_pair: bool) -> tuple[ModelRecord, np.ndarray | slice]:
        if by_pair:
            used = rewarded_actions(self.world.allowed).reshape(-1)
        else:
            used = np.ones(self.world.n_states, bool)
        entries = np.flatnonzero(used)
        identity = sp.eye_array(used.size, format="csr")[:, entries]
        model = self.create(self.given_mdp(), identity, self.given_belief())
        return model, slice(None) if used.all() else entries


def _same_structure(one: Any, other: Any) -> bool:
    """Return whether both dynamics are Boltzmann, and differ at most in their energies."""
    if not (isinstance(one, BoltzmannDynamics) and isinstance(other, BoltzmannDynamics)):
        return False
    return one is other or (
        one.energies.shape == other.energies.shape
        and np.array_equal(one.groups, other.groups)
        and np.array_equal(one.next_states, other.next_states)
    )
