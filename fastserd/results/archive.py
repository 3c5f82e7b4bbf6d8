"""A fit as one file, and back. docs/saving.md describes the format."""

import os
from dataclasses import asdict

import numpy as np

from ..estimation.limits import Limits
from ..estimation.prior import Prior
from ..estimation.run import Estimate, Status
from ..files.archive import read_archive, write_archive
from ..files.atomic import FilePath
from ..models.seam.likelihood import Arrays, Meta
from ..models.seam.parameters import SHARES
from ..models.storage import from_archive
from ..problem.checks import as_count, as_indices, as_number, check_shape
from ..problem.records import record_of
from .fitted import Fitted

_KIND = "result"
_NEWEST_VERSION = 5


def write_fit(fit: Fitted, path: FilePath) -> None:
    """Write the estimate, the model and the demonstrations, atomically."""
    whole, estimate = fit.whole, fit.whole.estimate
    meta, arrays = whole.record.to_archive(whole.demos, estimate.theta)
    meta |= {
        "prior": asdict(whole.prior) if whole.prior else None,
        "log_likelihood": estimate.log_likelihood,
        "iterations": estimate.iterations,
        "status": estimate.status.value,
        "member": None if fit.parent is None else fit.parent.positions[0],
    }
    arrays |= {
        "free": whole.free,
        "theta": estimate.theta,
        "limits": np.array(estimate.limits, np.int8),
    }
    # Use the oldest format that holds the fit, so that as many releases as possible open it.
    version = 2
    if whole.has_weights_or_persons or any(x.endswith("move_actions") for x in arrays):
        version = 3
    if any(steps.hidden or steps.readings for steps in map(record_of, whole.member_demos)):
        version = 4
    if SHARES in whole.parameters.blocks:
        version = 5
        meta["starts"] = [estimate.starts, estimate.starts_at_best]
        meta["member_of_class"] = next(iter(fit.parent.positions[1:]), None) if fit.parent else None
    if any(name.endswith("trip_feature_codes") for name in arrays):
        version = 5
    write_archive(path, _KIND, version, meta, arrays)


def read_fit(path: FilePath) -> Fitted:
    """Read what `write_fit` wrote, in any format version, and check it as a user's input."""
    meta, arrays = read_archive(path, _KIND, _NEWEST_VERSION)
    try:
        return _rebuild(meta, arrays)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{os.fspath(path)} is damaged: {cause}") from error


def _rebuild(meta: Meta, arrays: Arrays) -> Fitted:
    model, demos = from_archive(meta, arrays)
    parameters = record_of(model).parameters
    free = as_indices(arrays["free"], "free", 2).astype(bool)
    check_shape(free, "free", n=(parameters.size,))
    value = as_number(meta["log_likelihood"], "log_likelihood")
    iterations = as_count(meta["iterations"], "iterations", least=0)
    theta = parameters.check(arrays["theta"])
    limits = Limits.none(theta.size)
    if "limits" in arrays:
        check_shape(arrays["limits"], "limits", kn=(3, theta.size))
        no_standard_error, held, signs = as_indices(arrays["limits"] + 1, "limits + 1", 3) - 1
        limits = Limits(no_standard_error > 0, held > 0, signs.astype(np.int8))
    estimate = Estimate(theta, value, value, _read_status(str(meta["status"])), iterations, limits)
    starts, at_best = (as_count(x, "starts") for x in meta.get("starts", (1, 1)))
    estimate = estimate._replace(starts=starts, starts_at_best=at_best)
    prior = Prior(**meta["prior"]) if meta["prior"] else None
    fit = Fitted(model, demos, prior, free, estimate)
    for name in "member", "member_of_class":
        if meta.get(name) is not None:
            fit = fit.member(as_count(meta[name], name, least=0))
    return fit


def _read_status(text: str) -> Status:
    """Return the stored status. For a fit that failed, version 1 stores a sentence instead."""
    if text in {status.value for status in Status}:
        return Status(text)
    return Status.MAX_ITER if "max_iter" in text else Status.STALLED
