"""An MDP model as JSON values and arrays, and back. docs/saving.md describes the format."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.checks import as_indices, as_labels
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.custom import CheckedDynamics
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.goals import Goals
from ...problem.mdp.mdp import MDP
from ..seam.likelihood import Arrays, Meta


def serialise_model(model: Any, theta: np.ndarray | None) -> tuple[Meta, Arrays]:
    """Return what `model_arguments` needs to rebuild an `MDPModel`.

    Dynamics of a user's class are stored as they are at `theta`, if it is given.
    """
    world = model.world
    arrays = {"terminal": world.terminal, "allowed": world.allowed}
    meta: Meta = {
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
            believed, true = model.at(theta)
            process = true if name == "dynamics" else believed
        meta[name] = _put_dynamics(arrays, name, process.dynamics)
    if sp.issparse(model.features.given):
        _put_sparse(arrays, "features", model.features.given)
    else:
        arrays["features"] = model.features.given
    return meta, arrays


def model_arguments(meta: Meta, arrays: Arrays) -> dict[str, Any]:
    """Return the arguments of `Model`, which then checks them as it would a user's."""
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
        "belief": _get_dynamics(arrays, "belief", meta["belief"]) if meta["belief"] else None,
        "feature_names": meta["feature_names"],
        "learn_discount": meta.get("learn_discount", False),
    }


@dataclass(frozen=True)
class SavedDynamics:
    """Dynamics of a user's class, frozen at the estimate, since a saved file holds no code."""

    next_states: np.ndarray
    groups: np.ndarray
    probabilities: np.ndarray
    parameters: np.ndarray
    derivatives: sp.csr_array
    known: tuple["SavedDynamics", ...] = ()  # at each estimate; a mixture's classes may differ

    def with_parameters(self, parameters: np.ndarray) -> "SavedDynamics":
        for saved in self.known:
            if np.array_equal(parameters, saved.parameters):
                return replace(saved, known=self.known)
        raise ValueError(
            "custom dynamics from a saved result are known at the estimate only; to go on, "
            "build the Model with your own class again and pass start=result.theta"
        )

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
    """Add the arrays of the given dynamics to `arrays`, and return the name of their kind."""
    if isinstance(dynamics, Transitions):
        _put_sparse(arrays, name, dynamics.to_sparse())
        return "transitions"
    if isinstance(dynamics, BoltzmannDynamics):
        for attribute in "next_states", "groups", "energies":
            arrays[f"{name}_{attribute}"] = np.asarray(getattr(dynamics, attribute))
        return "boltzmann"
    for attribute in "next_states", "groups", "probabilities", "parameters":
        arrays[f"{name}_{attribute}"] = np.asarray(getattr(dynamics.original, attribute))
    _put_sparse(arrays, f"{name}_jacobian", dynamics.jacobian())
    return "custom"


def _get_dynamics(arrays: Arrays, name: str, kind: str) -> Any:
    if kind == "transitions":
        return Transitions.from_sparse(_get_sparse(arrays, name))
    if kind == "boltzmann":
        return BoltzmannDynamics(
            *(arrays[f"{name}_{x}"] for x in ("next_states", "groups", "energies"))
        )
    known = [_get_custom(arrays, name)]
    stem = f"{name}_parameters"
    for suffix in [x.removeprefix(stem) for x in arrays if x.startswith(f"{stem}@")]:
        of_class = {x.removesuffix(suffix): arrays[x] for x in arrays if x.endswith(suffix)}
        known.append(_get_custom(arrays | of_class, name))
    return replace(known[0], known=tuple(known))


def _get_custom(arrays: Arrays, name: str) -> SavedDynamics:
    attributes = "next_states", "groups", "probabilities", "parameters"
    next_states, groups, probabilities, parameters = (arrays[f"{name}_{x}"] for x in attributes)
    jacobian = _get_sparse(arrays, f"{name}_jacobian")
    saved = SavedDynamics(next_states, groups, probabilities, parameters, jacobian)
    CheckedDynamics(saved).jacobian()  # check it now, as building the model does not read it
    return saved


def _get_goals(names: list[str], arrays: Arrays) -> Any:
    states = as_indices(arrays["goal_states"], "goal_states", len(arrays["terminal"]))
    regions = np.split(states, np.cumsum(as_indices(arrays["goal_sizes"], "goal_sizes")))[:-1]
    if not all(region.size and (np.diff(region) > 0).all() for region in regions):
        raise ValueError("each goal must have states, in increasing order")
    return Goals(as_labels(names, "goals", len(regions)) or (), tuple(regions))
