"""A slot as work: its input and output on the host, and the parts that it is cut into.

The input is up to six flat arrays, of which each Load reads one `ArrayRange`:

    control   the slot's number and grants, from an `Assignment`
    iq        int16 [received symbol][antenna][sample][I, Q]; or with the cell's `packing`,
              uint8 [received symbol][antenna][PRB][byte]
    payload   uint8: the downlink's transport blocks, first bit highest
    soft      int8: the uplink's HARQ buffers, as earlier slots' output had them
    channel   complex64 [part][row][antenna][subcarrier], if the beams come from a given one
    csi       for perfect CSI: the true channel, from `Assignment.csi_input`

An instruction is named by its opcode and part. `SlotPlan.sources` has what it reads:

    SlotFFT    a run of received symbols to their subcarriers
    Estimate   a run of PRBs: the channel, as [row][antenna][subcarrier], only to be saved
    Equalise   a run of PRBs: all that the DM-RS shows, and every data symbol
    Demap      a run of users: each symbol's phase, LLRs and descrambling
    Combine    with HARQ, those users' LLRs into their buffers
    TbDecode   those users' transport blocks and verdicts
    TbEncode   a run of users' transport blocks to their layers' grids
    ZfPrecode  a run of PRBs: channel estimate, zero-forcing weights, and every symbol
    SlotIFFT   a run of symbols to their samples, scaled down if the slot would clip

Layers that share no PRB may share a *row*. Estimate, Combine, TbDecode and SlotIFFT write alike in
every set of kernels. SlotIFFT's piece of the output may start at any multiple of 4 bytes.
"""

from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from megastation.kernels.interface import Call, round_up
from megastation.kernels.nr.capacity import SAMPLES_IN_A_PART, Capacity, cut
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import as_slice, overlap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import control_struct
from megastation.kernels.nr.shared_channel import SharedChannel

PAIR = 4  # bytes in an I/Q pair
LLR_CLIP, SOFT_CLIP = 31, 127  # what a coded bit adds to a HARQ buffer, and what that holds


class Op(StrEnum):
    LOAD = "Load"
    FFT = "SlotFFT"
    ESTIMATE = "Estimate"
    EQUALISE = "Equalise"
    DEMAP = "Demap"
    COMBINE = "Combine"
    DECODE = "TbDecode"
    ENCODE = "TbEncode"
    PRECODE = "ZfPrecode"
    IFFT = "SlotIFFT"


Name = tuple[str, int]  # an opcode and a part
CONTROL: Name = Op.LOAD, 0


class ArrayRange(NamedTuple):
    array: str  # an input's name, or "output"
    offset: int  # in bytes
    size: int


class Allocator:
    """Hands out aligned stretches of an operand or of scratch memory."""

    def __init__(self, size: int = 0) -> None:
        self.size = round_up(size)

    def take(self, size: int) -> int:
        self.size += round_up(size)
        return self.size - round_up(size)


def starts(sizes: Sequence[int], unit: int = 1) -> list[int]:
    """Where each of several things begins, on multiples of `unit`, and where the last ends."""
    return list(accumulate((round_up(size, unit) for size in sizes), initial=0))


