"""The beamforming receiver's published results, and ours."""

from dataclasses import replace
from typing import Any

import numpy as np

from megastation.apps.beams.experiments import FORMAT, BeamReceiver, Scene
from megastation.apps.beams.waveform import LINK
from megastation.kernels.cpu.ldpc import LdpcDecoder
from megastation.kernels.reference import modulation
from megastation.kernels.reference.ldpc import ldpc_decode, ldpc_encode
from megastation.traffic.radio.impairments import at_snr

SEARCHES, ROUNDS = 200, 4
HIGH_SNR_DB, LOW_SNR_DB = 30.0, 9.0
WATERFALL_DB, WATERFALL_BLOCKS = 5.5, 4000


def precision_errors(seed: int) -> tuple[float, float]:
    """The code's block error rate in white noise, with 8-bit LLRs and with floats."""
    rng, code = np.random.default_rng(seed), LINK.code
    bits = rng.integers(0, 2, (WATERFALL_BLOCKS, code.info_bits), np.uint8)
    heard = at_snr(modulation.modulate(ldpc_encode(code, bits), 2), WATERFALL_DB, rng)
    llr = modulation.demap(heard, np.float32(10 ** (-WATERFALL_DB / 10)), 2)
    fixed, floating = LdpcDecoder(code).decode(llr).bits, ldpc_decode(code, llr).bits
    return float((fixed != bits).any(axis=1).mean()), float((floating != bits).any(axis=1).mean())


def paper_results(receiver: BeamReceiver, searches: int, seed: int) -> dict[str, Any]:
    scene = Scene(snr=HIGH_SNR_DB, searches=searches, rounds=ROUNDS, turn=0, seed=seed)
    direct, blocked = (receiver.search(replace(scene, channel=name)) for name in ("los", "nlos"))
    clean, noisy = (receiver.carry(replace(scene, snr=snr)) for snr in (HIGH_SNR_DB, LOW_SNR_DB))
    fixed, floating = precision_errors(seed)
    high, low, edge = (f"{snr:g} dB" for snr in (HIGH_SNR_DB, LOW_SNR_DB, WATERFALL_DB))
    rows = [
        ("Symbols in a search, q = 16", "", "2q = 32", direct["symbols"]),
        ("Within 1 dB, line of sight", "%", "not given", 100 * direct["within_1_db"]),
        ("Within 1 dB, no direct path", "%", "not given", 100 * blocked["within_1_db"]),
        ("Worst loss, no direct path", "dB", "not given", blocked["worst_loss_db"]),
        ("Detector, coded", "Gbit/s", "1.52", clean["detector_gbit_per_s"]),
        (f"Decoder at {high}, coded", "Gbit/s", "1.61", clean["decoder_gbit_per_s"]),
        (f"Decoder at {low}, coded", "Gbit/s", "1.61", noisy["decoder_gbit_per_s"]),
        ("Whole receiver, coded", "Gbit/s", "1.52", clean["receiver_gbit_per_s"]),
        (f"BLER at {edge}, floats", "", "not given", floating),
        (f"BLER at {edge}, 8 bits", "", "as floats", fixed),
    ]
    return {
        "format": FORMAT,
        "paper": "Yin et al. (FPGA)",
        "emulated": True,
        "channels": searches,
        "pool": receiver.pool_name,
        "results": [
            dict(zip(("quantity", "unit", "paper", "ours"), row, strict=True)) for row in rows
        ],
    }
