"""From users' points to what our antennas hear: their radios, the channel, other cells, noise."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from megastation.kernels.checks import check_count
from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.signals import phasors, turns
from megastation.traffic.channels import Channel, complex_normal, is_file, open_channel
from megastation.traffic.fading import Aperture, Floats, Paths, Response, Responses, propagate
from megastation.traffic.impairments import Impairments
from megastation.traffic.radio.impairments import rotate, wiener_phase
from megastation.traffic.timing import Timing
from megastation.traffic.true_channel import TrueChannel

LOWEST_SNR_DB = -100
NOISE_OFFSETS = 2**19  # places in the pool at which a symbol's noise may start
# A moving tap's gain is interpolated linearly between times at which its fastest wave has rotated
# by this many radians, which leaves an error under -65 dB.
STRAIGHT_TURN = 0.07
LONGEST_PIECE = 2048  # samples, so that a piece stays in the cache
MOST_PATHS = 96  # taps of senders whose samples are held at once

Rotations = Sequence[Response | None]  # each user's oscillator, by sample


def noise_power(snr_db: float) -> float:
    """The noise that gives `snr_db` against a signal of power 1."""
    if not snr_db >= LOWEST_SNR_DB:
        raise ValueError(f"the SNR is {snr_db} dB; it must be at least {LOWEST_SNR_DB}, or inf")
    return math.pow(10, -snr_db / 10)


def frame_seeds(seed: int, ru: int, index: int) -> list[np.random.SeedSequence]:
    """A frame's four random streams. Being separate, they keep payloads the same on any channel."""
    return np.random.SeedSequence(seed, spawn_key=(ru, index)).spawn(4)


@lru_cache(maxsize=2)
def _noise_pool(seed: int, size: int) -> Response:
    return complex_normal(np.random.default_rng(seed), size + NOISE_OFFSETS)


