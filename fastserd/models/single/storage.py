"""A model as JSON and arrays, and back. docs/saving.md has the format."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.checks import as_indices, as_labels
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.custom import CheckedDynamics
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.goals import Goals
from ...problem.mdp.mdp import MDP
from ..seam.likelihood import Arrays
from .specification import Specification


@dataclass(frozen=True)
class SavedDynamics:
    """A user's own dynamics as they stood at the estimate: an archive holds no code."""

    next_states: np.ndarray
    groups: np.ndarray
    probabilities: np.ndarray
    parameters: np.ndarray
    derivatives: sp.csr_array

    def with_parameters(self, parameters: np.ndarray) -> "SavedDynamics":
        if not np.array_equal(parameters, self.parameters):
            raise ValueError(
                "custom dynamics from a saved result are known at the estimate only; to go on, "
                "build the Model with your own class again and pass start=result.theta"
            )
        return self

    def jacobian(self) -> sp.csr_array:
        return self.derivatives


def _put_sparse(arrays: Arrays, name: str, matrix: sp.csr_array) -> None:
    arrays[f"{name}_data"] = matrix.data
    for part in "indices", "indptr", "shape":
        arrays[f"{name}_{part}"] = np.asarray(getattr(matrix, part), np.int64)


def _get_sparse(arrays: Arrays, name: str) -> sp.csr_array:
    keys = (f"{name}_{part}" for part in ("indices", "indptr", "shape"))
    indices, indptr, shape = (as_indices(arrays[key], key) for key in keys)
    return sp.csr_array((arrays[f"{name}_data"], indices, indptr), shape=tuple(shape.tolist()))


def _put_dynamics(arrays: Arrays, name: str, dynamics: Any) -> str:
    if isinstance(dynamics, Transitions):
        _put_sparse(arrays, name, dynamics.to_sparse())
        return "transitions"
    custom = isinstance(dynamics, CheckedDynamics)
    members = ["probabilities", "parameters"] if custom else ["energies"]
    for member in "next_states", "groups", *members:
        source = dynamics.original if custom else dynamics
        arrays[f"{name}_{member}"] = np.asarray(getattr(source, member))
    if custom:
        _put_sparse(arrays, f"{name}_jacobian", dynamics.jacobian())
    return "custom" if custom else "boltzmann"


def _get_dynamics(arrays: Arrays, name: str, kind: str) -> Any:
    if kind == "transitions":
        return Transitions.from_sparse(_get_sparse(arrays, name))
    targets, groups = arrays[f"{name}_next_states"], arrays[f"{name}_groups"]
    if kind == "boltzmann":
        return BoltzmannDynamics(targets, groups, arrays[f"{name}_energies"])
    p, parameters = arrays[f"{name}_probabilities"], arrays[f"{name}_parameters"]
    saved = SavedDynamics(targets, groups, p, parameters, _get_sparse(arrays, f"{name}_jacobian"))
    CheckedDynamics(saved).jacobian()  # the one part that nothing else reads at once
    return saved


def _get_goals(names: list[str], arrays: Arrays) -> Any:
    states = as_indices(arrays["goal_states"], "goal_states", len(arrays["terminal"]))
    regions = np.split(states, np.cumsum(as_indices(arrays["goal_sizes"], "goal_sizes")))[:-1]
    if not all(region.size and (np.diff(region) > 0).all() for region in regions):
        raise ValueError("each goal must have states, in rising order")
    return Goals(as_labels(names, "goals", len(regions)) or (), tuple(regions))


def describe_model(model: Specification, theta: np.ndarray | None) -> tuple[dict[str, Any], Arrays]:
    """What `model_arguments` needs. Custom dynamics are taken at `theta`, if it is given."""
    world = model.world
    arrays = {"terminal": world.terminal, "allowed": world.allowed}
    meta: dict[str, Any] = {
        "discount": world.discount,
        "horizon": world.horizon,
        "state_labels": world.state_labels,
        "action_labels": world.action_labels,
        "feature_names": model.feature_names,
        "belief": None,
    }
    if world.goals is not None:
        meta["goals"] = world.goals.names
        arrays["goal_sizes"] = np.array([region.size for region in world.goals.regions], np.int64)
        arrays["goal_states"] = np.concatenate([np.empty(0, np.int64), *world.goals.regions])
    for name, process in model.processes.items():
        if isinstance(process.dynamics, CheckedDynamics) and theta is not None:
            process = model.at(theta)[name == "dynamics"]
        meta[name] = _put_dynamics(arrays, name, process.dynamics)
    if sp.issparse(model.features.given):
        _put_sparse(arrays, "features", model.features.given)
    else:
        arrays["features"] = model.features.given
    return meta, arrays


def model_arguments(meta: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The arguments of `Model`, which checks them as it would a user's."""
    mdp = MDP(
        _get_dynamics(arrays, "dynamics", meta["dynamics"]),
        meta["discount"],
        arrays["terminal"],
        arrays["allowed"],
        meta["horizon"],
        state_labels=meta["state_labels"],
        action_labels=meta["action_labels"],
        goals=_get_goals(meta["goals"], arrays) if "goals" in meta else None,
    )
    return {
        "mdp": mdp,
        "features": arrays["features"] if "features" in arrays else _get_sparse(arrays, "features"),
        "belief": meta["belief"] and _get_dynamics(arrays, "belief", meta["belief"]),
        "feature_names": meta["feature_names"],
    }
