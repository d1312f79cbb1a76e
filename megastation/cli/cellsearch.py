"""`megastation cellsearch`."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from megastation.cli import options
from megastation.cli.conflicts import say
from megastation.cli.options import flag
from megastation.cli.summary import figure, table

if TYPE_CHECKING:
    from megastation.apps.cellsearch.recording import Recording

RECORDING, SEARCH = "Recording", "Search"
Rate = Annotated[
    float | None, flag(RECORDING, "HZ", "Samples a second, as in 30.72e6.", "from SigMF", "--rate")
]
Frequency = Annotated[float | None, flag(RECORDING, "HZ", "The recording's centre.", "from SigMF")]
Datatype = Annotated[
    str | None,
    flag(
        RECORDING, "TYPE", "cf32, ci16, ci8, cu8, ci16_be...", "from SigMF, the suffix or the bytes"
    ),
]


def cellsearch(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="[FILE]", help="SigMF, raw IQ or .npy.", show_default="a demonstration"
        ),
    ] = None,
    rate: Rate = None,
    frequency: Frequency = None,
    datatype: Datatype = None,
    antenna: Annotated[int, flag(RECORDING, "N", "The channel to search, of several.")] = 0,
    spacing: Annotated[
        int | None, flag(SEARCH, "KHZ", "Try only this one: 15, 30, 120 or 240.", "all")
    ] = None,
    duration: Annotated[
        float | None,
        flag(SEARCH, "MS", "How much to search, or inf.", "165 ms or 8 million samples"),
    ] = None,
    devices: options.Devices = None,
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    json: options.Json = False,
) -> None:
    """Find the 5G NR cells in a recording, and decode their MIBs."""
    from rich.progress import Progress

    from megastation.apps.cellsearch.search import search

    if file is not None:
        recording = open_recording(file, datatype, rate, frequency, antenna)
    elif (rate, frequency, datatype, antenna) == (None, None, None, 0):
        recording = _demonstration()
    else:
        raise ValueError("--rate, --frequency, --datatype and --antenna describe a FILE; give one")
    errors = Console(stderr=True)
    bar = Progress(console=errors, transient=True, disable=not errors.is_terminal)
    with redirect_stdout(sys.stderr), bar:  # a user's policy may print
        task = bar.add_task("Searching", total=1)
        found = search(
            recording,
            None if spacing is None else 1e3 * spacing,
            None if duration is None else duration / 1e3,
            lambda share: bar.update(task, completed=share),
            devices=devices or "auto",
            threads=threads,
            policy=policy,
        )
    document = found.to_dict() | {"emulated": file is None}
    if duration is None and found.samples < recording.length:
        searched = "the first {searched_ms:.0f} ms of {length_ms:.0f}".format(**document)
        _note(f"searched {searched}; --duration inf searches it all")
    if json:
        options.print_json(document)
    else:
        _print(document)


def _note(text: str) -> None:
    say(f"note: {text}")


def open_recording(
    path: str, datatype: str | None, rate: float | None, centre: float | None, antenna: int = 0
) -> "Recording":
    from megastation.apps.cellsearch.recording import Recording
    from megastation.traffic.radio.iq_files import open_iq

    file = open_iq(path, datatype, rate, centre)
    if file.sample_rate is None:
        raise ValueError(f"nothing gives the sample rate of {path}; pass it, as in --rate 30.72e6")
    if not 0 <= antenna < file.channels:
        raise ValueError(f"--antenna is {antenna}; {path} has {file.channels}, counted from 0")
    if file.is_guessed:
        _note(f"{path} is read as {file.datatype.name}; --datatype gives another sample type")
    known = file.frequency or None  # tools write 0 for a centre that they do not know
    return Recording(lambda *part: file.read(*part)[antenna], len(file), file.sample_rate, known)


def _demonstration() -> "Recording":
    from megastation.apps.cellsearch.emulation import DEMO, DEMO_RATE, emulate
    from megastation.apps.cellsearch.recording import Recording

    sent = (f"{s.ssb.cell_id} (frame {s.ssb.mib.sfn}, {s.error_hz:+.0f} Hz)" for s in DEMO)
    _note(f"no FILE was given, so this searches an emulation of the cells {', '.join(sent)}")
    return Recording.of(emulate(DEMO, DEMO_RATE, round(2e-3 * DEMO_RATE)), DEMO_RATE)


def _print(document: dict[str, Any]) -> None:
    console, cells = Console(markup=False, highlight=False), document["cells"]
    console.print(
        f"{len(cells) or 'No'} cell{'s' * (len(cells) != 1)} in {document['searched_ms']:.4g} ms "
        f"at {document['sample_rate_hz'] / 1e6:g} MS/s{' (emulated)' * document['emulated']}",
        style="bold",
    )
    place = "SSB MHz" if document["centre_hz"] else "SSB +MHz"
    grid = table("PCI", "kHz", place, "CFO Hz", "SINR dB", "SSBs", "sample", "SFN", "MIB", "barred")
    for cell in cells:
        ssb, mib = cell["ssb"], cell["mib"]
        values = (
            cell["pci"],
            cell["scs_khz"],
            f"{(ssb['frequency_hz'] or ssb['offset_hz']) / 1e6:.3f}",
            f"{round(cell['cfo_hz']):+d}",
            figure(cell["sinr_db"], 1),
            cell["ssb_count"],
            ssb["pss_sample"],
            mib["sfn"],
            mib["hex"],
            "yes" if mib["barred"] else "no",
        )
        grid.add_row(*map(str, values))
    if cells:
        console.print(grid)
    for cell in document["undecoded"]:
        console.print(
            "PCI {pci} has its PSS and SSS at sample {pss_sample}, {offset_hz:+,} Hz from the "
            "centre, but its PBCH did not decode.".format(**cell)
        )
