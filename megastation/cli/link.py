"""`megastation link`."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.api.files_read import files_read
from megastation.cli import options
from megastation.cli.console import figure, print_json, print_quantities, print_rows
from megastation.cli.options import OUTPUT, POOL, TRAFFIC, flag, switch
from megastation.cli.progress import TerminalProgress
from megastation.cli.recordings import RECORDING, Datatype
from megastation.traffic.outputs import Outputs

EMULATED, RADIOS = "Emulated channel", "Radios"
CHANNEL_FLAGS = ("snr", "cfo", "delay", "phase_noise", "fading", "clip", "isolation")
Number = float | None
Text = str | None


def link(
    cell: Annotated[
        Text, typer.Argument(help="1x1, 2x2 or an Agora JSON config.", show_default="1x1")
    ] = None,
    set: options.Set = None,
    frames: Annotated[
        int | None, flag(TRAFFIC, "N", "Slots to send.", "1024, or those in the input")
    ] = None,
    seed: options.Seed = 0,
    snr: Annotated[Number, flag(EMULATED, "DB", "(S + I + N) / N on each antenna.", "25")] = None,
    cfo: Annotated[
        Number, flag(EMULATED, "HZ", "The user's frequency offset, within 442000.", "95000")
    ] = None,
    delay: Annotated[Number, flag(EMULATED, "SAMPLES", "One way.", "12.3")] = None,
    phase_noise: Annotated[Number, flag(EMULATED, "HZ", "The oscillators' linewidth.", "1")] = None,
    fading: Annotated[
        Number, flag(EMULATED, "NS", "Rician multipath of this delay spread.", "none")
    ] = None,
    clip: Annotated[
        Number, flag(EMULATED, "DB", "The amplifier's limit over the mean power.", "8")
    ] = None,
    isolation: Annotated[Number, flag(EMULATED, "DB", "Between the polarisations.", "20")] = None,
    input: Annotated[
        Text, flag(RECORDING, "FILE", "Replay Sounder HDF5, or a file of samples.")
    ] = None,
    datatype: Datatype = None,
    usrp: Annotated[Text, flag(RADIOS, "ARGS", "The base station's UHD device arguments.")] = None,
    user_usrp: Annotated[Text, flag(RADIOS, "ARGS", "The user's, likewise.")] = None,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    kernels: options.Kernels = "tuned",
    deadline: Annotated[
        Number, flag(POOL, "MS", "From a slot's first sample.", "three slots")
    ] = None,
    record: Annotated[
        Text, flag(OUTPUT, "FILE", "Record the received samples: NAME.hdf5 or NAME.sigmf-meta.")
    ] = None,
    paper: Annotated[
        bool, switch(OUTPUT, "--paper", "Print the Agora-UHD paper's results beside ours.")
    ] = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run a 28 GHz link at 120 kHz spacing: emulated, from a recording, or on USRPs."""
    flags = dict(locals())
    from megastation.apps.link.paper import paper_results
    from megastation.apps.link.recorder import check_destination
    from megastation.apps.link.session import LinkRun, LinkSettings

    channel = {name: flags[name] for name in CHANNEL_FLAGS if flags[name] is not None}
    run = options.settings_of(flags | {"snr": None})
    if paper and (channel or any([cell, set, input, datatype, usrp, user_usrp, record])):
        raise ValueError(
            "paper runs its own cells and channels; only frames, seed and the pool apply"
        )
    claim = (
        check_destination(Path(record), overwrite, files_read(run)) if record else Outputs(False)
    )
    with claim as outputs, TerminalProgress() as progress, redirect_stdout(sys.stderr):
        recording = outputs.growing(Path(record)) if record else None
        settings = LinkSettings(run, channel, usrp, user_usrp, recording, datatype)
        progress.count("Running", None if paper else frames, "slots")
        advance = progress.advance
        report = paper_results(run, advance) if paper else LinkRun(settings, advance).run()
    if json:
        print_json(report)
    elif paper:
        how = f"Ours: {report['frames_per_point']:,} slots a point, timed on {report['pool']}."
        print_quantities(report, how)
    else:
        title = (
            f"{report['mimo']} {report['modulation']} link at {report['spacing_khz']:g} kHz "
            f"({report['radio']}), on {report['pool']}"
        )
        print_rows(title, _lines(report), report["notes"])


def _lines(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if found := report["calibration"]:
        yield (
            "Timing",
            (
                f"clocks {found['clock_offset']:,} samples apart, station delay "
                f"{figure(found['station_delay'], 0)}, user advance {found['user_advance']:,}"
            ),
        )
        up, down, rest = (
            found[f"{way}_cfo_hz"] / 1e3 for way in ("uplink", "downlink", "residual")
        )
        yield "Offset", f"{up:+.1f} kHz up, {down:+.1f} down, {rest:+.2f} after retuning"
    else:
        yield "Offset", f"{report['cfo_hz'] / 1e3:+.2f} kHz, corrected"
    frames = report["frames"]
    tracked = f", {frames['phase_tracked']:,} phase-tracked" * bool(frames["phase_tracked"])
    yield "Slots", f"{frames['completed']:,} decoded, {frames['dropped']:,} lost{tracked}"
    for radio, faults in (report["radio_faults"] or {}).items():
        if faults:
            yield f"Faults, {radio}", ", ".join(f"{name}: {n:,}" for name, n in faults.items())
    if not frames["completed"]:
        return
    yield "SNR", f"{figure(report['snr_db'], 1)} dB"
    each = ", ".join(figure(stream["evm_percent"], 1) for stream in report["streams"])
    yield (
        "EVM",
        f"{figure(report['evm_percent'], 1)} %" + f" ({each})" * (len(report["streams"]) > 1),
    )
    if report["ber"] is None:
        yield "BER", "not known, as the recording does not say what was sent"
    else:
        yield "BER", f"{report['ber']:.2g} ({report['bit_errors']:,} of {report['bits']:,} bits)"
    yield "BLER", f"{report['bler']:.2g} of {report['blocks']:,} blocks"
    yield "Payload", f"{report['peak_mbit_per_s']:,.1f} Mbit/s on the air"
    yield (
        "Processing",
        (
            f"{report['processing_ms']:.3f} ms a slot, {report['processing_ratio']:.2f} times "
            f"the {report['slot_ms']:.3f} ms that it lasts"
        ),
    )
    known = {name: ms for name, ms in report["latency_ms"].items() if ms is not None}
    latency = ", ".join(f"{n.replace('9999', '99.99')} {figure(ms)}" for n, ms in known.items())
    yield "Latency", f"{latency} ms"
    yield "Deadline", f"{report['deadline_ms']:.3f} ms, missed by {frames['late']:,} slots"
