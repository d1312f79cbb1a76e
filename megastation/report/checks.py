"""Counts the errors and levels of one RU's users. A frame that is repeated counts once."""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.inputs.base import Traffic
from megastation.kernels.interface import Bytes
from megastation.kernels.verdict import can_judge
from megastation.report.nr_quality import downlink_slot, uplink_slot
from megastation.report.outputs import Kept
from megastation.report.quality import (
    Meters,
    Reception,
    RntiTotals,
    UserTotals,
    uplink_reception,
)
from megastation.scheduler.program import Opcode
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.traffic.users import receive_downlink
from megastation.workloads.cell import CellWorkload
from megastation.workloads.nr import NrWorkload

# A repeated downlink has changed if it differs by this share of its power. Rounding is less.
CHANGED_POWER = 1e-3
KNOWN_BYTES = 2**24  # of outputs that are kept, for each RU, to recognise their repeats

Decoded = tuple[int, ...]
"""By user: 0 if its payload is known to be right, and otherwise a checksum of it."""


def _records(workload: CellWorkload, outputs: Bytes) -> NDArray[np.void]:
    """A view of outputs as [frame][data symbol] records: the uplink's, or else the downlink's."""
    results = workload.results(outputs[0])
    up, down = results.uplink, results.downlink
    first, opcode = (down, Opcode.IFFT) if up is None else (up, Opcode.DECODE)
    assert first is not None
    shape, strides = (len(outputs), len(first)), (outputs.shape[1], *first.strides)
    return np.ndarray(
        shape, first.dtype, outputs.data, workload.stored_by(opcode)[0].start, strides
    )


def has_any_grants(workload: CellWorkload | NrWorkload) -> bool:
    """Whether it is an NR cell whose grants may change from slot to slot."""
    return isinstance(workload, NrWorkload) and workload.cell.most_layers > 0


def _totals(workload: CellWorkload | NrWorkload, direction: str) -> UserTotals | RntiTotals:
    if has_any_grants(workload):
        return RntiTotals(direction)
    return UserTotals(workload.cell.users, direction)


class UplinkCheck:
    """Checks one RU's uplink.

    All RUs share `first_runs`, which has how each frame that may recur was first decoded.
    """

    def __init__(
        self, workload: CellWorkload | NrWorkload, first_runs: dict[Hashable, Decoded]
    ) -> None:
        self._workload, self._first_runs = workload, first_runs
        self._seen: set[Hashable] = set()
        self._known: dict[Hashable, tuple[bytes, bool]] = {}  # outputs, and whether singular
        self.totals = _totals(workload, "up")
        self.unshared = _totals(workload, "up")  # without the frames that another RU counted first
        self.distinct = self.changed = 0  # frames
        is_counted = workload.kernels and isinstance(workload, CellWorkload)
        self.singular_frames = 0 if is_counted else None

    def is_known(self, identity: Hashable, output: Kept) -> bool:
        """Whether this frame has given exactly this output before, so `add` can be skipped."""
        known, is_singular = self._known.get(identity, (None, False))
        view = output if isinstance(output, bytes) else output.data
        if known is None or not known.startswith(view):  # `==` would need a copy
            return False
        if is_singular:
            self.singular_frames = (self.singular_frames or 0) + 1
        return True

    def _remember(
        self, identities: Sequence[Hashable], outputs: Bytes, singular: Sequence[bool]
    ) -> None:
        for identity, output, is_singular in zip(identities, outputs, singular, strict=True):
            has_room = (len(self._known) + 1) * len(output) <= KNOWN_BYTES
            if identity is not None and identity not in self._known and has_room:
                self._known[identity] = output.tobytes(), is_singular

    def add(
        self, frames: Sequence[Frame], identities: Sequence[Hashable], outputs: Bytes
    ) -> Reception | None:
        """Count frames, whose `outputs` are [frame][byte].

        Return their reception, if any uplink.
        """
        workload, singular = self._workload, [False] * len(frames)
        payloads: Sequence[Sequence[Bytes]] | Bytes  # [frame][user]
        if isinstance(workload, CellWorkload):
            records = _records(workload, outputs)
            singular = (records["singular_groups"][:, 0] != 0).tolist()
            self.singular_frames = (self.singular_frames or 0) + sum(singular)
            if workload.cell.uplink is None:
                return None
            known = frames[0].uplink_payload is not None
            truth = np.array([frame.uplink_payload for frame in frames]) if known else None
            symbols = None
            if "symbols" in workload.save:
                symbols = np.array([workload.saved("symbols", output) for output in outputs])
            reception = uplink_reception(workload.cell, records, truth, symbols)
            if frames[0].senders is not None:
                reception = reception.of_senders(np.array([frame.senders for frame in frames]))
            if frames[0].corrected is not None and reception.offsets is not None:
                reception.offsets[...] += np.array([frame.corrected for frame in frames])
            payloads = records["payload"].swapaxes(1, 2)
        elif workload.cell.decodes:
            slots = [frame for frame in frames if isinstance(frame, Slot)]
            pairs = zip(slots, outputs, strict=True)
            reception = Reception.stack([uplink_slot(workload, *pair) for pair in pairs])
            payloads = [
                [record["payload"] for record in slot.assignment.results(output).uplink]
                for slot, output in zip(slots, outputs, strict=True)
            ]
        else:
            return None
        reception = self._count(reception, payloads, identities)
        if not self.changed:  # once a repeat has differed, every repeat must be compared
            self._remember(identities, outputs, singular)
        return reception

    def add_slot(self, slot: Frame, identity: Hashable, output: Bytes) -> Reception | None:
        """Count a slot of a cell whose grants change.

        Only another RU can have had the same slot.
        """
        assert isinstance(slot, Slot) and isinstance(self._workload, NrWorkload)
        if not (self._workload.cell.decodes and slot.assignment.pusch):
            return None
        self.totals.add(reception := uplink_slot(self._workload, slot, output))
        if identity is None or identity not in self._first_runs:
            self.unshared.add(reception)
        if identity is not None:
            self._first_runs[identity] = ()
        return reception

    def _count(
        self,
        reception: Reception,
        payloads: Sequence[Sequence[Bytes]] | Bytes,
        identities: Sequence[Hashable],
    ) -> Reception:
        users = self._workload.cell.users
        errors = None if reception.bit_errors is None else reception.bit_errors.tolist()
        own, unshared, changes, right = [], [], {}, (0,) * users
        for index, identity in enumerate(identities):
            is_new = is_own = identity is None
            if not is_new:
                decoded: Decoded = right
                if errors is None or any(errors[index]):
                    decoded = tuple(
                        zlib.crc32(payload.tobytes()) if not errors or errors[index][user] else 0
                        for user, payload in enumerate(payloads[index])
                    )
                is_new, is_own = identity not in self._first_runs, identity not in self._seen
                self._seen.add(identity)
                if (first := self._first_runs.setdefault(identity, decoded)) != decoded:
                    changes[index] = np.not_equal(first, decoded)
            self.distinct += is_new
            if is_own or index in changes:
                own.append(index)
            if is_new or index in changes:
                unshared.append(index)
        if changes:
            self.changed += len(changes)
            reception = _with_errors(reception, changes)
        for totals, counted in (self.totals, own), (self.unshared, unshared):
            if counted:
                totals.add(reception if len(counted) == len(identities) else reception[counted])
        return reception


