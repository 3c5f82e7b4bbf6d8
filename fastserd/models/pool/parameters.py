"""One theta from the parameters of a pool's members, which are shared or separate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..seam.parameters import SHARED, Parameters, Scales, TransitionModel

_OPTIONAL_BLOCKS = {"belief": "a separate belief", "discount": "a learned discount"}


@dataclass(frozen=True, eq=False)
class PoolParameters(Parameters):
    """The parameters of a pool. In each block the shared ones precede each member's own."""

    keys: tuple[Any, ...] = field(kw_only=True)
    # Member i's theta is theta[member_indices[i]].
    member_indices: list[np.ndarray] = field(kw_only=True)
    member_discounts: tuple[float | None, ...] = field(kw_only=True)  # their own, learned or not
    # For each entry of theta: its name in a member, and its position in that member's block.
    names_in_members: tuple[str, ...] = field(kw_only=True)
    positions_in_block: np.ndarray = field(kw_only=True)

    @cached_property
    def plain_names(self) -> tuple[str, ...]:
        return self.names_in_members

    @cached_property
    def names(self) -> tuple[str, ...]:
        suffixes = (_suffix(self.keys, owner) for owner in self.owners.tolist())
        return tuple(map(str.__add__, self.plain_names, suffixes))

    @property
    def has_own_names(self) -> bool:
        return True

    @cached_property
    def owners(self) -> np.ndarray:
        return _owners(self.member_indices, self.size)

    def suffix_of(self, member: int) -> str:
        return _suffix(self.keys, member)

    def as_block(self, block: str, values: np.ndarray) -> np.ndarray:
        positions = self.positions_in_block[self.blocks[block]]
        if values.size != positions.size and values.size == positions.max(initial=0) + 1:
            return values.reshape(-1)[positions]
        return values


def merge_parameters(
    members: Sequence[Parameters], keys: Sequence[Any], separate: tuple[Any, ...]
) -> PoolParameters:
    """Return the pool's parameters. Raise if members differ in a block that they must share."""
    blocks, indices = _lay_out(members, keys, separate)
    size = max(block.stop for block in blocks.values())
    owners = _owners(indices, size)
    defaults, positions = np.empty(size), np.empty(size, np.int64)
    names, all_have_horizon = np.empty(size, object), np.ones(size, bool)
    transition_models = []
    # A shared entry takes its default and its name from the first member.
    filled = np.zeros(size, bool)
    for i, (member, own) in enumerate(zip(members, indices, strict=True)):
        new = ~filled[own]
        if new.any():
            defaults[own[new]] = member.defaults[new]
            names[own[new]] = np.array(member.names, object)[new]
        if member.feature_names:
            names[own[: member.n_weights]] = member.feature_names
        for block in member.blocks.values():
            positions[own[block]] = np.arange(block.stop - block.start)
        for model in member.transition_models:
            if new[model.indices].any():
                owner = i if (owners[own[model.indices]] != SHARED).any() else SHARED
                transition_models.append(_in_pool(model, own, new, owner, keys))
        filled[own] = True
        all_have_horizon[own[member.block("discount")]] &= member.has_horizon
    transition_models.sort(key=lambda model: list(blocks).index(model.block))

    # A discount that is shared with a member without a horizon must start below 1.
    discounts = blocks.get("discount", slice(0, 0))
    defaults[discounts][(defaults[discounts] == 1) & ~all_have_horizon[discounts]] = 0.99
    return PoolParameters(
        defaults,
        blocks,
        _merge_scales(members, indices, blocks["reward_weights"].stop),
        tuple(transition_models),
        has_horizon=all_have_horizon[discounts],
        keys=tuple(keys),
        member_indices=indices,
        member_discounts=tuple(member.discount for member in members),
        names_in_members=tuple(names),
        positions_in_block=positions,
    )


