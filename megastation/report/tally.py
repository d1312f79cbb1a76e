"""Collects the frames of a run as they end. Another thread then checks, counts and writes them."""

import copy
import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from megastation.inputs.base import Input, Receipt, frame_bytes
from megastation.report.batches import BatchThread
from megastation.report.causes import excerpt
from megastation.report.checks import (
    Decoded,
    DownlinkCheck,
    DownlinkToCheck,
    UplinkCheck,
    has_any_grants,
)
from megastation.report.details import Details
from megastation.report.files import ResultFolder
from megastation.report.histogram import Histogram
from megastation.report.nr_quality import by_rnti
from megastation.report.outputs import Kept, OutputKeeper, as_rows
from megastation.report.quality import Reception
from megastation.report.report import Frames
from megastation.report.trace import Trace
from megastation.scheduler.history import History
from megastation.scheduler.messages import Complete, Drop, Release
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.workloads.cell import CellHostRu

MOST_WAITING = 2048  # frames that wait to be checked
MOST_WAITING_BYTES = 2**28  # of their samples, which also bounds their channels and payloads
LARGEST_WAITING = 2**16  # bytes of a frame's samples that may stay alive with it
NO_SAMPLES = np.zeros(0, np.int16)
LARGEST_BATCH = 2**18  # bytes of output that are checked together, which keeps each step short


class Ended(NamedTuple):
    """What the checking thread gets of a frame."""

    end: Complete | Drop
    receipt: Receipt
    frame: Frame | None  # for its truth; its samples may be gone, or another frame's by now
    output: Kept
    first_unended: Sequence[float]  # by RU, if there are result files


class FrameCounts:
    def __init__(self) -> None:
        self.latency = Histogram()
        # The payload bits are counted only for slots whose grants change.
        self.late = self.damaged = self.own_payload_bits = 0
        self.drop_reasons: Counter[str] = Counter()
        self.blame: Counter[str] = Counter()
        self.first_arrival, self.last_event = math.inf, -math.inf

    def add(self, batch: Sequence[Ended]) -> None:
        latencies = []
        for end, receipt, _, _, _ in batch:
            if isinstance(end, Drop):
                self.drop_reasons[str(end.reason)] += 1
                self.blame[end.blame] += 1
                offered_at = latest = end.offered_at
            else:
                latencies.append(end.latency)
                self.damaged += receipt.damage is not None
                self.own_payload_bits += receipt.payload_bits or 0
                if end.late:
                    self.late += 1
                    self.blame[str(end.blame)] += 1
                offered_at, latest = end.time - end.latency, end.time
            if latest > self.last_event:
                self.last_event = latest
            if offered_at < self.first_arrival:
                self.first_arrival = offered_at
        self.latency.extend(latencies)

    @property
    def frames(self) -> Frames:
        completed, dropped = self.latency.count, self.drop_reasons.total()
        return Frames(completed + dropped, completed, self.late, dropped)


class RadioUnitTally(NamedTuple):
    host_ru: CellHostRu
    keeper: OutputKeeper
    counts: FrameCounts
    uplink: UplinkCheck
    downlink: DownlinkCheck | None


