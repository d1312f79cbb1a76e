"""The read-only views of the scoreboard that a policy is given. Times are seconds."""

from math import inf
from typing import Literal, NamedTuple

from megastation.native import native
from megastation.scheduler import gpu_stat
from megastation.scheduler.costs import Costs
from megastation.scheduler.program import Program
from megastation.scheduler.records import WHOLE
from megastation.scheduler.scales import Scales, used_bytes
from megastation.scheduler.scoreboard import DeviceState, OpenFrame, Outcome, Scoreboard

Scope = Literal["instruction", "symbol", "frame"]


class DeviceLoad(NamedTuple):
    """Seconds of work for each of a device's resources: all its SMs, and each way of its link."""

    inbound: float
    compute: float
    outbound: float


class Device:
    """A GPU, or a CPU device whose SMs are its worker threads."""

    __slots__ = ("_board", "_row", "_state")

    def __init__(self, state: DeviceState, board: "Board") -> None:
        self._state, self._row, self._board = state, state.row, board

    def __repr__(self) -> str:
        return f"device {self.id} ({self.kind})"

    @property
    def id(self) -> int:
        return self._state.id

    @property
    def kind(self) -> str:
        return self._state.info.kind

    @property
    def is_cpu(self) -> bool:
        return self._row.is_cpu

    @property
    def all_sms(self) -> int:
        return self._row.sms

    @property
    def sms(self) -> int:
        """The SMs that are ours to use: all, less those that other programs hold."""
        return self._row.usable_sms

    @property
    def free_sms(self) -> int:
        """The SMs that no launched chain claims."""
        return max(self._row.usable_sms - self._state.progress.held_sms, 0)

    @property
    def link_bytes_per_second(self) -> float:
        """The nominal rate of its link, each way."""
        return self._row.link_bytes_per_second

    @property
    def slowness(self) -> float:
        """How many times as long as profiled its kernels take, or 1.

        It also rises where other processes take turns on the GPU.
        """
        return self._state.slowness(self._board.now)

    @property
    def load(self) -> DeviceLoad:
        """All the work that is placed here and has not ended."""
        row = self._row
        return DeviceLoad(row.inbound, row.compute, row.outbound)

    @property
    def backlog(self) -> float:
        """The time that `load` needs on its SMs or a link, whichever is longest."""
        return round(gpu_stat.backlog(self._row), 12)

    def free_sms_during(self, start: float, end: float) -> int:
        """The fewest SMs that are predicted to be free at any time of an interval."""
        board = self._board
        return board._free_sms_during(board._planner, self.id, start, end)


class FrameInfo:
    """A frame that is offered. A policy may keep it, to learn its `outcome`."""

    __slots__ = ("_frame",)

    def __init__(self, frame: OpenFrame) -> None:
        self._frame = frame

    def __repr__(self) -> str:
        return f"frame {self.frame} of RU {self.ru}"

    @property
    def ru(self) -> int:
        return self._frame.ru

    @property
    def frame(self) -> int:
        return self._frame.number

    @property
    def program(self) -> Program:
        return self._frame.program

    @property
    def start(self) -> float:
        """When its first symbol arrived."""
        return self._frame.start

    @property
    def deadline(self) -> float:
        return self._frame.deadline

    @property
    def realtime(self) -> bool:
        """Whether the deadline is enforced."""
        return self._frame.unit.realtime

    @property
    def paced(self) -> bool:
        """Whether its symbols come one by one. If not, all of them are there."""
        return self._frame.pace != WHOLE

    @property
    def slots(self) -> int:
        """How many frames its RU may have open at once."""
        return self._frame.unit.slots

    @property
    def scales(self) -> Scales | None:
        """By instruction, its cost over the profile's. None stands for 1 throughout."""
        return self._frame.scales

    @property
    def outcome(self) -> Outcome | None:
        """None until it has ended."""
        return self._frame.outcome

    @property
    def latency(self) -> float | None:
        """None unless it has completed."""
        return self._frame.latency

    @property
    def replayed(self) -> bool:
        """Whether it had to start again, because a device was lost."""
        return self._frame.replayed


class Instruction(FrameInfo):
    """One instruction of a frame, with all that `FrameInfo` has."""

    __slots__ = ("_index",)

    def __init__(self, frame: OpenFrame, index: int) -> None:
        self._frame, self._index = frame, index

    def __repr__(self) -> str:
        return f"{self.opcode} of symbol {self.symbol} in {super().__repr__()}"

    @property
    def opcode(self) -> str:
        return self._frame.program.opcodes[self._index]

    @property
    def symbol(self) -> int:
        return self._frame.program.symbol_of[self._index]

    @property
    def is_pilot(self) -> bool:
        """Whether it is part of the channel estimate or of ZF, which every later symbol needs."""
        return self.symbol in self._frame.program.pilot_symbols

    @property
    def opens(self) -> Scope:
        """The widest scope of which this is the first instruction."""
        program = self._frame.program
        if self._frame.unplaced == program.mask:
            return "frame"
        first = program.strands_of[self.symbol][0].start
        return "symbol" if self._index == first else "instruction"


