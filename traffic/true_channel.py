"""The channel that a generated frame really went through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from megastation.traffic.fading import Aperture, Fading, Floats, Response, propagate
from megastation.traffic.timing import Timing


@dataclass(frozen=True)
class TrueChannel:
    """A frame's channel, computed on demand: for all symbols it may dwarf the frame.

    A symbol is an index into the cell's schedule or slot. A sender is an Agora user or an NR layer.
    """

    aperture: Aperture
    timing: Timing
    fading: Fading
    amplitudes: Floats  # [sender]
    delays: Floats  # [sender], in seconds
    rotations: Response | None  # [symbol][sender]: each oscillator's mean over the FFT window
    noise_power: float = 0.0  # on a subcarrier; interferers and rounding are not in it

    @property
    def varies(self) -> bool:
        """Whether the channel differs from symbol to symbol."""
        return self.fading.varies or self.rotations is not None

    def at(self, symbol: int) -> Response:
        """[antenna][sender][subcarrier]: what a sent point of 1 gives in the receiver's grid.

        That is the FFT of the samples after the prefix, with a full scale of 1, and without NR's
        symbol phase. It includes each user's power, delay and phase. What an offset or a delay
        spills into other subcarriers and symbols is not in it.
        """
        blocks = self.air(symbol).transpose(1, 2, 0)
        response = np.repeat(blocks, self.aperture.subcarriers // blocks.shape[-1], axis=-1)
        if self.delays.any():
            response *= self.aperture.delaying(self.delays)
        if self.rotations is not None:
            response *= self.rotations[symbol, :, None]
        return response

    def air(self, symbol: int) -> Response:
        """[block][antenna][sender], without the users' clocks: what the downlink goes through."""
        response = self.fading.response(symbol, self.timing.middle(symbol))
        return response * self.amplitudes.astype(np.float32)

    def downlink(self, sent: Response, symbols: Sequence[int]) -> Response:
        """Send those symbols' [symbol][antenna][subcarrier] through the channel.

        Returns what the users receive, [symbol][sender][subcarrier].
        """
        step, heard = 1 if self.fading.varies else len(sent), []
        for first in range(0, len(sent), step):
            channel = np.ascontiguousarray(self.air(symbols[first]).swapaxes(1, 2))
            heard.append(propagate(channel, sent[first : first + step]))
        return np.concatenate(heard).reshape(len(sent), self.aperture.senders, -1)

    def scaled(self, gain: float) -> Self:
        return replace(
            self, amplitudes=self.amplitudes * gain, noise_power=self.noise_power * gain**2
        )
