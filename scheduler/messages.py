"""What goes into the scheduler and what comes out. All of it is plain data; times are seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

from megastation.scheduler import records
from megastation.scheduler.history import History
from megastation.scheduler.occupancy import Grid
from megastation.scheduler.program import Program
from megastation.scheduler.scales import Scales


class Priority(IntEnum):
    URGENT = records.URGENT
    NORMAL = records.NORMAL
    BACKGROUND = records.BACKGROUND


class Pace(IntEnum):
    """How a frame's symbols arrive."""

    WHOLE = records.WHOLE  # all are there when it is offered
    ON_AIR = records.ON_AIR  # each at its air time, so executors need only their clocks
    ANNOUNCED = records.ANNOUNCED  # each when a `SymbolsArrived` says so


@dataclass(frozen=True)
class RadioUnit:
    program: Program
    slots: int
    deadline: float  # from a frame's first symbol
    realtime: bool  # whether the deadline is enforced


@dataclass(frozen=True)
class DeviceInfo:
    id: int
    kind: str  # devices of one kind share a profile
    sms: int
    link_bytes_per_second: float  # nominal; it is used until copies have been timed
    compute_capability: str | None = None  # None for a CPU, where a chain claims one worker
    streams: int = 10  # of each priority
    standby: bool = False  # it takes frames only while no other device does, and shares none
    has_relays: bool = False  # its results reach other devices only by an export to the host


@dataclass(frozen=True)
class Resources:
    """What one program's instructions need on one device, by instruction."""

    grids: Sequence[Grid | None]  # None where no kernel runs on a GPU's SMs
    result_bytes: Sequence[int]  # for a Store, the bytes that it moves
    runs_batches: bool = False

    def kinds(self, program: Program) -> list[tuple[str, Grid | None, int]]:
        """Each instruction's kind. Instructions of one kind cost the same."""
        return list(zip(program.opcodes, self.grids, self.result_bytes, strict=True))


@dataclass(frozen=True)
class Profile:
    """Seconds by instruction, measured before a kind of device takes any frame."""

    alone: Sequence[float]
    crowded: Sequence[float] | None = None  # what one more adds on a full device or link


@dataclass(slots=True)
class DeviceAdded:
    info: DeviceInfo
    resources: Sequence[Resources]  # by RU
    profiles: Sequence[Profile]


@dataclass(slots=True)
class DeviceDraining:
    """Place nothing more on this device, and forget it once its frames have ended."""

    device: int


@dataclass(slots=True)
class DeviceLost:
    """The device has stopped, and its memory is gone."""

    device: int


@dataclass(slots=True)
class ForeignLoad:
    """Other programs now hold this many of a device's SMs, or take turns with us on all of them."""

    device: int
    sms: int
    time: float = 0.0  # the shares of time in which other processes have kernels, added up


@dataclass(slots=True)
class FrameOffered:
    ru: int
    frame: int
    time: float  # when its first symbol arrived
    pace: Pace
    scales: Scales | None = None  # if it costs more or less than the frame that was profiled
    # The seconds by which late symbols are expected to extend its deadline. Only `admit` sees it.
    grace: float = 0.0


@dataclass(slots=True)
class SymbolsArrived:
    ru: int
    frame: int
    symbols: Sequence[int]
    time: float
    overdue: bool = False  # the frame completes late rather than drops, as after a stall


@dataclass(slots=True)
class DeviceExpected:
    """Whether a device is about to join. If so, frames with no enforced deadline wait for it."""

    is_expected: bool


@dataclass(slots=True)
class Answered:
    """An executor has something for the scheduler, which finds it in the tables."""


Event = (
    DeviceAdded
    | DeviceDraining
    | DeviceLost
    | DeviceExpected
    | ForeignLoad
    | FrameOffered
    | SymbolsArrived
    | Answered
)


class DropReason(StrEnum):
    NO_SLOT = "no free slot"
    NO_DEVICE = "no device"
    REFUSED = "refused by the policy"
    DEADLINE = "deadline"


@dataclass(slots=True)
class Open:
    """A frame has been given this slot, which it keeps until its `Release`."""

    ru: int
    frame: int
    slot: int
    symbols: Sequence[int]  # those whose input has arrived; later ones each get a `StageInput`


@dataclass(slots=True)
class StageInput:
    """These symbols of the frame's input are about to be read."""

    ru: int
    slot: int
    symbols: Sequence[int]


@dataclass(slots=True)
class Send:
    """Give a device its order for a round of this slot's plan."""

    device: int
    slot: int  # counted across all RUs
    round: int


@dataclass(slots=True)
class Wake:
    """Something has changed in the tables that this device's executor must look at."""

    device: int


@dataclass(slots=True)
class Complete:
    """Every result of the frame is in its slot on the host."""

    ru: int
    frame: int
    slot: int
    time: float
    latency: float
    late: bool
    blame: str | None = field(default=None, compare=False)  # a stage, link or queue, if late


@dataclass(slots=True)
class Drop:
    ru: int
    frame: int
    offered_at: float
    reason: DropReason
    blame: str = field(default="", compare=False)


@dataclass(slots=True)
class Release:
    """Nothing touches the frame's input or its slot any more."""

    ru: int
    frame: int
    slot: int | None  # None if it was dropped without one
    # For reports. Call it before taking the next command, as the slot's rows are then reused.
    history: Callable[[], History] | None = field(default=None, compare=False)


Command = Open | StageInput | Send | Wake | Complete | Drop | Release
