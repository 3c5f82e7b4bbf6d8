"""From --start and --fixed to the arguments of `fit`."""

import re
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

import numpy as np

from ...estimation.finite import with_finite_values
from ...files.tables.header import list_names
from ...files.tables.names import split_names
from ...models.seam.likelihood import Likelihood
from .folder import load_result

_VALUE = re.compile(r"\s*=\s*([-+]?[\d.][^,=]*)(?:,|$)")


def _settings(texts: list[str], known: Container[str], flag: str) -> dict[str, float | None]:
    """NAME=VALUE,NAME,... as a dict. A name may have commas and equals signs of its own."""
    found: dict[str, float | None] = {}
    for text in texts:
        *parts, rest = _VALUE.split(text)
        for names, value in zip(parts[::2], parts[1::2], strict=True):
            *plain, last = split_names(names, known)
            try:
                found |= dict.fromkeys(plain) | {last: float(value)}
            except ValueError:
                raise ValueError(f"{flag}: {last} is {value!r}, not a number") from None
        found |= dict.fromkeys(split_names(rest, known) if rest.strip() else ())
    return found


def start_and_fixed(
    starts: list[str],
    holds: list[str],
    likelihood: Likelihood,
    outcomes: Callable[[], dict[str, int]],
) -> tuple[Any, list[Any]]:
    """`outcomes` gives the place of each learned probability in its flat table, by name."""
    if not starts and not holds:
        return None, []
    parameters = likelihood.parameters
    weights = {name: i for i, name in enumerate(parameters.names[: parameters.n_weights])}
    places = outcomes()
    blocks = [name for name, at in parameters.blocks.items() if at.stop > at.start]
    scalars = {*weights, *{"discount"} & {*blocks}}

    earlier = [text for text in starts if "=" not in text or Path(text).exists()]
    given = _settings([x for x in starts if x not in earlier], {*scalars, *places}, "--start")
    held = _settings(holds, {*scalars, *blocks}, "--fixed")
    for name, value in given.items():
        if value is None or not (name in scalars or name in places):
            raise _unknown("--start", name, [*weights, *places])
    for name, value in held.items():
        if not (name in scalars or (name in blocks and value is None)):
            raise _unknown("--fixed", name, list(weights))
    values = {name: x for name, x in (*given.items(), *held.items()) if x is not None}

    start = _from_result(Path(earlier[-1]), likelihood) if earlier else {}
    fixed = [weights.get(name, name) for name in held]
    if "reward_weights" not in start and (weights.keys() & {*values, *held}):
        stated = [values.get(name, 0.0 if name in held else np.nan) for name in weights]
        start["reward_weights"] = _completed(np.array(stated), likelihood)
    for name in weights.keys() & values:
        start["reward_weights"][weights[name]] = values[name]
    if "discount" in values and "discount" not in weights:
        start["discount"] = values["discount"]
    if chances := {places[name]: values[name] for name in places.keys() & values}:
        (table,) = parameters.tables
        own = table.dynamics.with_parameters(start.get("dynamics", table.dynamics.parameters))
        start["dynamics"] = _energies(own.probabilities, chances)
    return start, fixed


def _completed(weights: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """The weights, with a start that gives finite values in place of each NaN."""
    if not (open_ := np.isnan(weights)).any():
        return weights
    theta = likelihood.parameters.own.copy()
    theta[: weights.size] = np.where(open_, likelihood.neutral_weights(open_), weights)
    if likelihood.census.undiscounted:
        theta = with_finite_values(likelihood, theta, open_)
    return theta[: weights.size]


def _unknown(flag: str, name: str, known: list[str]) -> ValueError:
    return ValueError(f"{flag}: {name!r} is not NAME=VALUE with a NAME of {list_names(known)}")


def _from_result(path: Path, likelihood: Likelihood) -> dict[str, Any]:
    result, parameters = load_result(path), likelihood.parameters
    if tuple(result.model.parameter_names) != parameters.names:
        raise ValueError(
            f"--start: {path} has other parameters than this model; give values as NAME=VALUE"
        )
    blocks = {name: result.theta[at].copy() for name, at in parameters.blocks.items()}
    return {name: x[0] if name == "discount" else x for name, x in blocks.items() if x.size}


def _energies(own: np.ndarray, chances: dict[int, float]) -> np.ndarray:
    """Those that give some outcomes these probabilities, and the others what is left."""
    stated, p = np.zeros(own.shape, bool), np.zeros(own.shape)
    stated.flat[list(chances)], p.flat[list(chances)] = True, list(chances.values())
    others = np.where(stated, 0.0, own)
    left, total = 1 - p.sum(axis=1, keepdims=True), others.sum(axis=1, keepdims=True)
    if (p[stated] <= 0).any() or np.where(total > 0, left <= 0, np.abs(left) > 1e-6).any():
        raise ValueError("--start: the probabilities of a group must be above 0, and sum to 1")
    with np.errstate(divide="ignore"):
        return np.log(p + others * left / np.maximum(total, 1e-300))