class Air:
    """One RU's uplink. Its samples depend only on the arguments, and any thread may call it.

    Points are [sent symbol][sender][subcarrier]. `snr_db` is the mean sender's received power
    over the noise, per antenna and subcarrier. With no channel, each sender is heard by itself.
    """

    def __init__(
        self,
        aperture: Aperture,
        fft_size: int,
        snr_db: float,
        channel: str | os.PathLike[str] | None,
        impair: object = None,
        seed: int = 0,
        ru: int = 0,
        continuous: bool = True,
    ) -> None:
        check_count("seed", seed, 0)
        check_count("ru", ru, 0)
        self._seed, self._ru, self._noise_power = seed, ru, noise_power(snr_db)
        self.impairments = own = Impairments.of(impair, aperture, fft_size)
        self._channel: Channel
        if channel is None:
            if len(own.interferers) or own.dc:
                raise ValueError("interferer and dc arise at the antennas, so they need a channel")
            aperture = aperture._replace(antennas=aperture.senders)
            apart = Responses(np.eye(aperture.senders, dtype=np.complex64)[None, None])
            self._channel = lambda index, rng: apart
        else:
            self._channel = open_channel(aperture, channel, (seed, ru, 1), continuous)
        self._aperture, self._others = (
            aperture,
            aperture._replace(layers=(1,) * len(own.interferers)),
        )
        if channel and self._others.layers:
            model = "flat" if is_file(channel) else channel
            self._others_channel = open_channel(self._others, model, (seed, ru, 2), continuous)

    def samples(
        self, points: Response, timing: Timing, index: int, rows: Sequence[slice]
    ) -> tuple[Response, TrueChannel]:
        """The whole frame's [antenna][sample]. Only the samples in `rows` get noise."""
        rng, for_noise = self._generators(index)
        crossings = self._crossings(points, timing, index, rng)
        stream = self._stream(crossings, rng)
        self._add_noise([stream[:, row] for row in rows], 1 / timing.fft_size, for_noise)
        return stream, crossings[0][1]

    def grids(
        self, points: Response, timing: Timing, index: int
    ) -> tuple[list[Response], TrueChannel]:
        """Each sent symbol's [antenna][subcarrier], from a radio that does the FFT itself."""
        rng, for_noise = self._generators(index)
        crossings = self._crossings(points, timing, index, rng)
        points, truth, _ = crossings[0]
        if len(crossings) == 1 and not self.impairments.dc and _multiplies(truth):
            grids = list(map(np.ascontiguousarray, _products(points, truth, slice(None))))
        else:
            grids = timing.demodulate(self._stream(crossings, rng), points.shape[-1])
        self._add_noise(grids, 1, for_noise)
        return grids, truth

    def _generators(self, index: int) -> Iterator[np.random.Generator]:
        check_count("index", index, 0)
        return map(np.random.default_rng, frame_seeds(self._seed, self._ru, index)[2:])

    def _crossings(
        self, points: Response, timing: Timing, index: int, rng: np.random.Generator
    ) -> list[tuple[Response, TrueChannel, Rotations]]:
        """The points, channel and oscillators of our users, and then those of interfering users."""
        aperture, own = self._aperture, self.impairments
        fading, layers = self._channel(index + self._ru, rng), aperture.layers
        rotations, means = self._rotations(timing, index, rng)
        amplitudes, delays = np.repeat(np.sqrt(own.power), layers), np.repeat(own.delay, layers)
        truth = TrueChannel(aperture, timing, fading, amplitudes, delays, means, self._noise_power)
        crossings = [(self._leaking(points), truth, rotations)]
        if count := len(own.interferers):
            fading, amplitudes = self._others_channel(index, rng), np.sqrt(own.interferers)
            others = TrueChannel(self._others, timing, fading, amplitudes, np.zeros(count), None)
            corners = phasors(np.pi / 4 * np.arange(1, 8, 2))
            qpsk = corners[rng.integers(4, size=(len(points), count, aperture.subcarriers))]
            crossings.append((qpsk, others, [None] * count))
        return crossings

    def _rotations(
        self, timing: Timing, index: int, rng: np.random.Generator
    ) -> tuple[Rotations, Response | None]:
        """Each user's oscillator by sample, and its mean as [symbol][sender].

        A frequency offset's phase runs on from frame to frame.
        """
        own = self.impairments
        if not own.turn:
            return [None] * len(own.cfo_hz), None
        seconds = index * self._aperture.frame_seconds + np.arange(timing.length) / timing.rate
        rotations = [turns(-hertz, seconds) for hertz in own.cfo_hz]
        for user in np.flatnonzero(own.linewidth_hz):
            walk = wiener_phase(rng, timing.length, own.linewidth_hz[user], timing.rate)
            rotations[user] = rotate(rotations[user], walk)
        windows = map(timing.window, range(self._aperture.symbols))
        means = [[rotation[window].mean() for rotation in rotations] for window in windows]
        return rotations, np.repeat(means, self._aperture.layers, axis=1)

    def _leaking(self, points: Response) -> Response:
        """The points with each sender's carrier leakage: a constant at 0 Hz while it transmits."""
        if not self.impairments.leak.any():
            return points
        energies, points = power(points).sum(axis=-1), points.copy()
        is_on, leaks = energies > 0, np.repeat(self.impairments.leak, self._aperture.layers)
        means = energies.sum(axis=0) / np.maximum(is_on.sum(axis=0), 1)
        points[..., -self._aperture.lowest] += is_on * np.sqrt(leaks * means)
        return points

    def _stream(
        self, crossings: list[tuple[Response, TrueChannel, Rotations]], rng: np.random.Generator
    ) -> Response:
        ours, timing = crossings[0][0], crossings[0][1].timing
        stream = np.zeros((self._aperture.antennas, timing.length), np.complex64)
        for points, truth, rotations in crossings:
            if _multiplies(truth):
                timing.modulate(stream, _products(points, truth, slice(None)))
            elif isinstance(truth.fading, Paths):
                _add_paths(stream, points, truth, truth.fading, rotations)
            else:
                for own, rotation in zip(truth.aperture.users, rotations, strict=True):
                    delay = truth.delays[own][:1] * timing.rate
                    timing.modulate(stream, _products(points, truth, own), delay, rotation)
        if self.impairments.dc:
            signal = float(power(ours).sum(axis=-1).mean()) / timing.fft_size**2
            phases = phasors(2 * np.pi * rng.random((len(stream), 1)))
            stream += math.sqrt(self.impairments.dc * signal) * phases
        return stream

    def _add_noise(self, pieces: list[Response], share: float, rng: np.random.Generator) -> None:
        """Add noise from a pool that is drawn once, since drawing it anew would double the cost.

        Each piece takes one run of the pool, which keeps the antennas independent.
        """
        if not self._noise_power:
            return
        rms = math.sqrt(self._noise_power * share)
        pool = _noise_pool(self._seed, 1 << max(piece.size for piece in pieces).bit_length())
        for piece in pieces:
            noise = pool[rng.integers(NOISE_OFFSETS) :][: piece.size]
            turn = np.complex64(rms * np.exp(2j * np.pi * rng.random()))
            piece += noise.reshape(piece.shape) * turn


