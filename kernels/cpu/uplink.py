"""The uplink's stages: UpFFT, EqDemodul and Decode."""

import math

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.cpu.chain import WORKSPACE, Copy, Step, inside
from megastation.kernels.cpu.decoder import Decoder, SoftBits
from megastation.kernels.cpu.equalise import Demodulate, MeasurePhase, TrackPhase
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
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import Bytes, Call, Fields, round_up, uplink_record
from megastation.kernels.reference.ofdm import used_bins
from megastation.kernels.reference.pilots import user_pilots
from megastation.kernels.verdict import LLR_SCALE, steepest_slope

# With few registers the equaliser's tiles are narrow, so each line of a `ByAntenna` spectrum must
# stay in the first-level cache for many of them. With more antennas than this, it does not.
MOST_STREAMS = 96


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
    """An EqDemodul result is the start of the record, `heard`, the soft bits and the symbols."""

    def __init__(
        self, cell: Cell, link: Link, weights: Weights, part_bytes: list[int], keep_symbols: bool
    ) -> None:
        super().__init__(cell, weights, part_bytes)
        machine, users, bits = weights.shape.machine, weights.shape.users, link.bits_per_point
        self._link, self._keep_symbols = link, keep_symbols
        self._soft = SoftBits.plan(machine, link.code, cell.users, cell.subcarriers * bits)
        carrying = -(-link.code.sent_bits // (bits * cell.group_size))
        groups = cell.groups if keep_symbols else carrying
        tracked = cell.uplink_user_pilots > 0
        across = suits(self._products, len(part_bytes)) and not keep_symbols
        demodulate = (DemodulateAcross if across else Demodulate)(
            self._products,
            groups,
            Qam.agora(bits),
            self._soft,
            round(steepest_slope(link)),
            tracked,
            keep_symbols,
        )
        self._demodulate, self._copy = load(demodulate), load(Copy())
        if tracked:
            self._track = load(TrackPhase(users))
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
            return Stage(sources, self._demodulated_bytes, self._eq_demodul, write=self._write)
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

    def _write(self, memory: Bytes, fields: Fields) -> None:
        """LLRs are scaled down, user by user, where their mean would saturate the decoder."""
        users, counts = self._cell.users, fields["llr"] * np.float32(LLR_SCALE)
        counts *= np.minimum(
            1, LLR_CLIP / np.maximum(np.abs(counts).mean(axis=1, keepdims=True), 1)
        )
        memory[: self._demodulated_bytes] = 0
        summary = np.concatenate([fields["decision_error"], fields["noise"], fields["power"]])
        memory[: 12 * users].view(np.float32)[:] = summary
        memory[12 * users : self._heard_at].view(np.int32)[0] = fields["singular_groups"]
        memory[self._heard_at : self._heard_at + users] = np.abs(fields["symbols"]).any(axis=1)
        soft = self._soft.pack(np.rint(counts).clip(-LLR_CLIP, LLR_CLIP))
        memory[self._soft_at : self._soft_at + len(soft)] = soft
        if self._keep_symbols:
            rows = self._shape.users.pack(fields["symbols"].T).reshape(-1).view(np.uint8)
            memory[self._symbols_at : self._symbols_at + len(rows)] = rows

    def _eq_demodul(self, call: Call) -> list[Step]:
        count = len(self._part_bytes)
        spectrum, parts, phases = (
            call.sources[0],
            call.sources[1 : 1 + count],
            call.sources[1 + count :],
        )
        offsets = 0, self._heard_at, self._soft_at, self._symbols_at
        results = (inside(call.result, offset) for offset in offsets)
        demodulate: Step = (self._demodulate, spectrum, *results, WORKSPACE, count, *parts)
        if not phases:
            return [demodulate]
        index, span = (
            self._cell.symbols("U").index(call.symbol),
            max(1, self._cell.uplink_user_pilots - 1),
        )
        return [(self._track, phases[0], phases[-1], WORKSPACE, index, span), demodulate]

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
