"""From a transport block to a slot's grid: TS 38.211 clauses 6.3.1 and 7.3.1, without precoding."""

from collections.abc import Sequence

from megastation.kernels.nr import multiplex, spreading
from megastation.kernels.nr.coding import encode_transport, unpack
from megastation.kernels.nr.modulation import modulate
from megastation.kernels.nr.multiplex import UciBits
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of


def data_points(channel: SharedChannel, coded: Array, uci: UciBits | None = None) -> Array:
    """[coded bit] to [layer][data element]: scrambling, modulation and layer mapping."""
    if channel.grant.uci:
        scrambled = multiplex.scramble(channel, multiplex.code_word(channel, coded, uci))
    else:
        scrambled = coded ^ module_of(coded).asarray(channel.scrambler)
    return modulate(scrambled, channel.grant.bits_per_point).reshape(-1, channel.grant.layers).T


def map_points(channel: SharedChannel, points: Array, slot: int = 0) -> Array:
    """[layer][data element] to [layer][symbol][subcarrier], among the reference signals."""
    xp = module_of(points)
    grid = xp.asarray(channel.pilots(slot))
    if channel.grant.transform_precoding:
        points = spreading.spread(channel.grant, points)
    grid.reshape(len(grid), -1)[:, xp.asarray(channel.data_places)] = points
    return grid


def slot_grid(
    channel: SharedChannel,
    bits: Array,
    slot: int = 0,
    rv: int | None = None,
    uci: UciBits | None = None,
) -> Array:
    """A transport block's [bit] to complex64 [layer][symbol][subcarrier of the carrier]."""
    coded = encode_transport(channel.transport, bits, channel.grant.rv if rv is None else rv)
    return map_points(channel, data_points(channel, coded, uci), slot)


def users_grids(
    channels: Sequence[SharedChannel],
    blocks: Sequence[Array],
    slot: int,
    versions: Sequence[int] = (),
    uci: Sequence[UciBits | None] = (),
) -> list[Array]:
    """Each user's `slot_grid`, from its bytes."""
    none = [None] * len(channels)
    users = zip(channels, blocks, versions or none, uci or none, strict=True)
    return [slot_grid(channel, unpack(block), slot, rv, own) for channel, block, rv, own in users]
