"""The sink of a run: it counts each frame as it ends, and passes it on to the result files."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from megastation.inputs.base import Input
from megastation.inputs.rings import Fresh, Generated
from megastation.kernels.interface import Bytes
from megastation.report.details import Details
from megastation.report.files import ResultFolder
from megastation.report.histogram import Histogram
from megastation.report.history import History
from megastation.report.nr_quality import downlink_slot, uplink_slot
from megastation.report.quality import Reception, UserTotals, uplink_reception
from megastation.report.report import Frames
from megastation.report.trace import Trace
from megastation.runtime.feed import Arrival, Feed, FreeSlots
from megastation.scheduler.messages import Complete, Drop, FrameOffered, Release
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.traffic.users import receive_downlink
from megastation.workloads.cell import CellStation, CellWorkload


class FrameCounts:
    def __init__(self) -> None:
        self.latency = Histogram()
        self.late = 0
        self.drop_reasons: Counter[str] = Counter()
        self.blame: Counter[str] = Counter()
        self.damaged = 0

    def complete(self, done: Complete, is_damaged: bool) -> None:
        self.latency.add(done.latency)
        self.damaged += is_damaged
        if done.late:
            self.late += 1
            self.blame[str(done.blame)] += 1

    def drop(self, dropped: Drop) -> None:
        self.drop_reasons[str(dropped.reason)] += 1
        self.blame[dropped.blame] += 1

    @property
    def frames(self) -> Frames:
        completed, dropped = self.latency.count, self.drop_reasons.total()
        return Frames(completed + dropped, completed, self.late, dropped)


class RadioUnitTally:
    """`ring` is the generated traffic, whose channels let simulated users hear the downlink."""

    def __init__(self, station: CellStation, ring: Sequence[Frame]) -> None:
        self.station, self.counts = station, FrameCounts()
        workload = station.workload
        self.uplink, self.downlink = (UserTotals(workload.cell.users, d) for d in ("up", "down"))
        is_counted = workload.kernels and isinstance(workload, CellWorkload)
        self.singular_frames = 0 if is_counted else None
        self._ring = ring if workload.cell.direction != "up" else ()
        self._last_outputs = [station.new_output() for _ in self._ring]
        self._last_frames: dict[int, int] = {}  # by ring entry

    def examine(self, frame: Frame, output: Bytes) -> Reception | None:
        """Count what a completed frame's output shows."""
        workload = self.station.workload
        if isinstance(workload, CellWorkload):
            reception = self._examine_frame(workload, frame, output)
        else:
            assert isinstance(frame, Slot)
            reception = uplink_slot(workload, frame, output) if workload.cell.decodes else None
        if reception:
            self.uplink.add(reception)
        return reception

    def _examine_frame(
        self, workload: CellWorkload, frame: Frame, output: Bytes
    ) -> Reception | None:
        results = workload.results(output)
        records = results.downlink if results.uplink is None else results.uplink
        if records is not None and records["singular_groups"][0]:
            self.singular_frames = (self.singular_frames or 0) + 1
        if results.uplink is None:
            return None
        symbols = workload.saved("symbols", output) if "symbols" in workload.save else None
        return uplink_reception(workload.cell, results.uplink, frame.uplink_payload, symbols)

    def keep_downlink(self, slot: int, number: int) -> None:
        """Swapping buffers with the slot saves copying megabytes while the clock runs."""
        if self._ring:
            entry, outputs = number % len(self._ring), self.station.outputs
            outputs[slot], self._last_outputs[entry] = self._last_outputs[entry], outputs[slot]
            self._last_frames[entry] = number

    def kept_downlinks(self) -> list[tuple[int, Frame, Bytes]]:
        kept = sorted((number, entry) for entry, number in self._last_frames.items())
        return [(number, self._ring[entry], self._last_outputs[entry]) for number, entry in kept]

    def listen(self, frame: Frame, output: Bytes, snr_db: float, seed: int) -> Reception:
        workload = self.station.workload
        if not isinstance(workload, CellWorkload):
            assert isinstance(frame, Slot)
            return downlink_slot(workload, frame, output, snr_db, seed)
        records = workload.results(output).downlink
        assert records is not None
        heard = receive_downlink(workload.cell, frame, records["samples"], snr_db, seed)
        error = heard.error_power
        return Reception.of(
            "down", heard.payload, heard.decoded, frame.downlink_payload, error, error
        )


