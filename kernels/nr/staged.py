"""The reference kernels with a researcher's own stages among them, or with the true channel."""

from collections.abc import Mapping

import numpy as np

from megastation.kernels.nr import coding, receive
from megastation.kernels.nr.bands import SUBBAND, Layer, cut_bands
from megastation.kernels.nr.doppler import Motion
from megastation.kernels.nr.estimation import Sounding, occasion_times
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.reference import Control, Operands, ReferenceNrKernels
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Op, SlotPlan
from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.stages import NR_STAGE_OPCODES, StageCell, Stages, StageSource


def _layers(control: Control) -> list[Layer]:
    users = enumerate(control.assignment.up)
    return [Layer(number, layer) for number, user in users for layer in range(len(user.rows))]


def _noise(sounding: Sounding) -> float:
    """The mean noise power on an antenna, without the interference that is rejected."""
    levels = [float((1 / noise.scale).mean()) for noise in sounding.noise.values()]
    return sum(levels) / len(levels)


class StagedNrKernels(ReferenceNrKernels):
    """Our own stage runs first, so that the user's can be given its noise and offsets."""

    def __init__(
        self,
        plan: SlotPlan,
        keep_symbols: bool = False,
        stages: Mapping[str, StageSource] | None = None,
        decoder: coding.Decoder | None = None,
    ) -> None:
        super().__init__(plan, keep_symbols, decoder)
        cell = plan.cell
        shown = StageCell(
            cell.antennas, plan.capacity.up.users, cell.carrier.subcarriers, SUBBAND, None
        )
        self._call = Stages(stages or {}, shown, NR_STAGE_OPCODES)

    def _sound(
        self, part: int, control: Control, operands: Operands, grid: Array, follow: bool
    ) -> Sounding:
        ours, within = super()._sound(part, control, operands, grid, follow), self.plan.parts[part]
        if not ours.motion or not (self.plan.knows_channel or Op.ESTIMATE in self._call.found):
            return ours
        xp, layers, (antennas, _, subcarriers) = module_of(grid), _layers(control), grid.shape
        motion = {user: own._replace(turn=0, fading=0) for user, own in ours.motion.items()}
        if self.plan.knows_channel:
            known = list(operands.values())[1]["bytes"].view(np.complex64)
            known = known.reshape(SYMBOLS, -1, antennas, self.plan.capacity.width)
            rows = xp.asarray([control.assignment.up[user].rows[n] for user, n in layers])
            given = known[
                : SYMBOLS if bool(known[1].any()) else 1, rows, :, : len(within)
            ].swapaxes(1, 2)
            motion = dict.fromkeys(motion, Motion(0, 0, 1, 0))
        else:
            sent = np.concatenate([c.pilots(control.slot) for c in control.assignment.pusch])
            own, mean = as_slice(within), self._joined(control, ours, within, None)
            arguments = grid[..., own].copy(), xp.asarray(sent[..., own]), mean, _noise(ours)
            shapes = mean.shape, (SYMBOLS, *mean.shape)
            given = xp.nan_to_num(self._call(Op.ESTIMATE, shapes, np.complex64, *arguments))
            if (
                given.shape == mean.shape
            ):  # it holds in the middle of the DM-RS, so our offsets apply
                middles = [
                    np.mean(occasion_times(control.assignment.pusch[u].grant)) for u, _ in layers
                ]
                motion = {user: own._replace(fading=0) for user, own in ours.motion.items()}
                turns = np.array([motion[u].turn if u in motion else 0 for u, _ in layers])
                given = given[None] * xp.asarray(
                    np.exp(-1j * turns * middles)[:, None], np.complex64
                )
        whole = xp.zeros((*given.shape[:-1], subcarriers), np.complex64)
        whole[..., as_slice(within)] = given
        channels = {layer: whole[:, :, index] for index, layer in enumerate(layers)}
        return ours._replace(channels=channels, motion=motion, by_symbol=True)

    def _joined(
        self, control: Control, sounding: Sounding, part: range, symbol: int | None
    ) -> Array:
        """[antenna][layer of the slot][subcarrier of the part], in a symbol or amid the DM-RS."""
        pusch, layers = control.assignment.pusch, _layers(control)
        xp = module_of(next(iter(sounding.channels.values())))
        joined = xp.zeros((self.cell.antennas, len(layers), len(part)), np.complex64)
        for band in self._within(self.plan.parts.index(part), cut_bands([c.grant for c in pusch])):
            channel = self._mean_channel(control, sounding, band, symbol)
            for index, layer in enumerate(band.layers):
                joined[:, layers.index(layer), as_slice(band.subcarriers, part.start)] = channel[
                    ..., index
                ]
        return joined

    def _equalised(
        self, control: Control, sounding: Sounding, grid: Array, part: range
    ) -> list[receive.Equalised]:
        ours = super()._equalised(control, sounding, grid, part)
        if Op.EQUALISE in self._call.found and sounding.motion:
            xp, layers = module_of(grid), _layers(control)
            channel = xp.stack([self._joined(control, sounding, part, s) for s in range(SYMBOLS)])
            arguments = grid[..., as_slice(part)].copy(), channel, _noise(sounding)
            points = self._call(
                Op.EQUALISE, [(len(layers), SYMBOLS, len(part))], np.complex64, *arguments
            )
            for (user, number), own in zip(layers, xp.nan_to_num(points), strict=True):
                ours[user].symbols[number] = own
        return ours

    def _soft_bits(self, channel: SharedChannel, tracked: receive.Tracked) -> Array:
        if Op.DEMAP not in self._call.found:
            return super()._soft_bits(channel, tracked)
        xp, bits, count = (
            module_of(tracked.points),
            channel.grant.bits_per_point,
            len(tracked.points),
        )
        arguments = tracked.points.copy(), tracked.variance.copy(), bits
        llr = self._call(Op.DEMAP, [(count * bits,), (count, bits)], np.float32, *arguments)
        llr = xp.nan_to_num(llr.ravel(), posinf=1e6, neginf=-1e6)
        return xp.where(xp.asarray(channel.scrambler), -llr, llr)

    def _beams(self, channel: Array) -> Array:
        if Op.PRECODE not in self._call.found:
            return super()._beams(channel)
        beams = self._call(Op.PRECODE, [channel.shape], np.complex64, channel.copy())
        return module_of(channel).nan_to_num(beams)
