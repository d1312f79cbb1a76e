"""`megastation split`."""

import sys
from contextlib import redirect_stdout
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any

from megastation.cli import carried_files, options
from megastation.cli.conflicts import given_flags, refuse
from megastation.cli.console import note, print_json, say
from megastation.cli.options import OUTPUT, TRAFFIC, flag
from megastation.kernels.checks import check_count

if TYPE_CHECKING:
    from megastation.apps.split.phy_blocks import Route
    from megastation.apps.split.setup import Setup

SPLIT, SLOT, NETWORK = "Split", "Slot", "Network"
USUAL_SLOTS = 10
USUAL_TRUE_RATE = 0.92
_SLOT_FLAGS = ("spacing", "prbs", "fft", "modulation", "code_rate", "carriers", "side_info")
_ROUTE_FLAGS = ("split", "tx", "rx", "offload", "switch")
_TRAFFIC_FLAGS = ("frames", "send", "out", "snr", "radio", "loss")


def split(
    split: Annotated[
        str | None,
        flag(SPLIT, "LIST", "Of 8, 7.2x, 7.3 and 6, each for both directions.", "all"),
    ] = None,
    tx: Annotated[
        str | None, flag(SPLIT, "LIST", "Transmit splits, or all; each meets every --rx.", "6")
    ] = None,
    rx: Annotated[str | None, flag(SPLIT, "LIST", "Receive splits, or all.", "6")] = None,
    offload: Annotated[
        str | None,
        flag(SPLIT, "LIST", "Use the radio only to demodulate, to decode, or for both."),
    ] = None,
    switch: Annotated[
        int | None,
        flag(SPLIT, "N", "Run once, and go on to the next split every N slots.", "a run for each"),
    ] = None,
    spacing: Annotated[int | None, flag(SLOT, "KHZ", "30 or 240.", "240")] = None,
    prbs: Annotated[int | None, flag(SLOT, "N", "Of each carrier, from 22.", "145")] = None,
    fft: Annotated[int | None, flag(SLOT, "N", "The FFT's size, from 512.", "2048")] = None,
    modulation: Annotated[
        str | None, flag(SLOT, "NAME", "QPSK, 16QAM, 64QAM or 256QAM.", "256QAM")
    ] = None,
    code_rate: Annotated[
        str | None, flag(SLOT, "RATE", "As in 0.5 or 490/1024.", "900/1024, less if narrow")
    ] = None,
    carriers: Annotated[int | None, flag(SLOT, "N", "Aggregated, up to 4.", "1")] = None,
    side_info: Annotated[
        str | None, flag(SLOT, "LIST", "Of channel and snr, or none.", "channel,snr")
    ] = None,
    frames: Annotated[
        int | None, flag(TRAFFIC, "N", "Slots to send in each run.", str(USUAL_SLOTS))
    ] = None,
    send: Annotated[str | None, flag(TRAFFIC, "FILE", "Carry this, not random bits.")] = None,
    snr: Annotated[float | None, flag(TRAFFIC, "DB", "Of the emulated air.", "35")] = None,
    seed: options.Seed = 0,
    listen: Annotated[
        str | None,
        flag(NETWORK, "[HOST:]PORT", "Be the radio, on this port and the next two, until Ctrl-C."),
    ] = None,
    once: Annotated[
        bool, options.switch(NETWORK, "--once", "With --listen, end when the first server has.")
    ] = False,
    radio: Annotated[
        str | None, flag(NETWORK, "[HOST:]PORT", "Use this radio.", "start one on loopback")
    ] = None,
    loss: Annotated[
        float | None, flag(NETWORK, "SHARE", "Throw away this share of the datagrams.", "0")
    ] = None,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    paper: Annotated[
        bool, options.switch(OUTPUT, "--paper", "Print the paper's results beside ours.")
    ] = False,
    out: Annotated[str | None, flag(OUTPUT, "FILE", "Write what arrived of --send.")] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run a radio and a server over UDP, with a functional split that can move at any slot."""
    given = given_flags(locals(), off_by_default=("paper", "once"))
    from megastation.apps.split import runs
    from megastation.apps.split.paper import compare
    from megastation.apps.split.wire import DEFAULT_PORT, Plane
    from megastation.cli import split_tables
    from megastation.traffic.delivery import Delivery
    from megastation.traffic.fronthaul.ports import parse_endpoint

    pool = {"devices": devices, "threads": threads, "policy": policy}
    if listen is not None:
        server_flags = *_SLOT_FLAGS, *_ROUTE_FLAGS, *_TRAFFIC_FLAGS, "paper"
        refuse(given, server_flags, "with --listen, as the server configures the radio")
        _listen(listen, once, pool, json)
        return
    refuse(given, ("once",), "without --listen")
    if paper:
        refuse(
            given, (*_SLOT_FLAGS, *_ROUTE_FLAGS, "send", "out"), "with --paper, which has its own"
        )
    if send is not None:
        refuse(given, ("frames",), "with --send, which takes as many as the file needs")
    else:
        refuse(given, ("out",), "without --send")
    check_count("frames", slots := USUAL_SLOTS if frames is None else frames, 1)
    check_count("switch", 1 if switch is None else switch, 1)
    setup, routes = _setup(given), _routes(given)
    outputs, destination = carried_files.claim(policy, [send], out, overwrite)
    delivery = None if send is None else Delivery.of(send, destination)
    where = None if radio is None else parse_endpoint(radio, DEFAULT_PORT, len(Plane))
    with (
        outputs,
        redirect_stdout(sys.stderr),
        runs.open_server(where, loss or 0, seed, **pool) as server,
    ):
        if paper:
            document = compare(server, setup, slots, say)
        else:
            document = runs.run(server, setup, routes, switch, slots, delivery)
    show = split_tables.print_paper if paper else split_tables.print_run
    (print_json if json else show)(document)
    carried_files.check_arrival(document)


def _choose(name: str, text: str, choices: list[str]) -> list[str]:
    words = [word.strip().lower() for word in text.split(",")]
    words = choices if words == ["all"] else ["7.2x" if word == "7.2" else word for word in words]
    if not set(words) <= set(choices):
        raise ValueError(f"--{name} is {text!r}; it must be all, or some of {', '.join(choices)}")
    return words


def _routes(given: dict[str, Any]) -> "list[Route]":
    from megastation.apps.split.phy_blocks import OFFLOADS, SPLITS, TRANSMIT

    if "offload" in given:
        refuse(given, ("split", "tx", "rx"), "with --offload")
        return [OFFLOADS[name] for name in _choose("offload", given["offload"], [*OFFLOADS])]
    if "tx" in given or "rx" in given:
        refuse(given, ("split",), "with --tx or --rx")
        txs, rxs = (_choose(way, given.get(way, "6"), [*TRANSMIT]) for way in ("tx", "rx"))
        return [SPLITS[tx, rx] for tx in txs for rx in rxs]
    return [SPLITS[both, both] for both in _choose("split", given.get("split", "all"), [*TRANSMIT])]


def _setup(given: dict[str, Any]) -> "Setup":
    from megastation.apps.split.setup import SIDE_ITEMS, SURE_RATE, Setup

    names = {"spacing": "spacing_khz", "fft": "fft_size", "snr": "snr_db"}
    names |= {name: name for name in ("prbs", "carriers", "seed")}
    values = {name: given[option] for option, name in names.items() if option in given}
    if "modulation" in given:
        values["modulation"] = given["modulation"].upper().replace("-", "")
    if (items := given.get("side_info")) is not None:
        chosen = () if items == "none" else _choose("side-info", items, [*SIDE_ITEMS])
        values["side_info"] = tuple(chosen)
    if (rate := given.get("code_rate")) is not None:
        try:
            values["code_rate"] = float(Fraction(rate))
        except (ValueError, ArithmeticError):
            raise ValueError(f"--code-rate is {rate!r}; give it as 0.5 or 490/1024") from None
    else:
        usual = Setup(**values, code_rate=0.1).rate_that_fills(USUAL_TRUE_RATE)
        values["code_rate"] = min(Setup.code_rate, usual)
    setup = Setup(**values)
    if setup.code_rate > (most := setup.rate_that_fills(SURE_RATE)):
        note(
            f"the SSB's room lifts the true code rate above {SURE_RATE}, where blocks may "
            f"fail at any SNR; --code-rate {most - 0.001:.3f} keeps below it"
        )
    return setup


def _listen(address: str, once: bool, pool: dict[str, Any], json: bool) -> None:
    from megastation.apps.split.process import listen
    from megastation.apps.split.runs import FORMAT
    from megastation.apps.split.wire import DEFAULT_PORT, Plane
    from megastation.devices.pools import parse_devices
    from megastation.settings.policy_loader import load_policy
    from megastation.traffic.fronthaul.ports import parse_endpoint

    where, ports = parse_endpoint(address, DEFAULT_PORT, len(Plane)), len(Plane)
    with redirect_stdout(sys.stderr):
        parse_devices(pool["devices"])  # so that a wrong name shows now, not with the first server
        load_policy(pool["policy"])
        radio = listen(where, lambda at: say(f"listening on {at.describe(ports)}"), once, **pool)
    if json:
        counts = {"transfers": radio.transfers, "ignored": radio.ignored}
        print_json({"format": FORMAT, **counts})
    else:
        print(f"{radio.transfers:,} transfers were made, and {radio.ignored:,} datagrams ignored.")
