"""The forward-backward algorithm and the Viterbi algorithm, on `Trellises`.

The forward pass finds each arc's *share*: the probability that a path came along that arc, given
that it passes the arc's target. The backward pass then needs no weights. It sends one unit of flow
from the sink to the root, and splits it by these shares. An arc's flow is then its posterior
probability.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, kernel, reduction, uint
from ..jit.prefetch import prefetch
from .trellis import Trellises

# If a node's scaled weight is below this, paths through it may be lost to underflow.
_SMALLEST = 1e-280
# A path whose log-weight is this far below another's to the same node adds nothing to their sum.
_NEGLIGIBLE = -50.0
# An arc with a smaller posterior probability adds nothing to the moments of the scores.
_NEGLIGIBLE_FLOW = 1e-20
# The terms are too many for the cache, so each is fetched this many arcs before it is needed.
_AHEAD = uint(96)


class Weights(NamedTuple):
    """The weights of T terms and of N nodes."""

    log_terms: np.ndarray  # (T,)
    terms: np.ndarray  # (T,): their exponentials
    power: float  # a node's log-weight is this times `Trellises.log_weights`
    # (N,): the nodes' weights, if every arc leads from one level to the next; otherwise empty
    nodes: np.ndarray


class Scratch(NamedTuple):
    """Room for the largest variant, which has n nodes and a arcs. All are float64."""

    forward: np.ndarray  # (n,)
    scales: np.ndarray  # (n,): an arc's share is its entry of `shares` times its target's scale
    shares: np.ndarray  # (a,)
    means: np.ndarray  # (n, k): the expected score of the paths up to each node


class Sums(NamedTuple):
    """What `forward_backward` finds for V variants, T terms and k directions."""

    values: np.ndarray  # (V,): the logarithm of the total weight of the paths
    last_nodes: np.ndarray  # (V,) int64: where the value is -inf, the last node that a path reaches
    mean_log_weights: np.ndarray  # (V,) or empty: the expected sum of `log_weights` on the path
    scores: np.ndarray  # (V, k): the expected sum of the terms' scores along the path
    # These two are added to, with each variant's weight.
    counts: np.ndarray  # (T,): the expected number of uses of each term
    earlier_scores: np.ndarray  # (T, k): the same, times the score of the path before that use


@kernel
def _forward_scaled(
    trellises: Trellises, first: int, stop: int, weights: Weights, scratch: Scratch
) -> float:
    """Return the value of the levels from `first` to `stop`, or NaN if it needs logarithms.

    This is Rabiner's forward pass, which scales the weights of each level to a sum of 1.
    """
    forward, scales, shares = scratch.forward, scratch.scales, scratch.shares
    sources, targets, terms = trellises.sources, trellises.targets, trellises.terms
    base, first_arc = trellises.first_nodes[first], uint(trellises.first_arcs[first])
    node_weights = weights.nodes[base:]
    for node in range(uint(trellises.first_nodes[stop] - base)):
        forward[node] = 0.0
    forward[0] = factor = product = 1.0
    value, last_arc = 0.0, uint(terms.size - 1)
    for level in range(first, stop - 1):
        for arc in range(uint(trellises.first_arcs[level]), uint(trellises.first_arcs[level + 1])):
            prefetch(weights.terms, terms[min(arc + _AHEAD, last_arc)])
            mass = forward[sources[arc]] * factor * weights.terms[terms[arc]]
            shares[arc - first_arc] = mass
            forward[targets[arc]] += mass
        total, smallest = 0.0, 1.0
        begin = uint(trellises.first_nodes[level + 1] - base)
        for node in range(begin, uint(trellises.first_nodes[level + 2] - base)):
            scales[node] = 1 / forward[node]
            forward[node] *= node_weights[node]
            total += forward[node]
            smallest = min(smallest, forward[node])
        if not (total < 1e100 and smallest > _SMALLEST * max(total, 1.0)):
            return math.nan
        factor = 1 / total
        if not (1e-20 < product < 1e20):  # One logarithm serves many levels.
            value += math.log(product)
            product = 1.0
        product *= total
    return value + math.log(product)


@kernel
def _forward_in_logs(
    trellises: Trellises, first: int, stop: int, weights: Weights, scratch: Scratch
) -> float:
    """Return the value of the levels from `first` to `stop`, whose arcs may skip levels.

    Until a node's first outgoing arc, its weight is exp(`forward`) times `scales`.
    """
    forward, scales, shares = scratch.forward, scratch.scales, scratch.shares
    base, first_arc = trellises.first_nodes[first], uint(trellises.first_arcs[first])
    n_nodes, log_weights = uint(trellises.first_nodes[stop] - base), trellises.log_weights[base:]
    for node in range(n_nodes):
        forward[node], scales[node] = -math.inf, 1.0
    forward[0] = 0.0
    for arc in range(first_arc, uint(trellises.first_arcs[stop])):
        source, target = trellises.sources[arc], trellises.targets[arc]
        if scales[source] != 1.0:
            forward[source] += math.log(scales[source])
            scales[source] = 1.0
        log_mass = forward[source] + weights.log_terms[trellises.terms[arc]]
        log_mass += weights.power * log_weights[target]
        shares[arc - first_arc] = log_mass
        gain = log_mass - forward[target]  # NaN if both are -inf
        if gain > 0:
            scales[target] = 1 + (scales[target] * math.exp(-gain) if -gain > _NEGLIGIBLE else 0.0)
            forward[target] = log_mass
        elif gain > _NEGLIGIBLE:
            scales[target] += math.exp(gain)
    for node in range(n_nodes):
        if scales[node] != 1.0:
            forward[node] += math.log(scales[node])
            scales[node] = 1.0
    for arc in range(first_arc, uint(trellises.first_arcs[stop])):
        log_share = shares[arc - first_arc] - forward[trellises.targets[arc]]
        shares[arc - first_arc] = math.exp(log_share) if log_share > _NEGLIGIBLE else 0.0
    return forward[n_nodes - uint(1)]


@reduction
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(uint(x.size)):
        total += x[i] * y[i]
    return total


@kernel
def _backward(
    trellises: Trellises, first: int, stop: int, weight: float, scratch: Scratch, counts: np.ndarray
) -> None:
    """Add the arcs' flows to `counts`, and leave each node's flow in `scratch.forward`."""
    flows, scales, shares = scratch.forward, scratch.scales, scratch.shares
    base, first_arc = trellises.first_nodes[first], trellises.first_arcs[first]
    n_nodes, n_arcs = trellises.first_nodes[stop] - base, trellises.first_arcs[stop] - first_arc
    sources, targets = trellises.sources[first_arc:], trellises.targets[first_arc:]
    terms = trellises.terms[first_arc:]
    for node in range(uint(n_nodes)):
        flows[node] = 0.0
    flows[n_nodes - 1] = 1.0
    for i in range(n_arcs - 1, -1, -1):
        arc = uint(i)
        prefetch(counts, terms[max(arc, _AHEAD) - _AHEAD])
        flow = flows[targets[arc]] * (scales[targets[arc]] * shares[arc])
        flows[sources[arc]] += flow
        counts[terms[arc]] += weight * flow


@kernel
def _moments(
    trellises: Trellises,
    first: int,
    stop: int,
    weight: float,
    term_scores: np.ndarray,
    scratch: Scratch,
    earlier_scores: np.ndarray,
) -> None:
    """After `_backward`, fill `scratch.means` and add to `earlier_scores`."""
    flows, means, k = scratch.forward, scratch.means, uint(term_scores.shape[1])
    first_arc = uint(trellises.first_arcs[first])
    for node in range(uint(trellises.first_nodes[stop] - trellises.first_nodes[first])):
        for j in range(k):
            means[node, j] = 0.0
    for arc in range(first_arc, uint(trellises.first_arcs[stop])):
        source, target, term = trellises.sources[arc], trellises.targets[arc], trellises.terms[arc]
        share = scratch.scales[target] * scratch.shares[arc - first_arc]
        flow = share * flows[target]
        if flow > _NEGLIGIBLE_FLOW:
            for j in range(k):
                before = means[source, j]
                means[target, j] += share * (before + term_scores[term, j])
                earlier_scores[term, j] += weight * flow * before


@compact
def forward_backward(
    trellises: Trellises,
    weights: Weights,
    variant_weights: np.ndarray,
    term_scores: np.ndarray,
    scratch: Scratch,
    sums: Sums,
) -> None:
    """Sum over the paths of each variant. `term_scores` is (T, k), where k may be 0.

    If `variant_weights` is empty, only the values are computed.
    """
    for v in range(sums.values.size):
        first, stop = trellises.first_levels[v], trellises.first_levels[v + 1]
        value, n_nodes = math.nan, trellises.first_nodes[stop] - trellises.first_nodes[first]
        if n_nodes == 0:
            sums.values[v] = -math.inf
            continue
        if weights.nodes.size:
            value = _forward_scaled(trellises, first, stop, weights, scratch)
        if math.isnan(value):
            value = _forward_in_logs(trellises, first, stop, weights, scratch)
        sums.values[v] = value
        if value == -math.inf:
            for node in range(n_nodes):
                if scratch.forward[node] > -math.inf:
                    sums.last_nodes[v] = node
        elif variant_weights.size:
            weight = variant_weights[v]
            _backward(trellises, first, stop, weight, scratch, sums.counts)
            if sums.mean_log_weights.size:
                log_weights = trellises.log_weights[trellises.first_nodes[first] :]
                sums.mean_log_weights[v] = _dot(scratch.forward[:n_nodes], log_weights)
            if term_scores.shape[1]:
                _moments(trellises, first, stop, weight, term_scores, scratch, sums.earlier_scores)
                for j in range(term_scores.shape[1]):
                    sums.scores[v, j] = scratch.means[n_nodes - 1, j]


@compact
def viterbi(
    trellises: Trellises,
    log_terms: np.ndarray,
    power: float,
    best: np.ndarray,
    last_arcs: np.ndarray,
    values: np.ndarray,
    on_path: np.ndarray,
) -> None:
    """Find the path of highest weight in each variant.

    `values` (V,) receives its log-weight, and the mask `on_path` (A,) is set at its arcs. `best`
    (float64) and `last_arcs` (int64) have room for the nodes of the largest variant.
    """
    for v in range(values.size):
        first, stop = trellises.first_levels[v], trellises.first_levels[v + 1]
        base = trellises.first_nodes[first]
        n_nodes = trellises.first_nodes[stop] - base
        for node in range(n_nodes):
            best[node] = -math.inf if node else 0.0
        for arc in range(trellises.first_arcs[first], trellises.first_arcs[stop]):
            target = trellises.targets[arc]
            value = best[trellises.sources[arc]] + log_terms[trellises.terms[arc]]
            value += power * trellises.log_weights[base + target]
            if value > best[target]:
                best[target], last_arcs[target] = value, arc
        node = n_nodes - 1
        values[v] = best[node] if n_nodes else -math.inf
        while node > 0 and values[v] > -math.inf:
            on_path[last_arcs[node]] = True
            node = trellises.sources[last_arcs[node]] + 0  # Adding 0 makes it signed.
