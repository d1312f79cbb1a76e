"""Between a `Baseband`'s arguments and results, and an NR cell's slots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.api.frame_pool import FramePool
from megastation.devices.cuda.host_arrays import to_host
from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import assignment_of
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.kernels.nr.records import soft_bytes
from megastation.kernels.nr.samples import join_slot
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS
from megastation.report.nr_quality import uplink_slot
from megastation.report.quality import decibels, known, sinr_db
from megastation.settings.run import CellSource
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.slots import Slot, is_continuous, slot_iq
from megastation.workloads.nr import NrWorkload

Versions = int | Sequence[int] | None


@dataclass(frozen=True)
class TransportBlock:
    """What one user sent in a slot. The last three are given only with `details`."""

    payload: NDArray[np.uint8]  # the first bit is the highest of byte 0
    crc_ok: bool
    iterations: int  # the most that one of its code blocks took
    sinr_db: float | None
    evm_db: float | None
    cfo_hz: float | None
    delay_us: float | None
    soft: NDArray[np.int8] | None = field(repr=False)  # what a retransmission is combined with
    channel: NDArray[np.complex64] | None = field(repr=False)  # [antenna][layer][subcarrier]
    symbols: NDArray[np.complex64] | None = field(repr=False)  # in the order of the coded bits
    llr: NDArray[np.float32] | None = field(repr=False)  # ln(P(0) / P(1)), descrambled


class NrBlocks:
    """Its methods are `Baseband`'s."""

    def __init__(
        self,
        pool: FramePool,
        source: CellSource,
        overrides: Mapping[str, object],
        direction: str | None,
    ) -> None:
        nr = load_nr_cell(source, overrides, direction, {"harq": True})
        self._pool, self._first_slot, self._direction = pool, nr.first_slot, nr.cell.direction
        named = nr.config.get("direction", "both")
        sides = [side for side in ("up", "down") if named in (side, "both")]
        self._sides = {side: replace(nr.cell, direction=side) for side in sides}

    def _cell(self, side: str) -> NrCell:
        if side not in self._sides:
            raise ValueError(f"the cell has no {side}link data; its direction is {self._direction}")
        return self._sides[side]

    def uplink(
        self,
        iq: NDArray[Any],
        details: bool,
        slot: int | None,
        rv: Versions,
        earlier: Sequence[TransportBlock | None] | None,
    ) -> list[TransportBlock]:
        cell, number = self._cell("up"), self._first_slot if slot is None else slot
        frame, gain = _uplink_input(cell, iq, number, rv, earlier)
        workload, output = self._pool.process(cell, details, frame)
        assert isinstance(workload, NrWorkload)
        return _uplink_blocks(workload, frame, output, gain)

    def downlink(
        self, payload: object, iq: NDArray[Any], slot: int | None, rv: Versions
    ) -> NDArray[np.int16]:
        cell, number = self._cell("down"), self._first_slot if slot is None else slot
        frame = _downlink_input(cell, payload, iq, number, rv)
        workload, output = self._pool.process(cell, False, frame)
        assert isinstance(workload, NrWorkload)
        samples = frame.assignment.results(output).downlink
        assert samples is not None
        return join_slot(cell, samples, frame.number) if is_continuous(iq) else samples.copy()

    def block_bytes(self, side: str) -> list[int]:
        cell = self._cell(side)
        return [c.payload_bytes for c in (cell.pusch if side == "up" else cell.pdsch)]


def _check_control(slot: int, rv: Versions) -> None:
    check_count("slot", slot, 0)
    for each in () if rv is None else [rv] if isinstance(rv, Integral) else np.ravel(rv).tolist():
        check_count("rv", each, 0, REDUNDANCY_VERSIONS - 1)


def _uplink_input(
    cell: NrCell,
    samples: NDArray[Any],
    slot: int,
    rv: Versions,
    earlier: Sequence[TransportBlock | None] | None,
) -> tuple[Slot, float]:
    """With the gain that was applied to the samples."""
    _check_control(slot, rv)
    iq, gain = slot_iq(cell, samples, slot % cell.carrier.slots)
    earlier = [None] * cell.users if earlier is None else earlier
    if len(earlier) != cell.users:
        raise ValueError(
            f"earlier has {len(earlier)} entries; it needs one for each of {cell.users}"
        )
    assignment = assignment_of(cell)
    control = assignment.control(slot, rv, [block is None for block in earlier])
    buffers = [getattr(block, "soft", None) for block in earlier]
    for user, (block, kept, channel) in enumerate(zip(earlier, buffers, cell.pusch, strict=True)):
        if block is not None and (kept is None or len(kept) != soft_bytes(channel)):
            raise ValueError(f"earlier[{user}] must be None, or a block of that user's grant")
    return Slot(
        iq, assignment=assignment, control=control, soft=assignment.soft_input(buffers)
    ), gain


def _uplink_blocks(
    workload: NrWorkload, slot: Slot, output: Bytes, gain: float
) -> list[TransportBlock]:
    results, reception = slot.assignment.results(output), uplink_slot(workload, slot, output)
    saved = {name: workload.saved(name, output, slot.assignment) for name in workload.save}
    assert reception.offsets is not None
    return [
        TransportBlock(
            record["payload"].copy(),
            bool(record["decoded"]),
            int(record["iterations"]),
            sinr_db(reception.noise_power[user]),
            decibels(reception.error_power[user]),
            known(reception.offsets[user, 0]),
            known(reception.offsets[user, 1]),
            results.soft[user].copy() if results.soft else None,
            saved["channel"][user] / np.float32(gain) if saved else None,
            saved["symbols"][user] if saved else None,
            saved["llr"][user] if saved else None,
        )
        for user, record in enumerate(results.uplink)
    ]


def _downlink_input(
    cell: NrCell, payload: Any, samples: NDArray[Any], slot: int, rv: Versions
) -> Slot:
    _check_control(slot, rv)
    rows = payload if isinstance(payload, list | tuple) else np.atleast_1d(to_host(payload))
    blocks = [np.frombuffer(r, np.uint8) if isinstance(r, bytes) else to_host(r) for r in rows]
    sizes = [channel.payload_bytes for channel in cell.pdsch]
    if [(block.dtype, block.shape) for block in blocks] != [
        (np.dtype(np.uint8), (n,)) for n in sizes
    ]:
        raise ValueError(
            f"the payload must be each user's bytes or uint8 array, of the sizes {sizes}"
        )
    iq = slot_iq(cell, samples, slot % cell.carrier.slots)[0]
    if mismatch := pilot_mismatch(cell, iq, slot % cell.carrier.slots):
        raise ValueError(f"no beams can be formed, as {mismatch}")
    assignment = assignment_of(cell)
    control = assignment.control(slot, downlink_rv=rv)
    return Slot(iq, np.concatenate(blocks), assignment=assignment, control=control)
