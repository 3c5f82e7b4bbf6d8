"""From the arguments of `soft_q` and `log_policy` to a `SoftPair` and its inputs.

Only shapes are read here, as a framework may be tracing its arrays.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.estimable import WarmStart
from ...problem.checks import (
    SUM_TOLERANCE,
    as_floats,
    as_indices,
    as_positive,
    check_shape,
    check_type,
)
from ...problem.dynamics.boltzmann import grouped_layout
from ...problem.dynamics.layout import Layout
from ...problem.labels import is_one_state
from ...problem.mdp.goals import Goals
from ...problem.mdp.mdp import MDP
from ...problem.mdp.process import Process
from ...problem.records import record_of
from ...solvers.solution import Solution
from ..dense import dense_layout
from .pair import SoftPair

Shapes = dict[str, tuple[int, ...]]


class Call(NamedTuple):
    """What a user gave. Arrays are the framework's, or anything that NumPy takes."""

    mdp: MDP
    reward: Any
    probabilities: Any
    batched: bool
    goals: Any
    next_states: Any
    tol: float
    warm_start: Any


def arrange(
    call: Call, is_array: Callable[[Any], bool], policy: bool, dtype: type, rounding: float
) -> tuple[SoftPair, list[Any]]:
    """The pair, and its inputs with one leading axis each. The framework's arrays stay its own.

    `rounding` is the precision in which the probabilities were given.
    """
    check_type(call.mdp, "mdp", MDP)
    check_type(call.batched, "batched", bool)
    process, start = record_of(call.mdp), call.warm_start
    holder = start if isinstance(start, WarmStart) else None
    start = start.v if isinstance(start, Solution) else start

    def floats(value: Any, name: str) -> Any:
        if value is None or is_array(value):
            return value
        aligned = (
            value if call.batched else process.aligned(value, name, by_action=name == "reward")
        )
        return as_floats(aligned, name, minus_infinity=True)

    if call.reward is None:
        raise TypeError("reward must be an array, not None")
    if call.goals is None and process.goals is not None:
        raise ValueError("this MDP has goals, each with its own values and policy; pass goals=")
    options = as_positive(call.tol, "tol"), dtype, max(SUM_TOLERANCE, 2 * rounding), holder
    base = replace(process, goals=None)
    named = Goals() if is_array(call.goals) else process.goals or Goals()
    pair = SoftPair(base, named, False, policy, *options)
    targets, tables = _forms(process, call.next_states, call.probabilities)
    states: Shapes = {"S": (process.n_states,)}
    given: dict[str, tuple[Any, Shapes]] = {
        "reward": (floats(call.reward, "reward"), states | {"SA": process.allowed.shape}),
        "goals": (_codes(pair, call.goals, is_array), {"": ()}),
        "warm_start": (floats(None if holder or process.horizon else start, "warm_start"), states),
        "probabilities": (floats(call.probabilities, "probabilities"), tables),
    }
    reward, goals, start, p = _with_batch_axes(given, call.batched)
    if p is not None:
        base = replace(base, layout=_layout_for(process, tuple(p.shape[1:]), targets))
    return replace(pair, process=base, by_action=reward.ndim == 3), [reward, p, goals, start]


def _codes(pair: SoftPair, goals: Any, is_array: Callable[[Any], bool]) -> Any:
    """A framework's array holds states. Anything else may hold labels and regions' names too."""
    if goals is None or is_array(goals):
        return goals
    codes = pair.goals.codes_of(goals, pair.states)
    return codes.reshape(()) if is_one_state(goals, pair.states) else codes


def _with_batch_axes(given: dict[str, tuple[Any, Shapes]], batched: bool) -> list[Any]:
    """Each array with a first axis, of length 1 if it came without."""
    arrays: list[Any] = []
    sizes: dict[str, int] = {}
    for name, (array, cores) in given.items():
        if array is None:
            arrays.append(None)
            continue
        shape = tuple(array.shape)
        single, many = (
            shape in cores.values(),
            batched and bool(shape) and shape[1:] in cores.values(),
        )
        if single and many and name == "probabilities":
            many = not sizes or shape[0] in sizes.values()
            if many:
                raise ValueError(
                    f"probabilities has shape {shape}, which could be (N, G, K) or (S, A, K); pass "
                    "(N, S, A, K) for the first, or (1, S, A, K) for the second"
                )
        if not (single or many):
            forms = [f"({', '.join(axes)}) = {core}" for axes, core in cores.items() if axes]
            hint = ", after a batch axis" if batched else "; a batch needs batched=True"
            hint += ". For (S, A, K), give next_states=" * ("SAS" in cores)
            raise ValueError(
                f"{name} has shape {shape}; it must be {' or '.join(forms) or 'one goal'}{hint}"
            )
        arrays.append(array if many else array[None])
        if many and shape[0] != 1:
            sizes[name] = shape[0]
    if len(set(sizes.values())) > 1:
        counts = ", ".join(f"{size} in {name}" for name, size in sizes.items())
        raise ValueError(f"the batch has different sizes: {counts}")
    return arrays


def _forms(process: Process, next_states: Any, probabilities: Any) -> tuple[Any, Shapes]:
    """The lists of next states, if there are any, and the shapes that probabilities may have."""
    if probabilities is None:
        if next_states is not None:
            raise TypeError("next_states needs probabilities to go with it")
        return None, {}
    n_states, _ = pairs = process.allowed.shape
    own: Any = getattr(process.dynamics, "original", process.dynamics)
    listed = getattr(own, "next_states", None) if next_states is None else next_states
    if listed is None:
        return None, {"SAS": (*pairs, n_states)}
    targets = as_indices(listed, "next_states", n_states)
    width = max(targets.shape[-1:], default=0) or 1
    check_shape(targets, "next_states", SK=(n_states, width), SAK=(*pairs, width))
    grouped = {"GK": (len(own.probabilities), width)} if hasattr(own, "groups") else {}
    return targets, {"SAK": (*pairs, width), **grouped}


def _layout_for(process: Process, shape: tuple[int, ...], targets: Any) -> Layout:
    """A layout that lists every entry of probabilities of this shape, zeros included."""
    # Solvers keep their orderings in a layout, so the last one is kept for the next training step.
    known_shape, known, layout = process.layout.derived.get("given", (None, None, None))
    if known_shape != shape or not np.array_equal(known, targets):  # type: ignore[arg-type]
        if targets is None:
            layout = dense_layout(*process.allowed.shape)
        else:
            own: Any = getattr(process.dynamics, "original", process.dynamics)
            pairs = np.arange(process.allowed.size).reshape(process.allowed.shape)
            groups = np.asarray(own.groups, np.int64) if len(shape) == 2 else pairs
            layout = grouped_layout(targets, groups, np.ones(shape, bool).reshape(-1, shape[-1]))
        layout = layout.ending_at(process.terminal) if process.ends else layout
        process.layout.derived["given"] = shape, targets, layout
    return layout