class Input(NamedTuple):
    """An operand that an instruction reads."""

    opcode: str  # of the instruction that writes it
    bytes: int
    devices: tuple[Device, ...]  # where it is or will be, its writer's first
    ready_at: float  # predicted; now if it has committed


class Board:
    """What a policy can ask about the pool and the work on it."""

    def __init__(self, scoreboard: Scoreboard) -> None:
        self._scoreboard, self._planner = scoreboard, scoreboard.planner
        self._views: dict[DeviceState, Device] = {}
        self._live: tuple[Device, ...] = ()
        self._predict = native(gpu_stat.predict)
        self._free_sms_during = native(gpu_stat.free_sms_during)
        self._wait_seconds = native(gpu_stat.wait_seconds)

    def _follow_pool(self) -> None:
        states = self._scoreboard.devices.values()
        self._views = {state: self._views.get(state) or Device(state, self) for state in states}
        live = tuple(self._views[state] for state in self._scoreboard.live)
        self._live = self._live if live == self._live else live

    @property
    def now(self) -> float:
        return self._scoreboard.now

    @property
    def devices(self) -> tuple[Device, ...]:
        """The devices that take work, by id. It is never empty when `place` is asked.

        It is the same tuple until the pool changes.
        """
        return self._live

    @property
    def radio_units(self) -> int:
        """How many RUs the run has."""
        return len(self._scoreboard.units)

    def host_delay(self, frame: FrameInfo) -> float:
        """How long after `now` the orders for its RU's frames have lately reached their device."""
        return self._planner.host_delays[frame._frame.ru]

    def costs(self, frame: FrameInfo, device: Device) -> Costs:
        """The profile of a frame's program on a device. Devices of one kind share one object."""
        return device._state.costs[frame._frame.ru]

    def inputs(self, instruction: Instruction) -> list[Input]:
        """The operands that an instruction reads, that of its own symbol first."""
        self._predict(self._planner)
        frame, found = instruction._frame, []
        sizes = next(iter(self._views)).costs[frame.ru].result_bytes
        for source in frame.program.sources[instruction._index]:
            status = self._scoreboard.shared.status[frame.row.first + source]
            holders = [device for device in self._live if self._is_headed(frame, source, device)]
            holders.sort(key=lambda device: device.id != status.home)
            is_to_come = status.round and status.ended_at == inf
            ready_at = max(status.expected_end, self.now) if is_to_come else self.now
            size = used_bytes(status.size, sizes[source])
            found.append(Input(frame.program.opcodes[source], size, (*holders,), ready_at))
        return found

    def _is_headed(self, frame: OpenFrame, index: int, device: Device) -> bool:
        row, devices = frame.row.first + index, self._scoreboard.tables.shape.devices
        return self._planner.is_headed[row * devices + device.id]

    def sms(self, instruction: Instruction, device: Device) -> int:
        """The SMs that an instruction claims there."""
        return self.costs(instruction, device).sms[instruction._index]

    def run_seconds(
        self, instruction: Instruction, device: Device, scope: Scope = "instruction"
    ) -> float:
        """The recent mean time of the instruction, of the rest of its symbol, or of its frame."""
        program, index = instruction.program, instruction._index
        if scope == "frame":
            return self._scoreboard.latency[program]
        costs, first = device._state.executor.costs, self._scoreboard.tables.first_cost[program]
        stop = program.strands_of[instruction.symbol][-1].stop if scope == "symbol" else index + 1
        status, row = self._scoreboard.shared.status, instruction._frame.row.first
        return sum(costs[first + i].seconds * status[row + i].scale for i in range(index, stop))

    def copy_seconds(self, instruction: Instruction, device: Device) -> float:
        """The expected time to bring the inputs that are not already headed there."""
        frame, sizes = instruction._frame, self.costs(instruction, device).result_bytes
        sources = frame.program.sources[instruction._index]
        status, row = self._scoreboard.shared.status, frame.row.first
        lacking = (each for each in sources if not self._is_headed(frame, each, device))
        size = sum(used_bytes(status[row + each].size, sizes[each]) for each in lacking)
        return size * gpu_stat.seconds_per_byte(device._row, device._state.progress)

    def wait_seconds(self, instruction: Instruction, device: Device) -> float:
        """How long it is predicted to wait for SMs there, once its inputs are ready."""
        frame = instruction._frame
        row = frame.row.first + instruction._index
        return self._wait_seconds(self._planner, frame.index, row, device.id)
