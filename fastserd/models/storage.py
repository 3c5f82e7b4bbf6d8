"""Rebuilding a model of any kind, and its demonstrations, from what `Fittable.to_archive` gave."""

import collections
from typing import Any

from ..problem.demonstrations.storage import deserialise_demonstrations
from ..problem.records import record_of, wrap
from .goals.trip_model import TripFeatureModel
from .mdp.storage import model_arguments
from .mixture.mixture import Mixture
from .mixture.record import MixtureRecord
from .model import Model
from .pool.pool import Pool
from .pool.record import PoolRecord
from .seam.likelihood import Arrays, Meta
from .seam.model import MODEL_KINDS


def from_archive(meta: Meta, arrays: Arrays) -> tuple[Any, Any]:
    """Return the public model and its demonstrations, checked as a user's input would be."""
    kind = meta.get("model")
    if kind == PoolRecord.kind:
        return _pool_from_archive(meta, arrays)
    if kind == MixtureRecord.kind:
        each_class, demos = from_archive(meta["each_class"], arrays)
        return Mixture(each_class, meta["classes"], meta["separate"]), demos
    if kind is None:
        model = Model(**model_arguments(meta, arrays))
    elif kind in MODEL_KINDS:
        model = wrap(Model, MODEL_KINDS[kind].deserialise(meta, arrays))
    else:
        raise ValueError(f"it holds a model of the unknown kind {kind!r}")
    demos = deserialise_demonstrations(meta, arrays)
    if "trip_features" in meta:
        record = TripFeatureModel.from_saved(record_of(model), record_of(demos), meta, arrays)
        model = wrap(Model, record)
    return model, demos


def _pool_from_archive(meta: Meta, arrays: Arrays) -> tuple[Pool, Any]:
    arrays_of: dict[str, Arrays] = collections.defaultdict(dict)
    for path, array in arrays.items():
        position, _, name = path.partition("/")
        arrays_of[position][name] = array
    members = [from_archive(own, arrays_of[str(i)]) for i, own in enumerate(meta["members"])]
    models, demos = (
        list(column) if meta["keys"] is None else dict(zip(meta["keys"], column, strict=True))
        for column in zip(*members, strict=True)
    )
    return Pool(models, meta["separate"]), demos
