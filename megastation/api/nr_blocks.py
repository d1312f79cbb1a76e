"""Converts a `Baseband`'s arguments to slots of an NR cell, and outputs to its results."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.api.frame_pool import CallKind, FramePool
from megastation.devices.cuda.host_arrays import to_host
from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes, aligned_bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.multiplex import UciBits
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.kernels.nr.records import soft_bytes
from megastation.kernels.nr.samples import join_slot
from megastation.kernels.nr.slot import SlotPlan, plan_of
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS
from megastation.report.nr_quality import uplink_slot
from megastation.report.quality import decibels, known, sinr_db
from megastation.settings.run import CellSource
from megastation.traffic.fading import Response
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.granted import example_slot
from megastation.traffic.nr.grants import (
    FirstTransmission,
    GrantReader,
    Grants,
    Scheduled,
    with_versions,
)
from megastation.traffic.nr.slots import Slot, blank_iq, is_continuous, join_blocks, slot_iq
from megastation.traffic.nr.soundings import Soundings, heard_grants
from megastation.workloads.nr import NrWorkload

MOST_WAITING = 1024  # blocks that are kept for their HARQ process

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
    rnti: int
    uci: UciBits | None  # its `ack`, `csi1` and `csi2`, if the grant has any
    base_graph: int  # with the payload's size, what a retransmission must keep
    rate: float  # the nominal code rate
    soft: NDArray[np.int8] | None = field(repr=False)  # what a retransmission is combined with
    channel: NDArray[np.complex64] | None = field(repr=False)  # [antenna][layer][subcarrier]
    symbols: NDArray[np.complex64] | None = field(repr=False)  # in the order of the coded bits
    llr: NDArray[np.float32] | None = field(repr=False)  # ln(P(0) / P(1)), descrambled


class NrBlocks:
    """Carries out `Baseband`'s methods for an NR cell. They are described there."""

    def __init__(
        self,
        pool: FramePool,
        source: CellSource,
        overrides: Mapping[str, object],
        direction: str | None,
    ) -> None:
        nr = load_nr_cell(source, overrides, direction, {"harq": True})
        self._pool, self._config = pool, nr
        named = nr.config.get("direction", "both")
        sides = [side for side in ("up", "down") if named in (side, "both")]
        self._sides = {side: replace(nr.cell, direction=side) for side in sides}
        self._varies = False  # once grants have been given, their programs serve every call
        self._soundings, self._heard = Soundings(nr.cell.carrier.prbs), 0
        self._waiting: dict[tuple[int, int], TransportBlock] = {}  # by RNTI and HARQ process
        self._inputs: dict[tuple[str, int], Bytes] = {}

    def _cell(self, side: str) -> NrCell:
        if side not in self._sides:
            direction = self._config.cell.direction
            raise ValueError(f"the cell has no {side}link data; its direction is {direction}")
        return self._sides[side]

    def _own(self, side: str) -> tuple[SharedChannel, ...]:
        self._config.check_has_users("give grants")
        return (
            self._sides.get(side, self._config.cell).pusch
            if side == "up"
            else self._cell(side).pdsch
        )

    @cached_property
    def _reader(self) -> GrantReader:
        return GrantReader(self._config)

    @cached_property
    def _plans(self) -> dict[str, SlotPlan]:
        """The plan of each direction that can take any grants.

        Their programs are all opened together, so that no later slot waits for one.
        """
        up = replace(self._reader.cell, direction="up")
        down = replace(up, direction="down", beams_from="channel")
        uses = [CallKind(up)] * ("up" in self._sides)
        uses += [CallKind(up, only_sounds=True), CallKind(down)] * ("down" in self._sides)
        examples: dict[object, Slot] = {cell: example_slot(cell) for cell in (up, down)}
        self._pool.expect({use: examples[use.cell] for use in uses})
        self._varies = True
        return {"up": plan_of(up), "down": plan_of(down)}

    def _input(self, plan: SlotPlan, name: str) -> Bytes:
        """A reused input buffer. It has room for any grants, so allocating one is slow."""
        if (key := (name, plan.input_bytes[name])) not in self._inputs:
            self._inputs[key] = aligned_bytes(key[1])
        return self._inputs[key]

    def uplink(
        self,
        iq: NDArray[Any],
        details: bool,
        slot: int | None,
        rv: Versions,
        earlier: Sequence[TransportBlock | None] | None,
        grants: Grants | None = None,
    ) -> list[TransportBlock]:
        cell, number = self._cell("up"), self._config.first_slot if slot is None else slot
        _check_control(number, rv)
        samples, gain = slot_iq(cell, iq, number % cell.carrier.slots)
        users: Sequence[Scheduled] = ()
        if grants is None:
            pusch = self._own("up")
            assignment = (
                Assignment(self._plans["up"], pusch, ()) if self._varies else assignment_of(cell)
            )
        else:
            firsts = None if earlier is None else list(map(_first_of, earlier))
            users, pusch = self._reader.read(with_versions(grants, rv), "up", number, firsts)
            assignment = Assignment(self._plans["up"], pusch, ())
            if earlier is None and self._waiting:
                earlier = list(map(self._kept, users, pusch))
        frame = _uplink_input(
            assignment, samples, number, rv, earlier, self._input(assignment.plan, "soft")
        )
        workload, output = self._pool.process(assignment.plan.cell, details, frame)
        assert isinstance(workload, NrWorkload)
        blocks = _uplink_blocks(workload, frame, output, gain)
        for user, block in zip(users, blocks, strict=False):
            self._keep(user, block)
        if "down" in self._sides and blocks:
            self._keep_pilots(frame, output)
        return blocks

    def _keep(self, user: Scheduled, block: TransportBlock) -> None:
        """Keep a block's soft bits for its HARQ process, if its grant has `new_data`."""
        self._waiting.pop(key := (block.rnti, user.process), None)
        if user.new_data is not None and block.soft is not None:
            self._waiting[key] = block
            if len(self._waiting) > MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]

    def _kept(self, user: Scheduled, channel: SharedChannel) -> TransportBlock | None:
        block = self._waiting.get((user.grant.rnti, user.process)) if user.age else None
        return block if block and _fits(block, channel) else None

    def _keep_pilots(self, frame: Slot, output: Bytes) -> None:
        """Keep a slot's DM-RS symbols. The channel is estimated only if a downlink needs it."""
        pusch = frame.assignment.pusch
        rows = sorted({symbol for channel in pusch for symbol in channel.grant.dmrs_symbols})
        # A weak reference, or else a Baseband that nobody holds would not close itself at once.
        estimate = partial(
            NrBlocks._estimate, weakref.proxy(self), pusch, rows, frame.iq[rows], frame.number
        )
        self._heard += 1
        self._soundings.add(self._heard, heard_grants(frame.assignment, output), cache(estimate))

    def _estimate(
        self, pusch: Sequence[SharedChannel], rows: Sequence[int], pilots: NDArray[Any], slot: int
    ) -> list[Response]:
        assignment = Assignment(self._plans["up"], pusch, ())
        iq = blank_iq(cell := assignment.plan.cell)
        iq[list(rows)] = pilots
        frame = Slot(iq, assignment=assignment, control=assignment.control(slot))
        workload, output = self._pool.process(cell, False, frame, only_sounds=True)
        assert isinstance(workload, NrWorkload)
        return workload.saved("channel", output, assignment)

    def downlink(
        self,
        payload: object,
        iq: NDArray[Any] | None,
        slot: int | None,
        rv: Versions,
        grants: Grants | None = None,
        channel: Any = None,
    ) -> NDArray[np.int16]:
        cell, number = self._cell("down"), self._config.first_slot if slot is None else slot
        _check_control(number, rv)
        if iq is not None and channel is not None:
            raise ValueError("the downlink is precoded from iq or from channel; give only one")
        if grants is None:
            pdsch = self._own("down")
        else:
            pdsch = self._reader.read(with_versions(grants, rv), "down", number)[1]
        blocks = join_blocks(blocks_of(payload, [each.payload_bytes for each in pdsch]))
        if grants is None and iq is not None and not self._varies:
            own, heard = assignment_of(cell), _sounded(cell, cell.pusch, iq, number)
            frame = Slot(heard, blocks, assignment=own, control=own.control(number, downlink_rv=rv))
        else:
            frame = self._precoded(
                pdsch, self._beams(pdsch, iq, number, grants, channel), blocks, number, rv
            )
        output = self._pool.process(frame.assignment.plan.cell, False, frame)[1]
        samples = frame.assignment.results(output).downlink
        assert samples is not None
        if iq is not None and is_continuous(iq):
            return np.asarray(join_slot(cell, samples, frame.number))
        return samples.copy()

    def _beams(
        self,
        pdsch: Sequence[SharedChannel],
        iq: NDArray[Any] | None,
        slot: int,
        grants: Grants | None,
        channel: Any,
    ) -> Sequence[Response]:
        """The channel that each user is precoded from: given, estimated, or last heard."""
        if channel is not None:
            return _given_channels(self._cell("down"), pdsch, channel)
        if iq is not None:
            pusch = self._own("up") if grants is None else self._reader.sounding(grants)
            cell = self._cell("down") if grants is None else self._plans["up"].cell
            cell.check_sounding(pusch, pdsch)
            samples = _sounded(cell, pusch, iq, slot) if pusch else None
            return (
                ()
                if samples is None
                else self._estimate(pusch, cell.received_symbols, samples, slot)
            )
        for grant in (each.grant for each in pdsch if not self._soundings.covers(each.grant)):
            raise ValueError(
                f"no uplink has been heard from RNTI {grant.rnti} with {grant.layers} layer(s) on "
                f"all of PRBs {grant.first_prb} to {grant.prb_range[-1]}, so no beam can be "
                "formed; decode one first, or give iq or channel"
            )
        return [self._soundings.channel(each.grant) for each in pdsch]

    def _precoded(
        self,
        pdsch: Sequence[SharedChannel],
        channels: Sequence[Response],
        blocks: Bytes,
        slot: int,
        rv: Versions,
    ) -> Slot:
        assignment = Assignment(plan := self._plans["down"], (), pdsch)
        return Slot(
            blank_iq(plan.cell),
            assignment=assignment,
            control=assignment.control(slot, downlink_rv=rv),
            payload_input=assignment.payload_input(blocks),
            channel_input=assignment.channel_input(channels, self._input(plan, "channel")),
        )

    def block_bytes(self, side: str, grants: Grants | None = None) -> list[int]:
        self._cell(side)
        channels = self._own(side) if grants is None else self._reader.read(grants, side)[1]
        return [channel.payload_bytes for channel in channels]


