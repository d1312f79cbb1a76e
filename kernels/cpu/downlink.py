"""The downlink's stages: Encode, Modul, Precode and iFFT."""

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.call_table import WORKSPACE, Copy, Step, inside
from megastation.kernels.cpu.encoder import Encoder
from megastation.kernels.cpu.fft import FULL_SCALE, Fft
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.precode import BackOff, Calibrate, Modulate, Pad, Precode, point_axis
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.shape import HEADER
from megastation.kernels.cpu.stages import (
    PAIR,
    Stage,
    rows_in_spectrum,
    rows_of_subcarriers,
    sample_bytes,
)
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import Bytes, Call, Fields, downlink_record
from megastation.kernels.reference.headroom import first_group_at_risk, may_clip, spare_points
from megastation.kernels.reference.pilots import user_pilots


class Downlink:
    def __init__(self, cell: Cell, weights: Weights, part_bytes: list[int]) -> None:
        shape, points = weights.shape, point_axis(cell.users)
        self._cell, self._shape, self._part_bytes = cell, shape, part_bytes
        self._pilots = points.pack(user_pilots(cell.users, cell.subcarriers).T)
        self._point_bytes = points.bytes(cell.subcarriers)
        self._spectrum_bytes = HEADER + shape.antennas.bytes(shape.spectrum_rows + 1)
        self._fft = Fft(shape, rows_of_subcarriers(cell, shape), inverse=True)
        self._precode, self._pad, self._copy = load(Precode(weights)), load(Pad()), load(Copy())
        back_off = BackOff(weights, first_group_at_risk(cell), spare_points(cell))
        self._back_off = load(back_off) if may_clip(cell) else None
        self._calibrate = load(Calibrate(shape)) if cell.reference else None
        self.workspace_bytes = self._fft.workspace_bytes
        if link := cell.downlink:
            bits = cell.subcarriers * link.bits_per_point
            self._encoder = Encoder(
                shape.machine.width, link.code, link.payload_bytes, bits, cell.scrambled
            )
            self._modulate = load(Modulate(Qam.agora(link.bits_per_point), cell.users))
            self.workspace_bytes = max(self.workspace_bytes, self._encoder.workspace_bytes)

    def stage(self, opcode: str, symbol: int, part: int) -> Stage | None:
        cell = self._cell
        match opcode:
            case "Encode" if cell.downlink:
                payload = cell.users * cell.downlink.payload_bytes
                return Stage([payload], self._encoder.result_bytes(cell.users), self._encode)
            case "Modul" if cell.downlink and symbol in cell.downlink_data_symbols:
                return Stage(
                    [self._encoder.result_bytes(cell.users)],
                    self._point_bytes,
                    self._modul,
                    self._read_points,
                )
            case "Modul":
                return Stage([], self._point_bytes, self._send_pilots, self._read_points)
            case "Precode":
                gains = [8 * cell.antennas * cell.subcarriers] if cell.reference else []
                sources = [self._point_bytes, *self._part_bytes, *gains]
                return Stage(sources, self._spectrum_bytes, self._precode_points, write=self._write)
            case "iFFT":
                return Stage([self._spectrum_bytes], downlink_record(cell).itemsize, self._ifft)
        return None

    def _read_points(self, memory: Bytes) -> Fields:
        return {"points": point_axis(self._cell.users).unpack(memory, self._cell.subcarriers).T}

    def _write(self, memory: Bytes, fields: Fields) -> None:
        shape = self._shape
        rows = np.zeros((shape.spectrum_rows + 1, self._cell.antennas), np.complex64)
        rows[rows_in_spectrum(shape)] = fields["grid"].T * (FULL_SCALE / self._cell.fft_size)
        packed = shape.antennas.pack(rows).reshape(-1).view(np.uint8)
        memory[HEADER : HEADER + len(packed)] = packed
        memory[:4].view(np.int32)[0] = fields["singular_groups"]

    def _encode(self, call: Call) -> list[Step]:
        return [self._encoder.step(self._cell.users, call.sources[0], call.result)]

    def _modul(self, call: Call) -> list[Step]:
        sizes = self._encoder.slice_bytes, self._cell.subcarriers, self._cell.downlink_pilot_spacing
        return [(self._modulate, call.sources[0], call.result, self._pilots, *sizes)]

    def _send_pilots(self, call: Call) -> list[Step]:
        return [(self._copy, self._pilots, call.result, self._pilots.nbytes)]

    def _precode_points(self, call: Call) -> list[Step]:
        points, *parts = call.sources[: 1 + len(self._part_bytes)]
        steps: list[Step] = [(self._precode, points, call.result, len(parts), *parts)]
        if self._back_off:
            steps.append((self._back_off, call.result, len(parts), *parts))
        if self._calibrate:
            steps.append((self._calibrate, call.result, call.sources[-1]))
        return steps

    def _ifft(self, call: Call) -> list[Step]:
        cell, (source,), record = self._cell, call.sources, call.result
        body = inside(record, PAIR * (cell.zero_prefix + cell.cyclic_prefix))
        spans = cell.zero_prefix, cell.cyclic_prefix, cell.fft_size, cell.zero_postfix
        return [
            self._fft.step(body, cell.samples, inside(source, HEADER), WORKSPACE),
            (self._pad, record, cell.antennas, *(PAIR * span for span in spans)),
            (self._copy, source, inside(record, sample_bytes(cell)), 4),
        ]
