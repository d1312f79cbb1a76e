"""How weak a cell `cellsearch` finds on an emulated channel, and how long a search takes."""

import time

import numpy as np

from megastation.apps.cellsearch.emulation import EmulatedCell, emulate
from megastation.apps.cellsearch.search import search
from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.traffic.radio.recording import Recording

TRIALS = 100


def sensitivity(snr_db: float, rng: np.random.Generator) -> tuple[int, float]:
    """One SSB at 15 kHz, anywhere in 7.68 MS/s, with no centre frequency."""
    errors = []
    for seed in range(TRIALS):
        ssb = Ssb(int(rng.integers(1008)), Mib(sfn=int(rng.integers(1024))))
        place, start = 15e3 * rng.integers(-100, 100), int(rng.integers(100, 4000))
        sender = EmulatedCell(ssb, 15e3, place, rng.uniform(-5e3, 5e3), start, snr_db)
        recording = Recording.of(emulate([sender], 7.68e6, 7000, seed), 7.68e6)
        cells = search(recording, devices="cpu", threads=1).cells
        assert all((cell.first.cell_id, cell.first.mib) == (ssb.cell_id, ssb.mib) for cell in cells)
        errors += [cell.offset.error_hz - sender.error_hz for cell in cells]
    return len(errors), float(np.sqrt(np.mean(np.square(errors))))


def seconds(rate: float) -> float:
    sender = EmulatedCell(Ssb(1, Mib(), l_max=8), 30e3, 0, 0, 10_000, 10)
    recording = Recording.of(emulate([sender], rate, round(0.02 * rate)), rate)
    start = time.process_time()
    assert len(search(recording, devices="cpu", threads=1).cells) == 1
    return time.process_time() - start


if __name__ == "__main__":
    for snr_db in (10, 0, -3, -5, -7):
        found, error = sensitivity(snr_db, np.random.default_rng(0))
        print(f"{snr_db:3} dB: {found} of {TRIALS} found, frequency error {error:.0f} Hz RMS")
    for rate in (15.36e6, 30.72e6, 61.44e6):
        print(f"20 ms at {rate / 1e6:g} MS/s: {seconds(rate):.1f} s of CPU time")
