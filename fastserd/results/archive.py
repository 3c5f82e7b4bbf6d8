"""A fit as one file, and back. docs/saving.md has the format."""

import collections
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from ..estimation.limits import Limits
from ..estimation.prior import Prior
from ..estimation.run import Estimate, Status
from ..files.archive import read_archive, write_archive
from ..files.atomic import FilePath
from ..files.memory import require_memory
from ..models.goals.network import rebuild_network
from ..models.model import Model
from ..models.pool.pool import Pool
from ..models.seam.likelihood import Arrays
from ..models.single.storage import model_arguments
from ..models.steps.storage import describe_steps, rebuild_steps
from ..problem.checks import as_count, as_indices, as_number, check_shape
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.records import record_of, wrap
from .fitted import Fitted

_KIND, _VERSION = "result", 2


def write_fit(fit: Fitted, path: FilePath) -> None:
    """Write everything, model and demonstrations too, atomically."""
    whole, estimate = fit.whole, fit.whole.estimate
    describe = _describe_pool if isinstance(whole.model, Pool) else _describe
    meta, arrays = describe(whole.model, whole.demos, estimate.theta)
    meta |= {
        "prior": asdict(whole.prior) if whole.prior else None,
        "log_likelihood": estimate.log_likelihood,
        "iterations": estimate.iterations,
        "status": estimate.status.value,
        "member": fit.within and fit.within[1],
    }
    write_archive(
        path,
        _KIND,
        _VERSION,
        meta,
        arrays
        | {
            "free": whole.free,
            "theta": estimate.theta,
            "limits": np.array(estimate.limits, np.int8),
        },
    )


def _describe(model: Any, demos: Any, theta: np.ndarray) -> tuple[dict[str, Any], Arrays]:
    meta, arrays = record_of(model).describe(theta)
    steps_meta, steps_arrays = describe_steps(record_of(demos))
    meta["learn_discount"] = "discount" in record_of(model).parameters.blocks
    return meta | steps_meta, arrays | steps_arrays


def _describe_pool(model: Any, demos: Any, theta: np.ndarray) -> tuple[dict[str, Any], Arrays]:
    pool, members = record_of(model), []
    arrays: Arrays = {}
    for i, (own, indices) in enumerate(
        zip(pool.listed(demos), pool.arrangement.indices, strict=True)
    ):
        meta, more = _describe(pool.member(i), own, theta[indices])
        members.append(meta)
        arrays |= {f"{i}/{name}": array for name, array in more.items()}
        if i == 0:
            size = len(model) * sum(array.nbytes for array in more.values()) * pool.lazy
            what = f"saving a pool of {len(model):,} members"
            require_memory(size, what, "Keep result.theta, or the fit's checkpoint.")
    keys = [key if type(key) is int else str(key) for key in pool.keys] if pool.keyed else None
    return {"model": "pool", "members": members, "keys": keys, "separate": pool.separate}, arrays


def read_fit(path: FilePath) -> Fitted:
    """What `write_fit` wrote, checked as a user's input would be."""
    meta, arrays = read_archive(path, _KIND, _VERSION)
    try:
        return _rebuild(meta, arrays)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{os.fspath(path)} is damaged: {cause}") from error


def _problem(meta: dict[str, Any], arrays: Arrays) -> tuple[Any, Any]:
    """The model and its demonstrations."""
    if meta.get("model") == "network":
        network = rebuild_network(meta, arrays)
        return wrap(Model, network), wrap(Demonstrations, rebuild_steps(meta, arrays))
    if meta.get("model") != "pool":
        model = Model(
            **model_arguments(meta, arrays), learn_discount=meta.get("learn_discount", False)
        )
        return model, wrap(Demonstrations, rebuild_steps(meta, arrays))
    own: dict[str, Arrays] = collections.defaultdict(dict)
    for path, array in arrays.items():
        member, _, name = path.partition("/")
        own[member][name] = array
    members = [_problem(member, own[str(i)]) for i, member in enumerate(meta["members"])]
    models, demos = (
        list(column) if meta["keys"] is None else dict(zip(meta["keys"], column, strict=True))
        for column in zip(*members, strict=True)
    )
    return Pool(models, meta["separate"]), demos


def _rebuild(meta: dict[str, Any], arrays: Arrays) -> Fitted:
    model, demos = _problem(meta, arrays)
    parameters = record_of(model).parameters
    free = as_indices(arrays["free"], "free", 2).astype(bool)
    check_shape(free, "free", n=(parameters.size,))
    value = as_number(meta["log_likelihood"], "log_likelihood")
    iterations = as_count(meta["iterations"], "iterations", least=0)
    theta = parameters.check(arrays["theta"])
    limits = Limits.none(theta.size)
    if "limits" in arrays:
        check_shape(arrays["limits"], "limits", kn=(3, theta.size))
        lost, held, signs = as_indices(arrays["limits"] + 1, "limits + 1", 3) - 1
        limits = Limits(lost > 0, held > 0, signs.astype(np.int8))
    estimate = Estimate(theta, value, value, _status(str(meta["status"])), iterations, limits)
    fit = Fitted(model, demos, meta["prior"] and Prior(**meta["prior"]), free, estimate)
    if meta.get("member") is None:
        return fit
    return fit.member(as_count(meta["member"], "member", least=0))


def _status(text: str) -> Status:
    """Version 1 has a sentence where a fit failed."""
    if text in {status.value for status in Status}:
        return Status(text)
    return Status.MAX_ITER if "max_iter" in text else Status.STALLED
