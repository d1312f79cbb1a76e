"""Channels between users and antennas, constant over a frame.

A channel is complex64 [block][antenna][user], of mean power 1. Its blocks share the subcarriers
equally, so there may be one for the whole band or one for each subcarrier.
"""

import csv
import math
import os
import re
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference.arrays import power
from megastation.traffic.agora.config import LARGEST_ARRAY
from megastation.traffic.npy import open_array

Response = NDArray[np.complex64]
Channel = Callable[[int, np.random.Generator], Response]
"""Gives the response for a frame's index, drawing from that frame's own generator."""

NARROWEST_FADE = 16  # subcarriers
DEFAULT_DELAY_SPREAD = 30e-9
LONGEST_DELAY_SPREAD = 100e-6
_TDL = re.compile(r"tdl-?([a-e])(?::(.*))?")
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+) ?(ns|us|\N{MICRO SIGN}s)")


class Aperture(NamedTuple):
    """What a channel must cover."""

    antennas: int
    users: int  # their antennas, where they have several
    subcarriers: int
    lowest: int  # the first subcarrier's place, from the carrier
    spacing_hz: float
    fade: int  # subcarriers that `rayleigh` draws as one

    @classmethod
    def of(cls, cell: Cell) -> Self:
        fade = math.ceil(NARROWEST_FADE / cell.group_size) * cell.group_size
        lowest, spacing = cell.first_subcarrier - cell.fft_size // 2, subcarrier_spacing(cell)
        return cls(cell.antennas, cell.users, cell.subcarriers, lowest, spacing, fade)


def open_channel(aperture: Aperture, channel: str | os.PathLike[str]) -> Channel:
    """`rayleigh`, `flat`, `tdl-a` to `tdl-e` with an optional `:100ns`, or a .npy file."""
    name = os.fspath(channel).strip().lower()
    if name == "rayleigh":
        return partial(_rayleigh, aperture, aperture.fade)
    if name == "flat":
        return partial(_rayleigh, aperture, aperture.subcarriers)
    if not (tdl := _TDL.fullmatch(name)) and not name.endswith(".npy"):
        raise ValueError(
            f"the channel is {os.fspath(channel)!r}; it must be rayleigh, flat, "
            "tdl-a to tdl-e (such as tdl-a:100ns) or a .npy file"
        )
    if (size := 8 * aperture.antennas * aperture.users * aperture.subcarriers) > LARGEST_ARRAY:
        raise ValueError(
            f"a {aperture.antennas}x{aperture.users} channel on each subcarrier takes "
            f"{size / 2**30:.2f} GiB and the limit is {LARGEST_ARRAY / 2**30:g} GiB; use rayleigh"
        )
    return (
        _Tdl(aperture, tdl[1], _delay_spread(tdl[2])) if tdl else _Recorded(aperture, Path(channel))
    )


def complex_normal(rng: np.random.Generator, *shape: int) -> Response:
    """Circular Gaussian values of unit power."""
    pairs = rng.standard_normal((*shape, 2), np.float32)
    pairs *= math.sqrt(0.5)
    return pairs.view(np.complex64)[..., 0]


def subcarrier_spacing(cell: Cell) -> float:
    """In hertz: the sample rate over the FFT size."""
    return len(cell.schedule) * cell.samples / cell.frame_seconds / cell.fft_size


def _rayleigh(aperture: Aperture, width: int, _: int, rng: np.random.Generator) -> Response:
    fades = complex_normal(
        rng, math.ceil(aperture.subcarriers / width), aperture.antennas, aperture.users
    )
    # A narrower last fade is expressed in blocks that divide both it and the others.
    block = math.gcd(width, aperture.subcarriers)
    return fades[np.arange(0, aperture.subcarriers, block) // width]


def _delay_spread(text: str | None) -> float:
    if text is None:
        return DEFAULT_DELAY_SPREAD
    match = _DURATION.fullmatch(text.strip())
    seconds = float(match[1]) * (1e-9 if match[2] == "ns" else 1e-6) if match else math.inf
    if seconds > LONGEST_DELAY_SPREAD:
        raise ValueError(f"the delay spread is {text!r}; it must be like 100ns or 1us, up to 100us")
    return seconds


class _Tdl:
    """TR 38.901 clause 7.7.2, independent for each pair of antenna and user, without Doppler."""

    def __init__(self, aperture: Aperture, model: str, delay_spread: float) -> None:
        table = (files(__package__) / "tables" / "tdl.csv").read_text().splitlines()
        taps = [row[1:] for row in csv.reader(table) if row[0] == model]
        delays, decibels, line_of_sight = np.array(taps, float).T
        powers = 10 ** (decibels / 10)
        offsets = aperture.lowest + np.arange(aperture.subcarriers)
        turns = np.outer(offsets * aperture.spacing_hz, delays * delay_spread)
        responses = np.sqrt(powers / powers.sum()) * np.exp(-2j * np.pi * turns)
        self._responses: Response = responses.astype(np.complex64)  # [subcarrier][tap]
        self._steady = line_of_sight > 0
        self._pairs = (aperture.antennas, aperture.users)

    def __call__(self, _: int, rng: np.random.Generator) -> Response:
        taps = complex_normal(rng, len(self._steady), math.prod(self._pairs))
        taps[self._steady] = np.exp(1j * np.angle(taps[self._steady]))
        return (self._responses @ taps).reshape(-1, *self._pairs)


class _Recorded:
    """A file of [frame, antenna, user, subcarrier], cycled, each frame scaled as a whole."""

    def __init__(self, aperture: Aperture, path: Path) -> None:
        self._frames = open_array(path, "the channel file")
        shape, wanted = (
            self._frames.shape,
            (aperture.antennas, aperture.users, aperture.subcarriers),
        )
        if shape[1:] != wanted or not shape[0]:
            raise ValueError(
                f"{path} has the shape {shape}; this cell needs (frames, "
                f"{', '.join(map(str, wanted))}), that is [frame, antenna, user, subcarrier]"
            )
        if self._frames.dtype.kind != "c":
            raise ValueError(f"{path} holds {self._frames.dtype}; responses must be complex")
        self._peaks = [float(np.abs(frame).max()) for frame in self._frames]
        for index, peak in enumerate(self._peaks):
            if not 0 < peak < math.inf:
                fault = "is all zeros" if peak == 0 else "holds NaN or infinity"
                raise ValueError(f"frame {index} of {path} {fault}; each needs a finite signal")

    def __call__(self, index: int, _: np.random.Generator) -> Response:
        index %= len(self._frames)
        # By the peak first, since the square of a path loss may be below float32's range.
        scaled = self._frames[index].transpose(2, 0, 1) / self._peaks[index]
        response = np.ascontiguousarray(scaled, np.complex64)
        response /= math.sqrt(power(response).mean(dtype=np.float64))
        return response
