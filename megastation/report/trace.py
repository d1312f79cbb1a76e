"""`--trace`: a run in the Trace Event format, which ui.perfetto.dev opens."""

import json
from collections.abc import Mapping
from pathlib import Path

from megastation.report.history import History, Slice, inputs_of, reasons, slices
from megastation.scheduler.board import Scoreboard
from megastation.scheduler.inst_status import Transfer
from megastation.scheduler.messages import Priority
from megastation.traffic.drafts import open_text

FORMAT = 1
MOST_EVENTS = 1_000_000  # about 200 MB, which a browser still opens
COPIES = 10_000  # the first track for copies; streams come before


class Trace:
    """Each device is a process, and each of its streams or workers a thread."""

    def __init__(self, path: Path, clock: str) -> None:
        self._file, self._suffix = open_text(path), " (modelled)" * (clock == "modelled")
        header = json.dumps(
            {"displayTimeUnit": "ms", "otherData": {"format": FORMAT, "clock": clock}}
        )
        self._file.write(header[:-1] + ', "traceEvents": [')
        self._events = self._flows = 0
        self._named: set[tuple[int, int]] = set()
        self._free_sms: dict[int, int] = {}
        self._copy_lanes: dict[int, list[list[tuple[int, int]]]] = {}

    @property
    def is_full(self) -> bool:
        return self._events >= MOST_EVENTS

    def _write(self, phase: str, name: str, device: int, **fields: object) -> None:
        # Process 0 is the kernel's in Perfetto, so numbers start at 1.
        event = {"ph": phase, "name": name, "pid": device + 1, **fields}
        self._file.write(",\n" * bool(self._events) + json.dumps(event))
        self._events += 1

    def step(self, scoreboard: Scoreboard) -> None:
        for state, device in scoreboard.views.items():
            if state.id not in self._free_sms:
                name = f"device {state.id}: {device.kind}{self._suffix}"
                self._write("M", "process_name", state.id, args={"name": name})
            if self._free_sms.get(state.id) != device.free_sms and not self.is_full:
                self._free_sms[state.id] = free = device.free_sms
                self._write(
                    "C", "free SMs", state.id, ts=_ticks(scoreboard.now) / 1e3, args={"SMs": free}
                )

    def frame(self, history: History) -> None:
        if self.is_full:
            return
        all_slices = slices(history)
        places = [self._slice(each) for each in all_slices]
        for reader, inputs in enumerate(inputs_of(all_slices)):
            for writer in inputs:
                if all_slices[writer].work is not all_slices[reader].work:
                    self._flows += 1
                    flow = {"cat": "dependency", "id": self._flows}
                    self._write("s", "input", all_slices[writer].device, **flow, **places[writer])
                    self._write(
                        "f", "input", all_slices[reader].device, bp="e", **flow, **places[reader]
                    )

    def _slice(self, each: Slice) -> Mapping[str, object]:
        """Return where an arrow finds it. Whole nanoseconds keep neighbours from overlapping."""
        frame, (start, end) = each.work.frame, (_ticks(each.start), _ticks(each.end))
        track, title = self._track(each, start, end)
        if (each.device, track) not in self._named:
            self._named.add((each.device, track))
            self._write("M", "thread_name", each.device, tid=track, args={"name": title})
        placed, launched = reasons(each.work)
        symbol = frame.program.symbol_of[each.instruction]
        details: dict[str, object] = {"ru": frame.ru, "frame": frame.number, "symbol": symbol}
        details |= {"placed": placed, "launched": launched}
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
        work = each.work
        if work.worker is not None:
            return work.worker + 1, f"worker {work.worker}"
        if not isinstance(work, Transfer):
            streams, priority = work.site.device.info.streams, Priority(work.priority)
            return (
                priority * streams + work.stream + 1,
                f"{priority.name.lower()} stream {work.stream}",
            )
        # A copy's time includes its wait for the link, so copies overlap, and slices may not.
        lanes = self._copy_lanes.setdefault(each.device, [])
        free = (n for n, lane in enumerate(lanes) if all(b <= start or a >= end for a, b in lane))
        number = next(free, len(lanes))
        lanes += [[] for _ in range(number + 1 - len(lanes))]
        lanes[number] = [*lanes[number][-255:], (start, end)]
        return COPIES + number, f"copies {number}"

    def close(self) -> None:
        with self._file:
            self._file.write("]}\n")


def _ticks(seconds: float) -> int:
    return round(seconds * 1e9)