def _check_control(slot: int, rv: Versions) -> None:
    check_count("slot", slot, 0)
    for each in () if rv is None else [rv] if isinstance(rv, Integral) else np.ravel(rv).tolist():
        check_count("rv", each, 0, REDUNDANCY_VERSIONS - 1)


def _first_of(block: object) -> FirstTransmission | None:
    if block is not None and not isinstance(block, TransportBlock):
        raise ValueError(f"earlier holds a {type(block).__name__}; each must be a block or None")
    return (
        None
        if block is None
        else FirstTransmission(8 * len(block.payload), block.base_graph, block.rate)
    )


def _fits(block: TransportBlock, channel: SharedChannel) -> bool:
    soft = getattr(block, "soft", None)
    sizes = soft_bytes(channel), channel.payload_bytes
    return soft is not None and (len(soft), len(block.payload)) == sizes


def _uplink_input(
    assignment: Assignment,
    iq: NDArray[Any],
    slot: int,
    rv: Versions,
    earlier: Sequence[TransportBlock | None] | None,
    room: Bytes,
) -> Slot:
    pusch, earlier = assignment.pusch, () if earlier is None else earlier
    if len(earlier) not in (0, len(pusch)):
        raise ValueError(
            f"earlier has {len(earlier)} entries; it needs one for each of {len(pusch)}"
        )
    control = assignment.control(slot, rv, [block is None for block in earlier] or True)
    for user, (block, channel) in enumerate(zip(earlier, pusch, strict=False)):
        if block is not None and not _fits(block, channel):
            raise ValueError(f"earlier[{user}] must be None, or a block of that user's grant")
    soft = assignment.soft_input([block.soft if block else None for block in earlier], room)
    return Slot(iq, assignment=assignment, control=control, soft=soft)


