"""The uplink's stages: UpFFT, EqDemodul and Decode.

`kernels.reference` has their signal models, and `kernels.interface` their operands.
"""

import math

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.cpu.call_table import WORKSPACE, Copy, Step, inside
from megastation.kernels.cpu.decoder import Decoder, SoftBits
from megastation.kernels.cpu.equalise import Demodulate, MeasurePhase
from megastation.kernels.cpu.equalise_across import DemodulateAcross, suits
from megastation.kernels.cpu.fft import HEARD_SCALE, Fft
from megastation.kernels.cpu.line_fft import LineFft, choose_line_radices
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.products import Products
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.shape import Shape
from megastation.kernels.cpu.spectrum import SLICE, ByAntenna, BySlice, BySubcarrier, Spectrum
from megastation.kernels.cpu.stages import (
    Stage,
    receive_window,
    rows_of_subcarriers,
    sample_bytes,
)
from megastation.kernels.cpu.track import Tracker, slope_table
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import Bytes, Call, Fields, round_up, uplink_record
from megastation.kernels.reference import tracking
from megastation.kernels.reference.leak import dc_subcarrier
from megastation.kernels.reference.modulation import constellation
from megastation.kernels.reference.ofdm import used_bins
from megastation.kernels.reference.pilots import user_pilots
from megastation.kernels.verdict import LLR_SCALE, steepest_slope

# With few registers the equaliser's tiles are narrow, so each line of a `ByAntenna` spectrum must
# stay in the first-level cache for many of them. With more antennas than this, it does not.
MOST_STREAMS = 96


def equalised_groups(cell: Cell, keep_symbols: bool) -> int:
    """How many leading groups are equalised. The others hold only padding."""
    if keep_symbols or cell.uplink is None:
        return cell.groups
    return tracking.tracked_groups(cell, cell.uplink)