class SlotPlan:
    """The instructions and operands of a cell's slots.

    `grain` scales the work in a part; 0 cuts as finely as any cell is cut.

    With `knows_channel` (perfect CSI) only its loads differ, so any `Assignment` of the cell
    serves.
    """

    def __init__(self, cell: NrCell, grain: float = 1, knows_channel: bool = False) -> None:
        self.cell, self._grain, self.knows_channel = cell, grain, knows_channel
        most = self.capacity = Capacity(cell, grain)
        self.parts, self.symbol_bytes = most.parts, PAIR * cell.antennas * cell.samples
        self.row_runs = self._symbol_runs(len(cell.received_symbols))  # by part of SlotFFT
        self.symbol_runs = self._symbol_runs(SYMBOLS * cell.sends)  # by part of SlotIFFT
        pairs, _, bands, beams = (len(self.parts) * count for count in most.lists)
        self.control = control_struct(
            (most.up.users, most.down.users),
            (len(most.up.parts), len(most.down.parts)),
            len(self.parts),
            (pairs, bands, beams),
        )
        fields: Any = self.control.fields
        self.control_places = {  # each field's offset and size; NumPy is slow to tell
            name: (int(offset), int(kind.itemsize)) for name, (kind, offset) in fields.items()
        }
        # In bytes, by part: in the input, or from the start of the opcode's output.
        decoded = most.up.parts if cell.decodes else []
        self.payload_starts = starts([sizes.payload for sizes in most.down.parts])
        self.soft_starts = starts([sizes.soft for sizes in decoded if cell.harq])
        self.record_starts = starts([sizes.record for sizes in decoded])
        given = [self.channel_bytes(most.down.rows)] * (cell.sends and cell.beams_from == "channel")
        self.channel_starts = starts(given * len(self.parts))
        self.csi_starts = starts([SYMBOLS * self.channel_bytes(most.up.rows)] * len(self.parts))
        self.input_bytes = {
            "control": self.control.itemsize,
            "iq": cell.antennas * cell.row_bytes * len(cell.received_symbols),
            "payload": self.payload_starts[-1],
            "soft": self.soft_starts[-1],
            "channel": self.channel_starts[-1],
        }
        self.loads = [ArrayRange("control", 0, self.control.itemsize)]  # by part
        self.sources: dict[Name, tuple[Name, ...]] = {}
        self._connect()
        self.stores: dict[Name, ArrayRange] = {}
        self.output_bytes = 0
        self._store(Op.DECODE, self.record_starts)
        self._store(Op.COMBINE, self.soft_starts)
        self._store(Op.IFFT, starts([len(run) * self.symbol_bytes for run in self.symbol_runs]))

    def channel_bytes(self, rows: int) -> int:
        return 8 * rows * self.cell.antennas * self.capacity.width

    def _symbol_runs(self, count: int) -> list[range]:
        return cut([self.symbol_bytes // PAIR] * count, SAMPLES_IN_A_PART * self._grain, SYMBOLS)

    def _load(self, array: str, places: Sequence[int], part: int) -> Name:
        self.loads.append(ArrayRange(array, places[part], places[part + 1] - places[part]))
        return Op.LOAD, len(self.loads) - 1

    def _store(self, opcode: Op, places: Sequence[int]) -> None:
        for part, first in enumerate(places[:-1]):
            size = places[part + 1] - first
            self.stores[opcode, part] = ArrayRange("output", self.output_bytes + first, size)
        self.output_bytes += round_up(places[-1])

    def _meet(
        self, channels: Sequence[SharedChannel], runs: list[range] | None, users: int, part: int
    ) -> bool:
        """Whether one part's users may have PRBs in one part of the carrier."""
        own = channels[as_slice(runs[users])] if runs else None
        return not own or any(overlap(c.grant.subcarrier_range, self.parts[part]) for c in own)

    def _connect(self) -> None:
        cell, sources, most, parts = self.cell, self.sources, self.capacity, range(len(self.parts))
        row_starts = starts([len(rows) * cell.antennas * cell.row_bytes for rows in self.row_runs])
        for part in range(len(self.row_runs)):
            sources[Op.FFT, part] = (self._load("iq", row_starts, part),)
        spectra, pilots = (
            tuple(sources),
            {*(cell.pilot_symbols if most.is_fixed else range(SYMBOLS))},
        )
        sounding = [name for name in spectra if pilots.intersection(self.symbols_of(name[1]))]
        known = [
            [self._load("csi", self.csi_starts, part)] if self.knows_channel and most.sounds else []
            for part in parts
        ]
        for part in parts if most.sounds else ():
            sources[Op.ESTIMATE, part] = CONTROL, *known[part], *sounding
        for part in parts if cell.decodes else ():
            sources[Op.EQUALISE, part] = CONTROL, *known[part], *spectra
        for users in range(len(self.record_starts) - 1):
            heard = [part for part in parts if self._meet(cell.pusch, most.up.runs, users, part)]
            sources[Op.DEMAP, users] = CONTROL, *((Op.EQUALISE, part) for part in heard)
            read: tuple[Name, ...] = CONTROL, (Op.DEMAP, users)
            if cell.harq:
                sources[Op.COMBINE, users] = *read, self._load("soft", self.soft_starts, users)
                read += ((Op.COMBINE, users),)
            sources[Op.DECODE, users] = read
        senders = range(len(most.down.parts))
        for users in senders:
            sources[Op.ENCODE, users] = CONTROL, self._load("payload", self.payload_starts, users)
        for part in parts if cell.sends else ():
            served = [n for n in senders if self._meet(cell.pdsch, most.down.runs, n, part)]
            heard_by = [*known[part], *sounding]
            if cell.beams_from == "channel":
                heard_by = [self._load("channel", self.channel_starts, part)]
            sources[Op.PRECODE, part] = CONTROL, *heard_by, *((Op.ENCODE, n) for n in served)
        for part in range(len(self.symbol_runs)):
            sources[Op.IFFT, part] = tuple((Op.PRECODE, each) for each in parts)

    def symbols_of(self, part: int) -> tuple[int, ...]:
        """The symbols in a part of SlotFFT."""
        return self.cell.received_symbols[as_slice(self.row_runs[part])]

    def sources_of(self, opcode: str, part: int) -> tuple[Name, ...]:
        if (opcode, part) not in self.sources:
            raise ValueError(
                f"an NR {self.cell.mimo} {self.cell.direction} cell has no kernel for {opcode!r}, "
                f"part {part}"
            )
        return self.sources[opcode, part]


@lru_cache(maxsize=64)
def plan_of(cell: NrCell, grain: float = 1) -> SlotPlan:
    return SlotPlan(cell, grain)


def check_call(plan: SlotPlan, result_bytes: Callable[[str, int, int], int], call: Call) -> None:
    """Refuse a call whose operands are not the plan's, or are too small."""
    sources, name = plan.sources_of(call.opcode, call.part), f"{call.opcode}, part {call.part},"
    if len(call.sources) != len(sources):
        raise ValueError(f"{name} takes {len(sources)} sources, not {len(call.sources)}")
    operands = (*sources, (call.opcode, call.part))
    for place, (opcode, part) in zip((*call.sources, call.result), operands, strict=True):
        size = plan.loads[part].size if opcode == Op.LOAD else result_bytes(opcode, 0, part)
        if place.size < size:
            raise ValueError(f"{name} needs {size} bytes, not {place.size}")
        if place.space < 0 or place.offset < 0:
            raise ValueError(f"{name} has an operand at {place}, outside every space")
