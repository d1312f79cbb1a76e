"""The host's side of Estimate, Equalise and ZfPrecode: each band's tables and steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.chain import WORKSPACE, Argument, Step, inside
from megastation.kernels.cpu.fft import FULL_SCALE, HEARD_SCALE
from megastation.kernels.cpu.line_fft import aligned
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.interface import Bytes, Call, Place, round_up
from megastation.kernels.nr import samples, tables
from megastation.kernels.nr.bands import TILE, Band, cut_bands
from megastation.kernels.nr.cpu.estimation import Despread, MeasureNoise
from megastation.kernels.nr.cpu.modem import MeasureLevels, precoded_layout
from megastation.kernels.nr.cpu.solving import (
    PLANES,
    SPAN_FLOATS,
    Equalise,
    Estimate,
    Precode,
    Solver,
)
from megastation.kernels.nr.cpu.steps import Clear
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.interpolation import TAPS, Sounding, Span, design, loading
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import sounding_of
from megastation.kernels.nr.slot import Op, Room, SlotPlan

TALL = 4  # rows of a tile that leave room for one column in the fewest registers


class Patch(NamedTuple):
    """One user's share of an operand: float32 [layer][symbol][plane][subcarrier]."""

    offset: int  # in bytes
    subcarriers: range
    planes: int

    @property
    def pitch(self) -> int:
        """There is room for a last tile that runs over."""
        return round_up(len(self.subcarriers), TILE) + TILE

    @property
    def layer_bytes(self) -> int:
        return 4 * SYMBOLS * self.planes * self.pitch

    def at(self, operand: Place, layer: int, subcarrier: int) -> Place:
        along = 4 * (subcarrier - self.subcarriers.start)
        return inside(operand, self.offset + layer * self.layer_bytes + along)