def _choose_fft(cell: Cell, shape: Shape) -> tuple[Fft | LineFft, Spectrum]:
    radices = choose_line_radices(cell.fft_size, shape.machine)
    is_crowded = shape.machine.is_crowded
    is_sliced = is_crowded and cell.group_size % SLICE == 0
    if radices is None or (is_crowded and not is_sliced and cell.antennas > MOST_STREAMS):
        return Fft(shape, rows_of_subcarriers(cell, shape)), BySubcarrier(shape)
    length = round_up(cell.subcarriers, math.prod(radices))
    layout = (
        BySlice(cell.antennas, cell.subcarriers, length)
        if is_sliced
        else ByAntenna(cell.antennas, cell.subcarriers, cell.group_size, length)
    )
    return LineFft(layout, radices, shape.machine.width // 4, int(used_bins(cell)[0])), layout


class Uplink:
    """UpFFT, and EqDemodul in a user-pilot symbol. `UplinkData` adds the rest."""

    def __init__(self, cell: Cell, weights: Weights, part_bytes: list[int]) -> None:
        self._cell, self._shape, self._part_bytes = cell, weights.shape, part_bytes
        self._fft, layout = _choose_fft(cell, weights.shape)
        self._products, self._spectrum_bytes = Products(weights, layout), layout.bytes
        self._phase_bytes = weights.shape.users.bytes(1)
        self.workspace_bytes = self._fft.workspace_bytes
        if cell.uplink_user_pilots:
            self._pilots = weights.shape.users.pack(user_pilots(cell.users, cell.subcarriers).T)
            self._measure = load(MeasurePhase(self._products))

    def stage(self, opcode: str, symbol: int, part: int) -> Stage | None:
        cell = self._cell
        if opcode == "UpFFT":
            return Stage(
                [sample_bytes(cell)], self._spectrum_bytes, self._up_fft, self._read_spectrum
            )
        if opcode == "EqDemodul" and symbol in cell.symbols("U")[: cell.uplink_user_pilots]:
            return Stage(
                [self._spectrum_bytes, *self._part_bytes],
                self._phase_bytes,
                self._phase,
                self._read_phase,
            )
        return None

    def _read_spectrum(self, memory: Bytes) -> Fields:
        return {"grid": self._products.spectrum.read(memory) / np.float32(HEARD_SCALE)}

    def _read_phase(self, memory: Bytes) -> Fields:
        return {"phase": np.angle(self._shape.users.unpack(memory, 1)[0])}

    def _up_fft(self, call: Call) -> list[Step]:
        window = receive_window(self._cell, call.sources[0])
        return [self._fft.step(window, self._cell.samples, call.result, WORKSPACE)]

    def _phase(self, call: Call) -> list[Step]:
        spectrum, *parts = call.sources
        return [(self._measure, spectrum, call.result, self._pilots, len(parts), *parts)]


class UplinkData(Uplink):
    """The data symbols' stages.

    An EqDemodul result is the start of the record, `heard`, the soft bits and the symbols.
    """

    def __init__(
        self, cell: Cell, link: Link, weights: Weights, part_bytes: list[int], keep_symbols: bool
    ) -> None:
        super().__init__(cell, weights, part_bytes)
        machine, users, bits = weights.shape.machine, weights.shape.users, link.bits_per_point
        self._link, self._keep_symbols = link, keep_symbols
        self._soft = SoftBits.plan(machine, link.code, cell.users, cell.subcarriers * bits)
        across = suits(self._products, len(part_bytes)) and not keep_symbols
        groups, slopes = equalised_groups(cell, keep_symbols), tracking.slopes(cell)
        tracker = Tracker(
            Qam.agora(bits),
            users.lanes,
            cell.group_size,
            tracking.tracked_groups(cell, link),
            tracking.padding(cell, link),
            complex(constellation(bits)[0]),
            len(slopes) // 2,
        )
        demodulate = (DemodulateAcross if across else Demodulate)(
            self._products,
            tracker,
            groups,
            self._soft,
            round(steepest_slope(link)),
            cell.uplink_user_pilots,
            keep_symbols,
        )
        self._demodulate, self._copy = load(demodulate), load(Copy())
        self._tables = (
            slope_table(cell),
            np.pad(tracking.anchors(cell), (0, users.lanes)).astype(np.float32),
        )
        self._dc = dc if (dc := dc_subcarrier(cell)) < groups * cell.group_size else -1
        self._decoder = Decoder(
            machine,
            link.code,
            self._soft,
            link.payload_bytes,
            iterations=link.iterations,
            early_stop=link.early_stop,
            scrambled=cell.scrambled,
        )
        self.workspace_bytes = max(
            self.workspace_bytes, demodulate.workspace_bytes, self._decoder.workspace_bytes
        )
        record = uplink_record(cell)
        self._record_bytes = record.itemsize
        self._fields = {name: int(field[1]) for name, field in (record.fields or {}).items()}
        self._heard_at = self._fields["iterations"]
        self._soft_at = round_up(self._heard_at + cell.users)
        self._symbols_at = self._soft_at + users.padded // self._soft.batch * self._soft.batch_bytes
        self._demodulated_bytes = self._symbols_at + keep_symbols * users.bytes(cell.subcarriers)

    def stage(self, opcode: str, symbol: int, part: int) -> Stage | None:
        if opcode == "EqDemodul" and symbol in self._cell.uplink_data_symbols:
            phases = [self._phase_bytes] * min(2, self._cell.uplink_user_pilots)
            sources = [self._spectrum_bytes, *self._part_bytes, *phases]
            return Stage(
                sources, self._demodulated_bytes, self._eq_demodul, self._read, self._write
            )
        if opcode == "Decode":
            return Stage([self._demodulated_bytes], self._record_bytes, self._decode)
        return super().stage(opcode, symbol, part)

    def symbols(self, demodulated: Bytes) -> NDArray[np.complex64]:
        if not self._keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        rows = self._shape.users.unpack(demodulated[self._symbols_at :], self._cell.subcarriers)
        return np.ascontiguousarray(rows.T)

    def llr(self, demodulated: Bytes) -> NDArray[np.float32]:
        soft = demodulated[self._soft_at :]
        counts = self._soft.unpack(soft, self._cell.users, self._link.code.sent_bits)
        return counts.astype(np.float32, order="C") / np.float32(LLR_SCALE)

    def _read(self, memory: Bytes) -> Fields:
        start, users = self._fields["tracking"], self._cell.users
        rows = memory[start : self._fields["sounding"]].view(np.float32)
        return {"tracking": rows.reshape(-1, users)}

    def _write(self, memory: Bytes, fields: Fields) -> None:
        """LLRs are scaled down, user by user, where their mean would saturate the decoder."""
        counts = fields["llr"] * np.float32(LLR_SCALE)
        counts *= np.minimum(
            1, LLR_CLIP / np.maximum(np.abs(counts).mean(axis=1, keepdims=True), 1)
        )
        soft = self._soft.pack(np.rint(counts).clip(-LLR_CLIP, LLR_CLIP))
        memory[self._soft_at : self._soft_at + len(soft)] = soft
        memory[self._heard_at : self._heard_at + len(counts)] = counts.any(axis=1)

    def _eq_demodul(self, call: Call) -> list[Step]:
        count, (spectrum, *others) = len(self._part_bytes), call.sources
        parts, phases = others[:count], others[count:] or [WORKSPACE]
        offsets = 0, self._heard_at, self._soft_at, self._symbols_at
        results = (inside(call.result, offset) for offset in offsets)
        tracked = *self._tables, phases[0], phases[-1], self._cell.symbols("U").index(call.symbol)
        return [
            (self._demodulate, spectrum, *results, WORKSPACE, *tracked, self._dc, count, *parts)
        ]

    def _decode(self, call: Call) -> list[Step]:
        (source,), record = call.sources, call.result
        decode = self._decoder.step(
            blocks=self._cell.users,
            soft=inside(source, self._soft_at),
            heard=inside(source, self._heard_at),
            payload=inside(record, self._fields["payload"]),
            used=inside(record, self._fields["iterations"]),
            decoded=inside(record, self._fields["decoded"]),
        )
        return [(self._copy, source, record, self._heard_at), decode]
