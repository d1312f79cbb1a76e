"""The tuned stages of an NR slot as a set of kernels."""

import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.chain import Chain, Copy, Step, inside, interpreter
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.native import load
from megastation.kernels.interface import BoundChain, Bytes, Call
from megastation.kernels.nr.cpu.mimo import ChannelEstimate, Equaliser, Estimator, Precoder
from megastation.kernels.nr.cpu.modem import Demodulator, Modulator
from megastation.kernels.nr.cpu.steps import Clear, CopyRows, When
from megastation.kernels.nr.cpu.users import Receiver, Sender
from megastation.kernels.nr.slot import Op, Room, SlotPlan, check_call

Stage = Demodulator | ChannelEstimate | Equaliser | Precoder | Modulator


class TunedNrKernels:
    """Building one compiles, or loads from the cache, all that its cell needs but Estimate.

    `width` forces vectors of 16, 32 or 64 bytes in place of the host's own.
    """

    def __init__(
        self, plan: SlotPlan, keep_symbols: bool = False, width: int | None = None
    ) -> None:
        machine = Machine.host(width)
        self.plan, self.cell, self.width = plan, plan.cell, machine.width
        self.keep_symbols = keep_symbols
        self._rooms = {name: Room() for name in plan.sources if name[0] in (Op.DEMAP, Op.ENCODE)}
        self._receivers = [
            Receiver(plan, machine, user, self._rooms[Op.DEMAP, part], keep_symbols)
            for part, users in enumerate(plan.uplink_users)
            for user in users
        ]
        self._senders = [
            Sender(plan, machine, user, self._rooms[Op.ENCODE, part])
            for part, users in enumerate(plan.downlink_users)
            for user in users
        ]
        demodulator = Demodulator(plan, machine)
        estimator = Estimator(plan, machine, demodulator.layout)
        self._estimate = ChannelEstimate(estimator)
        self._stages: dict[str, Stage] = {Op.FFT: demodulator, Op.ESTIMATE: self._estimate}
        if self._receivers:
            self._stages[Op.EQUALISE] = self._equaliser = Equaliser(estimator)
        if self._senders:
            self._stages[Op.PRECODE] = Precoder(estimator, [user.patch for user in self._senders])
            self._stages[Op.IFFT] = Modulator(plan, machine)
        owners: list[Stage | Receiver | Sender] = [*self._stages.values()]
        self.workspace_bytes = max(
            owner.workspace_bytes for owner in owners + self._receivers + self._senders
        )
        for kernel in Clear(), Copy(), CopyRows(), When():
            load(kernel)
        interpreter(time.CLOCK_MONOTONIC)

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        self.plan.sources_of(opcode, part)
        if opcode in self._stages:
            return self._stages[opcode].result_bytes(part)
        return (self._rooms.get((opcode, part)) or self.plan.stores[opcode, part]).size

    def bind(self, calls: Sequence[Call], clock: int = time.CLOCK_MONOTONIC) -> BoundChain:
        """`clock` times the calls. Any but the default is compiled on its first use."""
        places = [place for call in calls for place in (*call.sources, call.result)]
        return Chain([self._steps(call) for call in calls], places, self.workspace_bytes, clock)

    def channel(self, estimate: Bytes) -> NDArray[np.complex64]:
        return self._estimate.channel(estimate)

    def symbols(self, demapped: Sequence[Bytes]) -> list[NDArray[np.complex64]]:
        if not self.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        return [user.symbols(memory) for user, memory in self._by_user(demapped)]

    def llr(self, demapped: Sequence[Bytes]) -> list[NDArray[np.float32]]:
        return [user.llr(memory) for user, memory in self._by_user(demapped)]

    def _by_user(self, demapped: Sequence[Bytes]) -> list[tuple[Receiver, Bytes]]:
        parts = zip(self.plan.uplink_users, demapped, strict=True)
        return [(self._receivers[user], memory) for users, memory in parts for user in users]

    def _steps(self, call: Call) -> list[Step]:
        check_call(self.plan, self.result_bytes, call)
        if call.opcode in self._stages:
            return self._stages[call.opcode].steps(call)
        runs = self.plan.downlink_users if call.opcode == Op.ENCODE else self.plan.uplink_users
        users = runs[call.part]
        return [step for user in users for step in self._user_steps(call, user, users.start)]

    def _user_steps(self, call: Call, user: int, first: int) -> list[Step]:
        plan = self.plan

        def share(starts: Sequence[int]) -> tuple[int, int]:
            return starts[user] - starts[first], starts[user + 1] - starts[user]

        if call.opcode == Op.ENCODE:
            payload = inside(call.sources[1], share(plan.payload_starts)[0])
            return self._senders[user].encode(call, payload)
        receiver = self._receivers[user]
        if call.opcode == Op.COMBINE:
            return receiver.combine(call, *share(plan.soft_starts))
        if call.opcode == Op.DECODE:
            offset, size = share(plan.record_starts)
            record = inside(call.result, offset)
            return receiver.decode(call, record, size, share(plan.soft_starts)[0])
        parts = [self._equaliser.patches[part] for _, part in plan.sources[Op.DEMAP, call.part][1:]]
        sources = zip(call.sources[1:], parts, strict=True)
        return receiver.demap(
            call, [(at, patches[user]) for at, patches in sources if user in patches]
        )
