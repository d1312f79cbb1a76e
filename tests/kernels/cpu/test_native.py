"""Loading machine code into a process."""

import subprocess
import sys

SCATTERED = """
import mmap
from megastation import run
from megastation.native import linker

gaps, read_entry = [], linker.read_entry

def read_after_a_gap(name):
    for size in [3 << 30] + 300 * [4096]:
        gaps.append(mmap.mmap(-1, size, mmap.MAP_PRIVATE, prot=0))
    return read_entry(name)

linker.read_entry = read_after_a_gap
for size in ("8x2", "16x4"):
    report = run(size, direction="both", devices="cpu", snr=60, frames=1)
    assert report.bits > 0 and report.bit_errors == 0
"""


def test_kernels_load_though_free_addresses_are_gigabytes_apart():
    done = subprocess.run([sys.executable, "-c", SCATTERED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
