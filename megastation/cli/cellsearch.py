"""`megastation cellsearch`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.cli import options
from megastation.cli.console import console, figure, note, print_json, table
from megastation.cli.options import flag
from megastation.cli.progress import TerminalProgress
from megastation.cli.recordings import RECORDING, Datatype, Frequency, Rate
from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.radio.iq_files import open_iq, swap_note
from megastation.traffic.radio.recording import Recording

SEARCH = "Search"


def cellsearch(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="[FILE]",
            help="SigMF, NumPy, MATLAB, WAV, CSV, raw IQ, or a capture of O-RAN's downlink.",
            show_default="a demonstration",
        ),
    ] = None,
    rate: Rate = None,
    frequency: Frequency = None,
    datatype: Datatype = None,
    antenna: Annotated[
        int | None,
        flag(RECORDING, "N", "The channel to search.", "the first with a cell; of a capture, all"),
    ] = None,
    set: Annotated[
        options.Texts,
        flag(RECORDING, "KEY=VALUE", "What a capture's packets leave in doubt.", True, "--set"),
    ] = None,
    spacing: Annotated[
        int | None, flag(SEARCH, "KHZ", "Try only this one: 15, 30, 120 or 240.", "all")
    ] = None,
    duration: Annotated[
        float | None,
        flag(SEARCH, "MS", "How much to search, or inf.", "165 ms or 8 million samples"),
    ] = None,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    json: options.Json = False,
) -> None:
    """Find the 5G NR cells in a recording, and decode their MIBs."""
    from megastation.apps.cellsearch.search import search

    seconds, keys = None if duration is None else duration / 1e3, options.overrides(set)
    if file is not None and not datatype and is_pcap(Path(file)):
        if rate is not None:
            raise ValueError(f"--rate describes samples, and {file} is a capture of packets")
        keys = {**keys, "scs": spacing} if spacing else keys
        _show(_in_capture(OranCapture(file, keys), antenna, frequency, seconds), duration, json)
        return
    if keys:
        raise ValueError("--set describes a capture of O-RAN's packets, and FILE is not one")
    if file is not None and file.lower().endswith((".pcap", ".pcapng")) and not datatype:
        raise FileNotFoundError(f"the capture {file} does not exist")
    if file is not None:
        parts = open_iq(file, datatype, rate, frequency).captures()
        antennas = range(parts[0].channels) if antenna is None else [antenna]
        channels = {n: [Recording.from_file(part, n) for part in parts] for n in antennas}
    elif (rate, frequency, datatype, antenna or 0) == (None, None, None, 0):
        channels = {0: [_demonstration()]}
    else:
        raise ValueError("--rate, --frequency, --datatype and --antenna describe a FILE; give one")
    with TerminalProgress() as progress, redirect_stdout(sys.stderr):  # a user's policy may print
        results = {}
        for channel, captures in channels.items():
            progress.count(
                "Searching" + f" channel {channel}" * (len(channels) > 1), 100, "percent"
            )
            results[channel] = search(
                captures,
                None if spacing is None else 1e3 * spacing,
                seconds,
                lambda share: progress.reach(round(100 * share)),
                devices=devices,
                threads=threads,
                policy=policy,
            )
            if results[channel].cells:
                break
    channel = max(results, key=lambda n: (bool(results[n].cells), bool(results[n].undecoded)))
    found = results[channel]
    document = found.to_dict() | {"antenna": channel, "emulated": file is None}
    if len(channels) > 1 and (found.cells or found.undecoded):
        note(f"this is channel {channel} of the {len(channels)} in {file}; --antenna picks another")
    elif len(channels) > 1:
        note(f"all {len(channels)} channels of {file} were searched")
    if file and found.is_swapped:
        note(swap_note(file))
    _show(document, duration, json)


def _in_capture(
    capture: OranCapture, antenna: int | None, frequency: float | None, seconds: float | None
) -> dict[str, Any]:
    from megastation.apps.cellsearch.fronthaul import search_capture

    document = search_capture(capture, antenna, frequency, seconds)
    for link in document["fronthaul"]:
        note(
            "the downlink has {slots:,} slot(s) of {prbs} PRBs at {spacing_khz} kHz, compression "
            "{compression}, on the streams {eaxc}; {lost:,} PRBs are missing".format(
                **link, lost=link["packets"]["missing_prbs"]
            )
        )
    for text in capture.notes:
        note(text)
    return document | {"emulated": False}


def _show(document: dict[str, Any], duration: float | None, json: bool) -> None:
    if duration is None and document["searched_ms"] < document["length_ms"]:
        searched = "the first {searched_ms:.0f} ms of {length_ms:.0f}".format(**document)
        note(f"searched {searched}; --duration inf searches it all")
    if json:
        print_json(document)
    else:
        _print(document)


def _demonstration() -> Recording:
    from megastation.apps.cellsearch.emulation import DEMO, DEMO_RATE, emulate

    sent = (
        f"{s.ssb.cell_id} (frame {s.ssb.mib.sfn}, {(s.place_hz + s.error_hz) / 1e6:+.3f} MHz)"
        for s in DEMO
    )
    note(f"no FILE was given, so this searches an emulation of the cells {', '.join(sent)}")
    return Recording.of(emulate(DEMO, DEMO_RATE, round(2e-3 * DEMO_RATE)), DEMO_RATE)


def _print(document: dict[str, Any]) -> None:
    out, cells = console(), document["cells"]
    out.print(
        f"{len(cells) or 'No'} cell{'s' * (len(cells) != 1)} in {document['searched_ms']:.4g} ms "
        f"at {document['sample_rate_hz'] / 1e6:g} MS/s{' (emulated)' * document['emulated']}",
        style="bold",
    )
    place = "SSB MHz" if any(cell["ssb"]["frequency_hz"] for cell in cells) else "SSB +MHz"
    grid = table("PCI", "kHz", place, "CFO Hz", "SINR dB", "SSBs", "sample", "SFN", "MIB", "barred")
    for cell in cells:
        ssb, mib = cell["ssb"], cell["mib"]
        values = (
            cell["pci"],
            cell["spacing_khz"],
            f"{(ssb['frequency_hz'] or ssb['offset_hz']) / 1e6:.3f}",
            "-" if cell["cfo_hz"] is None else f"{round(cell['cfo_hz']):+d}",
            figure(cell["sinr_db"], 1),
            cell["ssb_count"],
            ssb["pss_sample"],
            mib["sfn"],
            mib["hex"],
            "yes" if mib["barred"] else "no",
        )
        grid.add_row(*map(str, values))
    if cells:
        out.print(grid)
    for cell in document["undecoded"]:
        out.print(
            "PCI {pci} has its PSS and SSS at sample {pss_sample}, {offset_hz:+,} Hz from the "
            "centre, but its PBCH did not decode.".format(**cell)
        )
