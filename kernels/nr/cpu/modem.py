"""SlotFFT and SlotIFFT. Spectra are in the `ByAntenna` layout, with `HEARD_SCALE`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from megastation.kernels.cpu.call_table import WORKSPACE, Step, inside
from megastation.kernels.cpu.fft import FORWARD_GAIN, FULL_SCALE, PER_LINE, narrow, widen
from megastation.kernels.cpu.line_fft import (
    PHASES,
    LineArguments,
    LineTransform,
    choose_line_radices,
    line_tables,
)
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.cpu.vectors import (
    F32,
    I32,
    I64,
    Code,
    Floats,
    Ints,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.interface import Call, round_up
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.compression import HIGHEST_EXPONENT, Compression
from megastation.kernels.nr.cpu.arithmetic import counting, lane_total, zero
from megastation.kernels.nr.grant import PRB, overlap
from megastation.kernels.nr.ofdm import SYMBOLS, normal_prefix
from megastation.kernels.nr.samples import PREFIX_PIECES, WINDOW_ROWS, loudest_level
from megastation.kernels.nr.slot import PAIR, SlotPlan


def _radices(cell: NrCell, machine: Machine) -> tuple[int, ...]:
    """The FFT's passes. The smallest sizes have no plan of the usual kind, and get their own."""
    size = cell.carrier.fft_size
    return choose_line_radices(size, machine) or (size // PHASES // 4, 4)


def _lanes(radices: tuple[int, ...], machine: Machine) -> int:
    """The FFT's lanes. They must divide a phase's points, of which an FFT of 384 has 24."""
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


@dataclass(frozen=True)
class Decompress:
    """A grid in block floating point as a spectrum. Four subcarriers fill `width` bytes."""

    width: int

    def emit(
        self,
        code: Code,
        grid: Octets,
        spectrum: Floats,
        antennas: Value,
        prbs: Value,
        length: Value,
        pitch: Value,
    ) -> None:
        width, size = self.width, Compression(True, self.width).prb_bytes
        span = min(size, 16)  # bytes that are loaded at once, all within the PRB
        starts = [width * value for value in (0, 2, 4, 6, 1, 3, 5, 7)]  # in bits: each I, each Q
        # Mantissas are converted from the top of an int32, and the scale undoes that.
        bias = 127 + int(math.log2(FORWARD_GAIN)) + width - 32
        for antenna in code.loop(antennas):
            for prb in code.loop(prbs):
                source, row = grid + (antenna * prbs + prb) * size, spectrum + antenna * pitch
                exponent = source[0].to(I32) & HIGHEST_EXPONENT
                scale = (exponent + bias << 23).view(F32).spread(8)
                for quarter in range(PRB // 4):
                    first = min(offset := 1 + quarter * width, size - span)
                    order = [
                        min(offset - first + start // 8 + byte, span - 1)
                        for start in starts
                        for byte in (3, 2, 1, 0)
                    ]
                    words = (source + first).load(span).shuffle(order).view(I32, 8)
                    aligned = words << words.like([start % 8 for start in starts])
                    values = (aligned & -(1 << 32 - width)).to(F32) * scale
                    place = row + (prb * PRB + 4 * quarter)
                    place.store(values.shuffle(range(4)))
                    (place + length).store(values.shuffle(range(4, 8)))


def _grid_lanes(cell: NrCell, machine: Machine) -> int:
    return machine.width // 4 if cell.carrier.subcarriers >= PER_LINE else 4


@dataclass(frozen=True)
class ForwardTransform(LineTransform):
    """An FFT that takes each body's end from the prefix, as far as `samples.window_start` says.

    That end is put together in `work`, after the transform's own memory.
    """

    @property
    def _tail(self) -> int:
        return round_up(normal_prefix(self.points * PHASES), PHASES)

    def _tail_of(self, on: LineArguments) -> Pointer:
        return (on.work + 2 * self.points * PHASES).view(I32)

    def emit(self, code: Code, on: LineArguments) -> None:
        size, tail = self.points * PHASES, self._tail
        early = normal_prefix(size) - self._window_start(code, on, size, normal_prefix(size)).to(
            I64
        )
        for antenna in code.loop(on.antennas):
            samples = on.samples + antenna * on.pitch
            self._tail_of(on).copy_bytes(samples + (size - tail), (tail - early) * PAIR)
            (self._tail_of(on) + (tail - early)).copy_bytes(samples + -early, early * PAIR)
            for panel in code.loop(PHASES // self.lanes):
                self._transform_phases(code, on, samples, panel)
            self._join_phases(code, on, on.spectrum + antenna * self.row_pitch)

    def _find(self, on: LineArguments, samples: Pointer, first: Value, before: int) -> Pointer:
        body = self.points * PHASES - self._tail
        if before <= body:
            return samples + first
        return samples.unless(first > body - 1, self._tail_of(on) + -body) + first

    def _window_start(self, code: Code, on: LineArguments, size: int, prefix: int) -> Value:
        piece, count = prefix // PREFIX_PIECES, on.antennas.min(WINDOW_ROWS)
        pieces, sums = code.local(F32, PER_LINE), zero(code, PER_LINE)
        lanes = math.gcd(piece, self.lanes)
        pieces.clear_bytes(4 * PER_LINE)
        for row in (on.samples + n * on.antennas // count * on.pitch for n in code.loop(count)):
            for n in code.loop(PREFIX_PIECES):
                total = zero(code, lanes)
                for place in (
                    row + (n * piece + v * lanes - prefix) for v in code.loop(piece // lanes)
                ):
                    total.value += (
                        widen(place.load(lanes)) - widen((place + size).load(lanes))
                    ).power()
                pieces[n] = lane_total(total.value) + 2.0 * piece * FORWARD_GAIN**2
            own = pieces.load(PER_LINE)
            sums.value += own * (1 / lane_total(own)).spread(PER_LINE)
        is_piece = counting(code, PER_LINE) < PREFIX_PIECES
        least = lane_total(is_piece.select(sums.value, math.inf), Value.min)
        ratio = is_piece.select(least.spread(PER_LINE) / sums.value, 0)
        weights, middles = ratio * ratio * ratio * ratio, counting(code, PER_LINE).to(F32) + 0.5
        middle = lane_total(weights * middles) / lane_total(weights)
        return (middle * piece + 0.25).intrinsic("floor").scaled_to_integer(1)

    def _write(self, place: Pointer, x: Complex) -> None:
        """Also prefetch the next row, since a partial store waits for an uncached line."""
        super()._write(place, x)
        if self.lanes < PER_LINE:
            for half in 0, self.length:
                (place + self.row_pitch + half).prefetch()


class Demodulator:
    def __init__(self, plan: SlotPlan, machine: Machine) -> None:
        self._plan, cell, carrier = plan, plan.cell, plan.cell.carrier
        radices, subcarriers = _radices(cell, machine), carrier.subcarriers
        length = round_up(
            subcarriers, math.lcm(PER_LINE, 1 if cell.input == "grid" else math.prod(radices))
        )
        self.layout = ByAntenna(cell.antennas, subcarriers, PRB, length)
        if cell.packing:
            self._address, self.workspace_bytes = load(Decompress(cell.packing.width)), 0
        elif cell.input == "grid":
            self._address, self.workspace_bytes = load(Unpack(_grid_lanes(cell, machine))), 0
        else:
            lanes, first = _lanes(radices, machine), carrier.fft_size - subcarriers // 2
            self._address = load(ForwardTransform(radices, lanes, length, self.layout.pitch))
            self._tables = line_tables(radices, lanes, first)
            self.workspace_bytes = 9 * carrier.fft_size

    def result_bytes(self, opcode: str, part: int) -> int:
        return len(self._plan.row_runs[part]) * self.layout.bytes

    def steps(self, call: Call) -> list[Step]:
        """The symbols' antennas follow each other, in the samples and in the spectra."""
        cell, layout, (samples,) = self._plan.cell, self.layout, call.sources
        rows = len(self._plan.row_runs[call.part]) * cell.antennas
        if cell.input == "grid":
            count = cell.carrier.prbs if cell.packing else layout.subcarriers
            sizes = rows, count, layout.length, layout.pitch
            return [(self._address, samples, call.result, *sizes)]
        window = inside(samples, PAIR * cell.carrier.prefix)
        return [(self._address, window, call.result, WORKSPACE, *self._tables, rows, cell.samples)]


def precoded_layout(plan: SlotPlan) -> ByAntenna:
    """A symbol of a ZfPrecode result, from its part's first subcarrier on."""
    return ByAntenna(plan.cell.antennas, plan.capacity.width, PRB, plan.capacity.width)


@dataclass(frozen=True)
class MeasureLevels:
    """Writes `samples.levels` after a ZfPrecode result's symbols; 0 for those not in `measured`."""

    is_grid: bool

    def emit(
        self,
        code: Code,
        levels: Floats,
        measured: Ints,
        antennas: Value,
        width: Value,
        spectra: Floats,
        length: Value,
        pitch: Value,
    ) -> None:
        lanes = 4  # whatever the machine's width, so that every width sums in the same order
        join = Value.max if self.is_grid else Value.__add__
        for row in code.loop(antennas * SYMBOLS):
            own, count = zero(code, lanes), (measured[0].to(I64) >> row // antennas & 1) * width
            for place in (spectra + row * pitch + v * lanes for v in code.loop(count // lanes)):
                re, im = place.load(lanes), (place + length).load(lanes)
                own.value = join(own.value, join(re * re, im * im))
            levels[row] = lane_total(own.value, join)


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
        self, code: Code, on: LineArguments, prefix: Value, gather: Gather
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
    """The SlotIFFT stage. ZfPrecode has already applied every scale but the backoff."""

    def __init__(self, plan: SlotPlan, machine: Machine) -> None:
        self._plan, cell, carrier = plan, plan.cell, plan.cell.carrier
        self._layout = precoded_layout(plan)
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
        """Each part makes one run, or two where the bins wrap round."""
        cell, layout = self._plan.cell, self._layout
        middle = 0 if cell.input == "grid" else cell.carrier.subcarriers // 2
        return [
            [
                number,
                layout.length,
                layout.pitch,
                own.start - part.start,
                (own.start - middle) % self._size,
                len(own),
            ]
            for number, part in enumerate(self._plan.parts)
            for half in (range(middle), range(middle, cell.carrier.subcarriers))
            if (own := overlap(part, half))
        ]

    def result_bytes(self, opcode: str, part: int) -> int:
        return len(self._plan.symbol_runs[part]) * self._plan.symbol_bytes

    def steps(self, call: Call) -> list[Step]:
        cell, symbols = self._plan.cell, self._plan.symbol_runs[call.part]
        parts = [inside(source, symbols.start * self._layout.bytes) for source in call.sources]
        bins, gain = (inside(WORKSPACE, n * self._bins_bytes) for n in (1, 2))
        levels = [inside(source, SYMBOLS * self._layout.bytes) for source in call.sources]
        count, rows = SYMBOLS * cell.antennas, len(symbols) * cell.antennas
        back_off: Step = self._back_off, gain, self._limit, count, len(levels), *levels
        gather: Step = bins, self._runs, len(self._runs), rows, self._size, gain, *parts
        if cell.input == "grid":
            return [back_off, (self._address, call.result, *gather)]
        operands: Step = call.result, 0, WORKSPACE, *self._tables, 0, 0
        return [back_off, (self._address, *operands, cell.carrier.prefix, *gather)]
