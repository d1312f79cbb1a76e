"""NR slots whose grants change. The host keeps what one slot leaves for a later one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Receipt, Traffic, frame_bytes
from megastation.inputs.read_ahead import FRAMES_AHEAD
from megastation.inputs.rings import ALL_RINGS_BYTES, DEFAULT_FRAMES, RING_BYTES, Timetabled
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.scales import Scales
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame
from megastation.traffic.nr.generator import DEFAULT_CHANNEL
from megastation.traffic.nr.grant_file import GrantFile
from megastation.traffic.nr.granted import GrantedGenerator, assignment_for, example_slot
from megastation.traffic.nr.granted_files import GrantedRecording
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.mac import FEEDBACK_SLOTS, Mac, Results
from megastation.traffic.nr.population import Population
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot, join_blocks, split_blocks
from megastation.traffic.nr.soundings import Soundings
from megastation.workloads.cell import CellStation
from megastation.workloads.nr import NrWorkload

Process = tuple[int, int]  # an RNTI, and one of its HARQ processes


@dataclass
class _Offered:
    grants: SlotGrants
    assignment: Assignment  # without downlink users who had not been sounded
    buffers: dict[str, Bytes] | None = None
    results: dict[str, Results] = field(default_factory=dict)


class _RadioUnit:
    def __init__(
        self,
        station: CellStation,
        schedule: GrantFile | Mac,
        grants_of: Callable[[int], SlotGrants],
        spec: PoolSpec,
    ) -> None:
        assert isinstance(station.workload, NrWorkload)
        self.workload, self.schedule, self._grants_of = station.workload, schedule, grants_of
        cell, sizes = self.workload.cell, self.workload.plan.input_bytes
        self.workload.room = self.workload.room.and_for(schedule.up_room)
        self._decided: dict[int, SlotGrants] = {}
        self._last = -1
        self.offered: dict[int, _Offered] = {}  # and not yet released
        self.ready: dict[int, Slot] = {}  # made before the clock started
        self._soft: dict[Process, tuple[int, NDArray[np.int8]]] = {}  # with its first slot
        is_precoded = self.workload.kernels and cell.sends and cell.beams_from == "channel"
        self._soundings = Soundings(cell.carrier.prbs) if is_precoded else None
        self._buffers = [
            {name: spec.host_bytes(sizes[name]) for name in ("soft", "channel") if sizes[name]}
            for _ in range(station.unit.slots if self.workload.kernels else 0)
        ]
        self.counts = Counter(retransmissions=0, recovered=0, unsounded=0)

    def grants(self, number: int) -> SlotGrants:
        """A slot that was dropped may still be asked for, and is then empty."""
        if number > self._last:
            self._last, self._decided[number] = number, self._grants_of(number)
        return self._decided.get(number) or SlotGrants(number)

    def may_start(self, number: int) -> bool:
        """Whether the slots that it depends on have ended, so that no result depends on timing."""
        if not self.offered:
            return True
        grants, flying = (
            self.grants(number),
            [u for o in self.offered.values() for u in o.grants.up],
        )
        again = {(user.grant.rnti, user.process) for user in grants.up if user.age}
        if any((user.grant.rnti, user.process) in again for user in flying):
            return False
        if self._soundings and grants.down and flying:
            return False
        awaited = number + FRAMES_AHEAD - FEEDBACK_SLOTS
        return not isinstance(self.schedule, Mac) or min(self.offered) > awaited

    def offer(self, number: int) -> _Offered:
        grants = own = self.grants(number)
        if soundings := self._soundings:
            own = grants._replace(down=[u for u in grants.down if soundings.covers(u.grant)])
            self.counts["unsounded"] += len(grants.down) - len(own.down)
        ready = self.ready.get(number) if len(own.down) == len(grants.down) else None
        assignment = ready.assignment if ready else assignment_for(self.workload.cell, own)
        offered = self.offered[number] = _Offered(grants, assignment)
        return offered

    def complete(self, number: int, slot: Slot) -> Slot:
        """The same slot, with its HARQ buffers and the channel for its beams."""
        offered = self.offered[number]
        if len(offered.assignment.pdsch) < len(slot.assignment.pdsch):
            slot = _with_fewer_listeners(slot, offered.assignment)
        assignment, changes = slot.assignment, dict[str, Any]()
        buffers = offered.buffers = self._buffers.pop()
        if "soft" in buffers:
            earlier = []
            for user in offered.grants.up:
                first, soft = self._soft.get((user.grant.rnti, user.process), (None, None))
                earlier.append(
                    soft if user.age and first == offered.grants.number - user.age else None
                )
            changes["soft"] = assignment.soft_input(earlier, buffers["soft"])
            if any(soft is not None for soft in earlier):
                is_new = [soft is None for soft in earlier]
                changes["control"] = assignment.control(slot.number, new_data=is_new)
        if self._soundings:
            channels = [self._soundings.channel(each.grant) for each in assignment.pdsch]
            changes["channel_input"] = assignment.channel_input(channels, buffers["channel"])
        return replace(slot, **changes)

    def keep(self, number: int, output: Bytes) -> None:
        grants, assignment = self.offered[number].grants, self.offered[number].assignment
        results = assignment.results(output)
        for user, record, soft in zip(grants.up, results.uplink, results.soft, strict=False):
            process, is_decoded = (user.grant.rnti, user.process), bool(record["decoded"])
            self.counts.update(retransmissions=user.age > 0, recovered=is_decoded and user.age > 0)
            self._soft.pop(process, None)
            if self.schedule.may_come_again(user, not is_decoded):
                self._soft[process] = grants.number - user.age, soft.copy()
        if self._soundings and grants.up:
            channels = self.workload.saved("channel", output, assignment)
            self._soundings.add(number, [user.grant for user in grants.up], lambda: channels)

    def release(self, number: int) -> None:
        offered = self.offered.pop(number)
        del self._decided[number]
        if offered.buffers is not None:
            self._buffers.append(offered.buffers)
        if isinstance(self.schedule, Mac) and self.workload.kernels:
            self.schedule.ended(number, offered.results)


def _with_fewer_listeners(slot: Slot, assignment: Assignment) -> Slot:
    kept = {channel.grant.rnti for channel in assignment.pdsch}
    users = [n for n, channel in enumerate(slot.assignment.pdsch) if channel.grant.rnti in kept]
    assert slot.downlink_payload is not None
    blocks = split_blocks(slot.assignment.pdsch, slot.downlink_payload)
    payload = join_blocks([blocks[user] for user in users])
    return replace(
        slot,
        assignment=assignment,
        control=assignment.control(slot.number),
        downlink_payload=payload,
        payload_input=assignment.payload_input(payload),
        listening=tuple(users),
    )


class Granted(Timetabled):
    """Generated slots, or those of a `recording`. A model without samples needs only the grants.

    Out of real time, a slot waits for the earlier ones whose results it needs.
    """

    def __init__(
        self,
        rus: Sequence[RadioUnitSpec],
        frames: int | None,
        configs: Sequence[GrantedConfig],
        traffic: Traffic,
        recording: GrantedRecording | None = None,
        fresh: bool = False,
    ) -> None:
        config, self._notes = configs[0], list[str]()
        if recording:
            numbers = recording.numbers[:frames]
            if (frames or 0) > len(numbers):
                self._notes.append(f"the input holds fewer than the {frames:,} slots asked for")
        else:
            first, usual = config.first_generated, config.slots_in_file or DEFAULT_FRAMES
            numbers = range(first, first + (frames or usual))
        super().__init__(rus, len(numbers))
        self._numbers, self._configs, self._recording = numbers, configs, recording
        self._traffic, self._fresh = traffic, fresh
        self._units: list[_RadioUnit] = []
        self._makers: list[Callable[[int, SlotGrants], Slot]] = []

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        super().prepare(stations, spec)
        self._computes = stations[0].workload.kernels is not None
        for ru, (station, config) in enumerate(zip(stations, self._configs, strict=True)):
            self._add(ru, station, config, spec)
        if not self._computes:
            return
        if self._recording:
            self._recording.check_pilots()
        self.traffic = None if self._recording else self._traffic
        self.wants_feedback = any(isinstance(unit.schedule, Mac) for unit in self._units)
        cells, knows = [config.cell for config in self._configs], self._traffic.gives_csi
        examples = {cell: spec.share(example_slot(cell, knows)) for cell in dict.fromkeys(cells)}
        self._rings = [[examples[cell]] for cell in cells]
        most, sizes = min(RING_BYTES, ALL_RINGS_BYTES // len(cells)), []
        for unit in self._units:
            own = unit.workload.plan.input_bytes
            sizes.append(frame_bytes(unit.workload.cell) + own["control"] + own["payload"])
        if self.wants_feedback or knows or self.frames * max(sizes) > most:
            self._read_ahead(stations, spec, self._order)
            return
        for ru, unit in enumerate(self._units):
            for number, _ in self._timetables[ru]:
                slot = spec.share(self._order(ru, number)())
                assert isinstance(slot, Slot)
                unit.ready[number] = slot

    def _add(self, ru: int, station: CellStation, config: GrantedConfig, spec: PoolSpec) -> None:
        traffic, cell, recording = self._traffic, config.cell, self._recording
        schedule = config.file or Mac(config.own or config, cell, int(traffic.seed), ru)
        grants_of = schedule.slot if isinstance(schedule, Mac) else schedule.repeating
        self._units.append(
            _RadioUnit(station, schedule, recording.grants if recording else grants_of, spec)
        )
        if recording:
            read = lru_cache(2 * FRAMES_AHEAD)(recording.slot)  # all RUs ask for each in turn
            self._makers.append(self._makers[0] if ru else lambda number, _: read(number))
        elif self._computes:
            # Error rates need new channels, but beams and link adaptation need ones that last.
            lasts = isinstance(schedule, Mac) or cell.beams_from == "channel" or not self._fresh
            channel, users = traffic.channel or DEFAULT_CHANNEL, getattr(schedule, "users", 0)
            air = Population(
                cell, traffic.snr_db, channel, traffic.impair, traffic.seed, ru, lasts, users
            )
            generator = GrantedGenerator(cell, air, traffic.seed, ru, traffic.gives_csi)
            self._makers.append(lambda _, grants: generator.slot(grants))

    def _order(self, ru: int, number: int) -> Callable[[], Frame]:
        return partial(self._makers[ru], number, self._units[ru].grants(number))

    def _free(self, free_slots: FreeSlots, ru: int) -> int:
        is_held = self._computes and not self._units[ru].may_start(int(self.first_to_come(ru)))
        return 0 if is_held else free_slots(ru)

    def next_time(self, free_slots: FreeSlots) -> float:
        return super().next_time(partial(self._free, free_slots))

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        return super()._arrivals(now, partial(self._free, free_slots))

    def scales(self, ru: int, number: int) -> Scales | None:
        unit = self._units[ru]
        offered = unit.offer(number)
        if isinstance(unit.schedule, Mac) and not self._computes:
            unit.schedule.assume(offered.grants, self._traffic.snr_db)
        return unit.workload.scales(offered.assignment, [u.age > 0 for u in offered.grants.up])

    def frame(self, ru: int, number: int) -> Frame | None:
        if not self._computes:
            return None
        unit = self._units[ru]
        slot = self._ahead.take(ru, number) if self._ahead else unit.ready[number]
        assert isinstance(slot, Slot)
        return unit.complete(number, slot)

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        unit, recording = self._units[ru], self._recording
        if self._computes:
            unit.keep(number, output)
        bits = unit.workload.bits_of(unit.offered[number].assignment)
        if recording is None:
            return Receipt(payload_bits=bits)
        identity = number if len(self._units) > 1 else None
        return Receipt(identity, recording.damage(number), payload_bits=bits)

    def feedback(self, ru: int, number: int, direction: str, results: Results) -> None:
        self._units[ru].offered[number].results[direction] = results

    def release(self, ru: int, number: int) -> None:
        self._units[ru].release(number)

    def counters(self) -> dict[str, Any] | None:
        return self._recording.counts if self._recording else None

    def harq(self) -> dict[str, int] | None:
        """A file does not say whether a block will come again, so it has fewer counts."""
        totals = Counter[str]()
        for unit in self._units if self._computes else ():
            if isinstance(unit.schedule, Mac):
                totals.update(unit.schedule.harq())
            elif unit.workload.cell.harq:
                totals.update(
                    {name: int(unit.counts[name]) for name in ("retransmissions", "recovered")}
                )
        return dict(totals) or None

    def notes(self) -> list[str]:
        notes = self._notes + (self._recording.notes if self._recording else [])
        if count := sum(unit.counts["unsounded"] for unit in self._units):
            notes.append(
                f"{count:,} downlink grant(s) were not sent, as no earlier uplink had sounded "
                "their users on all their PRBs and layers"
            )
        if not self._computes and any(isinstance(unit.schedule, Mac) for unit in self._units):
            notes.append("without --compute, the MAC takes every block to decode")
        return notes