def _lay_out(
    members: Sequence[Parameters], keys: Sequence[Any], separate: tuple[Any, ...]
) -> tuple[dict[str, slice], list[np.ndarray]]:
    """Return where each block lies in the pool's theta, and the indices of each member's theta."""
    block_names = _block_order(members)
    separate_blocks = {item for item in separate if isinstance(item, str) and item in block_names}
    # Names and indices in `separate` refer to the first member that names its features.
    first_named = next((i for i, member in enumerate(members) if member.feature_names), 0)
    reference = members[first_named]
    is_separate = reference.select([x for x in separate if x not in separate_blocks], "separate")

    indices = [np.empty(member.size, np.int64) for member in members]
    blocks, size = {}, 0
    for block in block_names:
        start, shared = size, np.empty(0, np.int64)
        if block not in separate_blocks:
            for key, member in zip(keys, members, strict=True):
                if difference := _difference(reference, member, block):
                    raise ValueError(
                        f"members {keys[first_named]!r} and {key!r} do not correspond: "
                        f'{difference}; make them alike, or pass separate="{block}"'
                    )
            shared = np.flatnonzero(~is_separate[reference.block(block)])
        size += shared.size
        for member, own in zip(members, indices, strict=True):
            in_block = own[member.block(block)]  # a view, which is filled in here
            copies = np.setdiff1d(np.arange(in_block.size), shared, assume_unique=True)
            in_block[shared] = start + np.arange(shared.size)
            in_block[copies] = size + np.arange(copies.size)
            size += copies.size
        blocks[block] = slice(start, size)
    return blocks, indices


def _block_order(members: Sequence[Parameters]) -> list[str]:
    """Return the names of all members' blocks. Each goes just before its successor in a member."""
    order: list[str] = []
    for member in members:
        position = len(order)
        for block in reversed(member.blocks):
            if block not in order:
                order.insert(position, block)
            position = order.index(block)
    return order


def _difference(one: Parameters, other: Parameters, block: str) -> str | None:
    """Say how two members' parameters in one block differ, or return None if they correspond."""
    ours, theirs = one.defaults[one.block(block)], other.defaults[other.block(block)]
    if block == "reward_weights":
        if ours.size != theirs.size:
            return f"they have {ours.size} and {theirs.size} features"
        names = zip(one.feature_names or (), other.feature_names or (), strict=False)
        for i, (our_name, their_name) in enumerate(names):
            if our_name != their_name:
                return f"feature {i} is {our_name!r} in one and {their_name!r} in the other"
        return None
    if block in _OPTIONAL_BLOCKS and (block in one.blocks) != (block in other.blocks):
        return f"only one has {_OPTIONAL_BLOCKS[block]}"
    our_form, their_form = _describe_block(one, block), _describe_block(other, block)
    if our_form != their_form:
        return f'"{block}" is {our_form} in one and {their_form} in the other'
    differs = (ours == -np.inf) != (theirs == -np.inf)
    if differs.any():
        return (
            f"{one.names[one.block(block)][differs.argmax()]} is an impossible outcome in only one"
        )
    return None


def _describe_block(member: Parameters, block: str) -> str:
    """Describe the shape of a block. Two blocks can be shared only if this text is the same."""
    size = member.defaults[member.block(block)].size
    for model in member.transition_models:
        if model.block == block and model.is_boltzmann:
            return "{} groups of {} outcomes".format(*model.dynamics.energies.shape)
        if model.block == block:
            return f"a class of your own with {size} parameters"
    return f"{size} parameters" if size else "known"


def _owners(member_indices: Sequence[np.ndarray], size: int) -> np.ndarray:
    owners = np.empty(size, np.int64)
    for i, indices in enumerate(member_indices):
        owners[indices] = i
    n_users = np.bincount(np.concatenate(member_indices), minlength=size)
    return np.where(n_users == len(member_indices), SHARED, owners)


def _suffix(keys: Sequence[Any], owner: int) -> str:
    return "" if owner == SHARED else f"@{keys[owner]}"


def _in_pool(
    model: TransitionModel, indices: np.ndarray, new: np.ndarray, owner: int, keys: Sequence[Any]
) -> TransitionModel:
    """Return a member's transition model with its indices in the pool's theta.

    `new` is the mask of the member's parameters that no earlier member has.
    """
    groups = model.prior_groups
    if model.is_boltzmann:
        groups = groups & new[model.indices].reshape(groups.size, -1).any(axis=1)
    return model._replace(
        indices=indices[model.indices],
        prior_groups=groups,
        member=None if owner == SHARED else owner,
        suffix=_suffix(keys, owner),
    )


def _merge_scales(members: Sequence[Parameters], indices: list[np.ndarray], d: int) -> Scales:
    """Return scales that cover each feature in all the members that use its weight."""
    low, huge_signs = np.full(d, np.inf), np.zeros(d)
    high, spans, sizes = np.full((3, d), -np.inf)
    for member, own in zip(members, indices, strict=True):
        weights = own[: member.n_weights]
        low[weights] = np.minimum(low[weights], member.scales.low)
        for merged, values in zip((high, spans, sizes), member.scales[1:4], strict=True):
            merged[weights] = np.maximum(merged[weights], values)
        huge_signs[weights] += member.scales.huge_signs
    return Scales(low, high, spans, sizes, np.sign(huge_signs))
