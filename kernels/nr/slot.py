"""A slot as work: its input and output on the host, and the parts that it is cut into.

The input is up to four flat arrays, of which each Load reads one `Piece`:

    control   uint8, from `slot_control`
    iq        int16 [received symbol][antenna][sample][I, Q]
    payload   uint8: the downlink's transport blocks, one after another, first bit highest
    soft      int8: the uplink's HARQ buffers, as an earlier slot's output had them

An instruction is named by its opcode and part. `SlotPlan.sources` has what it reads:

    SlotFFT    a run of received symbols to their subcarriers
    Estimate   the channel, only to be saved
    Equalise   a run of PRBs: channel and noise estimates, MMSE weights, and every data symbol
    Demap      a run of users: PT-RS correction, LLRs and descrambling
    Combine    with HARQ, those users' LLRs into their buffers
    TbDecode   those users' transport blocks and verdicts
    TbEncode   a run of users' transport blocks to their layers' grids
    ZfPrecode  a run of PRBs: channel estimate, zero-forcing weights, and every symbol
    SlotIFFT   a run of symbols to their samples, scaled down if the slot would clip

Combine, TbDecode and SlotIFFT write their pieces of the output, alike in every set of kernels.
SlotIFFT's may start at any multiple of 4 bytes.
"""

from collections.abc import Callable, Sequence
from enum import StrEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes, Call, round_up
from megastation.kernels.nr.bands import Band, cut_bands
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import as_slice, prb_edges
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS

PAIR = 4  # bytes in an I/Q pair
LLR_CLIP, SOFT_CLIP = 31, 127  # what a coded bit adds to a HARQ buffer, and what that holds
# Each of these is a few hundred us of a core's work. A smaller part is not worth its launch.
SAMPLES_IN_A_PART = 1 << 17
PRODUCTS_IN_A_PART = 200_000  # antennas x layers x subcarriers
BITS_IN_A_PART = 380_000
MOST_PARTS = 8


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


class Piece(NamedTuple):
    array: str  # an input's name, or "output"
    offset: int  # in bytes
    size: int


class SlotResults(NamedTuple):
    """Views of one slot's output."""

    uplink: list[NDArray[np.void]]  # each user's `user_record`, with no axes
    soft: NDArray[np.int8] | None  # a retransmission's `soft` input
    downlink: NDArray[np.int16] | None  # [symbol][antenna][sample][I, Q]


def control_record(cell: NrCell) -> np.dtype[np.void]:
    users = [("rv", np.uint8), ("new_data", np.uint8), ("downlink_rv", np.uint8), ("", np.uint8)]
    return np.dtype([("slot", np.int32), ("users", users, (cell.users,))])


def slot_control(
    cell: NrCell,
    slot: int = 0,
    rv: int | Sequence[int] | None = None,
    new_data: bool | Sequence[bool] = True,
    downlink_rv: int | Sequence[int] | None = None,
) -> Bytes:
    """A slot's control input. `slot` wraps at the radio frame; the others may go by user.

    The grants give the redundancy versions that are left out.
    """
    given = {
        "rv": [grant.rv for grant in cell.uplink] if rv is None else rv,
        "new_data": new_data,
        "downlink_rv": (
            [grant.rv for grant in cell.downlink or cell.uplink]
            if downlink_rv is None
            else downlink_rv
        ),
    }
    record = np.zeros(1, control_record(cell))
    record["slot"] = slot % cell.carrier.slots
    for name, values in given.items():
        if np.shape(values) not in ((), (cell.users,)):
            raise ValueError(f"{name} has {np.size(values)} values for {cell.users} user(s)")
        for value in np.ravel(values):
            check_count(name, int(value), 0, 1 if name == "new_data" else REDUNDANCY_VERSIONS - 1)
        record["users"][name] = values
    if not (cell.harq or np.all(new_data)):
        raise ValueError("a retransmission can be combined only in a cell with harq")
    return record.view(np.uint8)


