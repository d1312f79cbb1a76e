"""SlotFFT and SlotIFFT. Spectra are in the `ByAntenna` layout, with `HEARD_SCALE`."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from megastation.kernels.cpu.chain import WORKSPACE, Step, inside
from megastation.kernels.cpu.fft import FULL_SCALE, PER_LINE, narrow, widen
from megastation.kernels.cpu.line_fft import (
    PHASES,
    LineTransform,
    Operands,
    choose_line_radices,
    line_tables,
)
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.cpu.vectors import (
    F32,
    I64,
    Code,
    Floats,
    Ints,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.interface import Call, round_up
from megastation.kernels.nr.bands import TILE, Band
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import PRB, overlap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.samples import loudest_level, measured_symbols
from megastation.kernels.nr.slot import PAIR, SlotPlan


def _radices(cell: NrCell, machine: Machine) -> tuple[int, ...]:
    """The smallest sizes have no plan of the usual kind."""
    size = cell.carrier.fft_size
    return choose_line_radices(size, machine) or (size // PHASES // 4, 4)


def _lanes(radices: tuple[int, ...], machine: Machine) -> int:
    """They must divide a phase's points, of which an FFT of 384 has 24."""
    return math.gcd(math.prod(radices), machine.width // 4)


@dataclass(frozen=True)
class Unpack:
    """A 7.2x grid as a spectrum. A row's last two vectors may overlap."""

    lanes: int

    def emit(
        self,
        code: Code,
        grid: Ints,
        spectrum: Floats,
        antennas: Value,
        subcarriers: Value,
        length: Value,
        pitch: Value,
    ) -> None:
        for antenna in code.loop(antennas):
            source, row = grid + antenna * subcarriers, spectrum + antenna * pitch
            for vector in code.loop((subcarriers + (self.lanes - 1)) // self.lanes):
                first = (vector * self.lanes).min(subcarriers - self.lanes)
                x = widen((source + first).load(self.lanes))
                (row + first).store(x.re)
                (row + length + first).store(x.im)


def _grid_lanes(cell: NrCell, machine: Machine) -> int:
    return machine.width // 4 if cell.carrier.subcarriers >= TILE else 4


@dataclass(frozen=True)
class ForwardTransform(LineTransform):
    """A slot's spectra outgrow the caches, and stores of part of a line wait for it to arrive."""

    def _write(self, place: Pointer, x: Complex) -> None:
        super()._write(place, x)
        if self.lanes < PER_LINE:
            for half in 0, self.length:
                (place + self.row_pitch + half).prefetch()


class Demodulator:
    def __init__(self, plan: SlotPlan, machine: Machine) -> None:
        self._plan, cell, carrier = plan, plan.cell, plan.cell.carrier
        radices, subcarriers = _radices(cell, machine), carrier.subcarriers
        length = round_up(
            subcarriers, math.lcm(TILE, 1 if cell.input == "grid" else math.prod(radices))
        )
        self.layout = ByAntenna(cell.antennas, subcarriers, PRB, length)
        if cell.input == "grid":
            self._address, self.workspace_bytes = load(Unpack(_grid_lanes(cell, machine))), 0
        else:
            lanes, first = _lanes(radices, machine), carrier.fft_size - subcarriers // 2
            self._address = load(ForwardTransform(radices, lanes, length, self.layout.pitch))
            self._tables = line_tables(radices, lanes, first)
            self.workspace_bytes = 8 * carrier.fft_size

    def result_bytes(self, part: int) -> int:
        return len(self._plan.row_runs[part]) * self.layout.bytes

    def steps(self, call: Call) -> list[Step]:
        """The symbols' antennas follow each other, in the samples and in the spectra."""
        cell, layout, (samples,) = self._plan.cell, self.layout, call.sources
        rows = len(self._plan.row_runs[call.part]) * cell.antennas
        if cell.input == "grid":
            sizes = rows, layout.subcarriers, layout.length, layout.pitch
            return [(self._address, samples, call.result, *sizes)]
        window = inside(samples, PAIR * cell.carrier.prefix)
        return [(self._address, window, call.result, WORKSPACE, *self._tables, rows, cell.samples)]


def precoded_layout(cell: NrCell, bands: tuple[Band, ...]) -> ByAntenna:
    """A symbol of a ZfPrecode result: from its first band's first subcarrier on, with room for a
    last tile that runs over."""
    width = bands[-1].subcarriers.stop - bands[0].subcarriers.start
    return ByAntenna(cell.antennas, width, PRB, round_up(width, TILE) + TILE)


@dataclass(frozen=True)
class MeasureLevels:
    """Adds a band to `samples.levels`, which follow a ZfPrecode result's symbols."""

    is_grid: bool

    def emit(
        self,
        code: Code,
        band: Floats,
        levels: Floats,
        symbols: Ints,
        count: Value,
        antennas: Value,
        width: Value,
        length: Value,
        pitch: Value,
    ) -> None:
        lanes = 4  # whatever the machine's width, so that every width sums in the same order
        join = Value.max if self.is_grid else Value.__add__
        for index in code.loop(count):
            for antenna in code.loop(antennas):
                row = band + (symbols[index].to(I64) * antennas + antenna) * pitch
                own = Variable(code.constant(0, F32, lanes))
                for place in (row + vector * lanes for vector in code.loop(width // lanes)):
                    re, im = place.load(lanes), (place + length).load(lanes)
                    own.value = join(own.value, join(re * re, im * im))
                total = levels + index * antennas + antenna
                total[0] = reduce(join, map(own.value.lane, range(lanes)), total[0])


@dataclass(frozen=True)
class BackOff:
    """`samples.backoff`, from each part's levels."""

    is_grid: bool

    def emit(
        self, code: Code, gain: Floats, limit: Floats, count: Value, parts: Value, levels: Rest
    ) -> None:
        join, loudest = Value.max if self.is_grid else Value.__add__, Variable(limit[0])
        for index in code.loop(count):
            total = Variable(code.constant(0, F32))
            for part in code.loop(parts):
                total.value = join(total.value, levels.follow(part, F32)[index])
            loudest.value = loudest.value.max(total.value)
        gain[0] = (limit[0] / loudest.value).intrinsic("sqrt")


class Gather(NamedTuple):
    """Runs of subcarriers in the parts of ZfPrecode, and where they go in one antenna's bins."""

    bins: Floats  # the real parts, then the imaginary parts
    runs: Ints  # [run][part, its length, its pitch, first float there, first bin, count]
    run_count: Value
    rows: Value  # symbols x antennas
    size: Value
    gain: Floats
    parts: Rest

    def clear(self) -> None:
        self.bins.clear_bytes(self.size * 8)

    def fetch(self, code: Code, row: Value) -> None:
        for run in code.loop(self.run_count):
            part, length, pitch, first, bin, count = (
                self.runs[run * 6 + i].to(I64) for i in range(6)
            )
            source = self.parts.follow(part, F32) + row * pitch + first
            for half in code.loop(2):
                own = source + half * length
                (self.bins + half * self.size + bin).copy_bytes(own, count * 4)
                for line in code.loop(count // PER_LINE + 1):
                    (own + pitch + line * PER_LINE).prefetch()
        with code.when(self.gain[0] < 1):
            for place in (self.bins + vector * 4 for vector in code.loop(self.size // 2)):
                place.store(place.load(4) * self.gain[0].spread(4))


@dataclass(frozen=True)
class InverseTransform(LineTransform):
    """Swapping real and imaginary parts before and after a transform inverts it."""

    def emit(  # type: ignore[override]
        self, code: Code, on: Operands, prefix: Value, gather: Gather
    ) -> None:
        gather.clear()
        for row in code.loop(gather.rows):
            gather.fetch(code, row)
            for panel in code.loop(PHASES // self.lanes):
                self._transform_phases(code, on, gather.bins, panel)
            symbol = on.samples + row * (prefix + self.length)
            self._join_phases(code, on, symbol + prefix)
            symbol.copy_bytes(symbol + self.length, prefix * PAIR)

    def _read(self, place: Pointer) -> Complex:
        return Complex((place + self.length).load(self.lanes), place.load(self.lanes))

    def _write(self, place: Pointer, x: Complex) -> None:
        place.store(narrow(Complex(x.im, x.re)))
        if self.lanes < PER_LINE:
            (place + self.row_pitch).prefetch()


@dataclass(frozen=True)
class Pack:
    """The reverse of `Unpack`."""

    lanes: int

    def emit(self, code: Code, grid: Ints, gather: Gather) -> None:
        lanes, size = self.lanes, gather.size
        gather.clear()
        for row in code.loop(gather.rows):
            gather.fetch(code, row)
            for vector in code.loop((size + (lanes - 1)) // lanes):
                first = (vector * lanes).min(size - lanes)
                parts = ((gather.bins + first + half).load(lanes) for half in (0, size))
                (grid + row * size + first).store(narrow(Complex(*parts)))


class Modulator:
    """ZfPrecode has already applied every scale but the backoff."""

    def __init__(self, plan: SlotPlan, machine: Machine) -> None:
        self._plan, cell, carrier = plan, plan.cell, plan.cell.carrier
        self._layouts = [precoded_layout(cell, bands) for bands in plan.downlink_bands]
        self._size = carrier.subcarriers if cell.input == "grid" else carrier.fft_size
        self._runs = np.array(self._find_runs(), np.int32)
        self._bins_bytes = round_up(8 * self._size)
        self.workspace_bytes = 2 * self._bins_bytes + round_up(4)
        self._back_off = load(BackOff(cell.input == "grid"))
        counts = FULL_SCALE / (1 if cell.input == "grid" else carrier.fft_size)
        self._limit = np.array([loudest_level(cell) * counts**2], np.float32)
        if cell.input == "grid":
            self._address = load(Pack(_grid_lanes(cell, machine)))
        else:
            radices = _radices(cell, machine)
            lanes = _lanes(radices, machine)
            self._address = load(InverseTransform(radices, lanes, self._size, cell.samples))
            self._tables = line_tables(radices, lanes, 0)

    def _find_runs(self) -> list[list[int]]:
        """Neighbouring bands make one run, but for where the bins wrap round."""
        cell = self._plan.cell
        subcarriers, runs = cell.carrier.subcarriers, []
        middle = 0 if cell.input == "grid" else subcarriers // 2
        for part, bands in enumerate(self._plan.downlink_bands):
            layout, origin = self._layouts[part], bands[0].subcarriers.start
            for half in range(middle), range(middle, subcarriers):
                stop = None
                for own in filter(None, (overlap(band.subcarriers, half) for band in bands)):
                    if own.start != stop:
                        first, bin = own.start - origin, (own.start - middle) % self._size
                        runs.append([part, layout.length, layout.pitch, first, bin, 0])
                    runs[-1][-1] += len(own)
                    stop = own.stop
        return runs

    def result_bytes(self, part: int) -> int:
        return len(self._plan.symbol_runs[part]) * self._plan.symbol_bytes

    def steps(self, call: Call) -> list[Step]:
        cell, symbols = self._plan.cell, self._plan.symbol_runs[call.part]
        parts = [
            inside(source, symbols.start * layout.bytes)
            for source, layout in zip(call.sources, self._layouts, strict=True)
        ]
        bins, gain = (inside(WORKSPACE, n * self._bins_bytes) for n in (1, 2))
        levels = [
            inside(source, SYMBOLS * layout.bytes)
            for source, layout in zip(call.sources, self._layouts, strict=True)
        ]
        count, rows = len(measured_symbols(cell)) * cell.antennas, len(symbols) * cell.antennas
        back_off: Step = self._back_off, gain, self._limit, count, len(levels), *levels
        gather: Step = bins, self._runs, len(self._runs), rows, self._size, gain, *parts
        if cell.input == "grid":
            return [back_off, (self._address, call.result, *gather)]
        operands: Step = call.result, 0, WORKSPACE, *self._tables, 0, 0
        return [back_off, (self._address, *operands, cell.carrier.prefix, *gather)]
