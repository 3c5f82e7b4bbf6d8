"""The likelihood-ratio test, and the check that its two models are nested."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr
from scipy.special import chdtrc

from ..models.seam.likelihood import OUT_OF_BOUNDS, digest
from ..models.seam.model import FitPoint, NotNestedError
from ..models.steps.likelihood import as_used
from ..problem.checks import check_type
from ..problem.demonstrations.steps import Steps
from ..problem.demonstrations.storage import serialise_steps
from ..problem.records import record_of
from .fitted import Fitted
from .result import Result
from .uncertainty import Spectrum


class LikelihoodRatio(NamedTuple):
    """The outcome of `likelihood_ratio_test`."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(restricted: Result, full: Result) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, by Wilks' χ² test.

    The degrees of freedom count only what the demonstrations identify: they are the difference
    in the rank of the Fisher information. The test takes the weights of trajectories as counts.

    Parameters
    ----------
    restricted, full : Result
        Fits to the same demonstrations, with `prior=None`. Two that are not nested are refused,
        and so are two with different numbers of latent classes.

    Returns
    -------
    A named tuple (statistic, degrees_of_freedom, p_value).

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos = fs.Demonstrations([([0] * 20, [1] * 16 + [0] * 4)])
    >>> fair = fs.fit(model, demos, None, start=[0.0], fixed="reward_weights")
    >>> round(fs.likelihood_ratio_test(fair, fs.fit(model, demos, None)).p_value, 4)
    0.0055
    """
    check_type(restricted, "restricted", Result)
    check_type(full, "full", Result)
    small, large = record_of(restricted), record_of(full)
    _check_demonstrations(small, large)
    if small.parameters.n_classes != large.parameters.n_classes:
        raise ValueError(
            f"the two fits have {small.parameters.n_classes} and {large.parameters.n_classes} "
            "classes, and the χ² distribution does not hold for a test of their number; compare "
            "their bic, or their scores on held-out persons"
        )
    reason = _why_not_nested(small, large)
    if reason and _why_not_nested(large, small):
        raise ValueError(f"the two fits are not nested: {reason}")
    freedom = 0 if reason else _rank(large) - _rank(small)  # they may be nested the other way round
    if freedom < 1:
        raise ValueError("`full` identifies no more parameters than `restricted`; check the order")
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if restricted.prior or full.prior or not (restricted.converged and full.converged):
        message = "the p-value is approximate: the test assumes converged fits with prior=None"
        warnings.warn(message, UserWarning, stacklevel=2)
    elif statistic < -1e-3:
        raise ValueError(
            "`full` fits worse than `restricted`, so it does not contain it or stopped at a local "
            "maximum; start it from the restricted estimate"
        )
    if any((demos.weights % 1).any() for demos in large.member_demos):
        message = (
            "the p-value is not valid for sampling weights: the test takes weights as counts, and "
            'these are not whole numbers; use standard errors of kind="sandwich" instead'
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, freedom, float(chdtrc(freedom, statistic)))


def _check_demonstrations(restricted: Fitted, full: Fitted) -> None:
    """Raise unless both are whole fits to the same demonstrations."""
    if restricted.parent or full.parent:
        raise ValueError("a member's result is no fit of its own; test the results of the wholes")
    ones, others = restricted.member_demos, full.member_demos
    if len(ones) != len(others):
        raise ValueError(
            f"the two fits are to different demonstrations: {len(ones)} and {len(others)} sets of "
            "them; to compare with separate fits, make them as one Pool with `separate`"
        )
    for one, other in zip(ones, others, strict=True):
        for column in "states", "actions", "next_states":
            if not np.array_equal(getattr(one, column), getattr(other, column)):
                raise ValueError(
                    f"the two fits are to different demonstrations: their {column} differ"
                )
        if not _same_readings(record_of(one), record_of(other)):
            raise ValueError("the two fits are to different demonstrations: their readings differ")
        ours, theirs = [np.repeat(x.weights, record_of(x).lengths) for x in (one, other)]
        if not np.array_equal(ours, theirs):
            raise ValueError("the two fits are to different demonstrations: their weights differ")


def _same_readings(one: Steps, other: Steps) -> bool:
    """Return whether the same is hidden in both, and the same was recorded in its place."""
    if not (one.hidden or other.hidden):
        return True
    bare = (as_used(replace(x, weights=None), False, False) for x in (one, other))
    return len({digest(*serialise_steps(steps)) for steps in bare}) == 1


def _rank(fit: Fitted) -> int:
    """Return the rank of the Fisher information.

    A probability that is estimated as 0 or 1 would lower the rank, so it is also taken at an
    interior point.
    """
    likelihood, columns, theta = fit.likelihood(), fit.independent, fit.estimate.theta
    if not columns.size:
        return 0
    interior = theta.copy()
    for model in fit.parameters.transition_models:
        if model.is_boltzmann:
            interior[model.indices] = np.log(model.at(theta).probabilities + 0.02).reshape(-1)
        else:
            interior[model.indices] = fit.parameters.defaults[model.indices]
    matrices = [likelihood.information(theta, columns)]
    with contextlib.suppress(*OUT_OF_BOUNDS):
        matrices.append(likelihood.information(np.where(fit.free, interior, theta), columns))
    return max(Spectrum(matrix, likelihood, columns).rank for matrix in matrices)


def _member_points(fit: Fitted, theta: np.ndarray) -> Iterator[tuple[FitPoint, np.ndarray]]:
    """Yield each member in each class, with the indices of its parameters."""
    for k in range(fit.parameters.n_classes):
        for i, indices in enumerate(fit.record.member_indices_in(k)):
            yield FitPoint(fit.record.member(i), theta[indices], fit.free[indices]), indices


def _why_not_nested(restricted: Fitted, full: Fitted) -> str | None:
    """Say what `restricted` can express and `full` cannot, or return None if nothing is found.

    It asks whether `full` can give the reward of `restricted` at random weights, up to rewards that
    change no choice. Random weights keep the answer from depending on a lucky estimate.
    """
    parameters, theta = restricted.parameters, restricted.estimate.theta.copy()
    free_weights = np.flatnonzero(restricted.free[: parameters.n_weights])
    theta[free_weights] = np.random.default_rng(0).uniform(1, 2, free_weights.size)
    theta[free_weights] /= parameters.scales.spans[free_weights]

    # For each member: the reward that the free weights of `full` must give, and their features.
    targets, features, constants, shapings = [], [], [], []
    identity = sp.eye_array(full.parameters.n_weights, format="csr")
    points = _member_points(restricted, theta), _member_points(full, full.estimate.theta)
    for (small, _), (large, indices) in zip(*points, strict=True):
        try:
            spaces = small.model.compare(small.theta, small.free, large)
        except NotNestedError as error:
            return str(error)
        if spaces is None:
            return None
        d_small, d = spaces.restricted.shape[1], spaces.full.shape[1]
        fixed_reward = spaces.full @ (large.theta[:d] * ~large.free[:d])
        targets.append(spaces.restricted @ small.theta[:d_small] - fixed_reward)
        features.append(spaces.full @ sp.diags_array(large.free[:d] * 1.0) @ identity[indices[:d]])
        constants.append(spaces.constant)
        shapings.append(spaces.shaping)
    target, matrix = np.concatenate(targets), sp.vstack(features)
    for invariances in constants, shapings:  # the small system first, which usually settles it
        if _in_span(sp.hstack([matrix, sp.block_diag(invariances)], format="csc"), target):
            return None
    return "no weights of `full` give the rewards that the features of `restricted` can"


def _in_span(matrix: sp.csc_array, vector: np.ndarray) -> bool:
    """Return whether the vector is a linear combination of the columns, by least squares."""
    norms = np.sqrt((matrix * matrix).sum(axis=0))
    scaled = matrix @ sp.diags_array(1 / np.where(norms > 0, norms, 1.0))
    residual = lsmr(scaled, vector, atol=1e-10, btol=1e-7, conlim=1e12, maxiter=5000)[3]
    return bool(residual <= 1e-5 * np.linalg.norm(vector) + 1e-9)