def user_record(channel: SharedChannel) -> np.dtype[np.void]:
    """Powers are means over the user's data, for points of unit power."""
    fields = [
        ("decision_error", np.float32),  # power, from the nearest points
        ("noise", np.float32),  # noise and interference that the equaliser predicts
        ("power", np.float32),  # of the equalised points
        ("failed_blocks", np.int32),  # code blocks
        ("iterations", np.uint8),  # the most that a code block took
        ("decoded", np.bool_),  # every CRC holds
        ("", np.uint8, (2,)),
        ("payload", np.uint8, (channel.payload_bytes,)),
    ]
    return np.dtype(fields)


def soft_bytes(channel: SharedChannel) -> int:
    """A HARQ buffer: int8 [code block][bit of the circular buffer], in quarters of an LLR."""
    return channel.transport.blocks * channel.transport.buffer_bits


class Room:
    """Hands out aligned stretches of an operand or of scratch memory."""

    def __init__(self, size: int = 0) -> None:
        self.size = round_up(size)

    def take(self, size: int) -> int:
        self.size += round_up(size)
        return self.size - round_up(size)


def starts(sizes: Sequence[int], unit: int = 1) -> list[int]:
    """Where each of several things begins, on multiples of `unit`, and where the last ends."""
    return list(accumulate((round_up(size, unit) for size in sizes), initial=0))