class Estimator:
    """What the three stages share."""

    def __init__(self, plan: SlotPlan, machine: Machine, spectra: ByAntenna) -> None:
        self.plan, self.cell, self.machine, self.spectra = plan, plan.cell, machine, spectra
        self.lanes = machine.width // 4
        signs = tables.despreader_signs(plan.cell).swapaxes(2, 3)
        self._signs = np.ascontiguousarray(np.pad(signs, [(0, 0)] * 3 + [(0, TILE)]))
        turns = tables.turns_by_slot(plan.cell)
        self.heard_turns = turns.conj() / np.float32(HEARD_SCALE)
        size = plan.cell.carrier.fft_size if plan.cell.input == "samples" else 1
        gain = samples.downlink_gain(plan.cell) if plan.cell.sends else 0
        self.sent_turns = turns * np.float32(gain * FULL_SCALE / size)

    def solver(self, height: int, most_rows: int = 0) -> Solver:
        return Solver.plan(self.machine, self.cell.antennas, height, most_rows)

    def spectrum(self, call: Call, symbol: int, subcarrier: int) -> Place:
        for (opcode, part), source in zip(
            self.plan.sources[call.opcode, call.part], call.sources, strict=True
        ):
            if opcode == Op.FFT and symbol in (symbols := self.plan.symbols_of(part)):
                return inside(source, symbols.index(symbol) * self.spectra.bytes + 4 * subcarrier)
        raise AssertionError(symbol)

    def despread(self, call: Call, work: "BandWork") -> Step:
        sounding, signs, first = work.sounding, self._signs, work.sounding.reach.start
        symbols = [start + i for start in sounding.occasions for i in range(sounding.dmrs.length)]
        return (
            work.despread,
            *work.pilots,
            *(call.sources[0], len(signs), self.heard_turns),
            *(self.spectra.length, self.spectra.pitch),
            work.factors,
            *(signs.reshape(-1)[first:], signs.shape[-1], signs[0].size),
            np.array([tables.despreader_size(sounding)], np.float32),
            np.array(sounding.occasions, np.int32),
            -(-len(sounding.reach) // self.lanes),
            *(self.spectrum(call, symbol, first) for symbol in symbols),
        )


class BandWork:
    """One band's place in the workspace, and the arguments that stand for a `solving.Band`."""

    def __init__(self, estimator: Estimator, band: Band, interpolate: bool | None = None) -> None:
        """Without `interpolate`, one span has the mean of the occasions."""
        cell, lanes, layers = estimator.cell, estimator.lanes, len(band.layers)
        sounding = self.sounding = sounding_of(cell.pusch, band)
        self.band, self.first, occasions = band, band.subcarriers.start, len(sounding.occasions)
        self.spans = [sounding.mean()] if interpolate is None else sounding.spans(interpolate)
        self.despread = load(Despread(lanes, sounding.dmrs.length))
        room, vector = Room(), 8 * lanes

        def take(size: int) -> Place:
            return inside(WORKSPACE, room.take(size))

        length = round_up(len(sounding.reach), TILE)
        covers = 1 + max(pair.time_cover for pair in sounding.pairs)
        values = take(8 * length * cell.antennas * covers * occasions)
        self.pilots: Step = values, length, cell.antennas, occasions, covers
        self.factors, self.noise = take(16 * length), take(4)
        self.points = take(vector * layers * SYMBOLS)
        self.filters = _filters(sounding)
        pitch = round_up(vector * cell.antennas) | LINE  # staggered over the cache's sets
        columns = take(pitch * (layers + 1))
        estimates = take(pitch * (layers + 1) * occasions) if occasions > 1 else columns
        self.arguments: Step = (
            *self.pilots,
            *self.filters,
            *(len(band.subcarriers), layers, estimates, columns, pitch // 4),
            take(vector * (layers + 1) * (layers + SYMBOLS)),
            np.array([self._constants(cell.antennas, span) for span in self.spans], np.float32),
        )
        self.workspace_bytes = room.size

    def _constants(self, antennas: int, span: Span) -> list[float]:
        error = loading(antennas, len(self.band.layers), self.sounding.error_share(span))
        return [*span.weights, *[0] * (SPAN_FLOATS - 2 - len(span.weights)), *error]


def _filters(sounding: Sounding) -> Step:
    shapes = list(dict.fromkeys(w.shape for pair in sounding.pairs for w in pair.windows))
    bank = np.zeros((len(shapes), 2, TAPS, 2, TILE), np.float32)
    for rows, shape in zip(bank, shapes, strict=True):
        both = np.array(design(*shape))
        rows[:, : both.shape[1]] = np.stack([both.real, both.imag], axis=2)
    spare, origin, dmrs = len(sounding.band.layers), sounding.reach.start, sounding.dmrs
    jobs = [
        [
            pair.time_cover,
            pair.windows[tile].first - origin,
            shapes.index(pair.windows[tile].shape),
            *(spare if layer is None else layer for layer in pair.layers),
        ]
        for tile in range(len(sounding.band.tiles))
        for pair in sounding.pairs
    ]
    counts = np.array([shape[1] // 2 for shape in shapes], np.int32)
    sizes = len(sounding.pairs), dmrs.pair_pitch, dmrs.pair_gap
    return aligned(bank), np.array(jobs, np.int32), *sizes, counts


def _largest(parts: Sequence[Sequence[BandWork]]) -> int:
    return max(work.workspace_bytes for works in parts for work in works)


class ChannelEstimate:
    """The result has each layer's spectrum. Few runs save it, so it is compiled when bound."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, cell = estimator, estimator.cell
        self._works = [BandWork(estimator, band) for band in cut_bands(cell.uplink)]
        subcarriers = cell.carrier.subcarriers
        self._layout = ByAntenna(
            cell.antennas, subcarriers, PRB, round_up(subcarriers, TILE) + TILE
        )
        self.workspace_bytes = _largest([self._works])

    def result_bytes(self, part: int) -> int:
        return self._estimator.cell.layers * self._layout.bytes

    def steps(self, call: Call) -> list[Step]:
        estimator, layout = self._estimator, self._layout
        address = load(Estimate(estimator.solver(1)))
        steps: list[Step] = [(load(Clear()), call.result, self.result_bytes(0))]
        for work in self._works:
            layers = (estimator.cell.first_layer(user) + n for user, n in work.band.layers)
            rows = (inside(call.result, n * layout.bytes + 4 * work.first) for n in layers)
            steps.append(estimator.despread(call, work))
            steps.append((address, *work.arguments, layout.length, layout.pitch, *rows))
        return steps

    def channel(self, estimate: Bytes) -> NDArray[np.complex64]:
        layers = estimate[: self.result_bytes(0)].reshape(-1, self._layout.bytes)
        return np.stack([self._layout.read(layer) for layer in layers], axis=1)


class Equaliser:
    """A result has a `Patch` for each user in its bands. Only rows with data or PT-RS are set."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, plan, cell = estimator, estimator.plan, estimator.cell
        self._works = [
            [BandWork(estimator, band, cell.interpolate_time) for band in bands]
            for bands in plan.uplink_bands
        ]
        counts = {len(band.layers) for bands in plan.uplink_bands for band in bands}
        self._addresses = {
            n: load(Equalise(estimator.solver(n), estimator.solver(n, TALL))) for n in counts
        }
        self._noise = load(MeasureNoise(estimator.lanes))
        self.workspace_bytes = _largest(self._works)
        self.patches: list[dict[int, Patch]] = []
        self._sizes = []
        for bands in plan.uplink_bands:
            room, patches = Room(), {}
            for user, grant in enumerate(cell.uplink):
                if own := [b.subcarriers for b in bands if (user, 0) in b.layers]:
                    patch = Patch(room.size, range(own[0].start, own[-1].stop), PLANES)
                    patches[user] = patch
                    room.take(grant.layers * patch.layer_bytes)
            self.patches.append(patches)
            self._sizes.append(room.size)

    def result_bytes(self, part: int) -> int:
        return self._sizes[part]

    def steps(self, call: Call) -> list[Step]:
        estimator, patches, steps = self._estimator, self.patches[call.part], []
        for work in (work for work in self._works[call.part] if work.spans):
            symbols = [symbol for span in work.spans for symbol in span.symbols]
            layers = work.band.layers
            equalise: Step = (
                self._addresses[len(layers)],
                *work.arguments,
                *(call.sources[0], len(estimator.heard_turns), estimator.heard_turns),
                *(estimator.spectra.length, estimator.spectra.pitch),
                *(work.noise, len(work.spans), len(work.spans[0].symbols)),
                np.array(symbols, np.int32),
                np.array([patches[user].pitch for user, _ in layers], np.int32),
                *(estimator.spectrum(call, symbol, work.first) for symbol in symbols),
                *(patches[user].at(call.result, n, work.first) for user, n in layers),
            )
            steps += [estimator.despread(call, work), self._measure(work), equalise]
        return steps

    def _measure(self, work: BandWork) -> Step:
        cell, sounding = self._estimator.cell, work.sounding
        probes = sounding.probed_tiles(cell.antennas)
        mean = sounding.noise_mean(cell.antennas)
        constants = np.array([mean, samples.rounding_noise(cell)], np.float32)
        sizes = len(probes), probes.step
        return self._noise, *work.pilots, *work.filters, work.noise, *sizes, constants


class Precoder:
    def __init__(self, estimator: Estimator, grids: Sequence[Patch]) -> None:
        """`grids` has each user's place in its part of TbEncode."""
        self._estimator, self._grids, plan = estimator, grids, estimator.plan
        self._works = [[BandWork(estimator, b) for b in bands] for bands in plan.downlink_bands]
        self._layouts = [precoded_layout(plan.cell, bands) for bands in plan.downlink_bands]
        spreader = estimator.solver(min(plan.cell.antennas, estimator.machine.sums // 2))
        counts = {len(band.layers) for bands in plan.downlink_bands for band in bands}
        self._addresses = {n: load(Precode(estimator.solver(n), spreader)) for n in counts}
        self.workspace_bytes = _largest(self._works)
        self._measure = load(MeasureLevels(plan.cell.input == "grid"))
        self._measured = np.array(samples.measured_symbols(plan.cell), np.int32)
        self._level_bytes = round_up(self._measured.nbytes * plan.cell.antennas)

    def result_bytes(self, part: int) -> int:
        return SYMBOLS * self._layouts[part].bytes + self._level_bytes

    def steps(self, call: Call) -> list[Step]:
        estimator, plan = self._estimator, self._estimator.plan
        layout, works = self._layouts[call.part], self._works[call.part]
        levels = inside(call.result, SYMBOLS * layout.bytes)
        steps: list[Step] = [(load(Clear()), levels, self._level_bytes)]
        encoded = {
            user: source
            for (opcode, part), source in zip(
                plan.sources[call.opcode, call.part], call.sources, strict=True
            )
            if opcode == Op.ENCODE
            for user in plan.downlink_users[part]
        }
        for work in works:
            layers, band = work.band.layers, inside(call.result, 4 * (work.first - works[0].first))
            precode: tuple[Argument, ...] = (
                self._addresses[len(layers)],
                *work.arguments,
                *(call.sources[0], len(estimator.sent_turns), estimator.sent_turns),
                *(layout.length, layout.pitch),
                band,
                work.points,
                np.array([self._grids[user].pitch for user, _ in layers], np.int32),
                *(self._grids[user].at(encoded[user], n, work.first) for user, n in layers),
            )
            sizes = len(self._measured), plan.cell.antennas, len(work.band.subcarriers)
            measure = (
                self._measure,
                band,
                levels,
                self._measured,
                *sizes,
                layout.length,
                layout.pitch,
            )
            steps += [estimator.despread(call, work), precode, measure]
        return steps
