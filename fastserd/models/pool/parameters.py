"""One theta from the parameters of a pool's members."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..seam.parameters import BLOCKS, Parameters, Pooling, Scales, Table


class Arrangement(NamedTuple):
    """A pool's parameters, and where each member finds its own."""

    parameters: Parameters
    indices: list[np.ndarray]  # member i's theta is theta[indices[i]]


def arrange(
    members: Sequence[Parameters], keys: Sequence[Any], keyed: bool, separate: tuple[Any, ...]
) -> Arrangement:
    """Within each block: the shared parameters, then each member's separate ones in turn."""
    present = {block for member in members for block in member.blocks}
    apart = {item for item in separate if isinstance(item, str) and item in present}
    named = next((member for member in members if member.feature_names), members[0])
    reference = keys[next(i for i, member in enumerate(members) if member is named)]
    chosen = named.select([item for item in separate if item not in apart], "separate")
    indices = [np.empty(member.size, np.int64) for member in members]
    blocks, size = {}, 0
    for block in filter(present.__contains__, BLOCKS):
        first, shared = size, np.empty(0, np.int64)
        if block not in apart:
            for key, member in zip(keys, members, strict=True):
                if difference := _difference(named, member, block):
                    raise ValueError(
                        f"members {reference!r} and {key!r} do not correspond: {difference}; "
                        f'make them alike, or pass separate="{block}"'
                    )
            shared = np.flatnonzero(~chosen[named.block(block)])
        size += shared.size
        for member, places in zip(members, indices, strict=True):
            inside = places[member.block(block)]
            own = np.ones(inside.size, bool)
            own[shared], inside[shared] = False, first + np.arange(shared.size)
            inside[own], size = size + np.arange(own.sum()), size + int(own.sum())
        blocks[block] = slice(first, size)
    return Arrangement(_merge(members, named, keys, keyed, indices, blocks), indices)


def _difference(one: Parameters, other: Parameters, block: str) -> str | None:
    """How two members' parameters of one block differ, if they do."""
    sizes = [member.own[member.block(block)].size for member in (one, other)]
    if block == "reward_weights":
        if sizes[0] != sizes[1]:
            return f"they have {sizes[0]} and {sizes[1]} features"
        for i, names in enumerate(
            zip(one.feature_names or (), other.feature_names or (), strict=False)
        ):
            if names[0] != names[1]:
                return f"feature {i} is {names[0]!r} in one and {names[1]!r} in the other"
        return None
    if (block in one.blocks) != (block in other.blocks):
        return f"only one has a {'separate belief' if block == 'belief' else 'learned discount'}"
    kinds = [_kind(member, block) for member in (one, other)]
    if kinds[0] != kinds[1]:
        return f'"{block}" is {kinds[0]} in one and {kinds[1]} in the other'
    never = [member.own[member.block(block)] == -np.inf for member in (one, other)]
    for i in np.flatnonzero(never[0] != never[1])[:1]:
        return f"{one.names[one.block(block).start + i]} is an impossible outcome in only one"
    return None


def _kind(member: Parameters, block: str) -> str:
    for table in member.tables:
        if table.block == block and table.is_boltzmann:
            return "{} groups of {} outcomes".format(*table.dynamics.energies.shape)
        if table.block == block:
            return f"a class of your own with {table.indices.size} parameters"
    return "known"


def _merge(
    members: Sequence[Parameters],
    named: Parameters,
    keys: Sequence[Any],
    keyed: bool,
    indices: list[np.ndarray],
    blocks: dict[str, slice],
) -> Parameters:
    size, d = max(block.stop for block in blocks.values()), blocks["reward_weights"].stop
    users = np.bincount(np.concatenate(indices), minlength=size)
    own, positions, seen = np.empty(size), np.empty(size, np.int64), np.zeros(size, bool)
    names, labels = np.empty(size, object), np.full(size, "", object)
    low, (high, spans, sizes) = np.full(d, np.inf), np.full((3, d), -np.inf)
    tables, timed = [], np.ones(size, bool)
    for i, (key, member, places) in enumerate(zip(keys, members, indices, strict=True)):
        new, weights = ~seen[places], places[: member.n_weights]
        if new.any():
            own[places[new]], names[places[new]] = (
                member.own[new],
                np.array(member.names, object)[new],
            )
        if member.feature_names:
            names[weights] = member.feature_names
        labels[places[users[places] < len(members)]] = f"@{key}"
        for block in member.blocks.values():
            positions[places[block]] = np.arange(block.stop - block.start)
        low[weights] = np.minimum(low[weights], member.scales.low)
        for merged, values in zip((high, spans, sizes), member.scales[1:], strict=True):
            merged[weights] = np.maximum(merged[weights], values)
        for table in member.tables:
            fresh = new[table.indices]
            if fresh.any():
                groups = table.counted.size
                counted = (
                    fresh.reshape(groups, -1).any(axis=1) if table.is_boltzmann else table.counted
                )
                alone = (users[places[table.indices]] < len(members)).any()
                tables.append(
                    Table(
                        table.block,
                        places[table.indices],
                        table.dynamics,
                        counted,
                        i if alone else None,
                    )
                )
        seen[places] = True
        timed[places] &= member.timed
    discounts = blocks.get("discount", slice(0, 0))
    own[discounts][(own[discounts] == 1) & ~timed[discounts]] = (
        0.99  # shared with an endless member
    )
    tables.sort(key=lambda table: BLOCKS.index(table.block))
    pooling = Pooling(
        tuple(keys),
        keyed,
        tuple(names),
        tuple(labels),
        positions,
        tuple(x.discount for x in members),
    )
    return Parameters(
        own,
        blocks,
        Scales(low, high, spans, sizes),
        tuple(tables),
        pooling=pooling,
        timed=timed[discounts],
    )
