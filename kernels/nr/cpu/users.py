"""The host's side of the stages that go by user: Demap, Combine, TbDecode and TbEncode."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.chain import WORKSPACE, Copy, Step, inside
from megastation.kernels.cpu.decoder import Decoder, SoftBits
from megastation.kernels.cpu.encoder import Encoder
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.interface import Bytes, Call, Place, round_up
from megastation.kernels.nr import tables
from megastation.kernels.nr.cpu import blocks, points
from megastation.kernels.nr.cpu.mimo import Patch
from megastation.kernels.nr.cpu.solving import PLANES
from megastation.kernels.nr.cpu.steps import (
    DOWNLINK_RV,
    NEW_DATA,
    RV,
    Clear,
    CopyRows,
    user_word,
    when,
)
from megastation.kernels.nr.interpolation import phase_weights
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Room, SlotPlan, user_record
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS, Transport
from megastation.kernels.verdict import LLR_SCALE

QUALITY_BYTES = 12  # the three powers with which a `user_record` begins

_crc_slices = cache(tables.crc_slices)


def _plane_pitch(transport: Transport) -> int:
    return round_up(transport.points) + LINE


@lru_cache(maxsize=64)
def _runs(transport: Transport) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The `starts` and `table` of `blocks.Runs`."""
    bits, pitch, versions = transport.bits_per_point, _plane_pitch(transport), []
    firsts = list(accumulate((length // bits for length in transport.lengths), initial=0))
    for rv in range(REDUNDANCY_VERSIONS):
        shapes = {}
        for length in set(transport.lengths):
            places, row = transport.selection(rv, length), length // bits
            cuts = {*range(0, length + 1, row), *(np.flatnonzero(np.diff(places) != 1) + 1)}
            shapes[length] = [
                (places[a], a // row * pitch + a % row, b - a) for a, b in pairwise(sorted(cuts))
            ]
        versions.append(
            [
                (block, place, firsts[block] + plane, count)
                for block, length in enumerate(transport.lengths)
                for place, plane, count in shapes[length]
            ]
        )
    return np.cumsum([0, *map(len, versions)], dtype=np.int32), np.concatenate(
        versions, dtype=np.int32
    )


def _block_arguments(transport: Transport, words: Place, payload: Place) -> Step:
    """A `blocks.Blocks`."""
    names = transport.crc, transport.block_crc
    sizes = transport.blocks, transport.block_bits // 8, transport.share_bits // 8
    crcs = (_crc_slices(name, blocks.CRC_SLICES) for name in names)
    return words, *sizes, payload, transport.size // 8, *crcs


class _Mapping:
    """The tables of a `points.Points`."""

    def __init__(self, channel: SharedChannel, patch: Patch, width: int) -> None:
        self._transport, self._pitch = channel.transport, patch.pitch
        places = tables.point_places(channel, patch.planes * patch.pitch, patch.layer_bytes // 4)
        spare = -len(places) % width
        vectors = np.pad(places, (0, spare)).reshape(-1, width)
        starts = np.where((np.diff(vectors) == 1).all(axis=1), vectors[:, 0], -1)
        scrambler = np.pad(tables.scrambler_labels(channel), (0, spare))
        self._tables = places.astype(np.int32), starts.astype(np.int32), scrambler

    def arguments(self, grid: Place, planes: Place) -> Step:
        known = self._pitch, *self._tables, self._transport.points
        return grid, *known, planes, _plane_pitch(self._transport)


class Receiver:
    """One user's uplink. Its share of Demap's result is its quality, planes and points."""

    def __init__(self, plan: SlotPlan, machine: Machine, user: int, room: Room, keep: bool) -> None:
        self._cell, self._user, self._keep = plan.cell, user, keep
        channel = self._channel = plan.cell.pusch[user]
        transport = self._transport = channel.transport
        pitch, width = _plane_pitch(transport), machine.width
        sizes = QUALITY_BYTES, transport.bits_per_point * pitch, 8 * pitch * keep
        self._quality, self._planes, self._points = map(room.take, sizes)
        self._patch = Patch(0, channel.grant.subcarrier_range, PLANES)
        self._mapping = _Mapping(channel, self._patch, width)
        self._demap = load(points.Demap(Qam(transport.bits_per_point), width))
        self._recover, self._prepare = load(blocks.Recover(width)), load(blocks.Prepare(width))
        self._assemble = load(blocks.Assemble(width))
        if channel.grant.ptrs:
            places = tables.ptrs_places(channel)
            weights = phase_weights(channel, plan.cell.interpolate_time)
            self._correct = load(points.CorrectPhase(width // 4))
            self._ptrs: Step = tables.ptrs_signs(channel), places, places.shape[1], weights
        self._decoders = {
            fresh: _decoder(plan, machine, transport, fresh) for fresh in (True, False)
        }
        work = Room(max(decoder.workspace_bytes for _, decoder in self._decoders.values()))
        count = transport.blocks
        sizes = (
            count * self._decoders[False][0].batch_bytes,
            count * transport.block_bits // 8,
            count,
        )
        self._soft, self._words, self._used, self._satisfied = (
            inside(WORKSPACE, work.take(size)) for size in (*sizes, count)
        )
        self._heard = np.ones(count, np.uint8)
        self.workspace_bytes = max(work.size, channel.grant.layers * self._patch.layer_bytes)

    def demap(self, call: Call, patches: Sequence[tuple[Place, Patch]]) -> list[Step]:
        channel, steps = self._channel, list[Step]()
        if len(patches) == 1 and not channel.grant.ptrs:
            grid = inside(patches[0][0], patches[0][1].offset)
        else:
            grid, steps = WORKSPACE, self._join(call, patches)
        mapping = self._mapping.arguments(grid, inside(call.result, self._planes))
        limits = np.array([channel.least_variance, channel.blind_error], np.float32)
        results = (inside(call.result, offset) for offset in (self._quality, self._points))
        return [*steps, (self._demap, *mapping, limits, *results, int(self._keep))]

    def _join(self, call: Call, patches: Sequence[tuple[Place, Patch]]) -> list[Step]:
        """The user's patches as one in the workspace, with its phase corrected."""
        own, layers, steps = self._patch, self._channel.grant.layers, list[Step]()
        for source, patch in patches:
            first, rows = patch.subcarriers.start, layers * SYMBOLS * PLANES
            ends = patch.at(source, 0, first), 4 * patch.pitch, own.at(WORKSPACE, 0, first)
            steps.append((load(CopyRows()), *ends, 4 * own.pitch, rows, 4 * len(patch.subcarriers)))
        if self._channel.grant.ptrs:
            clock = call.sources[0], self._cell.carrier.slots
            steps.append((self._correct, WORKSPACE, own.pitch, layers, *clock, *self._ptrs))
        return steps

    def _add(self, call: Call, buffers: Place, pitch: int) -> Step:
        control, demapped = call.sources[:2]
        planes, rv = inside(demapped, self._planes), user_word(control, self._user)
        return self._recover, planes, buffers, pitch, rv, *_runs(self._transport)

    def combine(self, call: Call, offset: int, size: int) -> list[Step]:
        word, buffers = user_word(call.sources[0], self._user), inside(call.result, offset)
        used = self._transport.blocks * self._transport.buffer_bits
        keep: Step = load(Copy()), inside(call.sources[2], offset), buffers, used
        return [
            *when(word, NEW_DATA, 0, True, [keep]),
            *when(word, NEW_DATA, 0, False, [(load(Clear()), buffers, used)]),
            (load(Clear()), inside(buffers, used), size - used),
            self._add(call, buffers, self._transport.buffer_bits),
        ]

    def decode(self, call: Call, record: Place, size: int, soft_offset: int) -> list[Step]:
        """A fresh block takes only the parity rows that were sent, and any other takes all."""
        transport, harq = self._transport, self._cell.harq
        word, new = user_word(call.sources[0], self._user), NEW_DATA * harq
        steps: list[Step] = [(load(Clear()), record, size)]
        steps.append((load(Copy()), inside(call.sources[1], self._quality), record, QUALITY_BYTES))
        for fresh, (soft, decoder) in self._decoders.items():
            own: list[Step] = []
            if harq:
                buffers = inside(call.sources[2], soft_offset), transport.buffer_bits
            else:
                buffers = self._soft, soft.batch_bytes
                own += [(load(Clear()), self._soft, transport.blocks * soft.batch_bytes)]
                own += [self._add(call, *buffers)]
            bits = min(transport.code_for(fresh).sent_bits, transport.buffer_bits)
            sizes = transport.blocks, bits, transport.fillers.start, len(transport.fillers)
            own.append((self._prepare, *buffers, self._soft, soft.batch_bytes, *sizes))
            places: dict[str, Any] = {"soft": self._soft, "payload": self._words}
            places |= {"heard": self._heard, "used": self._used, "decoded": self._satisfied}
            own.append(decoder.step(blocks=transport.blocks, **places))
            steps += when(word, RV | new, new, fresh, own)
        fields: Any = user_record(self._channel).fields
        payload, *verdict = (
            inside(record, fields[name][1])
            for name in ("payload", "failed_blocks", "iterations", "decoded")
        )
        words = _block_arguments(transport, self._words, payload)
        return [*steps, (self._assemble, *words, self._used, self._satisfied, *verdict)]

    def llr(self, demapped: Bytes) -> NDArray[np.float32]:
        transport, pitch = self._transport, _plane_pitch(self._transport)
        planes = demapped[self._planes :][: transport.bits_per_point * pitch].view(np.int8)
        counts = planes.reshape(-1, pitch)[:, : transport.points].T.ravel()
        return counts.astype(np.float32) / np.float32(LLR_SCALE)

    def symbols(self, demapped: Bytes) -> NDArray[np.complex64]:
        pitch = _plane_pitch(self._transport)
        parts = demapped[self._points :][: 8 * pitch].view(np.float32).reshape(2, pitch)
        return parts[:, : self._transport.points].T.copy().view(np.complex64)[:, 0]


def _decoder(
    plan: SlotPlan, machine: Machine, transport: Transport, fresh: bool
) -> tuple[SoftBits, Decoder]:
    code = transport.code_for(fresh)
    soft = SoftBits.plan(machine, code, 1, code.sent_bits)
    options: dict[str, Any] = {
        "iterations": plan.cell.iterations,
        "early_stop": plan.cell.early_stop,
    }
    return soft, Decoder(machine, code, soft, transport.block_bits // 8, scrambled=False, **options)


class Sender:
    """One user's downlink. Its share of TbEncode's result is `patch`."""

    def __init__(self, plan: SlotPlan, machine: Machine, user: int, room: Room) -> None:
        channel = self._channel = plan.cell.pdsch[user]
        self._user, transport, width = user, channel.transport, machine.width
        patch = self.patch = Patch(room.size, channel.grant.subcarrier_range, 2)
        room.take(channel.grant.layers * patch.layer_bytes)
        self._mapping = _Mapping(channel, patch, width)
        places, sizes, signs = tables.sent_pilots(channel)
        rows, subcarriers = np.divmod(places, channel.carrier.subcarriers)
        places = (rows * 2 * patch.pitch + subcarriers - patch.subcarriers.start).astype(np.int32)
        self._pilots: Step = places, sizes, signs, len(places)
        self._segment, self._match = load(blocks.Segment(width)), load(blocks.Match(width))
        self._modulate = load(points.Modulate(Qam(transport.bits_per_point), width))
        self._place_pilots, size = load(points.PlacePilots()), transport.block_bits // 8
        self._encoders = {
            fresh: Encoder(width, code, size, code.sent_bits, scrambled=False)
            for fresh in (True, False)
            for code in [transport.code_for(fresh)]
        }
        work, whole = Room(self._encoders[False].workspace_bytes), transport.blocks * size
        slices = self._encoders[False].result_bytes(transport.blocks)
        planes = transport.bits_per_point * _plane_pitch(transport)
        self._whole, self._words, self._slices, self._planes = (
            inside(WORKSPACE, work.take(size + LINE)) for size in (whole, whole, slices, planes)
        )
        self.workspace_bytes = work.size

    def encode(self, call: Call, payload: Place) -> list[Step]:
        channel, control, patch = self._channel, call.sources[0], self.patch
        transport, word = channel.transport, user_word(control, self._user)
        grid = inside(call.result, patch.offset)
        words = _block_arguments(transport, self._words, payload)
        steps: list[Step] = [(self._segment, *words, self._whole)]
        for fresh, encoder in self._encoders.items():
            buffers = self._slices, encoder.slice_bytes
            match = self._match, self._planes, *buffers, inside(word, 2), *_runs(transport)
            encode = encoder.step(transport.blocks, self._words, self._slices)
            steps += when(word, DOWNLINK_RV, 0, fresh, [encode, match])
        return [
            *steps,
            (load(Clear()), grid, channel.grant.layers * patch.layer_bytes),
            (self._modulate, *self._mapping.arguments(grid, self._planes)),
            (self._place_pilots, grid, patch.pitch, control, channel.carrier.slots, *self._pilots),
        ]
