"""From the arguments of `soft_q` and `log_policy` to a `SoftSolve` and its inputs.

Only the shapes of a framework's arrays are read here, because a traced array has no values.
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
from .vjp import SoftSolve

Shapes = dict[str, tuple[int, ...]]  # accepted shapes by the letters of their axes, such as "SA"


class Call(NamedTuple):
    """The user's arguments. An array is the framework's, or anything that NumPy accepts."""

    mdp: MDP
    reward: Any
    probabilities: Any
    batched: bool
    goals: Any
    next_states: Any
    tol: float
    warm_start: Any


def prepare_solve(
    call: Call, is_array: Callable[[Any], bool], policy: bool, dtype: type, rounding: float
) -> tuple[SoftSolve, list[Any]]:
    """Check a call, and return its `SoftSolve` and the four inputs, each with one batch axis.

    `is_array` recognises the framework's arrays, which are not converted to NumPy. `policy` selects
    log π instead of Q, and `dtype` is that of the result. `rounding` is the machine epsilon of the
    type in which the probabilities were given.
    """
    check_type(call.mdp, "mdp", MDP)
    check_type(call.batched, "batched", bool)
    process = record_of(call.mdp)
    start = call.warm_start
    warm_start = start if isinstance(start, WarmStart) else None
    start = start.v if isinstance(start, Solution) else start

    def as_array(value: Any, name: str) -> Any:
        if value is None or is_array(value):
            return value
        if not call.batched:
            value = process.aligned(value, name, by_action=name == "reward")
        return as_floats(value, name, minus_infinity=True)

    if call.reward is None:
        raise TypeError("reward must be an array, not None")
    if call.goals is None and process.goals is not None:
        raise ValueError("this MDP has goals, each with its own values and policy; pass goals=")
    base = replace(process, goals=None)
    function = SoftSolve(
        process=base,
        goals=Goals() if is_array(call.goals) else process.goals or Goals(),
        by_action=False,  # set below, once the shape of the reward is known
        policy=policy,
        tol=as_positive(call.tol, "tol"),
        dtype=dtype,
        row_tolerance=max(SUM_TOLERANCE, 2 * rounding),
        warm_start=warm_start,
    )
    if warm_start or process.horizon:
        start = None
    targets, probability_shapes = _probability_forms(process, call.next_states, call.probabilities)
    states: Shapes = {"S": (process.n_states,)}
    given: dict[str, tuple[Any, Shapes]] = {
        "reward": (as_array(call.reward, "reward"), states | {"SA": process.allowed.shape}),
        "goals": (_goal_codes(function, call.goals, is_array), {"": ()}),
        "warm_start": (as_array(start, "warm_start"), states),
        "probabilities": (as_array(call.probabilities, "probabilities"), probability_shapes),
    }
    reward, goals, start, p = _with_batch_axes(given, call.batched)
    if p is not None:
        base = replace(base, layout=_layout_for(process, tuple(p.shape[1:]), targets))
    return replace(function, process=base, by_action=reward.ndim == 3), [reward, p, goals, start]


def _goal_codes(function: SoftSolve, goals: Any, is_array: Callable[[Any], bool]) -> Any:
    """Return the integer codes of the goals.

    A framework's array already holds state numbers. Anything else may also hold the labels of
    states and the names of regions.
    """
    if goals is None or is_array(goals):
        return goals
    codes = function.goals.codes_of(goals, function.states)
    return codes.reshape(()) if is_one_state(goals, function.states) else codes


def _with_batch_axes(given: dict[str, tuple[Any, Shapes]], batched: bool) -> list[Any]:
    """Check the shape of each array, and return the arrays with a first axis for the batch.

    `given` maps a name to an array and the shapes that it may have in a single problem. An array
    that came without a batch axis gets one of length 1.
    """
    arrays: list[Any] = []
    sizes: dict[str, int] = {}
    for name, (array, core_shapes) in given.items():
        if array is None:
            arrays.append(None)
            continue
        shape = tuple(array.shape)
        single = shape in core_shapes.values()
        many = batched and bool(shape) and shape[1:] in core_shapes.values()
        if single and many and name == "probabilities":
            # The shape is ambiguous, unless its first axis differs from the size of the batch.
            many = not sizes or shape[0] in sizes.values()
            if many:
                raise ValueError(
                    f"probabilities has shape {shape}, which could be (N, G, K) or (S, A, K); pass "
                    "(N, S, A, K) for the first, or (1, S, A, K) for the second"
                )
        if not (single or many):
            forms = [f"({', '.join(axes)}) = {core}" for axes, core in core_shapes.items() if axes]
            hint = ", after a batch axis" if batched else "; a batch needs batched=True"
            if "SAS" in core_shapes:
                hint += ". For (S, A, K), give next_states="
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


def _probability_forms(
    process: Process, next_states: Any, probabilities: Any
) -> tuple[Any, Shapes]:
    """Return the lists of next states or None, and the shapes that probabilities may have."""
    if probabilities is None:
        if next_states is not None:
            raise TypeError("next_states needs probabilities to go with it")
        return None, {}
    n_states = process.n_states
    pairs = process.allowed.shape
    dynamics: Any = getattr(process.dynamics, "original", process.dynamics)
    listed = getattr(dynamics, "next_states", None) if next_states is None else next_states
    if listed is None:
        return None, {"SAS": (*pairs, n_states)}
    targets = as_indices(listed, "next_states", n_states)
    width = max(targets.shape[-1:], default=0) or 1
    check_shape(targets, "next_states", SK=(n_states, width), SAK=(*pairs, width))
    grouped = {"GK": (len(dynamics.probabilities), width)} if hasattr(dynamics, "groups") else {}
    return targets, {"SAK": (*pairs, width), **grouped}


def _layout_for(process: Process, shape: tuple[int, ...], targets: Any) -> Layout:
    """Return a layout that lists every entry of probabilities of this shape, including zeros."""
    # Solvers cache their orderings in a layout, so the last one is kept for the next training step.
    last_shape, last_targets, layout = process.layout.derived.get("given", (None, None, None))
    if last_shape != shape or not np.array_equal(last_targets, targets):  # type: ignore[arg-type]
        if targets is None:
            layout = dense_layout(*process.allowed.shape)
        else:
            dynamics: Any = getattr(process.dynamics, "original", process.dynamics)
            pairs = np.arange(process.allowed.size).reshape(process.allowed.shape)
            groups = np.asarray(dynamics.groups, np.int64) if len(shape) == 2 else pairs
            layout = grouped_layout(targets, groups, np.ones(shape, bool).reshape(-1, shape[-1]))
        layout = layout.with_terminal(process.terminal) if process.has_terminal else layout
        process.layout.derived["given"] = shape, targets, layout
    return layout
