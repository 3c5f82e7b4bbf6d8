"""Turns the flags --start and --fixed into the arguments `start` and `fixed` of `fit`."""

import re
from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...files.tables.header import list_names
from ...files.tables.names import split_names
from ...models.infinite import with_finite_values
from ...models.seam.likelihood import Likelihood
from ...models.seam.parameters import SHARES
from .folder import load_result

# "=NUMBER", up to the next comma.
_VALUE = re.compile(r"\s*=\s*([-+]?[\d.][^,=]*)(?:,|$)")


def start_and_fixed(
    start_flags: list[str],
    fixed_flags: list[str],
    likelihood: Likelihood,
    probability_indices: Callable[[], dict[str, int]],
) -> tuple[Any, list[Any]]:
    """Return `start` and `fixed`.

    `probability_indices` returns the flat index of each learned probability, by its name.
    """
    if not start_flags and not fixed_flags:
        return None, []
    parameters = likelihood.parameters
    weights = {name: i for i, name in enumerate(parameters.names[: parameters.n_weights])}
    outcomes = probability_indices()
    blocks = [name for name, span in parameters.blocks.items() if span.stop > span.start]
    scalars = {*weights, "discount"} if "discount" in blocks else {*weights}

    paths = [text for text in start_flags if "=" not in text or Path(text).exists()]
    assignments = [text for text in start_flags if text not in paths]
    plain = parameters.plain_names[: parameters.n_weights]
    started = _parse_settings(assignments, {*scalars, *plain, *outcomes}, "--start")
    held = _parse_settings(fixed_flags, {*scalars, *plain, *blocks}, "--fixed")
    started, held = (_for_all_classes(x, list(weights), plain) for x in (started, held))
    for name, value in started.items():
        if value is None or not (name in scalars or name in outcomes):
            raise _unknown_name("--start", name, [*weights, *outcomes])
    for name, value in held.items():
        if not (name in scalars or (name in blocks and value is None)):
            raise _unknown_name("--fixed", name, list(weights))
    values = {name: x for name, x in (*started.items(), *held.items()) if x is not None}

    start = _blocks_of_result(Path(paths[-1]), likelihood) if paths else {}
    if "reward_weights" not in start and (weights.keys() & {*values, *held}):
        stated = [values.get(name, 0.0 if name in held else np.nan) for name in weights]
        start["reward_weights"] = _completed_weights(np.array(stated), likelihood)
    for name in weights.keys() & values:
        start["reward_weights"][weights[name]] = values[name]
    if "discount" in values and "discount" not in weights:
        start["discount"] = values["discount"]
    probabilities = {outcomes[name]: values[name] for name in outcomes.keys() & values}
    if probabilities:
        model = parameters.transition_models[0]
        dynamics = model.dynamics.with_parameters(start.get("dynamics", model.dynamics.parameters))
        start["dynamics"] = _energies_with(dynamics.probabilities, probabilities)
    return start, [weights.get(name, name) for name in held]


def _parse_settings(texts: list[str], known: Container[str], flag: str) -> dict[str, float | None]:
    """Parse "NAME=VALUE,NAME,..." into a dict. A name may contain commas and equals signs."""
    settings: dict[str, float | None] = {}
    for text in texts:
        *parts, rest = _VALUE.split(text)
        for names, value in zip(parts[::2], parts[1::2], strict=True):
            *without_value, last = split_names(names, known)
            try:
                settings |= dict.fromkeys(without_value) | {last: float(value)}
            except ValueError:
                raise ValueError(f"{flag}: {last} is {value!r}, not a number") from None
        settings |= dict.fromkeys(split_names(rest, known) if rest.strip() else ())
    return settings


def _for_all_classes(
    settings: dict[str, float | None], names: list[str], plain_names: Sequence[str]
) -> dict[str, float | None]:
    """Replace the name of a weight without a class, such as "time", by those of all its copies."""
    copies = {
        x: settings[plain] for x, plain in zip(names, plain_names, strict=True) if plain in settings
    }
    return copies | {name: value for name, value in settings.items() if name not in plain_names}


def _completed_weights(weights: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """Replace each NaN among the weights by a start under which the values are finite."""
    missing = np.isnan(weights)
    if not missing.any():
        return weights
    theta = likelihood.parameters.defaults.copy()
    theta[: weights.size] = np.where(missing, likelihood.initial_reward_weights(missing), weights)
    if likelihood.sizes.undiscounted:
        theta = with_finite_values(likelihood, theta, missing)
    return theta[: weights.size]


def _unknown_name(flag: str, name: str, known: list[str]) -> ValueError:
    return ValueError(f"{flag}: {name!r} is not NAME=VALUE with a NAME of {list_names(known)}")


def _blocks_of_result(path: Path, likelihood: Likelihood) -> dict[str, Any]:
    """Return the estimate of a saved result as a dict of blocks."""
    result, parameters = load_result(path), likelihood.parameters
    if tuple(result.model.parameter_names) != parameters.names:
        raise ValueError(
            f"--start: {path} has other parameters than this model; give values as NAME=VALUE"
        )
    blocks = {name: result.theta[span].copy() for name, span in parameters.blocks.items()}
    if SHARES in blocks:
        blocks[SHARES] = result.shares
    return {name: values for name, values in blocks.items() if values.size}


def _energies_with(current: np.ndarray, probabilities: dict[int, float]) -> np.ndarray:
    """Return energies (G, K) that give these probabilities to the outcomes with these indices.

    The other outcomes of a group share the rest in proportion to their `current` probabilities.
    """
    is_stated, stated = np.zeros(current.shape, bool), np.zeros(current.shape)
    is_stated.flat[list(probabilities)] = True
    stated.flat[list(probabilities)] = list(probabilities.values())
    others = np.where(is_stated, 0.0, current)
    rest, total = 1 - stated.sum(axis=1, keepdims=True), others.sum(axis=1, keepdims=True)
    if (stated[is_stated] <= 0).any() or np.where(total > 0, rest <= 0, np.abs(rest) > 1e-6).any():
        raise ValueError("--start: the probabilities of a group must be above 0, and sum to 1")
    with np.errstate(divide="ignore"):
        return np.log(stated + others * rest / np.maximum(total, 1e-300))
