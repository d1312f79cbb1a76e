"""The program that receives a frame: demodulate, estimate, detect and decode."""

from functools import partial

import numpy as np

from megastation.apps.beams.waveform import (
    BLOCKS,
    CELL,
    CHAINS,
    FRAME_BITS,
    FRAME_SYMBOLS,
    INTERLEAVED,
    LINK,
    RUN,
    RUNS,
    SAMPLE_RATE,
    pilots,
)
from megastation.kernels.cpu.decoder import SoftBits
from megastation.kernels.cpu.ldpc import LdpcDecoder
from megastation.kernels.cpu.map_detector import MapDetector
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.interface import Fields
from megastation.kernels.reference import blocks, map_detector, ofdm
from megastation.kernels.reference.arrays import module_of, power
from megastation.kernels.reference.signals import turns
from megastation.kernels.verdict import LLR_SCALE
from megastation.workloads.pipeline import Pipeline

CODED_BITS = BLOCKS * LINK.code.sent_bits
LEAST_NOISE = ofdm.int16_noise(CELL.fft_size)


def demodulate(source: Fields) -> Fields:
    """Correct the frequency and take the FFT. Noise is measured in the guard band."""
    xp, rate = module_of(source["iq"]), source["cfo_hz"] / SAMPLE_RATE
    bodies = ofdm.from_iq(source["iq"][:, :, CELL.cyclic_prefix :])
    starts = xp.arange(FRAME_SYMBOLS)[:, None, None] * CELL.samples
    bodies *= turns(rate, starts) * turns(rate, xp.arange(CELL.fft_size))
    bins = xp.fft.fft(bodies).reshape(RUNS, 1 + RUN, CHAINS, -1)
    grid = bins.take(xp.asarray(ofdm.used_bins(CELL)), axis=-1)
    guards = bins[:, 0].take(xp.asarray(ofdm.unused_bins(CELL)), axis=-1)
    noise = xp.maximum(power(guards).mean(axis=(0, 2)), LEAST_NOISE)
    return {"pilots": grid[:, 0], "data": grid[:, 1:], "noise": noise}


def estimate(grid: Fields) -> Fields:
    """Least squares on each stream's own subcarriers, and a straight line between them."""
    xp = module_of(grid["pilots"])
    own = grid["pilots"] / xp.asarray(pilots())
    sides = xp.concatenate([own[..., 1:2], own, own[..., -2:-1]], axis=-1)
    between = (sides[..., :-2] + sides[..., 2:]) / 2
    is_own = xp.asarray(np.arange(CELL.subcarriers) % CHAINS == np.arange(CHAINS)[:, None])
    return {"channel": xp.where(is_own, own[:, :, None], between[:, :, None])}


def detect(grid: Fields, estimated: Fields) -> Fields:
    """Detect both streams, to 8-bit LLRs."""
    xp = module_of(grid["data"])
    llr = map_detector.detect(grid["data"], estimated["channel"][:, None], grid["noise"])
    return {"soft": xp.clip(xp.rint(llr * LLR_SCALE), -LLR_CLIP, LLR_CLIP).reshape(-1)}


def decode(detected: Fields) -> Fields:
    counts = detected["soft"][:CODED_BITS].reshape(-1, LINK.code.sent_bits, INTERLEAVED)
    llr = counts.swapaxes(1, 2).reshape(BLOCKS, -1).astype(np.float32) / LLR_SCALE
    results = blocks.decode_payload(LINK, llr, scrambled=False)
    return dict(zip(("payload", "decoded", "iterations"), results, strict=True))


def _tuned_detect(detector: MapDetector, grid: Fields, estimated: Fields) -> Fields:
    return {"soft": detector.detect(grid["data"], estimated["channel"], grid["noise"]).reshape(-1)}


def _tuned_decoder() -> LdpcDecoder:
    """A decoder that reads the LLRs in place, as the frame's interleaving is its layout."""
    soft = SoftBits(INTERLEAVED, INTERLEAVED * LINK.code.sent_bits)
    return LdpcDecoder(LINK.code, LINK.iterations, LINK.early_stop, soft=soft)


def _tuned_decode(decoder: LdpcDecoder, detected: Fields) -> Fields:
    payload, decoded, used = decoder.decode_packed(detected["soft"].view(np.uint8), BLOCKS)
    return {"payload": payload[:, : LINK.payload_bytes], "decoded": decoded, "iterations": used}


def data_pipeline(tuned: bool) -> Pipeline:
    pipeline, band = Pipeline(FRAME_SYMBOLS * CELL.samples / SAMPLE_RATE), CELL.subcarriers
    samples = pipeline.load(
        "samples", iq=(np.int16, (FRAME_SYMBOLS, CHAINS, CELL.samples, 2)), cfo_hz=(np.float32, ())
    )
    grid = pipeline.step(
        "Demodulate",
        demodulate,
        samples,
        pilots=(np.complex64, (RUNS, CHAINS, band)),
        data=(np.complex64, (RUNS, RUN, CHAINS, band)),
        noise=(np.float32, (CHAINS,)),
    )
    channel = pipeline.step(
        "Estimate", estimate, grid, channel=(np.complex64, (RUNS, CHAINS, CHAINS, band))
    )
    detecting = (detect, partial(_tuned_detect, MapDetector(RUNS, RUN, band))) if tuned else detect
    soft = pipeline.step("Detect", detecting, grid, channel, soft=(np.int8, (FRAME_BITS,)))
    decoded = pipeline.step(
        "Decode",
        (decode, partial(_tuned_decode, _tuned_decoder())) if tuned else decode,
        soft,
        payload=(np.uint8, (BLOCKS, LINK.payload_bytes)),
        decoded=(np.bool_, (BLOCKS,)),
        iterations=(np.uint8, (BLOCKS,)),
    )
    pipeline.store("blocks", decoded)
    return pipeline
