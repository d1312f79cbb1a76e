"""What `send` and `generate` put into an NR cell's packets."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.samples import iq_to_grid
from megastation.traffic.frames import Frame, quantised
from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import SlotFiles
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.oran.cells import link_of, on_the_wire
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.writer import Packetiser, write_pcap

Numbered = Iterator[tuple[int, NDArray[np.uint8]]]  # slots from frame 0, and packed grids


def packetiser_of(config: NrConfig) -> Packetiser:
    return Packetiser(config.cell.carrier, config.cell.antennas, Options.of(config.config))


def numbered(config: NrConfig, slots: Iterable[Frame]) -> Numbered:
    """Slots that follow each other from `first_slot` on."""
    compression = link_of(config).compression
    for number, slot in enumerate(slots, config.first_slot):
        yield number, on_the_wire(slot.iq, compression)


def recorded(path: Path, config: NrConfig, most: int | None) -> Numbered:
    """A capture's uplink, or a folder or file of slots. Of samples it takes the FFT, as a radio."""
    cell, link = config.cell, link_of(config)
    rows = list(cell.received_symbols)
    if is_pcap(path):
        for grid in islice(OranCapture(path, Options.of(config.config)).slots(link), most):
            yield grid.time.number, grid.packed(link.compression)[rows]
        return
    files = SlotFiles(path, config, None)
    for index, slot in enumerate(islice(files, most)):
        iq = slot.iq
        if cell.input == "samples":
            whole = np.zeros((SYMBOLS, *iq.shape[1:]), np.int16)
            whole[rows] = iq
            iq = quantised(iq_to_grid(cell, whole, slot.number(cell)).swapaxes(0, 1)[rows])[0]
        yield files.first_slot + index, on_the_wire(iq, link.compression)


def write_capture(file: BinaryIO, config: NrConfig, slots: Numbered) -> None:
    packetiser, cell = packetiser_of(config), config.cell
    write_pcap(
        file,
        (
            (number * cell.frame_seconds, packetiser.bursts(number, cell.received_symbols, packed))
            for number, packed in slots
        ),
    )
