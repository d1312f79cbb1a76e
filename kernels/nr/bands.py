"""The runs of PRBs that are estimated and solved together. Each has one set of layers."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from megastation.kernels.nr.grant import PRB, Grant, prb_edges

BAND_PRBS = 16  # enough for one antenna to know the noise, and few enough to stay in the cache
TILE = 16  # subcarriers that are interpolated from one window of pilots
_TILED_PRBS = 4  # whole tiles make up this many


class Layer(NamedTuple):
    user: int
    number: int  # among the user's


class Band(NamedTuple):
    subcarriers: range
    layers: tuple[Layer, ...]

    @property
    def tiles(self) -> range:
        """The first subcarrier of each. The last may reach past the band."""
        return self.subcarriers[::TILE]


def cut_bands(grants: Sequence[Grant], edges: Iterable[int] = ()) -> tuple[Band, ...]:
    """They end where a grant does, and at the PRBs in `edges`."""
    bands = []
    for first, stop in pairwise(sorted({*prb_edges(grants), *edges})):
        layers = tuple(
            Layer(user, number)
            for user, grant in enumerate(grants)
            if first in grant.prb_range
            for number in range(grant.layers)
        )
        units = (stop - first) // _TILED_PRBS
        count = max(1, -(-units * _TILED_PRBS // BAND_PRBS))
        cuts = [*(first + units * i // count * _TILED_PRBS for i in range(count)), stop]
        bands += [Band(range(PRB * a, PRB * b), layers) for a, b in pairwise(cuts) if layers]
    return tuple(bands)
