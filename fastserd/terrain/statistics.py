"""From the runs of an experiment to its curves and Welch's tests."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import stdtr

from .trial import BASELINES, METHODS, METRICS

Columns = dict[str, np.ndarray]
_RESAMPLES = 2000


def as_columns(rows: Iterable[Mapping[str, Any]]) -> Columns:
    """A table, from its rows."""
    rows = list(rows)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _sample(runs: Columns, metric: str, size: int, method: str) -> np.ndarray:
    return runs[metric][(runs["size"] == size) & (runs["method"] == method)]


def curves(runs: Columns) -> Columns:
    """The mean over seeds with its 95% interval, and the median.

    The interval is a bootstrap's: one wild fit would take Student's below a KL of zero.
    """
    rows, rng = [], np.random.default_rng(0)
    for metric, method, size in itertools.product(METRICS, METHODS, np.unique(runs["size"])):
        values = _sample(runs, metric, size, method)
        means = rng.choice(values, (_RESAMPLES, values.size)).mean(axis=1)
        low, high = np.quantile(means, [0.025, 0.975])
        place = {"metric": metric, "method": method, "size": size, "median": np.median(values)}
        rows.append(place | {"mean": values.mean(), "low": low, "high": high})
    return as_columns(rows)


def welch_tests(runs: Columns) -> Columns:
    """Each kind of SERD against each baseline. A positive advantage is in SERD's favour."""
    rows = []
    cases = METRICS, [m for m in METHODS if m not in BASELINES], BASELINES, np.unique(runs["size"])
    for metric, method, baseline, size in itertools.product(*cases):
        sign = -1 if metric.endswith("_kl") else 1
        ours, theirs = (sign * _sample(runs, metric, size, m) for m in (method, baseline))
        place = {"metric": metric, "method": method, "baseline": baseline, "size": size}
        rows.append(place | _welch(ours, theirs))
    return as_columns(rows)


def _welch(ours: np.ndarray, theirs: np.ndarray) -> dict[str, float]:
    """Written out because importing scipy.stats would slow down `import fastserd`."""
    advantage = ours.mean() - theirs.mean()
    variances = np.array([ours.var(ddof=1), theirs.var(ddof=1)]) / ours.size + 1e-100
    freedom = (ours.size - 1) * variances.sum() ** 2 / (variances**2).sum()
    t = advantage / np.sqrt(variances.sum())
    return {"advantage": advantage, "t": t, "p_value": 2 * stdtr(freedom, -abs(t))}
