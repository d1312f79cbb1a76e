"""A scheduler and its executors, with a clock and commits that a test moves by hand."""

from megastation.devices.stepped import Launch, SteppedExecutor
from megastation.scheduler.core import Scheduler
from megastation.scheduler.instruction_unit import FrameShape, frame_program
from megastation.scheduler.messages import (
    DeviceAdded,
    DeviceInfo,
    DeviceLost,
    FrameOffered,
    Pace,
    Profile,
    RadioUnit,
    Resources,
    Send,
    SymbolsArrived,
)
from megastation.scheduler.occupancy import Grid
from megastation.scheduler.tables import Tables

PROGRAM = frame_program(FrameShape(3, [0], uplink=[1, 2], seconds=3.0))
SMS = {"PilotFFT": 2, "ZF": 8, "UpFFT": 2, "EqDemodul": 6, "Decode": 1}


class Bench:
    """GPUs on which every instruction takes 0.1 s. `sms` has each opcode's claim."""

    def __init__(
        self,
        policy,
        gpus=1,
        deadline=100.0,
        slots=2,
        realtime=True,
        sms=SMS,
        program=PROGRAM,
        size=10,
    ):
        self.tables = Tables([RadioUnit(program, slots, deadline, realtime)], gpus)
        self.scheduler, self.size = Scheduler(self.tables, policy), size
        self.executors = [SteppedExecutor(self.tables, id) for id in range(gpus)]
        claims = [Grid(2 * sms[op], 1024, 30, 0) if op in sms else None for op in program.opcodes]
        self.costs = [Resources(claims, [1000] * len(program))], [Profile([0.1] * len(program))]
        self.now, self.flying, self.wakes = 0.0, [], 0
        self.step(*map(self.added, range(gpus)))

    def added(self, id):
        return DeviceAdded(DeviceInfo(id, "gpu", self.size, 1e4, "8.0"), *self.costs)

    def step(self, *events, at=None):
        """Until nothing more happens. Return the rows of each launch."""
        self.now, self.commands = self.now if at is None else at, []
        lost = [event.device for event in events if isinstance(event, DeviceLost)]
        self.flying = [(id, work) for id, work in self.flying if id not in lost]
        while self._turn(events):
            events = ()
        return [(launch.start, launch.stop) for launch in self.sent(Launch)]

    def _turn(self, events):
        before, has_any_news = len(self.commands), False
        for command in self.scheduler.step(self.now, events):
            self.commands.append(command)
            if isinstance(command, Send):
                self.executors[command.device].post(command.slot, command.round)
        for id in self.scheduler.scoreboard.devices:
            started = list(self.executors[id].step(self.now))
            if id in self.scheduler.asking():
                self.scheduler.dispatch(self.now, id)
                started += self.executors[id].step(self.now)
            self.commands += started
            self.flying += [(id, work) for work in started]
            has_news, _ = self.executors[id].take_news()
            self.wakes += has_news
            has_any_news |= has_news
        return has_any_news or len(self.commands) > before

    def sent(self, kind):
        return [command for command in self.commands if isinstance(command, kind)]

    def offer(self, *symbols, frame=0, at=0.0):
        offered = FrameOffered(0, frame, at, Pace.ANNOUNCED)
        return self.step(offered, SymbolsArrived(0, frame, symbols, at), at=at)

    def commit(self, *starts, at=None):
        """End the launches that begin at these instructions, or else all that is flying."""
        done = [w for w in self.flying if not starts or getattr(w[1], "start", None) in starts]
        return self.end(done, self.now if at is None else at)

    def end(self, done, time):
        for id, work in done:
            self.flying.remove((id, work))
            length = work.stop - work.start if isinstance(work, Launch) else 1
            self.executors[id].commit(work.id, time, [0.1] * length)
        return self.step(at=time)

    def finish(self):
        while self.flying:
            self.commit()


def random_program(chance):
    letters = ["P"] * chance.randint(1, 3) + chance.choices("UDG", k=chance.randint(0, 6))
    letters += chance.choice("UD")
    if chance.random() < 0.3:
        chance.shuffle(letters)
    pilots, up, down = ([i for i, x in enumerate(letters) if x == kind] for kind in "PUD")
    user_pilots = (chance.randrange(len(symbols) or 1) for symbols in (up, down))
    stored = chance.sample(["PilotFFT", "EqDemodul"], chance.randint(0, 2))
    return frame_program(
        FrameShape(len(letters), pilots, up, down, *user_pilots, chance.randint(1, 3), 3e-4, stored)
    )
