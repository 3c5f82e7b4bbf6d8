"""The calls on networks that are timed against the last release. See `calls.py`."""

import functools
from collections.abc import Callable

import numpy as np

import fastserd as fs

from . import calls, networks
from .networks import ROAD_WEIGHTS


def _demos(paths: list[np.ndarray]) -> fs.Demonstrations:
    return fs.Demonstrations([(path, None) for path in paths])


@functools.cache
def _borlange(discount: float) -> tuple[fs.Model, fs.Demonstrations]:
    network, paths = networks.borlange()
    return fs.Model.from_network(network.table(), discount), _demos(paths)


@functools.cache
def _discounted_contender() -> Callable:
    model, demos = _borlange(0.999)
    return calls.warm_gradient(model, ROAD_WEIGHTS, demos)


def discounted_gradient() -> Callable:
    """Prepare a warm `value_and_grad` on Borlänge at discount 0.999."""
    return _discounted_contender()()


def sample() -> Callable:
    """Prepare a sample for the origins and goals of Borlänge's trips. It gives its mean length."""
    model, demos = _borlange(1.0)
    pairs = np.array([(states[0], states[-1]) for states, _ in demos]).T
    return lambda: model.sample(ROAD_WEIGHTS, *pairs, rng=0).n_steps / len(demos)


def fit(network: networks.Network, paths: list[np.ndarray]) -> Callable:
    """Prepare the way from arrays to the estimates and their standard errors."""

    def run() -> tuple[bool, np.ndarray, np.ndarray]:
        result = fs.fit(fs.Model.from_network(network.table()), _demos(paths), prior=None)
        errors = result.standard_errors().reward_weights
        return result.converged, np.array(result.reward_weights), np.array(errors)

    return run
