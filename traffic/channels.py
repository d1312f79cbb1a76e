"""Channels between users and antennas, by name or from a file. Each has a mean power of 1."""

import csv
import math
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.signals import phasors
from megastation.traffic.agora.config import LARGEST_ARRAY
from megastation.traffic.fading import Aperture, Fading, Floats, Paths, Response, Responses
from megastation.traffic.npy import open_array
from megastation.traffic.quantities import HERTZ, SECONDS, quantity

Channel = Callable[[int, np.random.Generator], Fading]
"""Gives the channel of a frame's index, drawing from that frame's own generator."""

DEFAULT_DELAY_SPREAD = 30e-9
LONGEST_DELAY_SPREAD = 100e-6
WAVES = 64  # in a moving tap; its autocorrelation is Jakes's for lags of up to 17 Doppler periods
LINE_OF_SIGHT_SHIFT = 0.7  # of the largest Doppler shift; TR 38.901 clause 7.7.2
# Between the outermost antennas of the base station, and of a user; TS 38.104 annex G.2.3.1.
CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.9, 0.3), "high": (0.9, 0.9)}
_TDL = re.compile(r"tdl-?(?:(a30|b100|c300)(?:-(\d+))?|([a-e]))(?:[: ](.*))?")


class _Profile(NamedTuple):
    model: str
    delay_unit: float  # of the table's delays, in seconds
    doppler_hz: float
    correlation: str


def open_channel(
    aperture: Aperture,
    channel: str | os.PathLike[str],
    seed: Sequence[int] = (0,),
    continuous: bool = True,
) -> Channel:
    """`rayleigh`, `flat`, `tdl-c:300ns:100hz`, `tdla30-10` and their like, or a .npy file.

    `seed` fixes a moving channel for all time. Unless it is `continuous`, each frame is at a
    random time of its own.
    """
    name = os.fspath(channel).strip().lower()
    if name == "rayleigh":
        return partial(_rayleigh, aperture, aperture.fade)
    if name == "flat":
        return partial(_rayleigh, aperture, aperture.subcarriers)
    if not (tdl := _TDL.fullmatch(name)) and not is_file(channel):
        raise ValueError(
            f"the channel is {os.fspath(channel)!r}; it must be rayleigh, flat, tdl-a to tdl-e "
            "(such as tdl-a:100ns or tdl-c:300ns:100hz), tdla30, tdlb100 or tdlc300 with its "
            "Doppler shift (such as tdla30-10), or a .npy file"
        )
    if (size := 8 * aperture.antennas * aperture.senders * aperture.subcarriers) > LARGEST_ARRAY:
        raise ValueError(
            f"a {aperture.antennas}x{aperture.senders} channel on each subcarrier takes "
            f"{size / 2**30:.2f} GiB and the limit is {LARGEST_ARRAY / 2**30:g} GiB; use rayleigh"
        )
    if tdl:
        return _Tdl(aperture, _profile(tdl, aperture), seed, continuous)
    return _Recorded(aperture, Path(channel))


def is_file(channel: str | os.PathLike[str]) -> bool:
    return os.fspath(channel).strip().lower().endswith(".npy")


def complex_normal(rng: np.random.Generator, *shape: int) -> Response:
    """Circular Gaussian values of unit power."""
    pairs = rng.standard_normal((*shape, 2), np.float32)
    pairs *= math.sqrt(0.5)
    return pairs.view(np.complex64)[..., 0]