def _uplink_blocks(
    workload: NrWorkload, slot: Slot, output: Bytes, gain: float
) -> list[TransportBlock]:
    if not (pusch := slot.assignment.pusch):
        return []
    results, reception = slot.assignment.results(output), uplink_slot(workload, slot, output)
    saved = {name: workload.saved(name, output, slot.assignment) for name in workload.save}
    assert reception.offsets is not None and reception.failed_blocks is not None
    return [
        TransportBlock(
            record["payload"].copy(),
            not reception.failed_blocks[user],
            int(record["iterations"]),
            sinr_db(reception.noise_power[user]),
            decibels(reception.error_power[user]),
            known(reception.offsets[user, 0]),
            known(reception.offsets[user, 1]),
            pusch[user].grant.rnti,
            None if reception.uci is None else reception.uci[user],
            pusch[user].transport.base_graph,
            pusch[user].transport.rate,
            results.soft[user].copy() if results.soft else None,
            saved["channel"][user] / np.float32(gain) if saved else None,
            saved["symbols"][user] if saved else None,
            saved["llr"][user] if saved else None,
        )
        for user, record in enumerate(results.uplink)
    ]


def blocks_of(payload: Any, sizes: list[int]) -> list[Bytes]:
    rows = payload if isinstance(payload, list | tuple) else np.atleast_1d(to_host(payload))
    blocks = [np.frombuffer(r, np.uint8) if isinstance(r, bytes) else to_host(r) for r in rows]
    if [(each.dtype, each.shape) for each in blocks] != [(np.dtype("u1"), (n,)) for n in sizes]:
        raise ValueError(
            f"the payload must be each user's bytes or uint8 array, of the sizes {sizes}"
        )
    return blocks


