"""What the stages of both directions share, and the two that both need: PilotFFT and ZF."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.beamform import Beamform
from megastation.kernels.cpu.call_table import WORKSPACE, Step, inside
from megastation.kernels.cpu.estimate import ERROR_SHARE, EstimateLayout, FinishEstimate
from megastation.kernels.cpu.fft import FULL_SCALE, HEARD_SCALE, Fft
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.probes import Probes
from megastation.kernels.cpu.shape import HEADER, Shape
from megastation.kernels.cpu.survey import Survey
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import Bytes, Call, Fields, Place, part_groups
from megastation.kernels.reference import leak, survey
from megastation.kernels.reference.ofdm import used_bins
from megastation.kernels.reference.pilots import common_pilot, sounding_users

PAIR = 4  # bytes in an I/Q pair


class Stage(NamedTuple):
    """An opcode in one symbol or part: its operands' sizes, and the steps of a call."""

    sources: list[int]
    result: int
    steps: Callable[[Call], list[Step]]
    read: Callable[[Bytes], Fields] | None = None  # these two serve users' own stages
    write: Callable[[Bytes, Fields], None] | None = None


def rows_in_spectrum(shape: Shape) -> NDArray[np.int64]:
    """The row of each subcarrier in a spectrum."""
    group, within = np.divmod(np.arange(shape.groups * shape.group_size), shape.group_size)
    rows: NDArray[np.int64] = group * shape.group_rows + within
    return rows


def rows_of_subcarriers(cell: Cell, shape: Shape) -> NDArray[np.int64]:
    """The row of each FFT bin in a spectrum. All unused bins share the last."""
    rows = np.full(cell.fft_size, shape.spectrum_rows)
    rows[used_bins(cell)] = rows_in_spectrum(shape)
    return rows


def sample_bytes(cell: Cell) -> int:
    return PAIR * cell.antennas * cell.samples


def receive_window(cell: Cell, samples: Place) -> Place:
    return inside(samples, PAIR * (cell.receive_offset + cell.cyclic_prefix))


class Sounding:
    def __init__(self, cell: Cell, weights: Weights, parts: int, counted: int) -> None:
        """`counted` groups carry the uplink's data."""
        self._cell, self._shape, self._weights = cell, weights.shape, weights
        shape, size = weights.shape, cell.group_size
        spare, column = survey.spare_places(cell), leak.dc_column(cell)
        quiet = survey.quiet_bins(cell)
        places = sorted({*range(min(size, cell.users)), *spare, *(column % size).tolist()})
        layout = self._layout = EstimateLayout(shape, len(places), quiet.size)
        heard = (np.arange(cell.groups)[:, None] * size + places).ravel()
        kept = np.concatenate([used_bins(cell)[heard], quiet])
        rows = np.full(cell.fft_size, kept.size)
        rows[kept] = np.arange(kept.size)
        factors = np.r_[common_pilot(cell.subcarriers).conj()[heard], np.ones(quiet.size)]
        dc = leak.dc_subcarrier(cell)
        self._finishing = (factors / HEARD_SCALE).astype(np.complex64), cell.fft_size, int(rows[0])
        self._dc_group, self._dc_place, self._counted = *divmod(dc, size), counted
        guard, band = survey.guard_bins(cell), survey.band_test(cell)
        self._guard_rows = np.append(rows[guard], 0).astype(np.int32)
        self._inside = (np.arange(shape.antennas.padded) < cell.antennas).astype(np.float32)
        self._inside[list(cell.outside)] = 0
        probes = Probes(
            layout, len(guard), band.probes, survey.residual_span(cell), len(places) - len(spare)
        )
        loud, tests = survey.loud_threshold(cell), (survey.guard_test(cell), band)
        beamform = Beamform(weights, probes, cell.beamformer, bool(cell.spatial_streams))
        self._fft, self._finish = Fft(shape, rows), load(FinishEstimate(layout, column.size // 2))
        self._survey = load(Survey(weights, probes, cell.array_size, cell.streams, loud, *tests))
        self._beamform = load(beamform)
        self._groups = [part_groups(cell, parts, part) for part in range(parts)]
        self.part_bytes = [weights.size(len(groups)) for groups in self._groups]
        self.workspace_bytes = max(self._fft.workspace_bytes, beamform.workspace_bytes)

    def stage(self, opcode: str, symbol: int, part: int) -> Stage | None:
        cell, size = self._cell, self._layout.bytes
        if opcode == "PilotFFT":
            read = partial(self._read_estimate, symbol)
            return Stage([sample_bytes(cell)], size, self._pilot_fft, read, self._write_estimate)
        if opcode == "ZF" and 0 <= part < len(self._groups):
            return Stage(
                [size] * self._shape.pilots + [cell.users] * bool(cell.spatial_streams),
                self.part_bytes[part],
                self._zf,
                partial(self._weights.read, groups=len(self._groups[part])),
                partial(self._weights.write, precoder_peak=FULL_SCALE / cell.fft_size),
            )
        return None

    def channel(self, estimates: Sequence[Bytes]) -> NDArray[np.complex64]:
        shares = map(self._read_estimate, self._cell.pilot_symbols, estimates)
        users = np.concatenate([share["channel"] for share in shares], axis=2)
        return np.ascontiguousarray(users.transpose(1, 2, 0))

    def _read_estimate(self, symbol: int, memory: Bytes) -> Fields:
        layout, users = self._layout, len(sounding_users(self._cell, symbol))
        rows = self._shape.antennas.unpack(memory[HEADER:], layout.noise_row + 1)
        groups = rows[: layout.first_quiet].reshape(self._shape.groups, layout.stride, -1)
        return {"channel": groups[:, :users].swapaxes(1, 2), "noises": rows[-1].real}

    def _write_estimate(self, memory: Bytes, fields: Fields) -> None:
        antennas, layout, channel = self._shape.antennas, self._layout, fields["channel"]
        floats = memory[HEADER:][: 4 * antennas.pitch * layout.first_quiet].view(np.float32)
        rows = antennas.pack(channel.swapaxes(1, 2).reshape(-1, antennas.count))
        groups = floats.reshape(len(channel), layout.stride, -1)
        groups[:, : channel.shape[2]] = rows.reshape(len(channel), channel.shape[2], -1)
        memory[:HEADER].view(np.float32)[ERROR_SHARE] = fields["error_share"]

    def _pilot_fft(self, call: Call) -> list[Step]:
        cell, rows = self._cell, inside(call.result, HEADER)
        is_sounded = self._dc_place < len(sounding_users(cell, call.symbol))
        return [
            self._fft.step(receive_window(cell, call.sources[0]), cell.samples, rows, WORKSPACE),
            (self._finish, call.result, *self._finishing, is_sounded),
        ]

    def _zf(self, call: Call) -> list[Step]:
        cell, groups = self._cell, self._groups[call.part]
        users = min(cell.users, survey.PROBES) if call.part else cell.users
        first: Step = call.result, WORKSPACE, self._guard_rows
        last: Step = cell.fft_size, *call.sources
        sizes = groups.start, groups.stop, self._counted, self._dc_group
        return [
            (self._survey, *first, self._inside, users, self._counted, *last),
            (self._beamform, *first, *sizes, *last),
        ]
