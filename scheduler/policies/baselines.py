"""The systems that the paper compares with. Each has one fixed granularity."""

from megastation.scheduler.board import Board, Device, Instruction
from megastation.scheduler.policy import Placement, Policy
from megastation.scheduler.program import Opcode
from megastation.scheduler.rules import AtOnce


class Dealer:
    """Deals work round the devices, to each in proportion to its SMs."""

    def __init__(self) -> None:
        self._credit: dict[int, int] = {}

    def deal(self, devices: tuple[Device, ...]) -> Device:
        credit = self._credit = {d.id: self._credit.get(d.id, 0) + d.sms for d in devices}
        chosen = max(devices, key=lambda device: credit[device.id])
        credit[chosen.id] -= sum(device.sms for device in devices)
        return chosen


class FrameLevel(Policy):
    """LuMaMi: each frame goes whole to the device with the least work.

    With `one_stream` a frame's instructions run one after another. With `release` they do, and
    frames go round the devices whatever their load, as in the paper's authors' code.
    """

    name = "frame"
    splits_symbols = False

    def __init__(self, one_stream: bool = False, release: bool = False) -> None:
        self.launching = AtOnce(one_stream=one_stream or release)
        self._dealer = Dealer() if release else None

    def place(self, instruction: Instruction, board: Board) -> Placement:
        if self._dealer:
            return Placement(self._dealer.deal(board.devices), "frame", reason="dealt in turn")
        return Placement(
            min(board.devices, key=lambda d: (d.backlog, -d.sms)),
            "frame",
            reason="the least backlog",
        )


class SymbolLevel(Policy):
    """Hydra: symbols are dealt round the devices, and each symbol's stages stay together.

    A frame's pilots and ZF share a device, so that only the weights are copied. With `release`
    an input on another device stalls the whole launch thread, as in the paper's authors' code.
    """

    name = "symbol"
    splits_symbols = False

    def __init__(self, release: bool = False) -> None:
        self.launching = AtOnce(stalls=release)
        self._pilots, self._data = Dealer(), Dealer()
        self._homes: dict[int, tuple[int, Device]] = {}  # each RU's newest frame, and its pilots'

    def place(self, instruction: Instruction, board: Board) -> Device | Placement:
        return Placement(self._first_device(instruction, board), "symbol", reason="dealt in turn")

    def _first_device(self, instruction: Instruction, board: Board) -> Device:
        if not instruction.is_pilot:
            return self._data.deal(board.devices)
        frame, home = self._homes.get(instruction.ru, (None, None))
        if frame != instruction.frame or home is None or home not in board.devices:
            home = self._pilots.deal(board.devices)
            self._homes[instruction.ru] = instruction.frame, home
        return home


class TaskLevel(SymbolLevel):
    """BigStation: as `symbol`, but data moves on to the next device where the parallel axis
    changes between subcarriers and users."""

    name = "task"
    splits_symbols = True
    SHUFFLED_BEFORE = (Opcode.DECODE, Opcode.PRECODE)

    def place(self, instruction: Instruction, board: Board) -> Device | Placement:
        if instruction.is_pilot:
            return super().place(instruction, board)
        inputs = board.inputs(instruction)
        if not (inputs and inputs[0].devices):
            return Placement(self._first_device(instruction, board), reason="dealt in turn")
        device, devices = inputs[0].devices[0], board.devices
        if instruction.opcode in self.SHUFFLED_BEFORE:
            following = devices[(devices.index(device) + 1) % len(devices)]
            return Placement(following, reason="the parallel axis changes")
        return device
