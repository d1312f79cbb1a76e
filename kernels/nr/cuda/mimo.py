"""The stages that go by symbol or by frequency: the modem, Estimate, Equalise and ZfPrecode."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.cuda.layouts import SECTOR
from megastation.kernels.cuda.plan import COPY_STRETCH, COPY_THREADS, Instruction, Work, launch
from megastation.kernels.cuda.steps import Address, Result, Scratch, Source, Step, Table, Transform
from megastation.kernels.cuda.tiles import WARP, pieces
from megastation.kernels.interface import round_up
from megastation.kernels.nr import samples, tables
from megastation.kernels.nr.bands import TILE, Band, Layer, cut_bands
from megastation.kernels.nr.cell import layers_by_prb
from megastation.kernels.nr.cuda import records
from megastation.kernels.nr.cuda.records import Row, Tables
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.interpolation import TAPS, Sounding, Span, design, loading
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import LEAST_GAIN, LEAST_LOADING, LEAST_NOISE, sounding_of
from megastation.kernels.nr.slot import Op, SlotPlan
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

CHUNK = 8  # antennas that pass through shared memory together
PART_SHIFT = 24  # an address has its part above this bit
PRODUCT = 8  # flops in a complex multiply-add


def sources_by_part(plan: SlotPlan, opcode: str, part: int, wanted: Op, count: int) -> list[Source]:
    """A kernel takes every part of what it reads. For those it has no use for, any address does."""
    names = plan.sources[opcode, part]
    return [Source(names.index((wanted, i)) if (wanted, i) in names else 0) for i in range(count)]


def _width(parts: Sequence[Sequence[Band]]) -> int:
    return max((p[-1].subcarriers.stop - p[0].subcarriers.start for p in parts), default=1)


class Tiles(NamedTuple):
    table: Table
    soundings: list[Sounding]
    spans: list[list[Span]]  # by band

    @property
    def number(self) -> int:
        return sum(len(sounding.band.tiles) for sounding in self.soundings)


class Mimo:
    def __init__(self, plan: SlotPlan, store: Tables) -> None:
        self._plan, self._store, cell = plan, store, plan.cell
        self._cell, carrier, self._is_grid = cell, cell.carrier, cell.input == "grid"
        self._size = carrier.subcarriers if self._is_grid else carrier.fft_size
        self._spectrum_bytes = 8 * cell.antennas * self._size
        self.layers = int(layers_by_prb(cell.uplink).max())
        self.uplink_width, self._downlink_width = map(
            _width, (plan.uplink_bands, plan.downlink_bands)
        )
        self._occasions = max(len(grant.occasions) for grant in cell.uplink)
        values = 8 * self._occasions * cell.antennas * self.layers * TILE
        quiet = 4 * self._occasions * pieces(cell.antennas, CHUNK)
        self._channel_bytes = values + round_up(quiet, SECTOR)
        self._equalised_bytes = 12 * SYMBOLS * self.layers * self.uplink_width
        self._measured = samples.measured_symbols(cell) if cell.sends else []
        levels = round_up(4 * len(self._measured) * cell.antennas, 8)
        self._beams_bytes = 8 * SYMBOLS * cell.antennas * self._downlink_width + levels
        self._uplink = [self._tiles(bands, cell.interpolate_time) for bands in plan.uplink_bands]
        spans = [span for tiles in self._uplink for band in tiles.spans for span in band]
        most = max((len(span.symbols) for span in spans), default=0)
        self._equalise_columns, self._precode_columns = (
            round_up(self.layers + symbols, 2) for symbols in (most, SYMBOLS)
        )

    def constants(self) -> dict[str, bool | int | float]:
        cell, carrier, prefix = self._cell, self._cell.carrier, self._cell.samples - self._size
        signs = tables.despreader_signs(cell)
        scale = self._size if self._is_grid else 1  # which `quantise` divides out
        gain = samples.downlink_gain(cell) * scale if cell.sends else 0
        return {
            "ANTENNAS": cell.antennas,
            "LAYERS": self.layers,
            "ALL_LAYERS": cell.layers,
            "SYMBOLS": SYMBOLS,
            "SLOTS": carrier.slots,
            "SUBCARRIERS": carrier.subcarriers,
            "FFT_SIZE": self._size,
            "SAMPLES": cell.samples,
            "FIRST_BIN": 0 if self._is_grid else self._size - carrier.subcarriers // 2,
            "WINDOW_START": prefix,
            "CYCLIC_PREFIX": prefix,
            "ZERO_PREFIX": 0,
            "TILE": TILE,
            "TAPS": TAPS,
            "CHUNK": CHUNK,
            "OCCASIONS": self._occasions,
            "PILOT_ROWS": signs.shape[1],
            "DESPREADER_TABLE": self._store.add(signs),
            "TURNS_TABLE": self._store.add(tables.turns_by_slot(cell)),
            "PART_SHIFT": PART_SHIFT,
            "UPLINK_WIDTH": self.uplink_width,
            "DOWNLINK_WIDTH": self._downlink_width,
            "EQUALISE_COLUMNS": self._equalise_columns,
            "PRECODE_COLUMNS": self._precode_columns,
            "ROUNDING_NOISE": samples.rounding_noise(cell),
            "DOWNLINK_GAIN": float(gain),
            "IS_GRID": self._is_grid,
            "MEASURED": len(self._measured),
            "LOUDEST_LEVEL": samples.loudest_level(cell) * scale**2,
            "LEAST_GAIN": LEAST_GAIN,
            "LEAST_LOADING": LEAST_LOADING,
            "LEAST_NOISE": LEAST_NOISE,
            "UNHEARD_VARIANCE": UNHEARD_VARIANCE,
        }

    def sizes(self) -> dict[str, int]:
        sizes = {"TileChannel": self._channel_bytes}
        sizes |= {"Equalised": self._equalised_bytes} if self._cell.decodes else {}
        return sizes | ({"Beams": self._beams_bytes} if self._cell.sends else {})

    def addresses(self, user: int) -> Array:
        """In the parts of Equalise: int32 [the user's layer][symbol][subcarrier of the carrier]."""
        layers, width = self._cell.uplink[user].layers, self.uplink_width
        table = np.full((layers, SYMBOLS, self._cell.carrier.subcarriers), -1, np.int32)
        rows = np.arange(layers)[:, None, None] + self.layers * np.arange(SYMBOLS)[:, None]
        for part, bands in enumerate(self._plan.uplink_bands):
            for band in (band for band in bands if (user, 0) in band.layers):
                places = np.array(band.subcarriers) - bands[0].subcarriers.start
                first = (part << PART_SHIFT) + band.layers.index(Layer(user, 0)) * width
                table[..., as_slice(band.subcarriers)] = first + rows * width + places
        return table

    def _tiles(
        self, bands: Sequence[Band], interpolate: bool | None = None, feeds: Sequence[Row] = ()
    ) -> Tiles:
        """Without `interpolate`, one span has the mean of the occasions. `feeds` go by user."""
        rows: list[Row] = []
        soundings = [sounding_of(self._cell.pusch, band) for band in bands]
        spans = [[s.mean()] if interpolate is None else s.spans(interpolate) for s in soundings]
        for sounding, own in zip(soundings, spans, strict=True):
            band, probed = sounding.band, sounding.probed_tiles(self._cell.antennas)
            common = self._band_row(sounding, own, feeds) | {"band_first": len(rows)}
            for index, first in enumerate(band.tiles):
                row: Row = {"first": first, "place": first - bands[0].subcarriers.start}
                row["width"] = min(TILE, band.subcarriers.stop - first)
                row["windows"], row["is_probed"] = self._windows(sounding, index), index in probed
                rows.append(common | row)
        return Tiles(self._store.records(records.TILE, rows), soundings, spans)

    def _band_row(self, sounding: Sounding, spans: list[Span], feeds: Sequence[Row]) -> Row:
        band, dmrs, antennas = sounding.band, sounding.dmrs, self._cell.antennas
        span_rows = [
            {"count": len(span.symbols), **span._asdict()}
            | loading(antennas, len(band.layers), sounding.error_share(span))._asdict()
            for span in spans
        ]
        feed_rows = [
            feeds[user] | {"start": feeds[user]["start"] + n * SYMBOLS * feeds[user]["pitch"]}
            for user, n in (band.layers if feeds else ())
        ]
        return {
            "layers": len(band.layers),
            "occasions": len(sounding.occasions),
            "first_symbols": sounding.occasions,
            "length": dmrs.length,
            "pair_pitch": dmrs.pair_pitch,
            "pair_gap": dmrs.pair_gap,
            "pairs": len(sounding.pairs),
            "band_tiles": len(band.tiles),
            "span_count": len(spans),
            "spans": self._store.records(records.SPAN, span_rows).offset,
            "feeds": self._store.records(records.FEED, feed_rows).offset,
            "despreader_size": tables.despreader_size(sounding),
            "noise_mean": sounding.noise_mean(antennas),
        }

    def _windows(self, sounding: Sounding, tile: int) -> int:
        rows = []
        for cover, layers, windows in sounding.pairs:
            (first, shape), (even, odd) = windows[tile], (-1 if n is None else n for n in layers)
            row = {"first": first, "pilots": shape[1], "taps": self._store.add(design(*shape))}
            rows.append(row | {"time_cover": cover, "even_layer": even, "odd_layer": odd})
        return self._store.records(records.WINDOW, rows).offset

    def _spectra(self, opcode: str, part: int) -> list[Address]:
        found = {
            symbol: Source(index, row * self._spectrum_bytes)
            for index, (name, source) in enumerate(self._plan.sources[opcode, part])
            if name == Op.FFT
            for row, symbol in enumerate(self._plan.symbols_of(source))
        }
        return [found.get(symbol, Source(0)) for symbol in range(SYMBOLS)]

    def _interpolate(self, opcode: str, part: int, tiles: Tiles) -> tuple[Step, Work]:
        antennas, flops, read = self._cell.antennas, 0, 0
        for sounding in tiles.soundings:
            elements = antennas * len(sounding.band.subcarriers) * len(sounding.occasions)
            flops += PRODUCT * elements * len(sounding.pairs) * (TAPS + sounding.dmrs.length)
            read += 8 * elements * sounding.dmrs.length
        grid = tiles.number, pieces(antennas, CHUNK), self._occasions
        arguments = Table(), tiles.table, Source(0), Scratch(), *self._spectra(opcode, part)
        return launch("interpolate_pilots", grid, TILE * CHUNK, *arguments), Work(flops, read)

    def _solving(self, tiles: Tiles) -> Work:
        """It is the same both ways: each symbol's samples and points are moved once."""
        antennas, flops, moved = self._cell.antennas, 0, 0
        for sounding, spans in zip(tiles.soundings, tiles.spans, strict=True):
            layers, width = len(sounding.band.layers), len(sounding.band.subcarriers)
            for symbols in (len(span.symbols) for span in spans):
                flops += PRODUCT * width * layers * (antennas + layers) * (layers + symbols)
                moved += 8 * width * symbols * (antennas + layers)
        return Work(flops, moved)

    def _by_tiles(
        self, opcode: str, part: int, tiles: Tiles, size: int, *later: tuple[Step, Work]
    ) -> Instruction:
        steps = [self._interpolate(opcode, part, tiles), *later]
        moved = sum(work.bytes for _, work in steps)
        return Instruction(steps, size, moved, tiles.number * self._channel_bytes)

    def estimate(self) -> Instruction:
        cell, bands = self._cell, cut_bands(self._cell.uplink)
        tiles, subcarriers = self._tiles(bands), cell.carrier.subcarriers
        sources, first = np.full((cell.layers, subcarriers), -1, np.int32), 0
        for band in bands:
            own = (first + np.arange(len(band.subcarriers)) // TILE) * self.layers
            for index, (user, n) in enumerate(band.layers):
                sources[cell.first_layer(user) + n, as_slice(band.subcarriers)] = own + index
            first += len(band.tiles)
        grid = pieces(subcarriers, COPY_THREADS), cell.antennas, cell.layers
        arguments = Table(), tiles.table, Table(self._store.add(sources)), Scratch(), Result()
        size = 8 * cell.antennas * sources.size
        save = launch("save_channel", grid, COPY_THREADS, *arguments), Work(0, size)
        return self._by_tiles(Op.ESTIMATE, 0, tiles, size, save)

    def equalise(self, part: int) -> Instruction:
        tiles, spectra = self._uplink[part], self._spectra(Op.EQUALISE, part)
        grid = tiles.number, max(1, *map(len, tiles.spans))
        arguments = Table(), tiles.table, Source(0), Scratch(), Result(), *spectra
        step = launch("equalise_tiles", grid, TILE * self._equalise_columns, *arguments)
        last = step, self._solving(tiles)
        return self._by_tiles(Op.EQUALISE, part, tiles, self._equalised_bytes, last)

    def precode(self, part: int, feeds: Sequence[Row]) -> Instruction:
        plan = self._plan
        tiles = self._tiles(plan.downlink_bands[part], feeds=feeds)
        grids = sources_by_part(plan, Op.PRECODE, part, Op.ENCODE, len(plan.downlink_users))
        arguments = Table(), tiles.table, Source(0), Scratch(), Result()
        threads = TILE * self._precode_columns
        step = launch("precode_tiles", [tiles.number], threads, *arguments, *grids)
        grid = self._cell.antennas, len(self._measured)
        symbols = Table(self._store.add(self._measured, np.int32))
        measure = launch("measure_beams", grid, WARP, tiles.table, tiles.number, symbols, Result())
        read = Work(0, 8 * math.prod(grid) * TILE * tiles.number)
        steps = (step, self._solving(tiles)), (measure, read)
        return self._by_tiles(Op.PRECODE, part, tiles, self._beams_bytes, *steps)

    def _copy(self, name: str, length: int, symbols: int, *arguments: Address | int) -> Step:
        grid = pieces(length, COPY_STRETCH), self._cell.antennas, symbols
        return launch(name, grid, COPY_THREADS, *arguments)

    def _transform(self, symbols: int, inverse: bool, data: Address) -> list[tuple[Step, Work]]:
        """By the usual count of 5 N log2 N. A grid needs none."""
        rows, size = symbols * self._cell.antennas, self._size
        work = Work(round(5 * rows * size * math.log2(size)), 16 * rows * size)
        return [] if self._is_grid else [(Transform(size, rows, inverse, data), work)]

    def fft(self, part: int) -> Instruction:
        symbols = len(self._plan.row_runs[part])
        size = symbols * self._spectrum_bytes
        convert = self._copy("convert_samples", self._size, symbols, Source(0), Result())
        steps = [(convert, Work(0, size * 3 // 2)), *self._transform(symbols, False, Result())]
        return Instruction(steps, size, size * 3 // 2)

    def ifft(self, part: int) -> Instruction:
        plan, symbols = self._plan, self._plan.symbol_runs[part]
        sources = np.full(self._cell.carrier.subcarriers, -1, np.int32)
        for index, bands in enumerate(plan.downlink_bands):
            for own in (band.subcarriers for band in bands):
                first = (index << PART_SHIFT) - bands[0].subcarriers.start
                sources[as_slice(own)] = first + np.array(own)
        count, parts = len(symbols), map(Source, range(len(plan.downlink_bands)))
        table, size = Table(self._store.add(sources)), count * plan.symbol_bytes
        place = self._copy(
            "place_beams", self._size, count, table, symbols.start, Scratch(), *parts
        )
        form = self._copy("form_symbols", self._cell.samples, count, Scratch(), Result())
        spectra, read = count * self._spectrum_bytes, 8 * count * self._cell.antennas * len(sources)
        steps = [
            (place, Work(0, read + spectra)),
            *self._transform(count, True, Scratch()),
            (form, Work(0, spectra + size)),
        ]
        return Instruction(steps, size, read + size, spectra)
