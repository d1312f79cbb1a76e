"""The host's side of Estimate, Equalise and ZfPrecode: their tables, workspace and steps."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.call_table import WORKSPACE, Copy, Step, inside
from megastation.kernels.cpu.fft import FULL_SCALE, HEARD_SCALE
from megastation.kernels.cpu.line_fft import aligned
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.interface import Call, Place, round_up
from megastation.kernels.nr import samples, tables
from megastation.kernels.nr.bands import SUBBAND, WINDOW, cut_bands
from megastation.kernels.nr.cpu import part as shared
from megastation.kernels.nr.cpu.estimation import Despread, Sound
from megastation.kernels.nr.cpu.gold import Gold
from megastation.kernels.nr.cpu.modem import MeasureLevels, precoded_layout
from megastation.kernels.nr.cpu.solver import Solver
from megastation.kernels.nr.cpu.solving import FOURS, PLANES, ClearGaps, Equalise, Estimate, Precode
from megastation.kernels.nr.cpu.steps import control_field, parts_of
from megastation.kernels.nr.grant import MOST_DMRS
from megastation.kernels.nr.interpolation import delay_turns
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import SLACK
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Allocator, Op, SlotPlan

TALL = 4  # the most rows of a one-column tile that fit the fewest registers


@cache
def _delay_tables() -> tuple[NDArray[np.float32], ...]:
    both = delay_turns(), delay_turns()[:WINDOW].T
    return tuple(aligned(np.stack([each.real, each.imag], axis=1)) for each in both)


def equalised_layout(plan: SlotPlan) -> tuple[int, int]:
    """The bytes of the users' motions, with which a result of Equalise begins, and its pitch."""
    pitch = plan.capacity.width + SLACK | LINE // 4  # staggered over the cache's sets
    return round_up(plan.capacity.up.users * shared.MOTION.itemsize), pitch


