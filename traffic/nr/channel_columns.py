"""A channel file for users who come and go. Each layer of an RNTI keeps one user's column."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from megastation.kernels.nr.cell import Grant
from megastation.traffic.channels import open_channel
from megastation.traffic.fading import Aperture, Responses
from megastation.traffic.npy import open_array


class ChannelColumns:
    """`layers` counts each known RNTI's layers, which take the first columns. Others come next."""

    def __init__(self, path: Path, aperture: Aperture, layers: Mapping[int, int]) -> None:
        shape = open_array(path, "the channel file").shape
        self._path, self._count = path, shape[-2] if len(shape) > 3 else sum(layers.values()) or 1
        self._channel = open_channel(aperture._replace(layers=(1,) * self._count), path)
        self._columns: dict[tuple[int, int], int] = {}  # by RNTI and layer
        self._take([(rnti, layer) for rnti, count in layers.items() for layer in range(count)])

    def _take(self, wanted: Sequence[tuple[int, int]]) -> list[int]:
        if (needed := len(self._columns.keys() | wanted)) > self._count:
            raise ValueError(
                f"{self._path} has {self._count} user(s), and the grants need {needed}: one for "
                "each layer of each RNTI"
            )
        return [self._columns.setdefault(key, len(self._columns)) for key in wanted]

    def fading(self, grants: Sequence[Grant], index: int) -> Responses:
        columns = self._take([(g.rnti, layer) for g in grants for layer in range(g.layers)])
        return Responses(self._frame(index).values[..., columns])

    def first(self, index: int, _: np.random.Generator) -> Responses:
        return Responses(self._frame(index).values[..., :1])

    def _frame(self, index: int) -> Responses:
        whole = self._channel(index, np.random.default_rng(0))  # a file draws nothing
        assert isinstance(whole, Responses)
        return whole