def _sounded(
    cell: NrCell, pusch: Sequence[SharedChannel], samples: NDArray[Any], slot: int
) -> NDArray[Any]:
    """The samples as a `Slot.iq`. Raises ValueError unless they hold these users' pilots."""
    iq = slot_iq(cell, samples, slot := slot % cell.carrier.slots)[0]
    if mismatch := pilot_mismatch(cell, iq, slot, [channel.grant for channel in pusch]):
        raise ValueError(f"no beams can be formed, as {mismatch}")
    return iq


def _given_channels(cell: NrCell, pdsch: Sequence[SharedChannel], given: Any) -> list[Response]:
    """Check the caller's channel, and split it by user.

    Each layer is scaled to a peak of 1, which changes no beam, so that any units will do.
    """
    grants, antennas, width = (
        [each.grant for each in pdsch],
        cell.antennas,
        cell.carrier.subcarriers,
    )
    layers = [grant.layers for grant in grants]
    shape = antennas, sum(layers), width
    wanted = (
        f"channel must be complex [antenna, layer, subcarrier] as {shape}, "
        f"or a list of one such for each of {len(grants)} user(s)"
    )
    if isinstance(given, list | tuple):
        arrays = list(map(to_host, given))
    elif (whole := to_host(given)).shape == shape:
        arrays = np.split(whole, np.cumsum(layers, dtype=int), axis=1)[:-1]
    else:
        raise ValueError(f"{wanted}; it has the shape {whole.shape}")
    if len(arrays) != len(grants):
        raise ValueError(f"{wanted}; it has {len(arrays)}")
    channels = []
    for user, (array, grant) in enumerate(zip(arrays, grants, strict=True)):
        fits = array.ndim == 3 and array.shape[::2] == (antennas, width)
        if not (fits and array.shape[1] >= grant.layers and array.dtype.kind in "cf"):
            raise ValueError(f"{wanted}; user {user}'s is {array.dtype} {array.shape}")
        span = as_slice(grant.subcarrier_range)
        sizes = np.abs(own := array[:, : grant.layers, span]).max(axis=0)
        if not (
            np.isfinite(sizes).all() and sizes.reshape(grant.layers, grant.prbs, -1).any(-1).all()
        ):
            raise ValueError(
                f"user {user}'s channel must be finite, and not zero, on each of PRBs "
                f"{grant.first_prb} to {grant.prb_range[-1]}"
            )
        channels.append(np.zeros((antennas, grant.layers, width), np.complex64))
        channels[-1][..., span] = own / sizes.max(axis=1, keepdims=True)
    return channels
