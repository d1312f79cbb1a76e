"""How a slot's grants cut the carrier: into bands that have one set of layers, and into runs over
which two DM-RS ports keep their users. Subcarriers count from the carrier's lowest."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from megastation.kernels.nr.grant import PRB, Grant, overlap, prb_edges

SUBBAND = 4 * PRB  # subcarriers that share a noise covariance and a window of pilots
MARGIN = 2 * PRB  # by which that window reaches past its subband on each side
WINDOW = SUBBAND + 2 * MARGIN


class Layer(NamedTuple):
    user: int
    number: int  # among the user's


class Band(NamedTuple):
    subcarriers: range
    layers: tuple[Layer, ...]


class PortPair(NamedTuple):
    """Two ports that only the cover code in frequency tells apart."""

    subcarriers: range
    group: int  # CDM group
    time_cover: int
    layers: tuple[Layer | None, Layer | None]  # None for a port that nobody uses

    @property
    def user(self) -> int:
        """One of its users. Both have the same DM-RS."""
        return next(layer.user for layer in self.layers if layer)


def cut_bands(grants: Sequence[Grant], edges: Iterable[int] = ()) -> list[Band]:
    """The runs of subcarriers with one set of layers, also cut at the PRBs in `edges`."""
    users = [
        (grant.prb_range, [Layer(user, number) for number in range(grant.layers)])
        for user, grant in enumerate(grants)
    ]
    return [
        Band(range(PRB * first, PRB * stop), layers)
        for first, stop in pairwise(sorted({*prb_edges(grants), *edges}))
        if (layers := tuple(layer for prbs, own in users if first in prbs for layer in own))
    ]


def pair_ports(grants: Sequence[Grant], edges: Iterable[int] = ()) -> list[PortPair]:
    """The port pairs in use, cut where either port's user changes and at the PRBs in `edges`."""
    sharing: dict[tuple[int, int], list[tuple[range, int, Layer]]] = {}
    for user, grant in enumerate(grants):
        for number, port in enumerate(map(grant.dmrs.port, grant.ports)):
            entry = grant.prb_range, port.frequency_cover, Layer(user, number)
            sharing.setdefault((port.group, port.time_cover), []).append(entry)
    pairs, edges = [], set(edges)
    for (group, time_cover), entries in sharing.items():
        ends = edges.union(*((prbs.start, prbs.stop) for prbs, _, _ in entries))
        for first, stop in pairwise(sorted(ends)):
            if heard := {cover: layer for prbs, cover, layer in entries if first in prbs}:
                layers = heard.get(0), heard.get(1)
                pairs.append(PortPair(range(PRB * first, PRB * stop), group, time_cover, layers))
    return pairs


def widened(part: range) -> range:
    """The subcarriers whose pilots the windows of a part of the carrier hold."""
    return range(part.start - MARGIN, part.stop + MARGIN)


def by_subband(subcarriers: range) -> Iterator[tuple[int, range]]:
    """Each subband that the subcarriers touch, with those of them that lie in it."""
    for subband in range(subcarriers.start // SUBBAND, -(-subcarriers.stop // SUBBAND)):
        yield subband, overlap(subcarriers, range(SUBBAND * subband, SUBBAND * (subband + 1)))


def window_of(pair: range, subband: int) -> range:
    """The subcarriers, within a pair's, from which its channel in a subband is estimated."""
    width = min(len(pair), WINDOW)
    first = min(max(SUBBAND * subband - MARGIN, pair.start), pair.stop - width)
    return range(first, first + width)