class Tally:
    """The runtime's sink for a run, and the totals that its report is built from.

    Make it before the pool opens. Its figures are complete after `finish`.

    `on_end` is told of each frame on the checking thread, some milliseconds later. A caller that
    stops the run at a certain frame needs more. With `tells_at_once` it is told on the scheduling
    thread, and with `checks_at_once` that thread first waits for `last_receptions`.
    """

    def __init__(
        self,
        host_rus: Sequence[CellHostRu],
        input: Input,
        on_end: Callable[[Complete | Drop], None],
        *,
        tells_at_once: bool = False,
        checks_at_once: bool = False,
    ) -> None:
        self._input, self._on_end = input, on_end
        self._tells_at_once, self._checks_at_once = tells_at_once or checks_at_once, checks_at_once
        self.rus = _radio_units(host_rus, input)
        self.counts = FrameCounts()
        self.folder: ResultFolder | None = None
        self.trace: Trace | None = None
        self.details: Details | None = None
        self.last_receptions: list[Reception] = []  # of the frame that completed last
        self.counting = threading.Lock()  # held while an RU's `counts` change
        # By RU, an undamaged frame of its input, for finding the cause if every block fails.
        self.excerpts: dict[int, Frame] = {}
        self._wants_excerpt = {
            input.of(ru)
            for ru, host_ru in enumerate(host_rus)
            if input.of(ru).traffic is None and host_ru.workload.cell.direction != "down"
        }
        self.slowest: History | None = None
        self._slowest_key, self._slowest_latency = (-1, -1), -math.inf
        sizes = [frame_bytes(s.workload.cell) for s in host_rus if s.workload.kernels]
        most = min(max(MOST_WAITING_BYTES // max(sizes, default=1), 4), MOST_WAITING)
        self._thread = BatchThread[Ended | History](self._check, "checks", most)

    @property
    def origin(self) -> float:
        return self._input.origin if math.isfinite(self._input.origin) else 0.0

    @property
    def offered(self) -> int:
        """The frames that the input has offered, whatever then became of them."""
        return self._input.offered

    @property
    def distinct_frames(self) -> int | None:
        """How many frames have samples of their own. Errors are counted only in those."""
        total, recorded = 0, Counter[Input]()  # the latter has slots that several RUs may read
        for index, ru in enumerate(self.rus):
            if not has_any_grants(workload := ru.host_ru.workload):
                total += max(ru.uplink.distinct, ru.downlink.distinct if ru.downlink else 0)
            elif (input := self._input.of(index)).traffic:
                total += ru.counts.latency.count
            elif workload.kernels:
                recorded[input] = max(recorded[input], ru.counts.latency.count)
        return total + recorded.total() or None

    def input_of(self, ru: int) -> Input:
        return self._input.of(ru)

    def notes(self) -> list[str]:
        notes, distinct, completed = [], self.distinct_frames, self.counts.latency.count
        if distinct and distinct < completed:
            notes.append(
                f"the {completed:,} frames repeat {distinct:,} distinct one(s), and errors are "
                "counted once for each; bench measures error rates on new frames"
            )
        checks = [check for ru in self.rus for check in (ru.uplink, ru.downlink) if check]
        if changed := sum(check.changed for check in checks):
            notes.append(f"{changed:,} repeat(s) gave another result than the frame's first run")
        return notes

    def write_to(self, path: Path) -> None:
        # The folder reads outputs from `HostRu`s, so it gets copies that only this object changes.
        self._written = [copy.copy(ru.host_ru) for ru in self.rus]
        for host_ru in self._written:
            host_ru.outputs, host_ru.inputs = host_ru.outputs.copy(), host_ru.inputs.copy()
        self.folder = ResultFolder(
            path, self._written, self._first_unwritten, self._input.numbers_are_shared
        )

    def finish(self) -> None:
        """Return once every frame has been checked and written, or raise what went wrong."""
        self._thread.flush()

    def hear_downlinks(self) -> None:
        for index, ru in enumerate(self.rus):
            for downlink in ru.downlink.first_runs.values() if ru.downlink else ():
                self._hear(index, downlink)

    def close(self) -> None:
        self._thread.close()
        if self.folder:
            self.folder.close()

    # What follows runs on the scheduling thread, for every frame.

    def complete(self, done: Complete) -> None:
        host_ru, keeper, _, _, _ = self.rus[done.ru]
        frame = host_ru.frame(done.slot)
        receipt = self._input.completed(done.ru, done.frame, host_ru.outputs[done.slot])
        if done.latency >= self._slowest_latency:
            self._slowest_key, self._slowest_latency = (done.ru, done.frame), done.latency
        if frame and host_ru.workload.kernels:
            has_users = not isinstance(frame, Slot) or bool(frame.assignment.pusch)
            if self.details and has_users:
                self.details.sample(host_ru.workload.cell, frame)
            if self._input.of(done.ru) in self._wants_excerpt and has_users and not receipt.damage:
                self._wants_excerpt.remove(self._input.of(done.ru))
                self.excerpts[done.ru] = excerpt(host_ru.workload.cell, frame)
            if frame.iq.nbytes > LARGEST_WAITING:
                frame = replace(frame, iq=NO_SAMPLES)
            kept = keeper.keep(host_ru, done.slot, self._thread.flush)
            self._end(done, receipt, frame, kept, bool(receipt.send) or not keeper.copies)
        else:
            self._end(done, receipt, None, b"", False)

    def drop(self, dropped: Drop) -> None:
        self._input.dropped(dropped.ru, dropped.frame)
        self._end(dropped, Receipt(), None, b"", False)

    def _end(
        self,
        end: Complete | Drop,
        receipt: Receipt,
        frame: Frame | None,
        output: Kept,
        urgent: bool,
    ) -> None:
        input, firsts = self._input, []
        input.unended[end.ru].remove(end.frame)
        if self.folder:
            firsts = [
                min((input.first_to_come(r), *input.unended[r])) for r in range(len(self.rus))
            ]
        self._thread.put(Ended(end, receipt, frame, output, firsts), urgent)
        if self._checks_at_once:
            self._thread.flush()
        if self._tells_at_once:
            self._on_end(end)

    def release(self, release: Release) -> None:
        self._input.release(release.ru, release.frame)
        is_slowest = (release.ru, release.frame) == self._slowest_key
        if release.history and (is_slowest or self.details or self.trace):
            history = release.history()
            self.slowest = history if is_slowest else self.slowest
            if self.details or self.trace:
                self._thread.put(history)

    # What follows runs on the checking thread.

    def _check(self, items: list[Ended | History]) -> None:
        pause, batch = self._thread.pause, [item for item in items if isinstance(item, Ended)]
        by_ru = defaultdict(list)
        for ended in batch:
            by_ru[ended.end.ru].append(ended)
            if ended.receipt.send:
                ended.receipt.send(np.frombuffer(ended.output, np.uint8))
        self.counts.add(batch)
        uplinks: dict[tuple[int, int], Reception] = {}
        for index, own in by_ru.items():
            pause()
            with self.counting:
                self.rus[index].counts.add(own)
            self._check_uplinks(index, [ended for ended in own if ended.frame], uplinks)
        for ended in batch:
            uplink = uplinks.get((ended.end.ru, ended.end.frame)) if uplinks else None
            if self.folder:
                pause()
                self._write(self.folder, ended, uplink)
            if ended.frame:
                self.last_receptions = [uplink] if uplink else []
                self._check_downlink(ended, ended.frame)
                is_wanted = self._input.of(ended.end.ru).wants_feedback
                for each in self.last_receptions if is_wanted else ():
                    self._input.feedback(
                        ended.end.ru, ended.end.frame, each.direction, by_rnti(each)
                    )
            if not self._tells_at_once:
                self._on_end(ended.end)
        for history in (item for item in items if isinstance(item, History)):
            pause()
            if self.details:
                self.details.occupancy.add(history)
            if self.trace:
                self.trace.frame(history)

    def _check_uplinks(
        self, ru: int, batch: Sequence[Ended], uplinks: dict[tuple[int, int], Reception]
    ) -> None:
        """Count these frames' uplinks. Each one's reception goes to `uplinks`, if it is needed."""
        if has_any_grants(self.rus[ru].host_ru.workload):
            for end, receipt, slot, output, _ in batch:
                self._thread.pause()
                assert slot is not None
                if own := self.rus[ru].uplink.add_slot(
                    slot, receipt.identity, as_rows([output])[0]
                ):
                    uplinks[ru, end.frame] = own
            return
        if not (self.folder or self._checks_at_once):
            is_known = self.rus[ru].uplink.is_known
            batch = [each for each in batch if not is_known(each.receipt.identity, each.output)]
        step = max(LARGEST_BATCH // len(batch[0].output), 1) if batch else 1
        for start in range(0, len(batch), step):
            self._thread.pause()
            ends, receipts, frames, outputs, _ = zip(*batch[start : start + step], strict=True)
            identities = [receipt.identity for receipt in receipts]
            reception = self.rus[ru].uplink.add(frames, identities, as_rows(outputs))
            if reception and (self.folder or self._checks_at_once):
                uplinks.update(
                    zip(((ru, end.frame) for end in ends), reception.by_frame(), strict=True)
                )

    def _check_downlink(self, ended: Ended, frame: Frame) -> None:
        """Check a frame's downlink, and give back its output, which nothing reads after this."""
        ru, identity = self.rus[ended.end.ru], ended.receipt.identity
        if ru.downlink and (not isinstance(frame, Slot) or frame.assignment.pdsch):
            self._thread.pause()
            downlink = DownlinkToCheck(
                ended.end.frame, frame, np.frombuffer(ended.output, np.uint8)
            )
            if ru.downlink.keep(identity, downlink):
                return
            if ru.downlink.needs_check(identity, downlink.output):
                self.last_receptions.append(self._hear(ended.end.ru, downlink))
        ru.keeper.give_back(ended.output)

    def _hear(self, ru: int, downlink: DownlinkToCheck) -> Reception:
        check = self.rus[ru].downlink
        assert check is not None
        reception = check.hear(downlink)
        if self.folder:
            self.folder.write_users(ru, downlink.number, reception)
        return reception

    def _write(self, folder: ResultFolder, ended: Ended, uplink: Reception | None) -> None:
        end, self._first_unended = ended.end, ended.first_unended
        if isinstance(end, Drop):
            folder.dropped(end)
        else:
            self._written[end.ru].outputs[end.slot] = np.frombuffer(ended.output, np.uint8)
            self._written[end.ru].inputs[end.slot] = ended.frame
            folder.completed(end, uplink, ended.receipt.damage)

    def _first_unwritten(self, ru: int) -> float:
        return self._first_unended[ru]


def _radio_units(host_rus: Sequence[CellHostRu], input: Input) -> list[RadioUnitTally]:
    downlinks = {
        ru: DownlinkCheck(host_ru.workload, ru, traffic)
        for ru, host_ru in enumerate(host_rus)
        if (traffic := input.of(ru).traffic) and host_ru.workload.cell.direction != "up"
    }
    keepers = {
        workload: OutputKeeper(
            host_ru, sum(input.cycle(ru) for ru in downlinks if host_rus[ru].workload is workload)
        )
        for workload, host_ru in {host_ru.workload: host_ru for host_ru in host_rus}.items()
    }
    first_runs: dict[Hashable, Decoded] = {}
    return [
        RadioUnitTally(
            host_ru,
            keepers[host_ru.workload],
            FrameCounts(),
            UplinkCheck(host_ru.workload, first_runs),
            downlinks.get(ru),
        )
        for ru, host_ru in enumerate(host_rus)
    ]
