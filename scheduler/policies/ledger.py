"""`auto`'s own account of each device: what a new frame would find there."""

from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from megastation.scheduler.board import Board, Device, FrameInfo, Load
from megastation.scheduler.costs import Costs
from megastation.scheduler.policies.forecast import IDLE, Outline, Seat, forecast

COPY_START = 60e-6  # for an executor to see the weights commit, and for their copy to get going
GRAIN = 64  # loads are rounded to this many steps a frame time, so that forecasts can be reused


Grains = tuple[float, float, float]
Conditions = tuple[float, float, float]  # crowding, slowness and the link's rate


class Option(NamedTuple):
    """A device as a frame's home."""

    harm: float  # the frame's latency, plus the delay that it is likely to cause others
    end: float
    alone: float  # when it would end with no other frame there
    seat: Seat
    device: Device


class Account:
    """One device's work at one time: what can be done now, and what is still to be released."""

    __slots__ = ("behind", "beside", "bookings", "conditions", "device")

    def __init__(self, device: Device) -> None:
        self.device = device
        self.bookings: list[tuple[float, float, Load]] = []  # each released evenly in its interval

    def update(self, now: float) -> None:
        device, inbound, compute, outbound = self.device, 0.0, 0.0, 0.0
        self.bookings = [booking for booking in self.bookings if booking[1] > now]
        for start, end, load in self.bookings:
            share = (end - now) / (end - start)
            inbound += load[0] * share
            compute += load[1] * share
            outbound += load[2] * share
        placed = device.load
        self.behind = placed[0] - inbound, placed[1] - compute, placed[2] - outbound
        self.beside = inbound, compute, outbound
        slowness = device.slowness * 10 // 1 / 10
        self.conditions = device.all_sms / device.sms, slowness, device.link_bytes_per_second

    def option(self, outline: Outline) -> Option:
        (a, b, c), (d, e, f), rate = self.behind, self.beside, GRAIN / outline.frame_seconds
        behind = (a * rate + 0.5) // 1, (b * rate + 0.5) // 1, (c * rate + 0.5) // 1
        beside = (d * rate + 0.5) // 1, (e * rate + 0.5) // 1, (f * rate + 0.5) // 1
        return Option._make((*_judge(outline, behind, beside, self.conditions), self.device))


class Ledger:
    """Frames that come together are of one time, so each changes only the device that it gets."""

    def __init__(self) -> None:
        self._outlines: dict[tuple[Costs, bool], Outline] = {}
        self._accounts: dict[Device, Account] = {}
        self._devices: tuple[Device, ...] = ()
        self._time = -1.0
        self._kind: object = None  # of the frame that `_options` are for
        self._options: dict[Device, Option] = {}
        self._booked: list[Device] = []  # since those were judged

    def book(self, device: Device, now: float, window: float, load: Load) -> None:
        """Work that the board did not show at this time. A negative load takes some back."""
        account = self._accounts[device]
        inbound, compute, outbound = account.beside
        account.beside = inbound + load[0], compute + load[1], outbound + load[2]
        self._booked.append(device)
        if window:
            account.bookings.append((now, now + window, load))

    def options(self, frame: FrameInfo, board: Board) -> list[Option]:
        """The best first."""
        now, devices, kind = board.now, board.devices, (frame.program, frame.paced)
        accounts, options = self._accounts, self._options
        if now != self._time or devices is not self._devices:
            if devices is not self._devices:
                accounts = self._accounts = {d: accounts.get(d) or Account(d) for d in devices}
            self._time, self._devices, self._kind = now, devices, None
            for account in accounts.values():
                account.update(now)
        if kind == self._kind:
            for device in self._booked:
                options[device] = accounts[device].option(options[device].seat.outline)
        else:
            self._kind, options = kind, {}
            for device, account in accounts.items():
                key = board.costs(frame, device), kind[1]
                outline = self._outlines.get(key) or self._outlines.setdefault(key, Outline(*key))
                options[device] = account.option(outline)
        self._options, self._booked = options, []
        return sorted(options.values(), key=_harm)


_harm = itemgetter(0)


@lru_cache(maxsize=8192)
def _judge(
    outline: Outline, behind: Grains, beside: Grains, conditions: Conditions
) -> tuple[float, float, float, Seat]:
    crowding, slowness, link = conditions
    copy_seconds = outline.weight_bytes / link + COPY_START
    idle = Seat(outline, crowding=crowding, slowness=slowness, copy_seconds=copy_seconds)
    if not any(behind + beside):
        end = forecast([idle]).end
        return 2 * end - outline.latency, end, end, idle
    loads = [max(count, 0) * outline.frame_seconds / GRAIN for count in behind + beside]
    seat = idle._replace(behind=Load(*loads[:3]), beside=Load(*loads[3:]))
    end, busy = forecast([seat]).end, max(seat.behind) + max(seat.beside)
    alone = _judge(outline, IDLE, IDLE, conditions)[1]
    return 2 * end - outline.latency + busy / GRAIN, end, alone, seat
