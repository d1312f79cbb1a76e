"""`megastation sense`."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Annotated, Any

from megastation.cli import options
from megastation.cli.console import print_json, print_rows
from megastation.cli.options import OUTPUT, flag
from megastation.cli.progress import TerminalProgress

SOURCE, ROOM = "Channel estimates", "Emulated room"
Number = float | None
Count = int | None


def sense(
    input: Annotated[
        str | None,
        flag(
            SOURCE, "FILE", "Sounder HDF5, the link's SigMF, or an array of estimates.", "emulated"
        ),
    ] = None,
    antenna: Annotated[int, flag(SOURCE, "N", "Which of the input's antennas.")] = 0,
    user: Annotated[int, flag(SOURCE, "N", "Which of its users.")] = 0,
    frames: Annotated[
        Count, flag(SOURCE, "N", "Slots to use.", "8000, or those in the input")
    ] = None,
    interval: Annotated[
        Number, flag(SOURCE, "MS", "From slot to slot.", "the input's, or 0.5")
    ] = None,
    frequency: Annotated[Number, flag(SOURCE, "HZ", "The carrier.", "the input's, or 28e9")] = None,
    window: Annotated[Count, flag(SOURCE, "N", "Slots in each Fourier transform.", "100")] = None,
    speed: Annotated[
        Number, flag(ROOM, "M/S", "A steady target's, towards the radios.", "a walker")
    ] = None,
    snr: Annotated[
        Number, flag(ROOM, "DB", "The direct path's power over the noise.", "25")
    ] = None,
    seed: Annotated[int, flag(ROOM, "N", "Seeds all that is random.")] = 0,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    out: Annotated[
        str | None, flag(OUTPUT, "DIR", "Write spectrogram.png and spectrogram.npz here.")
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Make a micro-Doppler spectrogram from channel estimates, and find what moves."""
    flags = dict(locals())
    from megastation.apps.sense.pictures import as_text
    from megastation.apps.sense.session import Sensing

    sensing = Sensing(**{name: flags[name] for name in Sensing.__annotations__})
    with TerminalProgress() as progress, redirect_stdout(sys.stderr):
        progress.count("Running", None, "windows")
        pool = {"devices": devices, "threads": threads, "policy": policy}
        report, found = sensing.run(pool, progress.advance)
    if json:
        print_json(report)
    else:
        print_rows(sensing.title, _lines(report), report["notes"])
        print(*as_text(found), sep="\n")


def _lines(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    every = f"every {report['interval_ms']:.4g} ms at {report['frequency_hz'] / 1e9:g} GHz"
    yield "Slots", f"{every}, {report['window']} to a window"
    most, step = report["max_speed_m_per_s"], report["bin_m_per_s"]
    yield "Range", f"speeds up to {most:.2f} m/s can be told apart, in steps of {step:.3f}"
    yield "Movement", f"in {report['windows_with_echo']:,} of {report['windows']:,} windows"
    for name, own in report["movements"].items():
        speed, share = own["speed_m_per_s"], own["share"]
        yield name.title(), f"at a median {speed:.2f} m/s, in {share:.0%} of those windows"
    yield "Files", ", ".join(report["files"]) or "none; --out DIR writes the picture and the array"