class Estimator:
    """What the three stages share."""

    def __init__(self, plan: SlotPlan, machine: Machine, spectra: ByAntenna) -> None:
        self.plan, self.machine, self.spectra = plan, machine, spectra
        cell, most, lanes, allocator = plan.cell, plan.capacity, machine.width // 4, Allocator()
        antennas, layers = cell.antennas, max(most.up.rows, most.down.rows)

        def floats(count: int) -> Place:
            return inside(WORKSPACE, allocator.take(4 * count))

        def rows(count: int, kind: np.dtype[Any]) -> Place:
            return floats(count * kind.itemsize // 4)

        length = most.width + 2 * SUBBAND | LINE // 4
        piece = shared.NODE_VECTORS * most.occasions * antennas * shared.NODE_FLOATS
        self.motions = rows(most.up.users, shared.MOTION)
        turns, (nodes, weights) = tables.turns_by_slot(cell), tables.bases()
        self._constants: Step = (
            *(antennas, most.occasions, cell.carrier.subcarriers // 2),
            turns.conj() / np.float32(HEARD_SCALE),
            np.array([samples.rounding_noise(cell)], np.float32),
            *(*Gold.arguments(0), nodes, aligned(weights), length),
            *(
                floats(n * length)
                for n in (2 * MOST_DMRS, MOST_DMRS, 2 * most.pilot_rows * antennas)
            ),
            *(rows(2 * most.lists.pairs, shared.PORT), rows(most.lists.pieces, shared.PIECE)),
            floats(most.lists.pieces * piece),
            floats(most.width // SUBBAND * int(shared.Noise.floats(antennas))),  # type: ignore[arg-type]
            *(self.motions, rows(1, shared.STATUS)),
        )
        residual = most.pilot_rows * shared.ROW_FLOATS
        self._scratch: Step = (
            *(floats(antennas * n) for n in (residual, residual, 1, shared.NODE_FLOATS)),
            floats(most.lists.pairs),
            floats(2 * most.pilot_rows * antennas * length),
        )
        pitch = round_up(8 * lanes * antennas) // 4 | LINE // 4
        self.solver_memory: Step = (
            floats(layers * FOURS * antennas * shared.NODE_FLOATS),
            *(floats(layers * pitch), floats(layers * pitch), pitch),
            floats(2 * lanes * (layers + 1) * (layers + SYMBOLS)),
        )
        self.points = floats(2 * lanes * layers * SYMBOLS)
        size = cell.carrier.fft_size if cell.input == "samples" else 1
        self.sent_turns = turns * np.float32(FULL_SCALE / size)
        self.workspace_bytes = allocator.size
        if most.sounds:
            self._despread = load(Despread(lanes))
            self._sound = load(Sound(lanes, min(antennas, lanes // 4)))

    def by_solver(
        self, channels: tuple[SharedChannel, ...], rows: int
    ) -> dict[tuple[Solver, Solver], int]:
        """The tiles that a side's bands need, each with a bit for its counts of layers."""
        counts = {len(band.layers) for band in cut_bands([channel.grant for channel in channels])}
        masks: dict[tuple[Solver, Solver], int] = {}
        for count in counts if self.plan.capacity.is_fixed else range(1, rows + 1):
            tiles = Solver.plan(self.machine, count), Solver.plan(self.machine, count, TALL)
            masks[tiles] = masks.get(tiles, 0) | 1 << count
        return masks

    def part(self, call: Call) -> Step:
        """The arguments that a kernel reads as a `part.Part`."""
        plan, own = self.plan, self.plan.parts[call.part]
        fields = [("slot", 0), ("up_starts", len(plan.capacity.up.parts)), ("up", 0)]
        fields += [
            ("pair_starts", call.part),
            ("pairs", 0),
            ("band_starts", call.part),
            ("bands", 0),
        ]
        places = (control_field(plan, call, *field) for field in fields)
        return *places, own.start, own.stop, *self._constants

    def symbols(self, call: Call) -> Step:
        """The layout of the spectra, and each symbol's, or 0 for one that is not read."""
        found = {
            symbol: inside(source, row * self.spectra.bytes)
            for (opcode, part), source in zip(
                self.plan.sources[call.opcode, call.part], call.sources, strict=True
            )
            if opcode == Op.FFT
            for row, symbol in enumerate(self.plan.symbols_of(part))
        }
        return self.spectra.length, self.spectra.pitch, *(found.get(s, 0) for s in range(SYMBOLS))

    def sound(self, call: Call, follow: bool) -> list[Step]:
        part = self.part(call)
        sound = self._sound, *part, *self._scratch, *_delay_tables(), int(follow)
        return [(self._despread, *part, *self.symbols(call)), sound]


class ChannelEstimate:
    """The Estimate stage. Few runs save the channel, so it is compiled only when bound."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.workspace_bytes = estimator, estimator.workspace_bytes

    def result_bytes(self, opcode: str, part: int) -> int:
        return self._estimator.plan.channel_bytes(self._estimator.plan.capacity.up.rows)

    def steps(self, call: Call) -> list[Step]:
        estimator = self._estimator
        address, width = (
            load(Estimate(Solver.plan(estimator.machine, 1))),
            estimator.plan.capacity.width,
        )
        return [
            *estimator.sound(call, False),
            (address, *estimator.part(call), *estimator.solver_memory, call.result, width),
        ]


class Equaliser:
    """The Equalise stage. In a result's rows, only symbols with data or PT-RS are set."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.workspace_bytes, plan = (
            estimator,
            estimator.workspace_bytes,
            estimator.plan,
        )
        masks = estimator.by_solver(plan.cell.pusch, plan.capacity.up.rows)
        self._kernels = [(load(Equalise(*tiles)), counts) for tiles, counts in masks.items()]
        self._head, self._pitch = equalised_layout(plan)

    def result_bytes(self, opcode: str, part: int) -> int:
        return (
            self._head + 4 * self._estimator.plan.capacity.up.rows * SYMBOLS * PLANES * self._pitch
        )

    def steps(self, call: Call) -> list[Step]:
        estimator, result = self._estimator, (inside(call.result, self._head), self._pitch)
        first, last = (
            (*estimator.part(call), *estimator.solver_memory),
            (*result, *estimator.symbols(call)),
        )
        return [
            *estimator.sound(call, estimator.plan.cell.interpolate_time),
            (load(Copy()), estimator.motions, call.result, self._head),
            *((address, *first, counts, *last) for address, counts in self._kernels),
        ]


class Precoder:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.workspace_bytes = estimator, estimator.workspace_bytes
        plan, machine, cell = estimator.plan, estimator.machine, estimator.plan.cell
        self._layout, self._is_given = precoded_layout(plan), cell.beams_from == "channel"
        spreader, masks = (
            Solver.plan(machine, min(cell.antennas, machine.sums // 2)),
            dict[int, int](),
        )
        for (solver, _), counts in estimator.by_solver(cell.pdsch, plan.capacity.down.rows).items():
            address = load(Precode(solver, spreader, self._is_given))
            masks[address] = masks.get(address, 0) | counts
        self._kernels, self._clear = masks.items(), load(ClearGaps())
        self._measure = load(MeasureLevels(cell.input == "grid"))

    def result_bytes(self, opcode: str, part: int) -> int:
        return SYMBOLS * self._layout.bytes + round_up(4 * SYMBOLS * self._layout.antennas)

    def steps(self, call: Call) -> list[Step]:
        estimator, plan, layout = self._estimator, self._estimator.plan, self._layout
        own, spectra = plan.parts[call.part], (call.result, layout.length, layout.pitch)
        fields = ("beam_starts", call.part), ("beams", 0), ("down", 0), ("downlink_gain", 0)
        beams = (
            *(control_field(plan, call, *field) for field in fields),
            estimator.sent_turns,
            *spectra,
        )
        given = call.sources[1] if self._is_given else 0
        first = *estimator.part(call), *estimator.solver_memory
        last = (
            *beams,
            estimator.points,
            given,
            plan.capacity.width,
            *parts_of(plan, call, Op.ENCODE),
        )
        levels = (
            inside(call.result, SYMBOLS * layout.bytes),
            control_field(plan, call, "measured_symbols"),
        )
        return [
            *([] if self._is_given else estimator.sound(call, False)),
            (self._clear, *beams, own.start, own.stop, layout.antennas),
            *((address, *first, counts, *last) for address, counts in self._kernels),
            (self._measure, *levels, layout.antennas, len(own), *spectra),
        ]
