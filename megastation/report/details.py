"""The data that a run's figures need beyond its report, which is written as `details.json`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.nr import receive
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.samples import iq_to_grid
from megastation.kernels.reference import ReferenceKernels
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.frame import first_symbol_cell, process_frame
from megastation.report.histogram import Histogram
from megastation.scheduler.history import History
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.traffic.standards import AnyCell

FORMAT = 1
MOST_BINS = 256
FIRST_BIN_SECONDS = 50e-6
MOST_USERS, MOST_POINTS = 16, 600  # of the constellations


class Occupancy:
    """The SMs that running instructions claim, over time, in bins that widen as the run goes on."""

    def __init__(self, devices: Iterable[int]) -> None:
        self._width = FIRST_BIN_SECONDS
        # By bin, the claimed time in seconds of the whole device.
        self._claimed = {id: np.zeros(MOST_BINS) for id in devices}

    def add(self, history: History) -> None:
        status = history.status
        for id, device in history.devices.items():
            ran = (status["home"] == id) & (status["ended_at"] < np.inf)
            ends = status["ended_at"][ran, None]
            starts = np.maximum(ends - status["seconds"][ran, None], 0.0)
            if not len(ends):
                continue
            while ends.max() >= MOST_BINS * self._width:
                self._widen()
            first, last = int(starts.min() / self._width), int(ends.max() / self._width)
            edges = np.arange(first, last + 2) * self._width
            overlaps = np.diff(np.clip(edges, starts, ends))
            bins = self._claimed.setdefault(id, np.zeros(MOST_BINS))
            bins[first : last + 1] += np.asarray(device.claims)[ran] @ overlaps / device.sms

    def _widen(self) -> None:
        self._width *= 2
        for bins in self._claimed.values():
            bins[:] = np.pad(bins[::2] + bins[1::2], (0, MOST_BINS // 2))

    def to_json(self) -> dict[str, Any]:
        used = [n for bins in self._claimed.values() for n, seconds in enumerate(bins) if seconds]
        shares = {
            str(id): [
                round(min(float(each) / self._width, 1.0), 4)
                for each in bins[: max(used, default=0) + 1]
            ]
            for id, bins in sorted(self._claimed.items())
        }
        return {"bin_ms": 1e3 * self._width, "devices": shares}


class Details:
    def __init__(self, devices: Iterable[int]) -> None:
        self.occupancy = Occupancy(devices)
        self._points: Callable[[], Sequence[Array]] | None = None

    def sample(self, cell: AnyCell, frame: Frame) -> None:
        """Keep what the first uplink frame's constellations need, for after the clock stops."""
        if self._points or cell.direction == "down":
            return
        if isinstance(cell, NrCell):
            self._points = partial(_slot_points, cell, frame)
        else:
            symbols = *cell.pilot_symbols, *cell.symbols("U")[: cell.uplink_user_pilots + 1]
            iq = frame.iq_of([cell.received_symbols.index(s) for s in symbols])
            self._points = partial(_frame_points, cell, iq, frame.senders)

    def to_json(self, latency: Histogram) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "latency_ccdf": [[1e3 * seconds, share] for seconds, share in latency.ccdf()],
            "occupancy": self.occupancy.to_json(),
            "constellations": _constellations(self._points()) if self._points else None,
        }


def _constellations(users: Sequence[Array]) -> list[list[list[float]]]:
    """[user][point][I, Q]"""
    shown = [points[:MOST_POINTS] for points in users[:MOST_USERS]]
    return [np.stack([p.real, p.imag], -1).astype(float).round(3).tolist() for p in shown]


def _slot_points(cell: NrCell, frame: Frame) -> list[Array]:
    """Each user's equalised points, computed by the reference kernels."""
    assert isinstance(frame, Slot)
    slot = frame.number
    pusch = frame.assignment.pusch
    users = receive.equalise_slot(pusch, iq_to_grid(cell, frame.iq, slot), slot)
    return [
        receive.track(channel, equalised, slot).points
        for channel, equalised in zip(pusch, users, strict=True)
    ]


def _frame_points(cell: Cell, iq: NDArray[np.int16], served: Array) -> list[Array]:
    """Each user's equalised points in the first data symbol, by the reference kernels."""
    assert cell.uplink is not None
    kernels = ReferenceKernels(short := first_symbol_cell(cell), keep_symbols=True)
    points = kernels.symbols(process_frame(kernels, short, iq, served=served).demodulated[0])
    return list(points[:, : cell.uplink.code.sent_bits // cell.uplink.bits_per_point])