def _with_errors(reception: Reception, changes: dict[int, NDArray[np.bool_]]) -> Reception:
    """Count a block against each user whose repeat differs from its first run.

    It is a wrong block or, where the truth is unknown, a failed one.
    """
    least = np.zeros(reception.moments.shape[:-1], np.int64)
    least[list(changes)] = list(changes.values())
    if reception.block_errors is not None:
        return replace(reception, block_errors=np.maximum(reception.block_errors, least))
    failed = reception.failed_blocks
    return replace(reception, failed_blocks=None if failed is None else np.maximum(failed, least))


class DownlinkToCheck(NamedTuple):
    number: int
    frame: Frame
    output: Bytes


class DownlinkCheck:
    """Checks one RU's downlink by having simulated users *hear*, or decode, it.

    They take many times as long over a frame as we do. So they hear a repeated frame once, when the
    run is over, and again only if it has changed.
    """

    def __init__(self, workload: CellWorkload | NrWorkload, ru: int, traffic: Traffic) -> None:
        self._workload, self._ru, self._traffic = workload, ru, traffic
        self.totals = _totals(workload, "down")
        self.first_runs: dict[Hashable, DownlinkToCheck] = {}
        self._excerpts: dict[Hashable, bytes] = {}
        self.distinct = self.changed = 0  # frames

    def keep(self, identity: Hashable, downlink: DownlinkToCheck) -> bool:
        """Keep the first run of a frame that may recur, to hear it later. Return whether kept."""
        self.distinct += identity not in self.first_runs
        if identity is None or identity in self.first_runs:
            return False
        self.first_runs[identity] = downlink
        self._excerpts[identity] = self._excerpt(downlink.output)
        return True

    def needs_check(self, identity: Hashable, output: Bytes) -> bool:
        """Whether a frame that was not kept must be heard: it is new, or differs from its first
        run.
        """
        if identity is None:
            return True
        excerpts = self._excerpts[identity], self._excerpt(output)
        if excerpts[0] == excerpts[1]:
            return False
        first, again = (np.frombuffer(each, np.int16).astype(float) for each in excerpts)
        has_changed = bool(np.sum((again - first) ** 2) > CHANGED_POWER * np.sum(first**2))
        self.changed += has_changed
        return has_changed

    def _samples(self, output: Bytes) -> NDArray[np.int16]:
        if isinstance(self._workload, NrWorkload):
            samples = self._workload.assignment.results(output).downlink
        else:
            records = self._workload.results(output).downlink
            samples = None if records is None else records["samples"]
        assert samples is not None
        return samples

    def _excerpt(self, output: Bytes) -> bytes:
        """Three samples of each symbol and antenna. Each depends on every subcarrier."""
        samples = self._samples(output)
        quarter = -(-samples.shape[2] // 4)
        return samples[:, :, quarter::quarter].tobytes()

    def hear(self, downlink: DownlinkToCheck) -> Reception:
        workload, (number, frame, output), snr_db = self._workload, downlink, self._traffic.snr_db
        # Each user's noise differs by seed, RU and frame, and from the uplink's.
        seed = (int(self._traffic.seed) << 64) + (self._ru + 1 << 32) + number
        if isinstance(workload, NrWorkload):
            assert isinstance(frame, Slot)
            reception = downlink_slot(workload, frame, output, snr_db, seed)
        else:
            heard = receive_downlink(workload.cell, frame, self._samples(output), snr_db, seed)
            link, truth = workload.cell.downlink, frame.downlink_payload
            verdicts = heard.decoded if link and can_judge(link.code) else None
            moments = np.stack([heard.gain, heard.error_power], axis=-1)
            reception = Reception.of("down", heard.payload, verdicts, truth, Meters(), moments)
            if frame.senders is not None:
                reception = reception.of_senders(frame.senders)
        self.totals.add(reception)
        return reception
