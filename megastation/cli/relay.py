"""`megastation relay`."""

import math
import sys
from contextlib import ExitStack, redirect_stdout
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

from megastation.cli import carried_files, options
from megastation.cli.conflicts import given_flags, refuse
from megastation.cli.console import note, print_json, say
from megastation.cli.options import OUTPUT, TRAFFIC, flag, switch
from megastation.cli.recordings import RECORDING, Datatype, Frequency, Rate
from megastation.kernels.checks import check_count
from megastation.traffic.radio.iq_files import files_behind, open_iq, swap_note
from megastation.traffic.radio.recording import Recording

RELAY, AIR = "Relay", "Emulated air"
USUAL_FRAMES = 2
_PILOTS = {"dmrs": False, "csirs": True}
_SITE_FLAGS = ("backhaul_snr", "access_snr", "direct_snr", "phase_noise", "queue")


def relay(
    frames: Annotated[
        int | None, flag(TRAFFIC, "N", "The backhaul's data, in 10 ms frames.", "2; 1 with --paper")
    ] = None,
    send: Annotated[str | None, flag(TRAFFIC, "FILE", "Carry this, not random bits.")] = None,
    seed: options.Seed = 0,
    pilots: Annotated[
        str | None, flag(RELAY, "dmrs|csi-rs", "What the relay estimates its channel on.", "dmrs")
    ] = None,
    phase_correction: Annotated[
        bool | None,
        switch(RELAY, "--phase-correction/--no-phase-correction", "The user's, by PT-RS.", "on"),
    ] = None,
    forward_failed: Annotated[
        bool, switch(RELAY, "--forward-failed", "Also forward blocks that fail their CRC.")
    ] = False,
    queue: Annotated[int | None, flag(RELAY, "N", "Its room, in backhaul blocks.", "8")] = None,
    throttle: Annotated[
        bool | None,
        switch(
            RELAY, "--throttle/--no-throttle", "Pause the source while the queue is full.", "on"
        ),
    ] = None,
    backhaul_snr: Annotated[float | None, flag(AIR, "DB", "At the relay.", "24")] = None,
    access_snr: Annotated[
        float | None, flag(AIR, "DB", "At the user, from the relay.", "6")
    ] = None,
    direct_snr: Annotated[float | None, flag(AIR, "DB", "At the user, directly.", "18")] = None,
    phase_noise: Annotated[
        float | None, flag(AIR, "HZ", "The linewidth on the access link.", "2000")
    ] = None,
    input: Annotated[
        list[str] | None,
        flag(RECORDING, "FILE", "The backhaul as SigMF or raw IQ. Several follow each other."),
    ] = None,
    rnti: Annotated[
        list[str] | None, flag(RECORDING, "N", "A user to decode, besides system information.")
    ] = None,
    rate: Rate = None,
    frequency: Frequency = None,
    datatype: Datatype = None,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    paper: Annotated[
        bool, switch(OUTPUT, "--paper", "Print the paper's results beside ours.")
    ] = False,
    out: Annotated[
        str | None, flag(OUTPUT, "FILE", "Write what the user got of --send or --input.")
    ] = None,
    record: Annotated[
        str | None,
        flag(OUTPUT, "FILE", "Write the relay's FR2 signal, as SigMF or as in NAME.sc16."),
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Decode an FR1 cell and send its data again on FR2, beside the direct link."""
    given = given_flags(locals(), off_by_default=("forward_failed", "paper"))
    _check(given)
    from megastation.apps.common.engine import Engine
    from megastation.apps.relay import runs
    from megastation.apps.relay.network import Site
    from megastation.apps.relay.paper import compare
    from megastation.cli import relay_tables
    from megastation.traffic.delivery import Delivery
    from megastation.traffic.radio.iq_files import datatype_for, files_of

    check_count("frames", frames := (1 if paper else USUAL_FRAMES) if frames is None else frames, 1)
    check_count("seed", seed, 0)
    site = Site(
        **{name: given[name] for name in _SITE_FLAGS if name in given},
        use_csi_rs=_PILOTS[(pilots or "dmrs").lower().replace("-", "")],
        track_phase=phase_correction is not False,
        forward_failed=forward_failed,
        throttle=throttle is not False,
    )
    rntis = [_rnti(text) for text in rnti or ()]
    read = [path for name in input or () for path in files_behind(name)]
    outputs, destination = carried_files.claim(policy, [send, *read], out, overwrite)
    if record is not None:
        datatype_for(record)
        for path in files_of(record):
            outputs.claim_file("--record", path)
    file = None if send is None else Delivery.of(send, destination)
    parts = [
        Recording.from_file(open_iq(path, datatype, rate, frequency), 0) for path in input or ()
    ]
    with outputs, ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))  # a user's policy may print
        engine = Engine(slots=1, devices=devices, threads=threads, policy=policy)
        stack.enter_context(engine)
        write = stack.enter_context(runs.recorder(outputs.path(Path(record)))) if record else None
        if paper:
            document = compare(engine, frames, seed, say)
        elif parts:
            recording = reduce(lambda earlier, later: earlier.then(later), parts)
            document = runs.run_recorded(site, engine, recording, rntis, seed, destination, write)
            if document["backhaul"]["iq_swapped"]:
                note(swap_note("the input"))
        else:
            document = runs.run_emulated(site, engine, frames, seed, file, write)
    show = relay_tables.print_paper if paper else relay_tables.print_run
    (print_json if json else show)(document)
    carried_files.check_arrival(document)


def _check(given: dict[str, Any]) -> None:
    choices = "pilots", "phase_correction", "forward_failed", "throttle"
    if "paper" in given:
        others = *_SITE_FLAGS, *choices, "send", "input", "record"
        refuse(given, others, "with --paper, which has its own")
    if "input" in given:
        emulated = "send", "frames", "backhaul_snr", "direct_snr", "pilots", "throttle"
        refuse(given, emulated, "with --input, which is the backhaul")
    else:
        refuse(given, ("rnti", "rate", "frequency", "datatype"), "without --input")
        refuse(given, ("out",) * ("send" not in given), "without --send or --input")
    if given.get("pilots", "dmrs").lower().replace("-", "") not in _PILOTS:
        raise ValueError(f"--pilots is {given['pilots']!r}; it must be dmrs or csi-rs")
    for name in _SITE_FLAGS:
        if not math.isfinite(given.get(name, 0)):
            raise ValueError(f"--{name.replace('_', '-')} is {given[name]}; it must be finite")


def _rnti(text: str) -> int:
    try:
        if 0 < (value := int(text, 16 if text.lower().startswith("0x") else 10)) <= 0xFFFF:
            return value
    except ValueError:
        pass
    raise ValueError(f"--rnti is {text!r}; it must be from 1 to 65535, as in 256 or 0x100")