def _runs(costs: Sequence[int], usual: int, most: int = MOST_PARTS) -> list[range]:
    """Consecutive items in runs of about equal cost."""
    count = max(1, min(sum(costs) // usual, most, len(costs)))
    middles = (np.cumsum(costs) - np.array(costs) / 2) * count // sum(costs)
    cuts = [0, *(np.flatnonzero(np.diff(middles)) + 1).tolist(), len(costs)]
    return [range(*ends) for ends in pairwise(cuts)]


class SlotPlan:
    """`grain` scales the work in a part; 0 cuts as finely as any cell is cut."""

    def __init__(self, cell: NrCell, grain: float = 1) -> None:
        self.cell, self._grain = cell, grain
        up, down = cell.pusch if cell.decodes else (), cell.pdsch
        self.symbol_bytes = PAIR * cell.antennas * cell.samples
        self.row_runs = self._symbol_runs(len(cell.received_symbols))  # by part of SlotFFT
        self.symbol_runs = self._symbol_runs(SYMBOLS) if down else []  # by part of SlotIFFT
        self.uplink_bands, self.downlink_bands = self._band_runs(up), self._band_runs(down)
        self.uplink_users, self.downlink_users = self._user_runs(up), self._user_runs(down)
        # By user, in bytes from the start of the first user's.
        self.payload_starts = starts([channel.payload_bytes for channel in down])
        self.soft_starts = starts([soft_bytes(channel) * cell.harq for channel in up], 64)
        self.record_starts = starts([user_record(channel).itemsize for channel in up], 64)
        self._records = [user_record(channel) for channel in up]
        self.input_bytes = {
            "control": control_record(cell).itemsize,
            "iq": self.symbol_bytes * len(cell.received_symbols),
            "payload": self.payload_starts[-1],
            "soft": self.soft_starts[-1],
        }
        self.loads = [Piece("control", 0, self.input_bytes["control"])]  # by part
        self.sources: dict[Name, tuple[Name, ...]] = {}
        self._connect()
        self.stores: dict[Name, Piece] = {}
        self.output_bytes = 0
        symbol_starts = starts([self.symbol_bytes] * SYMBOLS)
        self._store(Op.DECODE, self.uplink_users, self.record_starts)
        self._store(Op.COMBINE, self.uplink_users if cell.harq else [], self.soft_starts)
        self._store(Op.IFFT, self.symbol_runs, symbol_starts)

    def _cut(self, costs: Sequence[int], usual: int, most: int = MOST_PARTS) -> list[range]:
        return _runs(costs, max(1, round(usual * self._grain)), most) if costs else []

    def _symbol_runs(self, count: int) -> list[range]:
        return self._cut([self.symbol_bytes // PAIR] * count, SAMPLES_IN_A_PART, SYMBOLS)

    def _band_runs(self, channels: Sequence[SharedChannel]) -> list[tuple[Band, ...]]:
        """A downlink's bands also end where the uplink grants that sound them do."""
        bands = cut_bands([c.grant for c in channels], prb_edges(self.cell.uplink))
        costs = [self.cell.antennas * len(band.layers) * len(band.subcarriers) for band in bands]
        return [bands[as_slice(run)] for run in self._cut(costs, PRODUCTS_IN_A_PART)]

    def _user_runs(self, channels: Sequence[SharedChannel]) -> list[range]:
        return self._cut([channel.transport.coded_bits for channel in channels], BITS_IN_A_PART)

    def _load(self, array: str, run: range, places: Sequence[int]) -> Name:
        self.loads.append(Piece(array, places[run.start], places[run.stop] - places[run.start]))
        return Op.LOAD, len(self.loads) - 1

    def _store(self, opcode: Op, runs: Sequence[range], places: Sequence[int]) -> None:
        for part, run in enumerate(runs):
            first, size = places[run.start], places[run.stop] - places[run.start]
            self.stores[opcode, part] = Piece("output", self.output_bytes + first, size)
        self.output_bytes += round_up(places[-1]) if runs else 0

    def _connect(self) -> None:
        cell, sources = self.cell, self.sources
        row_starts = starts([self.symbol_bytes] * len(cell.received_symbols))
        for part, rows in enumerate(self.row_runs):
            sources[Op.FFT, part] = (self._load("iq", rows, row_starts),)
        spectra = tuple(sources)
        sounding = [name for name in spectra if {*self.symbols_of(name[1])} & {*cell.pilot_symbols}]
        sources[Op.ESTIMATE, 0] = CONTROL, *sounding
        for part in range(len(self.uplink_bands)):
            sources[Op.EQUALISE, part] = CONTROL, *spectra
        for part, users in enumerate(self.uplink_users):
            heard = [i for i, bands in enumerate(self.uplink_bands) if _serve(bands, users)]
            sources[Op.DEMAP, part] = CONTROL, *((Op.EQUALISE, i) for i in heard)
            read: tuple[Name, ...] = CONTROL, (Op.DEMAP, part)
            if cell.harq:
                sources[Op.COMBINE, part] = *read, self._load("soft", users, self.soft_starts)
                read += ((Op.COMBINE, part),)
            sources[Op.DECODE, part] = read
        for part, users in enumerate(self.downlink_users):
            sources[Op.ENCODE, part] = CONTROL, self._load("payload", users, self.payload_starts)
        for part, bands in enumerate(self.downlink_bands):
            served = [i for i, users in enumerate(self.downlink_users) if _serve(bands, users)]
            sources[Op.PRECODE, part] = CONTROL, *sounding, *((Op.ENCODE, i) for i in served)
        for part in range(len(self.symbol_runs)):
            sources[Op.IFFT, part] = tuple((Op.PRECODE, i) for i in range(len(self.downlink_bands)))

    def symbols_of(self, part: int) -> tuple[int, ...]:
        """Those in a part of SlotFFT."""
        return self.cell.received_symbols[as_slice(self.row_runs[part])]

    def sources_of(self, opcode: str, part: int) -> tuple[Name, ...]:
        if (opcode, part) not in self.sources:
            raise ValueError(
                f"an NR {self.cell.mimo} {self.cell.direction} cell has no kernel for {opcode!r}, "
                f"part {part}"
            )
        return self.sources[opcode, part]

    def results(self, output: Bytes) -> SlotResults:
        cell, soft, downlink = self.cell, None, None
        uplink: list[NDArray[np.void]] = [
            np.ndarray((), record, output.data, start)
            for record, start in zip(self._records, self.record_starts, strict=False)
        ]
        if first := self.stores.get((Op.COMBINE, 0)):
            soft = output[first.offset :][: self.soft_starts[-1]].view(np.int8)
        if first := self.stores.get((Op.IFFT, 0)):
            pairs = output[first.offset :][: SYMBOLS * self.symbol_bytes].view(np.int16)
            downlink = pairs.reshape(SYMBOLS, cell.antennas, cell.samples, 2)
        return SlotResults(uplink, soft, downlink)


def _serve(bands: Sequence[Band], users: range) -> bool:
    return any(layer.user in users for band in bands for layer in band.layers)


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
