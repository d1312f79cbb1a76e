"""Between the CUDA kernels' operands and the reference's named arrays, in NumPy or CuPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cuda.plan import Plan
from megastation.kernels.cuda.uplink import LLR_CLIP
from megastation.kernels.interface import SUMMED, Bytes, Fields, Tracking, part_groups
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.pilots import sounding_users
from megastation.kernels.verdict import LLR_SCALE


class Conversions:
    """Reads and writes results, given as flat uint8 `memory`, without waiting for their device."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.cell = plan, plan.cell

    def read(self, opcode: str, symbol: int, part: int, memory: Array) -> Fields:
        """Some of the arrays are views of `memory`."""
        cell, layouts, xp = self.cell, self._plan.layouts, module_of(memory)
        match opcode:
            case "PilotFFT":
                views = layouts.estimate.views(memory)
                channel = views["channel"][..., : len(sounding_users(cell, symbol))]
                return {"channel": channel, "noises": views["noises"]}
            case "ZF":
                views = self._weights(part, memory)
                sounding = views["sounding"][0].copy()
                sounding[:SUMMED] = views["sounding"][:, :SUMMED].sum(axis=0)
                return {
                    "sounding": sounding,
                    "matrix": views["matrix"].swapaxes(1, 2),
                    "variance": views["variance"],
                    "singular": views["singular"] != 0,
                }
            case "UpFFT":
                bins = (
                    memory[: layouts.spectrum_bytes].view(np.complex64).reshape(cell.antennas, -1)
                )
                first = int(ofdm.used_bins(cell)[0])
                wrapped = max(0, first + cell.subcarriers - cell.fft_size)
                halves = [bins[:, first : first + cell.subcarriers], bins[:, :wrapped]]
                return {"grid": xp.concatenate(halves, axis=1)}
            case "EqDemodul" if symbol in cell.uplink_data_symbols:
                return self._demodulated(memory)
            case "EqDemodul":
                return {"phase": memory[: 4 * cell.users].view(np.float32)}
            case "Modul":
                return layouts.points.views(memory)
            case "Precode":
                return layouts.precoded.views(memory)
        raise ValueError(f"the result of {opcode!r} cannot be read")

    def write(self, opcode: str, symbol: int, part: int, memory: Array, fields: Fields) -> None:
        layouts, xp = self._plan.layouts, module_of(memory)
        match opcode:
            case "PilotFFT":
                own = layouts.estimate.views(memory)
                channel = own["channel"][..., : fields["channel"].shape[-1]]
                views = {"channel": channel, "error_share": own["error_share"]}
            case "ZF":
                views, matrix = self._weights(part, memory), fields["matrix"]
                peak = power(matrix).max(axis=(1, 2))
                fields = fields | {"matrix": matrix.swapaxes(1, 2), "peak": peak}
                shares = views.pop("sounding")[:, :SUMMED]
                shares[...] = fields["sounding"][:SUMMED] / len(shares)
            case "EqDemodul" if symbol in self.cell.uplink_data_symbols:
                views, llr = {"llr": self._soft_views(memory)["llr"]}, fields["llr"]
                bounded = xp.clip(llr, -LLR_CLIP / LLR_SCALE, LLR_CLIP / LLR_SCALE)
                fields = fields | {"llr": xp.rint(xp.where(xp.isnan(llr), 0, bounded) * LLR_SCALE)}
            case "Precode":
                views = layouts.precoded.views(memory)
            case _:
                raise ValueError(f"the result of {opcode!r} cannot be written")
        for name, view in views.items():
            view[...] = fields[name]

    def channel(self, estimates: Sequence[Bytes]) -> NDArray[np.complex64]:
        shares = [
            self.read("PilotFFT", symbol, 0, memory)["channel"]
            for memory, symbol in zip(estimates, self.cell.pilot_symbols, strict=True)
        ]
        return np.ascontiguousarray(np.concatenate(shares, axis=-1).transpose(1, 2, 0))

    def symbols(self, demodulated: Bytes) -> NDArray[np.complex64]:
        if not self._plan.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        return np.array(self._soft_views(demodulated)["symbols"])

    def llr(self, demodulated: Bytes) -> NDArray[np.float32]:
        return np.asarray(self._demodulated(demodulated)["llr"])

    def _weights(self, part: int, memory: Array) -> Fields:
        groups = part_groups(self.cell, self._plan.zf_parts, part)
        return self._plan.layouts.weights.views(memory, len(groups))

    def _soft_views(self, memory: Array) -> Fields:
        if self.cell.uplink is None:
            raise ValueError("the cell has no uplink data")
        views = self._plan.layouts.demodulated.views(memory)
        return views | {
            "llr": views["llr"][:, : self.cell.uplink.code.sent_bits],
            "symbols": views["symbols"][:, : self.cell.subcarriers * self._plan.keep_symbols],
        }

    def _demodulated(self, memory: Array) -> Fields:
        views = self._soft_views(memory)
        rows = views["summary"][:-1].reshape(-1, self.cell.users)
        llr = views["llr"].astype(np.float32) / LLR_SCALE
        return {"llr": llr, "tracking": rows[3 : 3 + len(Tracking)]}
