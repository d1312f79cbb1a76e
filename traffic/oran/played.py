"""What `send` and `generate` put into an NR cell's packets."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.control import ssb
from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.kernels.nr.control.sync import CELL_IDS
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.samples import DOWNLINK_RMS, iq_to_grid
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.traffic.frames import Frame, quantised
from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import SlotFiles
from megastation.traffic.nr.slots import Slot
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.oran.cells import link_of, on_the_wire
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.writer import Burst, Packetiser, write_pcap

# Slots from frame 0, and their packed grids; None for one that has only a downlink.
Numbered = Iterator[tuple[int, NDArray[np.uint8] | None]]


def packetiser_of(config: NrConfig, is_downlink: bool = False) -> Packetiser:
    cell = config.cell
    return Packetiser(cell.carrier, cell.antennas, Options.of(config.config), is_downlink)


def numbered(config: NrConfig, slots: Iterable[Frame]) -> Numbered:
    """Slots that follow each other from `first_slot` on."""
    compression = link_of(config).compression
    for number, slot in enumerate(slots, config.first_slot):
        yield number, on_the_wire(slot.iq, compression)


def recorded(path: Path, config: NrConfig, most: int | None) -> Numbered:
    """The slots of a capture, folder or file. Samples get an FFT, as in a radio."""
    cell, link = config.cell, link_of(config)
    rows = list(cell.received_symbols)
    if is_pcap(path):
        for grid in islice(OranCapture(path, Options.of(config.config)).slots(link), most):
            yield grid.time.number, grid.packed(link.compression)[rows]
        return
    files = SlotFiles(path, config, None)
    for index, slot in enumerate(islice(files, most)):
        yield files.first_slot + index, packed_slot(config, slot)


def packed_slot(config: NrConfig, slot: Slot) -> NDArray[np.uint8]:
    cell, iq, rows = config.cell, slot.iq, list(config.cell.received_symbols)
    if cell.input == "samples":
        whole = np.zeros((SYMBOLS, *iq.shape[1:]), np.int16)
        whole[rows] = iq
        iq = quantised(iq_to_grid(cell, whole, slot.number).swapaxes(0, 1)[rows])[0]
    return on_the_wire(iq, link_of(config).compression)


def _ssb_slot(cell: NrCell, number: int) -> NDArray[np.float32] | None:
    """Every second frame starts with one SSB in the middle of the first antenna's carrier."""
    carrier, (frame, slot) = cell.carrier, divmod(number, cell.carrier.slots)
    spare = carrier.subcarriers - ssb.SUBCARRIERS
    if slot or frame % 2 or spare < 0 or carrier.numerology not in ssb.NUMEROLOGIES:
        return None
    mib = Mib(frame % 1024, carrier.numerology % 2, dmrs_position=cell.uplink[0].dmrs.position)
    block = Ssb(cell.uplink[0].n_id % CELL_IDS, mib, l_max=64 if carrier.numerology > 2 else 8)
    grid = np.zeros((SYMBOLS, cell.antennas, carrier.subcarriers), np.complex64)
    symbol, first = ssb.first_symbol(carrier.numerology, 0), spare // 2 // PRB * PRB
    grid[symbol : symbol + ssb.SYMBOLS, 0, first : first + ssb.SUBCARRIERS] = ssb.ssb_grid(block)
    return grid[..., None].view(np.float32) * np.float32(DOWNLINK_RMS * FULL_SCALE)


def write_capture(
    file: BinaryIO,
    config: NrConfig,
    slots: Iterable[Frame],
    precode: Callable[[Frame, int], NDArray[np.int16]] | None,
) -> None:
    """Write a capture.

    `precode(slot, number)` gives the downlink's grid, unless an SSB replaces it.

    A direction without grants has no packets.
    """
    cell, up, down = config.cell, packetiser_of(config), packetiser_of(config, is_downlink=True)

    def bursts(number: int, slot: Frame) -> list[Burst]:
        assert isinstance(slot, Slot)
        found, sync = list[Burst](), _ssb_slot(cell, number)
        if slot.assignment.pusch:
            found += up.bursts(number, cell.received_symbols, on_the_wire(slot.iq, up.compression))
        if precode and (slot.assignment.pdsch or (sync is not None and not slot.assignment.pusch)):
            grid = precode(slot, number) if sync is None else sync
            found += down.bursts(number, range(SYMBOLS), down.compression.pack(grid))
        return sorted(found, key=lambda burst: burst.time)

    numbers = enumerate(slots, config.first_slot)
    write_pcap(file, ((n * cell.frame_seconds, bursts(n, slot)) for n, slot in numbers))
