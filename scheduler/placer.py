"""Asks the policy where instructions go, checks its answers, and writes them into the plan."""

from collections.abc import Callable, Sequence
from functools import cache

from megastation.native import Table, native
from megastation.scheduler import plans
from megastation.scheduler.board import Board, Device, Instruction
from megastation.scheduler.errors import PolicyError, failure
from megastation.scheduler.free_sms import place_by_free_sms
from megastation.scheduler.policy import Placement, Policy
from megastation.scheduler.program import Span
from megastation.scheduler.records import WHOLE, Planner
from megastation.scheduler.scoreboard import DeviceState, OpenFrame, Scoreboard

STRANDED = "no live device can read its operands"


@cache
def algorithm_1() -> Callable[[Planner, int, float, float], None]:
    """The paper's placement. It is compiled on first use, since most policies never ask for it."""
    return native(place_by_free_sms)


class Placer:
    def __init__(self, scoreboard: Scoreboard, policy: Policy, board: Board) -> None:
        self._scoreboard, self._policy, self._board = scoreboard, policy, board
        self._place, self._planner = scoreboard.place, scoreboard.planner
        self._place_row = native(plans.place_row)
        self._place_joined = native(plans.place_joined)
        self.calls = 0  # of the policy

    def place(self, frame: OpenFrame) -> Instruction | None:
        """Ask the policy to place what is left. Return the first instruction that it puts off."""
        program, deferred = frame.program, None
        if frame.unplaced != program.mask and (only := self._only_choice(frame)):
            self._assign(frame, program.whole, only, frame.reason(STRANDED), False)
        ask, board, first = self._policy.place, self._board, frame.row.first
        for strand in program.strands:
            if not frame.unplaced:
                break
            if strand.input_mask & frame.unplaced:
                continue
            for index in range(strand.start, strand.stop):
                if not frame.unplaced >> index & 1:
                    continue
                instruction = Instruction(frame, index)
                self.calls += 1
                try:
                    answer = ask(instruction, board)
                    if answer is None:
                        deferred = deferred or instruction
                        break
                    if type(answer) is Device and answer in board._live:  # the commonest, so inline
                        self._place_row(self._planner, frame.index, first + index, answer._state.id)
                        frame.unplaced ^= 1 << index
                    else:
                        self._follow(answer, instruction)
                except Exception as error:
                    raise failure(self._policy.name, instruction, error) from error
        return deferred

    def follow(self, answer: Placement, frame: OpenFrame) -> None:
        """Apply a `Placement` from `admit`, as the answer for the frame's first instruction."""
        instruction = Instruction(frame, 0)
        try:
            self._follow(answer, instruction)
        except Exception as error:
            raise failure(self._policy.name, instruction, error) from error

    def _follow(self, answer: Device | Placement, instruction: Instruction) -> None:
        frame, index = instruction._frame, instruction._index
        program = frame.program
        if not isinstance(answer, Placement):
            answer = Placement(answer)
        if answer.alpha is not None and answer.scope == "frame":
            seconds = self._scoreboard.latency[program]
            algorithm_1()(self._planner, frame.index, answer.alpha, seconds)
            frame.unplaced = 0
            return
        device, why = self._live(answer.device, instruction), frame.reason(answer.reason)
        elsewhere, delayed, is_whole = {}, bool(answer.delayed), frame.unplaced == program.mask
        if answer.symbols:
            elsewhere = {s: self._live(other, instruction) for s, other in answer.symbols.items()}
        elif is_whole and answer.scope == "frame" and (joins := self._joins(answer, frame, device)):
            self._place_joined(self._planner, frame.index, device.id, why, delayed, joins)
            frame.unplaced = 0
            return
        spans: Sequence[Span]
        match answer.scope:
            case "instruction":
                spans, elsewhere = [program.span(index, index + 1)], {}
            case "symbol":
                spans = program.strands_of[instruction.symbol]
            case "frame" if elsewhere:
                spans = program.strands
            case "frame":
                spans = [program.whole]
            case _:
                raise PolicyError(
                    f"placed {instruction} with the scope {answer.scope!r}; "
                    "it must be 'instruction', 'symbol' or 'frame'"
                )
        for span in spans:
            self._assign(frame, span, elsewhere.get(span.symbol, device), why, delayed)

    def _joins(
        self, answer: Placement, frame: OpenFrame, device: DeviceState
    ) -> Table[bool] | None:
        costs, row = device.costs[frame.ru], device.row
        if row.is_cpu:
            return costs.joins(answer.join) if answer.join else None
        if not answer.batch:
            return None
        return costs.batches(frame.pace != WHOLE, answer.batch, row.usable_sms == row.sms)

    def _assign(
        self, frame: OpenFrame, span: Span, device: DeviceState, why: int, delayed: bool
    ) -> None:
        first = frame.row.first
        start, stop = first + span.start, first + span.stop
        self._place(self._planner, frame.index, start, stop, device.id, why, delayed)
        frame.unplaced &= ~span.mask

    def _only_choice(self, frame: OpenFrame) -> DeviceState | None:
        """The frame's first device, if no live one could read its operands there; or else None."""
        scoreboard = self._scoreboard
        home, live = scoreboard.devices[scoreboard.devices_of(frame)[0]], scoreboard.live
        return None if live and live[0].info.standby == home.info.standby else home

    def _live(self, device: object, instruction: Instruction) -> DeviceState:
        if isinstance(device, Device) and device in self._board._live:
            return device._state
        ids = ", ".join(str(live.id) for live in self._board.devices)
        raise PolicyError(
            f"placed {instruction} on {device!r}, which is not one of board.devices (ids {ids})"
        )
