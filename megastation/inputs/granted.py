"""NR slots whose grants change. They are generated, or read from a recording."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Receipt, Traffic, frame_bytes
from megastation.inputs.granted_unit import GrantedUnit, harq_of, unsounded_notes
from megastation.inputs.read_ahead import FRAMES_AHEAD
from megastation.inputs.timetabled import ALL_RINGS_BYTES, DEFAULT_FRAMES, RING_BYTES, Timetabled
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import NrCell
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.scales import Scales
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame
from megastation.traffic.nr.generator import DEFAULT_CHANNEL
from megastation.traffic.nr.grant_file import GrantFile
from megastation.traffic.nr.granted import GrantedGenerator, example_slot
from megastation.traffic.nr.granted_files import GrantedRecording
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.mac import Mac, Results
from megastation.traffic.nr.population import Population
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot
from megastation.workloads.cell import CellHostRu


def generator_for(
    traffic: Traffic, cell: NrCell, schedule: GrantFile | Mac, ru: int = 0, lasts: bool = True
) -> GrantedGenerator:
    """A generator of slots for this schedule. Unless `lasts`, each slot has new channels."""
    channel, users = traffic.channel or DEFAULT_CHANNEL, getattr(schedule, "users", 0)
    how = traffic.impair, traffic.seed, ru, lasts
    air = Population(cell, traffic.snr_db, channel, *how, users, schedule.layers())
    return GrantedGenerator(cell, air, traffic.seed, ru, traffic.gives_csi)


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
        self._units: list[GrantedUnit] = []
        self._makers: list[Callable[[int, SlotGrants], Slot]] = []

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        super().prepare(host_rus, spec)
        self._computes = host_rus[0].workload.kernels is not None
        for ru, (host_ru, config) in enumerate(zip(host_rus, self._configs, strict=True)):
            self._add(ru, host_ru, config, spec)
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
            self._read_ahead(host_rus, spec, self._order)
            return
        for ru, unit in enumerate(self._units):
            for number, _ in self._timetables[ru]:
                slot = spec.share(self._order(ru, number)())
                assert isinstance(slot, Slot)
                unit.ready[number] = slot

    def _add(self, ru: int, host_ru: CellHostRu, config: GrantedConfig, spec: PoolSpec) -> None:
        traffic, cell, recording = self._traffic, config.cell, self._recording
        schedule = config.file or Mac(config.own or config, cell, int(traffic.seed), ru)
        grants_of = schedule.slot if isinstance(schedule, Mac) else schedule.repeating
        self._units.append(
            GrantedUnit(host_ru, schedule, recording.grants if recording else grants_of, spec)
        )
        if recording:
            read = lru_cache(2 * FRAMES_AHEAD)(recording.slot)  # all RUs ask for each in turn
            self._makers.append(self._makers[0] if ru else lambda number, _: read(number))
        elif self._computes:
            # Error rates need new channels, but beams and link adaptation need ones that last.
            lasts = isinstance(schedule, Mac) or cell.beams_from == "channel" or not self._fresh
            generator = generator_for(traffic, cell, schedule, ru, lasts)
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
        scales = unit.offer(number)
        if isinstance(unit.schedule, Mac) and not self._computes:
            unit.schedule.assume(unit.offered[number].grants, self._traffic.snr_db)
        return scales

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
        return harq_of(self._units) if self._computes else None

    def notes(self) -> list[str]:
        notes = self._notes + (self._recording.notes if self._recording else [])
        notes += unsounded_notes(self._units)
        if not self._computes and any(isinstance(unit.schedule, Mac) for unit in self._units):
            notes.append("without --compute, the MAC takes every block to decode")
        return notes
