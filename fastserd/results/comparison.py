"""Whether a larger model explains the demonstrations better than chance would."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..models.seam.likelihood import OUT_OF_BOUNDS
from ..problem.checks import check_type
from ..problem.records import record_of
from .fitted import Fitted
from .nesting import why_not_nested
from .result import Result
from .uncertainty import Spectrum


class LikelihoodRatio(NamedTuple):
    """The outcome of `likelihood_ratio_test`."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def _rank(fit: Fitted) -> int:
    """The rank of Fisher's information. An estimate of a probability as 0 or 1 would lower it,
    so it is also taken at a point inside."""
    likelihood, columns, theta = fit.likelihood(), fit.columns, fit.estimate.theta
    if not columns.size:
        return 0
    inside = theta.copy()
    for table in fit.parameters.tables:
        if table.is_boltzmann:
            inside[table.indices] = np.log(table.at(theta).probabilities + 0.02).reshape(-1)
        else:
            inside[table.indices] = fit.parameters.own[table.indices]
    matrices = [likelihood.information(theta, columns)]
    with contextlib.suppress(*OUT_OF_BOUNDS):
        matrices.append(likelihood.information(np.where(fit.free, inside, theta), columns))
    return max(Spectrum(matrix, likelihood, columns).rank for matrix in matrices)


def likelihood_ratio_test(restricted: Result, full: Result) -> LikelihoodRatio:
    """Wilks' χ² test of a model against a larger one that contains it.

    The degrees of freedom count only what the demonstrations identify: they are the difference
    in the rank of Fisher's information.

    Parameters
    ----------
    restricted, full : Result
        Fits to the same demonstrations, with `prior=None`. Two that are not nested are refused.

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
    _check_demonstrations(record_of(restricted), record_of(full))
    reason = why_not_nested(record_of(restricted), record_of(full))
    if reason and why_not_nested(record_of(full), record_of(restricted)):
        raise ValueError(f"the two fits are not nested: {reason}")
    freedom = 0 if reason else _rank(record_of(full)) - _rank(record_of(restricted))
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
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, freedom, float(chdtrc(freedom, statistic)))


def _check_demonstrations(*fits: Fitted) -> None:
    if any(fit.within for fit in fits):
        raise ValueError("a member's result is no fit of its own; test the results of whole pools")
    ones, others = (fit.each_demos for fit in fits)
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
