"""One slot's input, and its conversion from a user's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.multiplex import UciBits
from megastation.kernels.nr.ofdm import SYMBOLS, slot_samples
from megastation.kernels.nr.samples import split_slot
from megastation.traffic.frames import Frame, check_sample_type, quantised
from megastation.traffic.nr.slot_time import SlotTime
from megastation.traffic.true_channel import TrueChannel

INPUT_ARRAYS = (
    "iq",
    "payload",
    "control",
    "soft",
    "channel",
    "csi",
)  # as a plan names `Slot.arrays`


@dataclass(frozen=True, kw_only=True)
class Slot(Frame):
    """A slot as a `Frame`. Payloads are transport blocks end to end, and the channel is by layer.

    `control` and the inputs after it are as `assignment` makes them.
    Fixed grants need no `payload_input`.
    """

    assignment: Assignment
    control: Bytes
    soft: NDArray[np.int8] | None = None
    payload_input: Bytes | None = None
    channel_input: NDArray[np.complex64] | None = None
    uci: Sequence[UciBits | None] = ()  # what each user sent, if that is known
    time: SlotTime | None = None  # its frame and slot numbers, if packets gave them
    # the channel to the downlink's users, if they are not the uplink's
    listeners: TrueChannel | None = None
    # which of that channel's users are served, if only some
    listening: tuple[int, ...] | None = None

    @property
    def arrays(self) -> tuple[NDArray[Any] | None, ...]:
        payload = self.downlink_payload if self.payload_input is None else self.payload_input
        return self.iq, payload, self.control, self.soft, self.channel_input, self.csi

    @property
    def number(self) -> int:
        """The slot's number within its radio frame."""
        return int(self.control[:4].view(np.int32)[0])

    def versions(self, side: str) -> list[int]:
        """Each user's redundancy version, `up` or `down`."""
        users = self.control.view(self.assignment.plan.control)[0][side]
        return list(users["rv"][: len(getattr(self.assignment, side))].tolist())


def split_blocks(channels: Sequence[SharedChannel], payload: Bytes) -> list[Bytes]:
    return np.split(payload, np.cumsum([c.payload_bytes for c in channels], dtype=int))[:-1]


def join_blocks(blocks: Sequence[Bytes]) -> Bytes:
    return np.concatenate(blocks) if blocks else np.zeros(0, np.uint8)


def blank_iq(cell: NrCell) -> NDArray[Any]:
    """`Slot.iq` of silence."""
    rows = len(cell.received_symbols), cell.antennas
    if cell.packing:
        return np.zeros((*rows, cell.carrier.prbs, cell.packing.prb_bytes), np.uint8)
    return np.zeros((*rows, cell.samples, 2), np.int16)


def padded(
    rows: Sequence[NDArray[Any]], shape: tuple[int, int] | None = None, dtype: type = np.uint8
) -> NDArray[Any]:
    """The rows as [user][...], each padded with zeros. A `shape` may be larger than they need."""
    table = np.zeros(shape or (len(rows), max(map(len, rows))), dtype if shape else rows[0].dtype)
    for padded_row, row in zip(table, rows, strict=False):
        padded_row[: len(row)] = row
    return table


def is_continuous(samples: NDArray[Any]) -> bool:
    """Whether samples are [antenna][sample], and not cut into symbols."""
    return samples.ndim - (samples.dtype.kind != "c") == 2


def as_input(cell: NrCell, counts: NDArray[Any]) -> NDArray[Any]:
    """Integers [...][I, Q] as `Slot.iq`, which is packed in a cell with `packing`."""
    return np.asarray(cell.packing.pack(counts)) if cell.packing else counts


def with_swap(cell: NrCell, iq: NDArray[Any]) -> NDArray[Any]:
    """`Slot.iq` with I and Q in each other's places."""
    return as_input(cell, (cell.packing.unpack(iq) if cell.packing else iq)[..., ::-1])


def _checked_packed(cell: NrCell, samples: NDArray[Any], size: int) -> NDArray[Any]:
    row, rows = (cell.antennas, cell.carrier.prbs, size), list(cell.received_symbols)
    if samples.shape not in ((SYMBOLS, *row), (len(rows), *row)):
        raise ValueError(
            f"the uint8 samples have the shape {samples.shape}; with {cell.compression}, expected "
            f"[symbol, antenna, PRB, byte] as {(SYMBOLS, *row)}"
        )
    return np.require(samples if len(samples) == len(rows) else samples[rows], None, ["C", "W"])


def slot_iq(cell: NrCell, samples: NDArray[Any], slot: int) -> tuple[NDArray[Any], float]:
    """A user's slot as `Slot.iq`, and the gain that was applied to it.

    It is [symbol][antenna][sample or subcarrier], or a continuous [antenna][sample].
    """
    if cell.packing and samples.dtype == np.uint8:
        return _checked_packed(cell, samples, cell.packing.prb_bytes), 1.0
    check_sample_type(samples)
    carrier, pair = cell.carrier, () if samples.dtype.kind == "c" else (2,)
    shapes = {(rows, cell.antennas, cell.samples) for rows in (SYMBOLS, len(cell.received_symbols))}
    stream = cell.antennas, slot_samples(carrier.numerology, carrier.fft_size, slot)
    if cell.input == "samples" and samples.shape == (*stream, *pair):
        samples = split_slot(cell, samples, slot)
    if samples.shape not in {(*shape, *pair) for shape in shapes}:
        expected = f"[symbol, antenna, subcarrier] as {(*max(shapes), *pair)}"
        if cell.input == "samples":
            expected = expected.replace("subcarrier", "sample")
            expected += f", or for slot {slot} [antenna, sample] as {(*stream, *pair)}"
            expected += "; for a grid, set input to grid" * (carrier.subcarriers in samples.shape)
            expected += "; find_slots cuts a recording into slots" * is_continuous(samples)
        raise ValueError(
            f"the {samples.dtype} samples have the shape {samples.shape}; expected {expected}"
        )
    if len(samples) != len(cell.received_symbols):
        samples = samples[list(cell.received_symbols)]
    counts, gain = quantised(samples)
    return as_input(cell, counts), gain
