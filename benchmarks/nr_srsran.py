"""The whole NR uplink slot on one core, beside srsRAN Project's own PUSCH benchmark.

    python benchmarks/nr_srsran.py --srsran PATH/pusch_processor_benchmark

srsRAN 25.10's profile scs30_100MHz_256qam_rv0_4port_nlayer fixes the slot, and ours is set to
match: one user on 273 PRB and 4 antennas, 256-QAM at rate 948/1024, type 1 DM-RS in symbols 2 and
11 with no data beside it, and its limit on the circular buffer. Both start from the grid, without
any FFT. Both estimate the channel, interpolate it in time, equalise (srsRAN by zero-forcing,
with its offset correction), demap, keep soft bits for HARQ, decode and check the CRCs.

Both run exactly two LDPC iterations on every code block. srsRAN's grid is noise, so its early stop
never comes. Ours is a real slot that must decode, with the early stop off. Both repeat one slot.

srsRAN's time is its median wall time for a slot, with one worker. Ours is given twice: the wall
time for a slot in `megastation.run`, with the scheduler and the report, and the median of single
`Baseband.uplink` calls. The three take turns on one core; each figure is the least of the rounds.

srsRAN's open release runs one layer. It has the code for two, which a build with
-DCMAKE_CXX_FLAGS=-DPUSCH_PROCESSOR_MAX_NOF_LAYERS=2 turns on. It has no equaliser for four. A time
that it cannot give is scaled from its most layers, and marked so.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import megastation

PROFILE = "scs30_100MHz_256qam_rv0_4port_nlayer"
CELL = {
    "antennas": 4,
    "users": 1,
    "prbs": 273,
    "numerology": 1,
    "input": "grid",
    "mcs": 27,
    "mcs_table": 2,
    "tbs_lbrm": 8 * 159_749,
    "dmrs": {"type": 1, "additional": 1, "groups_without_data": 2},
    "iterations": 2,
    "early_stop": False,
    "harq": True,
}
POOL = {"devices": "cpu", "threads": 1}
SNR_DB = 40
_ROW = re.compile(r"RB=273 Mod=256QAM .*n_layers=(\d) - *([\d.]+) Mbps *\| *([\d.]+)\|")


def srsran_slots(output: str) -> dict[int, tuple[float, float]]:
    """By layers: the median time in ms, and the block's bits to within 25."""
    rows = _ROW.findall(output)
    return {int(layers): (float(us) / 1e3, 500 * float(rate)) for layers, rate, us in rows}


def time_srsran(program: Path, slots: int) -> dict[int, tuple[float, float]]:
    command = [program.resolve(), "-P", PROFILE, "-T1", "-B5", f"-R{-(-slots // 5)}", "-mlatency"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600)
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(f"srsRAN's benchmark did not run: {error}")
    return srsran_slots(done.stdout) or sys.exit(f"{program} printed no time for {PROFILE}")


class Ours:
    def __init__(self, layers: int, folder: Path) -> None:
        self._cell, self._file = CELL | {"layers": layers}, folder / f"{layers}.npy"
        # Orthogonal columns, so that two iterations are enough for the highest rate.
        mixing = np.fft.fft(np.eye(4))[:, :layers]
        np.save(folder / "channel.npy", np.tile(mixing[None, :, :, None], 12 * CELL["prbs"]))
        users = megastation.Transmitter(self._cell, channel=folder / "channel.npy", snr=SNR_DB)
        grid = users.uplink(users.random_payload(0))
        pairs = np.stack([grid.real, grid.imag], axis=-1)
        self._iq = np.rint(pairs * (2**14 / np.abs(pairs).max())).astype(np.int16)
        self.bits = 8 * users.block_bytes()[0]
        np.save(self._file, self._iq[None])

    def run_ms(self, slots: int) -> float:
        report = megastation.run(self._cell, input=self._file, frames=slots, **POOL)
        if report.failed_blocks:
            sys.exit(f"we lost the block of {self._cell['layers']} layer(s)")
        return 1e3 / report.frames_per_s

    def call_ms(self, slots: int) -> float:
        with megastation.Baseband(self._cell, **POOL) as baseband:
            times = []
            for _ in range(slots + 1):
                start = time.perf_counter()
                (block,) = baseband.uplink(self._iq)
                times.append(time.perf_counter() - start)
                if not block.crc_ok:
                    sys.exit(f"we lost the block of {self._cell['layers']} layer(s)")
        return 1e3 * statistics.median(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--srsran", type=Path, metavar="PATH", required=True)
    parser.add_argument("--layers", type=int, nargs="+", default=[1, 2, 4], choices=range(1, 5))
    parser.add_argument("--slots", type=int, default=200, help="in a round")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # srsRAN's process inherits it

    with tempfile.TemporaryDirectory() as folder:
        ours = {layers: Ours(layers, Path(folder)) for layers in options.layers}
        peer_rounds, own_rounds = [], []
        for _ in range(options.rounds):
            peer_rounds.append(time_srsran(options.srsran, options.slots))
            own_rounds.append(
                [(own.run_ms(options.slots), own.call_ms(options.slots)) for own in ours.values()]
            )
    peer = {layers: min(each[layers] for each in peer_rounds) for layers in peer_rounds[0]}
    print("| Layers | srsRAN, ms | `run`, ms | times as fast | `Baseband`, ms | times as fast |")
    print("|--:|--:|--:|--:|--:|--:|")
    for (layers, own), times in zip(ours.items(), np.min(own_rounds, axis=0), strict=True):
        if layers in peer:
            (theirs, bits), mark = peer[layers], ""
            if abs(bits - own.bits) > 25:
                sys.exit(f"srsRAN's block has about {bits:.0f} bits and ours {own.bits}")
        else:
            theirs, mark = peer[max(peer)][0] * layers / max(peer), f" (scaled from {max(peer)})"
        figures = " | ".join(f"{each:.2f} | {theirs / each:.2f}" for each in times)
        print(f"| {layers} | {theirs:.2f}{mark} | {figures} |")


if __name__ == "__main__":
    main()