def _rayleigh(aperture: Aperture, width: int, _: int, rng: np.random.Generator) -> Responses:
    fades = complex_normal(
        rng, math.ceil(aperture.subcarriers / width), aperture.antennas, aperture.senders
    )
    # A narrower last fade is expressed in blocks that divide both it and the others.
    block = math.gcd(width, aperture.subcarriers)
    return Responses(fades[None, np.arange(0, aperture.subcarriers, block) // width])


def _profile(name: re.Match[str], aperture: Aperture) -> _Profile:
    fixed, doppler, scaled, options = name.groups()
    spreads, shifts = [1e-9] if fixed else [], [float(doppler)] if doppler else []
    levels = []
    for option in map(str.strip, () if options is None else options.split(":")):
        if (seconds := quantity(option, SECONDS)) is not None:
            spreads.append(seconds)
        elif (hertz := quantity(option, HERTZ)) is not None:
            shifts.append(hertz)
        elif option in CORRELATIONS:
            levels.append(option)
        else:
            raise ValueError(
                f"the channel {name[0]} has the option {option!r}; each must be a delay spread "
                "like 100ns or 1us, a Doppler shift like 100hz, or low, medium or high correlation"
            )
    for what, given in ("delay spread", spreads), ("Doppler", shifts), ("correlation", levels):
        if len(given) > 1:
            raise ValueError(f"the channel {name[0]} has its {what} twice")
    spread, shift = (*spreads, DEFAULT_DELAY_SPREAD)[0], (*shifts, 0.0)[0]
    if not 0 <= spread <= LONGEST_DELAY_SPREAD:
        raise ValueError(f"the delay spread of {name[0]} must be like 100ns or 1us, up to 100us")
    if not 0 <= shift <= aperture.spacing_hz / 2:
        raise ValueError(
            f"the Doppler shift of {name[0]} is {shift:g} Hz; it must be from 0 to half the "
            f"subcarrier spacing, {aperture.spacing_hz / 2:g} Hz"
        )
    return _Profile(fixed or scaled, spread, shift, (*levels, "low")[0])


def _correlating(count: int, outermost: float) -> Floats:
    """The square root of the correlation between antennas in a row."""
    places = np.linspace(0, 1, count)
    values, vectors = np.linalg.eigh(outermost ** np.subtract.outer(places, places) ** 2)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


class _Tdl:
    """TR 38.901 clause 7.7.2 and TS 38.104 annex G.2. Without Doppler, each frame is a new draw."""

    def __init__(
        self, aperture: Aperture, profile: _Profile, seed: Sequence[int], continuous: bool
    ) -> None:
        table = (files(__package__) / "tables" / "tdl.csv").read_text().splitlines()
        taps = [row[1:] for row in csv.reader(table) if row[0] == profile.model]
        delays, decibels, line_of_sight = np.array(taps, float).T
        powers = 10 ** (decibels / 10)
        self._aperture, self._profile, self._continuous = aperture, profile, continuous
        self._amplitudes = np.sqrt(powers / powers.sum()).astype(np.float32)[:, None, None]
        self._delays = delays * profile.delay_unit
        self._delaying, self._steady = aperture.delaying(self._delays), line_of_sight > 0
        self._shape = len(taps), aperture.antennas, aperture.senders
        self._moving = self._waves(np.random.default_rng(seed)) if profile.doppler_hz else None

    def _waves(self, rng: np.random.Generator) -> tuple[Response, Floats]:
        """Jakes's waves and their Doppler shifts: evenly spread angles, at random phases.

        The last wave is the line of sight.
        """
        waves = phasors(2 * np.pi * rng.random((WAVES + 1, *self._shape), np.float32))
        waves[:WAVES] /= math.sqrt(WAVES)
        waves[:WAVES, self._steady] = waves[WAVES, ~self._steady] = 0
        cosines = np.cos(np.pi * (np.arange(WAVES) + 0.25) / WAVES)
        return self._shaped(waves), self._profile.doppler_hz * np.r_[cosines, LINE_OF_SIGHT_SHIFT]

    def _shaped(self, waves: Response) -> Response:
        """Give independent unit-power values the taps' powers and the antennas' correlation."""
        station, user = CORRELATIONS[self._profile.correlation]
        if station:
            waves = _correlating(self._aperture.antennas, station).astype(np.complex64) @ waves
            for own in self._aperture.users:
                waves[..., own] = waves[..., own] @ _correlating(own.stop - own.start, user)
        waves *= self._amplitudes
        return waves

    def __call__(self, index: int, rng: np.random.Generator) -> Paths:
        start = index * self._aperture.frame_seconds
        if self._moving:
            waves, shifts = self._moving
            start = start if self._continuous else rng.uniform(0, 1e6 / self._profile.doppler_hz)
        else:
            taps = complex_normal(rng, *self._shape)
            taps[self._steady] = np.exp(1j * np.angle(taps[self._steady]))
            waves, shifts = self._shaped(taps[None]), np.zeros(1)
        return Paths(self._delays, self._delaying, waves, shifts, start, self._aperture.spacing_hz)


class _Recorded:
    """A file of [frame, (symbol,) antenna, user, subcarrier], cycled. Each frame gets power 1."""

    def __init__(self, aperture: Aperture, path: Path) -> None:
        frames = open_array(path, "the channel file")
        wanted = aperture.antennas, aperture.senders, aperture.subcarriers
        shapes = wanted, (1, *wanted), (aperture.symbols, *wanted)
        if frames.shape[1:] not in shapes or not len(frames):
            sizes = ", ".join(map(str, wanted))
            raise ValueError(
                f"{path} has the shape {frames.shape}; this cell needs (frames, {sizes}), that is "
                f"[frame, antenna, user, subcarrier], or with a symbol axis (frames, "
                f"{aperture.symbols}, {sizes})"
            )
        if frames.dtype.kind != "c":
            raise ValueError(f"{path} holds {frames.dtype}; responses must be complex")
        self._frames, self._shape = frames, (-1, *wanted)
        self._peaks = [float(np.abs(frame).max()) for frame in frames]
        for index, peak in enumerate(self._peaks):
            if not 0 < peak < math.inf:
                fault = "is all zeros" if peak == 0 else "holds NaN or infinity"
                raise ValueError(f"frame {index} of {path} {fault}; each needs a finite signal")

    def __call__(self, index: int, _: np.random.Generator) -> Responses:
        index %= len(self._frames)
        # By the peak first, since the square of a path loss may be below float32's range.
        scaled = self._frames[index].reshape(self._shape).transpose(0, 3, 1, 2) / self._peaks[index]
        response = np.ascontiguousarray(scaled, np.complex64)
        response /= math.sqrt(power(response).mean(dtype=np.float64))
        return Responses(response)