class Ledger:
    """A feed that keeps note of which of its frames have yet to end."""

    def __init__(self, feed: Feed, rus: int) -> None:
        self._feed, self.offered = feed, 0
        self.unended: list[set[int]] = [set() for _ in range(rus)]
        self.next_time, self.first_to_come, self.stop = (
            feed.next_time,
            feed.first_to_come,
            feed.stop,
        )

    @property
    def origin(self) -> float:
        return self._feed.origin

    @property
    def has_ended(self) -> bool:
        return self._feed.has_ended

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals = self._feed.take(now, free_slots)
        for arrival in arrivals:
            if isinstance(arrival, FrameOffered):
                self.unended[arrival.ru].add(arrival.frame)
                self.offered += 1
        return arrivals


class Tally:
    def __init__(
        self, rus: Sequence[RadioUnitTally], input: Input, on_end: Callable[[Complete | Drop], None]
    ) -> None:
        self.rus, self._input, self._on_end = rus, input, on_end
        self.counts = FrameCounts()
        self.first_arrival, self.last_commit = math.inf, -math.inf
        self.folder: ResultFolder | None = None
        self.trace: Trace | None = None
        self.details: Details | None = None
        self.last_receptions: list[Reception] = []  # of the frame that completed last
        self.slowest: History = ()
        self._slowest_key: tuple[int, int] | None = None

    def follow(self, feed: Feed) -> Feed:
        """Return the feed to play."""
        self._ledger = Ledger(feed, len(self.rus))
        return self._ledger

    @property
    def origin(self) -> float:
        return self._ledger.origin if math.isfinite(self._ledger.origin) else 0.0

    @property
    def offered(self) -> int:
        """As the feed counted them, whatever then became of them."""
        return self._ledger.offered

    def first_unended(self, ru: int) -> float:
        return min([self._ledger.first_to_come(ru), *self._ledger.unended[ru]])

    def complete(self, done: Complete) -> None:
        ru = self.rus[done.ru]
        workload, output = ru.station.workload, ru.station.outputs[done.slot]
        damage = self._input.completed(done.ru, done.frame, output)
        if done.latency >= self.counts.latency.most:
            self._slowest_key = done.ru, done.frame
        frame = ru.station.frame(done.slot)
        if self.details and frame:
            self.details.sample(workload.cell, frame)
        for counts in (self.counts, ru.counts):
            counts.complete(done, damage is not None)
        self._end(done, done.time - done.latency)
        self.last_commit = max(self.last_commit, done.time)
        reception = ru.examine(frame, output) if frame and workload.kernels else None
        if self.folder:
            self.folder.completed(done, reception, damage)
        self.last_receptions = [reception] if reception else []
        if frame and workload.cell.direction != "up" and isinstance(self._input, Fresh):
            self.last_receptions.append(self._hear(self._input, done.ru, done.frame, frame, output))
        ru.keep_downlink(done.slot, done.frame)
        self._on_end(done)

    def drop(self, dropped: Drop) -> None:
        for counts in (self.counts, self.rus[dropped.ru].counts):
            counts.drop(dropped)
        self._end(dropped, dropped.offered_at)
        if self.folder:
            self.folder.dropped(dropped)
        self._on_end(dropped)

    def release(self, release: Release) -> None:
        self._input.release(release.ru, release.frame)
        if (release.ru, release.frame) == self._slowest_key:
            self.slowest = release.history
        if self.details:
            self.details.occupancy.add(release.history)
        if self.trace:
            self.trace.frame(release.history)

    def _end(self, end: Complete | Drop, offered_at: float) -> None:
        self._ledger.unended[end.ru].remove(end.frame)
        self.first_arrival = min(self.first_arrival, offered_at)

    def hear_downlinks(self, traffic: Generated) -> None:
        """Simulated users decode each ring entry's last output."""
        for index, ru in enumerate(self.rus):
            for number, frame, output in ru.kept_downlinks():
                self._hear(traffic, index, number, frame, output)

    def _hear(
        self, traffic: Generated, ru: int, number: int, frame: Frame, output: Bytes
    ) -> Reception:
        # Each user's noise differs by seed, RU and frame, and from the uplink's.
        seed = (int(traffic.seed) << 64) + (ru + 1 << 32) + number
        reception = self.rus[ru].listen(frame, output, traffic.snr_db, seed)
        self.rus[ru].downlink.add(reception)
        if self.folder:
            self.folder.write_users(ru, number, reception)
        return reception
