"""Whether one fitted model contains another, as a likelihood-ratio test needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from ..models.goals.network import Network
from ..problem.mdp.process import Process
from ..problem.records import record_of
from .fitted import Fitted


class _Member(NamedTuple):
    model: Any  # the record of a Model
    theta: np.ndarray
    free: np.ndarray
    indices: np.ndarray  # in the theta of the whole fit


def _members(fit: Fitted, theta: np.ndarray) -> Iterator[_Member]:
    whole = record_of(fit.model)
    if fit.parameters.pooling is None:
        yield _Member(whole, theta, fit.free, fit.indices)
        return
    for i, indices in enumerate(whole.arrangement.indices):
        yield _Member(record_of(whole.member(i)), theta[indices], fit.free[indices], indices)


def why_not_nested(restricted: Fitted, full: Fitted) -> str | None:
    """What `restricted` can be and `full` cannot, if there is something.

    It takes a random point of `restricted`, so that nothing hangs on a lucky estimate. Free
    dynamics are trusted to cover what they replace.
    """
    parameters, theta = restricted.parameters, restricted.estimate.theta.copy()
    weights = np.flatnonzero(restricted.free[: parameters.n_weights])
    theta[weights] = np.random.default_rng(0).uniform(1, 2, weights.size)
    theta[weights] /= parameters.scales.spans[weights]
    rewards, features, shaping = [], [], []
    for small, large in zip(
        _members(restricted, theta), _members(full, full.estimate.theta), strict=True
    ):
        if type(small.model) is not type(large.model):
            return None  # a network and an MDP number their moves in ways of their own
        network = isinstance(small.model, Network)
        if reason := (_other_network if network else _other_problem)(small, large):
            return reason
        own, wide, unseen = (_network_rewards if network else _rewards)(small, large)
        d, movable = wide.shape[1], large.free[: wide.shape[1]]
        rewards.append(own @ small.theta[: own.shape[1]] - wide @ (large.theta[:d] * ~movable))
        place = sp.eye_array(full.parameters.n_weights, format="csr")[large.indices[:d]]
        features.append(wide @ sp.diags_array(movable * 1.0) @ place)
        shaping.append(unseen)
    reward, matrix = np.concatenate(rewards), sp.vstack(features)
    for parts in zip(*shaping, strict=True):
        if _spans(sp.hstack([matrix, sp.block_diag(parts)], format="csc"), reward):
            return None
    return "no weights of `full` give the rewards that the features of `restricted` can"


def _other_problem(small: _Member, large: _Member) -> str | None:
    def learns(member: _Member, block: slice) -> bool:
        return bool(member.free[block].any())

    ours, theirs = small.model.at(small.theta), large.model.at(large.theta)
    for name in "horizon", "allowed", "terminal":
        if not np.array_equal(getattr(ours[1], name), getattr(theirs[1], name)):
            return f"their MDPs differ in `{name}`"
    if (ours[1].goals is None) != (theirs[1].goals is None):
        return "only one of them has goals"
    if not learns(large, large.model.parameters.block("discount")):
        if learns(small, small.model.parameters.block("discount")):
            return "only `restricted` learns the discount"
        if ours[0].discount != theirs[0].discount:
            return (
                f"their discounts are {ours[0].discount:g} and {theirs[0].discount:g}; to test a "
                "discount, let `full` learn it"
            )
    if (
        small.model.believed
        and learns(small, small.model.belief_block)
        and not large.model.believed
    ):
        return "only `restricted` learns a belief"
    for k, (what, block) in enumerate((("belief", "belief_block"), ("dynamics", "dynamics_block"))):
        if not learns(large, getattr(large.model, block)):
            pairs, v = np.flatnonzero(ours[k].allowed), np.cos(np.arange(ours[k].n_states))
            same = np.allclose(_moves(ours[k], pairs) @ v, _moves(theirs[k], pairs) @ v, atol=1e-5)
            if learns(small, getattr(small.model, block)) or not same:
                what = what if large.model.believed else "dynamics"
                return f"`full` holds its {what} fixed, and `restricted` has others"
    return None


def _moves(process: Process, pairs: np.ndarray) -> sp.csr_array:
    """P(s'|s, a) of some pairs."""
    owner, state, place = process.layout.outcomes(pairs)
    return sp.csr_array(
        (process.probabilities[place], (owner, state)), (pairs.size, process.n_states)
    )


def _rewards(small: _Member, large: _Member) -> tuple[Any, Any, list[sp.csr_array]]:
    """The features of each, and rewards that change no choice: first a constant, then also
    γ P Φ - Φ for any potential Φ."""
    process = small.model.at(small.theta)[0]
    pairs = np.flatnonzero(process.allowed)
    own, wide = (x.model.features.of_pairs(pairs, process.n_actions) for x in (small, large))
    level = sp.csr_array(np.full((pairs.size, 1), float(small.model.features.level_free)))
    if process.horizon or process.goals:
        return own, wide, [level, level]
    here = sp.eye_array(process.n_states, format="csr")[pairs // process.n_actions]
    return own, wide, [level, sp.hstack([level, process.discount * _moves(process, pairs) - here])]


def _other_network(small: _Member, large: _Member) -> str | None:
    one, other = small.model, large.model
    if one.discount != other.discount:
        return f"their discounts are {one.discount:g} and {other.discount:g}"
    same = all(np.array_equal(one.table[k], other.table[k]) for k in (0, 1))
    return None if same else "their networks have other moves, or the same in another order"


def _network_rewards(small: _Member, large: _Member) -> tuple[Any, Any, list[sp.csr_array]]:
    own, wide = (sp.csr_array(x.model.table.features) for x in (small, large))
    return own, wide, [sp.csr_array((own.shape[0], 1))] * 2


def _spans(matrix: sp.csc_array, vector: np.ndarray) -> bool:
    lengths = np.sqrt((matrix * matrix).sum(axis=0))
    scaled = matrix @ sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0))
    left = lsmr(scaled, vector, atol=1e-10, btol=1e-7, conlim=1e12, maxiter=5000)[3]
    return bool(left <= 1e-5 * np.linalg.norm(vector) + 1e-9)
