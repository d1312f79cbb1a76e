"""Takes each user's delay, frequency offset and phase noise out of a frame's samples.

The users overlap in the data symbols, so no one correction suits all. Each is therefore received
with its own FFT window and oscillator, separated from the others and corrected in phase, and then
all are mixed again through their estimated channels. The cell's program decodes the result like any
other frame.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.ldpc import LdpcDecoder
from megastation.kernels.reference import mimo, modulation, ofdm, offsets, pilots
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.signals import turns
from megastation.traffic.frames import to_iq

MEASURING_ANTENNAS = 16  # the strongest; more cost time and add little
SAME_OFFSET = 0.05  # subcarriers; a smaller change leaves the delay profile as it was
CLEAN_VARIANCE = 0.01  # subcarriers that are better than this all count alike for the phase
CLEANER = 2  # the factor by which a window must leak less, to give up the prefix's margin


@dataclass(frozen=True)
class SymbolStarts:
    """Where the FFT's samples begin in a frame's stream, for a user with no delay."""

    pilots: NDArray[np.int64]  # [P symbol][repeat]
    uplink: NDArray[np.int64]  # [U symbol]
    reach: int  # the largest delay looked for, either way
    spare: int  # samples that are sure to be there after each FFT's

    @classmethod
    def of(cls, cell: Cell) -> "SymbolStarts":
        starts = np.arange(len(cell.schedule)) * cell.samples
        starts += cell.receive_offset + cell.cyclic_prefix
        pilots, uplink = starts[list(cell.symbols("P"))], starts[list(cell.symbols("U"))]
        return cls(pilots[:, None], uplink, cell.samples // 3, 0)


class Offset(NamedTuple):
    delay: float  # samples
    frequency: float  # subcarriers
    window: int  # how much later than the layout's its FFT begins


class Aligner:
    """Aligns frames. `pilot` is the users' [subcarrier] in P symbols, if not Agora's sequence."""

    def __init__(self, cell: Cell, layout: SymbolStarts, pilot: Array | None = None) -> None:
        assert cell.uplink is not None
        self._cell, self._link = cell, cell.uplink
        self._bare = replace(cell, zero_prefix=0, cyclic_prefix=0, zero_postfix=0)
        size, group = cell.fft_size, cell.group_size
        # A comb's pilot repeats within the symbol, so greater delays could not be told apart.
        self._reach = layout.reach if group == 1 else min(layout.reach, size // (2 * group))
        self._spare = layout.spare
        self._margin = self._reach + 2 * cell.cyclic_prefix + 1
        self._pilots, self._uplink = layout.pilots + self._margin, layout.uplink + self._margin
        self._bins = ofdm.used_bins(cell)
        self._frequencies = np.fft.fftfreq(size)
        self._agoras = pilots.common_pilot(cell.subcarriers)
        self._pilot = self._agoras if pilot is None else pilot
        self._user_pilots = pilots.user_pilots(cell.users, cell.subcarriers)
        self._decoder = LdpcDecoder(self._link.code, self._link.iterations, blocks=cell.users)

    def align(self, stream: NDArray[np.complex64]) -> tuple[NDArray[np.int16], list[Offset]]:
        """From [antenna][sample] to `Frame.iq`, and what was taken off each user."""
        cell, group = self._cell, self._cell.group_size
        stream = np.pad(stream, [(0, 0), (self._margin, self._margin)])
        found = [self._measure(stream, user) for user in range(cell.users)]

        sounding = np.zeros((len(self._pilots), cell.antennas, cell.fft_size), np.complex64)
        for user, offset in enumerate(found):
            row, tooth = divmod(user, group)
            bins = self._spectra(stream, self._pilots[row], offset).mean(axis=0)
            bins[:, self._bins] *= self._agoras / self._pilot
            # The first user of a symbol also brings the empty bins, which show the noise.
            own = self._bins[tooth::group] if tooth else slice(None)
            sounding[row][:, own] = bins[:, own]
        shares = [mimo.estimate_channel(cell, bins, group) for bins in sounding]
        channel = np.concatenate(shares, axis=-1)[..., : cell.users]
        noise = mimo.estimate_noise(cell, sounding[: len(cell.pilot_symbols)])
        weights = mimo.beamform(channel, noise, "ZF" if cell.antennas >= cell.users else "MMSE")

        points = np.empty((len(self._uplink), cell.users, cell.subcarriers), np.complex64)
        points[: cell.uplink_user_pilots] = self._user_pilots  # so the program finds no drift
        data, starts = points[cell.uplink_user_pilots :], self._uplink[cell.uplink_user_pilots :]
        variance = np.repeat(weights.variance.T, group, axis=1)
        for user, offset in enumerate(found):
            gains = np.repeat(weights.matrix[:, user].T, group, axis=1)
            own = (self._spectra(stream, starts, offset).take(self._bins, -1) * gains).sum(axis=1)
            trust = 1 / (variance[user] + np.float32(CLEAN_VARIANCE))
            phases = offsets.common_phases(own, trust, starts, self._link.bits_per_point)
            data[:, user] = own * np.exp(-1j * phases)[:, None]
        data *= self._quarter_turns(data[0], variance)[:, None]
        if len(data) > 1:  # a phase that jumps between symbols slips by quarter turns
            later = data[1:].reshape(-1, cell.subcarriers)
            later *= self._quarter_turns(later, np.tile(variance, (len(data) - 1, 1)))[:, None]
        return self._as_frame(sounding, mimo.apply_per_group(channel, points)), found

    def _measure(self, stream: Array, user: int) -> Offset:
        cell, reach = self._cell, self._reach
        size, prefix, group = cell.fft_size, cell.cyclic_prefix, cell.group_size
        row, tooth = divmod(user, group)
        starts = self._pilots[row]
        start, stop = starts[0], starts[-1] + size
        strongest = np.argsort(-power(stream[:, start:stop]).sum(axis=1))[:MEASURING_ANTENNAS]
        heard = stream[strongest, start - self._margin : stop + self._margin]

        comb = np.arange(cell.subcarriers) % group
        empty = np.ones(size, bool)
        empty[self._bins[comb < cell.users - row * group]] = False
        template = np.zeros(stop - start, np.complex64)
        template[starts[:, None] - start + np.arange(size)] = ofdm.ofdm_modulate(
            self._bare, self._pilot * (comb == tooth)
        )

        def symbol(delay: int) -> Array:
            return heard[:, self._margin + delay - prefix : self._margin + delay + size]

        frequency = offsets.symbol_offset(symbol(0), empty)
        for _ in range(2):
            level = heard * turns(frequency / size, np.arange(heard.shape[-1]))
            near = level[:, self._margin - reach : level.shape[-1] - self._margin + reach]
            lag = offsets.pilot_delay(near, template, prefix)
            delay, before = 0.0 if lag is None else lag - reach, frequency
            frequency = offsets.symbol_offset(symbol(round(delay)), empty)
            if abs(frequency - before) < SAME_OFFSET:
                break
        # Midway in the prefix, or earlier where a late user's last samples may not be recorded.
        window = round(delay) - prefix // 2
        window = min(window, max(self._spare, window - prefix // 4))

        # With no prefix, or with noise in its place as from Agora's generator, one sample's error
        # costs. A wrong window shows as leakage into the empty bins.
        def leakage(window: int) -> float:
            body = symbol(window)[:, prefix:] * turns(frequency / size, np.arange(size))
            return float(power(np.fft.fft(body)[:, empty]).sum())

        exact = min(round(delay), 0, key=leakage)
        if leakage(exact) * (CLEANER if prefix else 1) < leakage(window):
            window, frequency = exact, offsets.symbol_offset(symbol(exact)[:, prefix:], empty)
        return Offset(delay, frequency, window)

    def _spectra(self, stream: Array, starts: Array, offset: Offset) -> Array:
        """[symbol][antenna][bin], as a receiver in step with one user would have them."""
        size, rate = self._cell.fft_size, offset.frequency / self._cell.fft_size
        bodies = np.stack([stream[:, at : at + size] for at in starts + offset.window])
        bodies *= (turns(rate, starts)[:, None] * turns(rate, np.arange(size)))[:, None]
        spectra = np.fft.fft(bodies)
        spectra *= turns(offset.window - offset.delay, self._frequencies)
        return spectra

    def _quarter_turns(self, symbols: Array, variance: Array) -> Array:
        """For each row, the multiple of 90 degrees (a phasor) that decodes it, or else 1."""
        link = self._link
        chosen, waiting = np.ones(len(symbols), np.complex64), np.arange(len(symbols))
        for turn in (1, 1j, -1j, -1):
            llr = modulation.demap(symbols[waiting] * turn, variance[waiting], link.bits_per_point)
            decoded = self._decoder.decode(llr[:, : link.code.sent_bits]).decoded
            chosen[waiting[decoded]], waiting = turn, waiting[~decoded]
            if not len(waiting):
                break
        return chosen

    def _as_frame(self, sounding: Array, grid: Array) -> NDArray[np.int16]:
        cell = self._cell
        frame = np.zeros((len(cell.received_symbols), cell.antennas, cell.samples), np.complex64)
        is_pilot = np.array([cell.schedule[symbol] == "P" for symbol in cell.received_symbols])
        start = cell.receive_offset + cell.cyclic_prefix
        frame[is_pilot, :, start : start + cell.fft_size] = np.fft.ifft(sounding)
        frame[~is_pilot, :, start : start + cell.fft_size] = ofdm.ofdm_modulate(self._bare, grid)
        return to_iq(cell, frame)[0]
