"""What `send` puts into the packets of a cell whose grants change: the slots with any grants."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.nr.granted import GrantedGenerator
from megastation.traffic.nr.granted_files import GrantedSamples
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.oran.cells import link_of
from megastation.traffic.oran.granted import GrantedCapture
from megastation.traffic.oran.played import Numbered, packed_slot


def granted(source: Path | GrantedGenerator, config: GrantedConfig) -> Numbered:
    """The slots to send, with the numbers of the file of grants and not a recording's own."""
    assert config.file is not None
    lines = (slot for slot in config.file.slots.values() if slot.up or slot.down)
    if isinstance(source, GrantedGenerator):
        for line in lines:
            yield line.number, packed_slot(config, source.slot(line)) if line.up else None
        return
    uplinks = _uplinks(source, config)
    recorded = next(uplinks, None)
    for line in lines:
        if not line.up:
            yield line.number, None
        elif recorded is None:
            return
        elif recorded[0] == line.number:
            yield recorded
            recorded = next(uplinks, None)


def _uplinks(path: Path, config: GrantedConfig) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    if is_pcap(path):
        capture, compression = GrantedCapture(path, config, None, 0), link_of(config).compression
        for grid in capture.grids():
            if (grants := capture.grants(grid.time.number)).up:
                yield grants.number, grid.packed(compression)
        return
    samples = GrantedSamples(path, config, None, None, 0)
    for number in samples.numbers:
        if (grants := samples.grants(number)).up:
            yield grants.number, packed_slot(config, samples.slot(number))
