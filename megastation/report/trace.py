"""`--trace`: a run in the Trace Event format, which ui.perfetto.dev opens."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from megastation.report.history import COPY, Slice, inputs_of, slices
from megastation.scheduler.history import History, Runner
from megastation.scheduler.messages import Priority
from megastation.scheduler.records import NONE
from megastation.traffic.atomic_files import open_text

FORMAT = 1
MOST_EVENTS = 1_000_000  # about 200 MB, which a browser still opens
COPIES = 10_000  # the first track for copies; streams come before


class Trace:
    """Writes the trace, in which a device is a process and its streams or workers are threads."""

    def __init__(self, path: Path, clock: str) -> None:
        self._file, self._suffix = open_text(path), " (modelled)" * (clock == "modelled")
        header = json.dumps(
            {"displayTimeUnit": "ms", "otherData": {"format": FORMAT, "clock": clock}}
        )
        self._file.write(header[:-1] + ', "traceEvents": [')
        self._events = self._flows = 0
        self._named: set[tuple[int, int]] = set()
        self._devices: dict[int, Runner] = {}
        self._claims: dict[int, Counter[int]] = {}  # by device and tick, the change in claimed SMs
        self._copy_lanes: dict[int, list[list[tuple[int, int]]]] = {}

    @property
    def is_full(self) -> bool:
        return self._events + sum(map(len, self._claims.values())) >= MOST_EVENTS

    def _write(self, phase: str, name: str, device: int, **fields: object) -> None:
        # Process 0 is the kernel's in Perfetto, so numbers start at 1.
        event = {"ph": phase, "name": name, "pid": device + 1, **fields}
        self._file.write(",\n" * bool(self._events) + json.dumps(event))
        self._events += 1

    def frame(self, history: History) -> None:
        if self.is_full:
            return
        for id in history.devices.keys() - self._devices.keys():
            name = f"device {id}: {history.devices[id].kind}{self._suffix}"
            self._write("M", "process_name", id, args={"name": name})
            self._devices[id], self._claims[id] = history.devices[id], Counter()
        all_slices = slices(history)
        places = [self._slice(history, each) for each in all_slices]
        for reader, inputs in enumerate(inputs_of(history, all_slices)):
            for writer in inputs:
                first, second = all_slices[writer], all_slices[reader]
                if first.chain != second.chain or first.chain == NONE:
                    self._flows += 1
                    flow = {"cat": "dependency", "id": self._flows}
                    self._write("s", "input", first.device, **flow, **places[writer])
                    self._write("f", "input", second.device, bp="e", **flow, **places[reader])

    def _slice(self, history: History, each: Slice) -> Mapping[str, object]:
        """Write a slice, and return the track and time at which an arrow joins it.

        Times are whole nanoseconds, which keeps neighbours from overlapping.
        """
        start, end = _ticks(each.start), _ticks(each.end)
        track, title = self._track(each, start, end)
        if (each.device, track) not in self._named:
            self._named.add((each.device, track))
            self._write("M", "thread_name", each.device, tid=track, args={"name": title})
        if each.opcode != COPY:
            claim = history.devices[each.device].claims[each.instruction]
            self._claims[each.device].update({start: claim} if start < end else {})
            self._claims[each.device].subtract({end: claim} if start < end else {})
        symbol = history.program.symbol_of[each.instruction]
        details: dict[str, object] = {"ru": history.ru, "frame": history.frame, "symbol": symbol}
        details |= {"placed": each.placed, "launched": each.launched}
        timing = {"tid": track, "ts": start / 1e3}
        self._write(
            "X",
            each.opcode,
            each.device,
            cat="run",
            dur=(end - start) / 1e3,
            args=details,
            **timing,
        )
        return timing

    def _track(self, each: Slice, start: int, end: int) -> tuple[int, str]:
        if each.worker != NONE:
            return each.worker + 1, f"worker {each.worker}"
        if each.opcode != COPY:
            track = each.priority * self._devices[each.device].streams + each.stream + 1
            return track, f"{Priority(each.priority).name.lower()} stream {each.stream}"
        # A copy's time includes its wait for the link, so copies overlap, and slices may not.
        lanes = self._copy_lanes.setdefault(each.device, [])
        free = (n for n, lane in enumerate(lanes) if all(b <= start or a >= end for a, b in lane))
        number = next(free, len(lanes))
        lanes += [[] for _ in range(number + 1 - len(lanes))]
        lanes[number] = [*lanes[number][-255:], (start, end)]
        return COPIES + number, f"copies {number}"

    def _count_free_sms(self) -> None:
        """Write each device's counter of free SMs. Frames end out of order, so this comes last."""
        for id, changes in self._claims.items():
            free, shown = self._devices[id].sms, None
            for tick in sorted(changes):
                free -= changes[tick]
                if max(free, 0) != shown:
                    shown = max(free, 0)
                    self._write("C", "free SMs", id, ts=tick / 1e3, args={"SMs": shown})

    def close(self) -> None:
        with self._file:
            self._count_free_sms()
            self._file.write("]}\n")


def _ticks(seconds: float) -> int:
    return round(seconds * 1e9)
