"""Continuous recordings, made sample by sample from the signal of TS 38.211 5.3.1 and 5.4."""

import numpy as np

from megastation.kernels.nr.ofdm import prefixes
from megastation.kernels.nr.transmit import slot_grid


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _sampled(carrier, grids, first, hertz, start, ratio):
    """[layer][sample] of [slot][layer][symbol][subcarrier]. A sample lasts `ratio` nominal ones."""
    size, pieces, at = carrier.fft_size, {}, 0
    bins = np.arange(carrier.subcarriers) - carrier.subcarriers // 2
    in_subframe = sum(
        prefixes(carrier.numerology, size, n).sum() + 14 * size
        for n in range(first % (1 << carrier.numerology))
    )
    for n, grid in enumerate(grids):
        for symbol, prefix in enumerate(prefixes(carrier.numerology, size, first + n)):
            low, high = (int(np.ceil((start + t) / ratio)) for t in (at, at + prefix + size))
            times = np.arange(low, high) * ratio - start - at - prefix
            seconds = (in_subframe + at + prefix) / carrier.sample_rate % 1e-3
            # The sum at times that drift, as a series round the evenly spaced ones.
            late, body = times - times[0] - np.arange(len(times)), 0
            term = grid[:, symbol] * np.exp(2j * np.pi * bins * times[0] / size)
            for order, factorial in enumerate((1, 1, 2)[: 1 if ratio == 1 else 3]):
                spectrum = np.zeros((len(grid), size), complex)
                spectrum[:, bins] = term * (2j * np.pi * bins / size) ** order / factorial
                wave = np.fft.ifft(spectrum, norm="ortho")[:, np.arange(len(times)) % size]
                body = body + wave * late**order
            pieces[low] = body * np.exp(-2j * np.pi * hertz * seconds)
            at += prefix + size
    return min(pieces), np.hstack(list(pieces.values())), round(at / ratio)


def recording(
    cell, slots=3, first=0, before=0, after=0, hertz=0, snr=30, delays=(), offsets=(), ppm=0,
    interferer=None, echo=0.0, seed=0,
):  # fmt: skip
    """[antenna][sample], and the payloads by slot and user. Offsets are in hertz."""
    rng, carrier, heard, sent = np.random.default_rng(seed), cell.carrier, None, []
    for user, channel in enumerate(cell.pusch):
        bits = rng.integers(0, 2, (slots, channel.transport.size), np.uint8)
        sent.append(np.packbits(bits, axis=1))
        grids = [slot_grid(channel, b, (first + n) % carrier.slots) for n, b in enumerate(bits)]
        delay, offset = (each[user] if len(each) else 0 for each in (delays, offsets))
        for lag, gain in [(0, 1), (carrier.prefix / 5, echo)][: 1 + bool(echo)]:
            where = before + delay + lag, 1 / (1 + 1e-6 * ppm)
            start, wave, length = _sampled(carrier, grids, first, hertz, *where)
            if heard is None:
                heard = noise(rng, cell.antennas, before + length + after) * 10 ** (-snr / 20)
            times = start + np.arange(wave.shape[1])
            wave = wave * np.exp(2j * np.pi * offset * times / carrier.sample_rate)
            inside = (times >= 0) & (times < heard.shape[1])
            heard[:, times[inside]] += gain * noise(rng, cell.antennas, len(wave)) @ wave[:, inside]
    if interferer is not None:
        level = 10 ** (interferer / 20)
        heard += level * noise(rng, cell.antennas, 1) * noise(rng, heard.shape[1])
    return heard.astype(np.complex64), list(zip(*sent, strict=True))
