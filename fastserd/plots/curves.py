"""The paper's Figure 2: each metric against the number of demonstrations."""

from typing import Any

import numpy as np

from ..terrain.experiment import Experiment
from .canvas import matplotlib

METRIC_NAMES = {
    "log_likelihood": "Held-out log-likelihood",
    "dynamics_kl": "Dynamics KL",
    "policy_kl": "Policy KL",
    "transfer_log_likelihood": "Log-likelihood after transfer",
}
# The label, colour and line style of each method. The colours are Okabe and Ito's, which
# colour-blind readers can tell apart.
_STYLES = {
    "serd": ("MDCE-SERD", "#0072b2", "o-"),
    "serd_no_prior": ("MDCE-SERD, no prior", "#56b4e9", "^--"),
    "mdce_irl": ("MDCE IRL", "#d55e00", "s-"),
    "reirl": ("REIRL", "#009e73", "D-"),
}


def draw_curves(experiment: Experiment) -> Any:
    """Return a figure with one panel per metric: the means, and their 95% intervals as bands."""
    figure = matplotlib("figure").Figure(figsize=(8.6, 6.4), layout="constrained")
    for letter, metric, axes in zip("abcd", METRIC_NAMES, figure.subplots(2, 2).flat, strict=True):
        _draw_metric(axes, experiment, metric)
        axes.set_title(f"({letter}) {METRIC_NAMES[metric]}", loc="left")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _draw_metric(axes: Any, experiment: Experiment, metric: str) -> None:
    """Draw one curve per method for `metric`, against the number of demonstrations."""
    table = experiment.curves
    of_metric = table["metric"] == metric
    for order, (method, (label, colour, line)) in enumerate(_STYLES.items()):
        rows = of_metric & (table["method"] == method)
        sizes, mean, low, high = (table[name][rows] for name in ("size", "mean", "low", "high"))
        axes.plot(sizes, mean, line, color=colour, label=label, ms=3.5, lw=1.4, zorder=9 - order)
        axes.fill_between(sizes, low, high, color=colour, alpha=0.16, linewidth=0)

    # A fit without a prior can be wrong by orders of magnitude. It is left out of the axis range,
    # because it would flatten the other curves.
    stable_means = table["mean"][of_metric & (table["method"] != "serd_no_prior")]
    if metric.endswith("_kl"):
        smallest = max(table["mean"][of_metric].min(), 1e-12)
        axes.set(
            yscale="log", ylim=(smallest / 2, max(smallest, stable_means.max()) * 8), ylabel="nats"
        )
    else:
        truth = experiment.truth[metric]
        axes.axhline(truth, color="0.3", linestyle=":", linewidth=1.2, label="true model")
        span = np.abs(truth - stable_means).max() + 1e-6
        axes.set(ylim=(truth - 1.5 * span, truth + 0.08 * span), ylabel="nats per step")
    axes.set(xscale="log", xlabel="demonstrations")
    powers_of_two = sizes[sizes & (sizes - 1) == 0]
    axes.set_xticks(powers_of_two, map(str, powers_of_two))
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
