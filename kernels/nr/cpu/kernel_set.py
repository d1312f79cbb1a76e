"""The tuned stages of an NR slot as a set of kernels."""

import time
from collections.abc import Sequence

from megastation.kernels.cpu.call_table import CallTable, Copy, Step, interpreter
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.native import load
from megastation.kernels.interface import BoundChain, Call
from megastation.kernels.nr.cpu.mimo import ChannelEstimate, Equaliser, Estimator, Precoder
from megastation.kernels.nr.cpu.modem import Demodulator, Modulator
from megastation.kernels.nr.cpu.users import Receivers, Senders
from megastation.kernels.nr.demapped import Demapped
from megastation.kernels.nr.slot import Op, SlotPlan, check_call

Stage = Demodulator | ChannelEstimate | Equaliser | Receivers | Senders | Precoder | Modulator


class TunedNrKernels:
    """The CPU's kernels for an NR cell. Building them compiles or loads all but Estimate.

    `width` forces vectors of 16, 32 or 64 bytes in place of the host's own.
    """

    def __init__(
        self, plan: SlotPlan, keep_symbols: bool = False, width: int | None = None
    ) -> None:
        machine = Machine.host(width)
        self.plan, self.cell, self.width = plan, plan.cell, machine.width
        demapped, demodulator = Demapped(plan, keep_symbols), Demodulator(plan, machine)
        self.symbols, self.llr = demapped.symbols, demapped.llr
        estimator = Estimator(plan, machine, demodulator.layout)
        self._stages: dict[str, Stage] = {
            Op.FFT: demodulator,
            Op.ESTIMATE: ChannelEstimate(estimator),
        }
        if plan.cell.decodes:
            self._stages[Op.EQUALISE] = Equaliser(estimator)
            receivers = Receivers(plan, machine, demapped)
            self._stages |= dict.fromkeys((Op.DEMAP, Op.COMBINE, Op.DECODE), receivers)
        if plan.cell.sends:
            self._stages[Op.ENCODE] = Senders(plan, machine)
            self._stages[Op.PRECODE] = Precoder(estimator)
            self._stages[Op.IFFT] = Modulator(plan, machine)
        self.workspace_bytes = max(stage.workspace_bytes for stage in self._stages.values())
        load(Copy())
        interpreter(time.CLOCK_MONOTONIC)

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        self.plan.sources_of(opcode, part)
        return self._stages[opcode].result_bytes(opcode, part)

    def bind(self, calls: Sequence[Call], clock: int = time.CLOCK_MONOTONIC) -> BoundChain:
        """`clock` times the calls. Any but the default is compiled on its first use."""
        places = [place for call in calls for place in (*call.sources, call.result)]
        return CallTable([self._steps(call) for call in calls], places, self.workspace_bytes, clock)

    def _steps(self, call: Call) -> list[Step]:
        check_call(self.plan, self.result_bytes, call)
        return self._stages[call.opcode].steps(call)
