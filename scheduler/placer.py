"""Asks the policy where instructions go, checks its answers, and joins them into chains."""

from collections.abc import Mapping, Sequence

from megastation.scheduler.board import Board, Device, Instruction, Scoreboard
from megastation.scheduler.gpu_stat import DeviceState
from megastation.scheduler.inst_status import Frame, Site
from megastation.scheduler.launcher import Launcher
from megastation.scheduler.policy import Placement, Policy, PolicyError, failure
from megastation.scheduler.program import Span


class Placer:
    def __init__(
        self, scoreboard: Scoreboard, launcher: Launcher, policy: Policy, board: Board
    ) -> None:
        self._scoreboard, self._launcher = scoreboard, launcher
        self._policy, self._board = policy, board
        self.deferred: dict[Frame, Instruction] = {}  # the first that got "ask me later"

    def place(self, frame: Frame) -> None:
        """Place every strand that has arrived and whose sources are placed."""
        if frame.sites and (only := self._only_choice(frame)):
            self._assign_all(
                frame,
                frame.program.strands,
                only,
                {},
                Placement(
                    self._scoreboard.views[only], reason="no live device can read its operands"
                ),
            )
        if len(frame.asking) > 1:
            frame.asking.sort(key=lambda strand: strand.start)
        for strand in frame.asking:
            if strand.input_mask & frame.unplaced:
                continue
            while unplaced := strand.mask & frame.unplaced:
                instruction = Instruction(frame, (unplaced & -unplaced).bit_length() - 1)
                try:
                    answer = self._policy.place(instruction, self._board)
                    if answer is None:
                        self.deferred.setdefault(frame, instruction)
                        break
                    self._follow(answer, instruction, strand)
                except Exception as error:
                    raise failure(self._policy, instruction, error) from error
        frame.asking = [strand for strand in frame.asking if strand.mask & frame.unplaced]

    def _follow(self, answer: Device | Placement, instruction: Instruction, strand: Span) -> None:
        frame, index = instruction._frame, instruction._index
        program = frame.program
        placement = answer if isinstance(answer, Placement) else Placement(answer)
        device = self._live(placement.device, instruction)
        if placement.scope == "instruction":
            self._assign(frame, program.span(index, index + 1), device, placement)
            return
        if placement.scope not in ("symbol", "frame"):
            raise PolicyError(
                f"placed {instruction} with the scope {placement.scope!r}; "
                "it must be 'instruction', 'symbol' or 'frame'"
            )
        elsewhere = {s: self._live(d, instruction) for s, d in (placement.symbols or {}).items()}
        whole = program.strands if placement.scope == "frame" else program.strands_of[strand.symbol]
        self._assign_all(frame, whole, device, elsewhere, placement)

    def _only_choice(self, frame: Frame) -> DeviceState | None:
        """A frame ends where it began if no live device could read what it has there."""
        home, live = next(iter(frame.sites)), self._scoreboard.live
        return None if live and live[0]._state.info.standby == home.info.standby else home

    def _assign_all(
        self,
        frame: Frame,
        strands: Sequence[Span],
        device: DeviceState,
        elsewhere: Mapping[int, DeviceState],
        placement: Placement,
    ) -> None:
        program = frame.program
        if frame.unplaced == program.mask and strands is program.strands and not elsewhere:
            self._assign_whole(frame, device, placement)
            return
        for strand in strands:
            for span in program.spans_in(strand, frame.unplaced):
                self._assign(frame, span, elsewhere.get(span.symbol, device), placement)

    def _assign_whole(self, frame: Frame, device: DeviceState, placement: Placement) -> None:
        """The commonest answer, without the checks that pieces need."""
        site, now = frame.sites.setdefault(device, Site(device)), self._scoreboard.now
        site.wanted, frame.unplaced = frame.program.shared_mask, 0
        new_chain, spans = self._launcher.new_chain, frame.program.strands
        if placement.join and device.fuses:
            spans = device.costs[frame.ru].joined(placement.join)
        frame.take_in([new_chain(frame, site, span, now, placement) for span in spans])

    def _live(self, device: object, instruction: Instruction) -> DeviceState:
        if isinstance(device, Device) and device in self._scoreboard.live:
            return device._state
        ids = ", ".join(str(live.id) for live in self._scoreboard.live)
        raise PolicyError(
            f"placed {instruction} on {device!r}, which is not one of board.devices (ids {ids})"
        )

    def _assign(self, frame: Frame, span: Span, device: DeviceState, placement: Placement) -> None:
        site = frame.sites.get(device)
        if site is None:
            site = frame.sites[device] = Site(device)
        site.wanted |= span.input_mask
        frame.unplaced &= ~span.mask
        last = frame.waiting[-1] if frame.waiting else None
        if (
            last is not None
            and last.site is site
            and last.span.stop == span.start != frame.program.strand_of[span.start].start
        ):
            self._launcher.resize(last, span.stop)
            if placement.delayed:
                last.placement = placement
            frame.chain_of[span.start : span.stop] = [last] * (span.stop - span.start)
            site.wanted &= ~last.span.mask | last.span.export_mask
            return
        chain = self._launcher.new_chain(frame, site, span, self._scoreboard.now, placement)
        frame.take_in([chain])