def _multiplies(truth: TrueChannel) -> bool:
    """Whether the channel just multiplies each subcarrier, in any window that a receiver takes."""
    fading, timing = truth.fading, truth.timing
    if truth.delays.any() or truth.rotations is not None:
        return False
    if isinstance(fading, Responses):
        return True
    reaches = timing.has_echoes and fading.delays.max() * timing.rate > min(timing.prefixes) / 4
    return not (fading.varies or reaches)


def _products(points: Response, truth: TrueChannel, senders: slice) -> Iterator[Response]:
    """Each sent symbol's [antenna][subcarrier], from those senders."""
    sent = truth.timing.sent
    edges = range(len(sent) + 1) if truth.fading.varies else (0, len(sent))
    for first, stop in pairwise(edges):
        channel = truth.fading.response(sent[first], truth.timing.middle(sent[first]))[..., senders]
        own = points[first:stop, senders] * truth.amplitudes[senders, None].astype(np.float32)
        if own.shape[1] == 1:  # matrices of one column are slow
            response = np.repeat(channel[..., 0].T, own.shape[-1] // len(channel), axis=-1)
            yield from (response * symbol for symbol in own)
        else:
            yield from (grid.reshape(len(grid), -1) for grid in propagate(channel, own))


def _add_paths(
    stream: Response, points: Response, truth: TrueChannel, paths: Paths, rotations: Rotations
) -> None:
    """Each tap of each sender is a delayed copy of its samples, under a gain that may move."""
    timing, taps = truth.timing, len(paths.delays)
    turn = 2 * np.pi * float(np.abs(paths.shifts).max()) / timing.rate
    step = int(min(LONGEST_PIECE, STRAIGHT_TURN / turn if turn else math.inf)) or 1
    edges = np.arange(0, timing.length + step, step)
    gains = paths.gains(edges[: None if turn else 1] / timing.rate).transpose(0, 2, 3, 1)
    gains = (gains * truth.amplitudes[:, None].astype(np.float32)).reshape(*gains.shape[:2], -1)
    ramp = np.arange(step, dtype=np.float32) / step
    by_sender = np.repeat(np.arange(len(rotations)), truth.aperture.layers)
    for senders in np.array_split(range(len(by_sender)), -(-len(by_sender) * taps // MOST_PATHS)):
        copies = np.zeros((len(senders), taps, timing.length), np.complex64)
        for sender, own in zip(senders, copies, strict=True):
            delays: Floats = truth.delays[sender, None]
            if timing.has_echoes:
                grids, delays = points[:, sender, None], delays + paths.delays
            else:
                grids = points[:, sender, None] * paths.delaying
            timing.modulate(own, grids, delays * timing.rate, rotations[by_sender[sender]])
        columns = gains[..., senders[0] * taps : (senders[-1] + 1) * taps]
        for piece, (first, stop) in enumerate(pairwise(edges.tolist())):
            sent = copies.reshape(-1, timing.length)[:, first:stop]
            stream[:, first:stop] += columns[piece if turn else 0] @ sent
            if turn:
                change = (columns[piece + 1] - columns[piece]) @ sent
                stream[:, first:stop] += change * ramp[: sent.shape[1]]
