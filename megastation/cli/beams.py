"""`megastation beams`."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Annotated, Any

from megastation.cli import options
from megastation.cli.console import figure, print_json, print_quantities, print_rows
from megastation.cli.options import OUTPUT, flag, switch
from megastation.cli.progress import TerminalProgress

SCENE = "Emulated channel"
Number = float | None
Count = int | None


def beams(
    channel: Annotated[
        str | None, flag(SCENE, "los|nlos", "With a direct path, or scattered paths only.", "los")
    ] = None,
    snr: Annotated[
        Number, flag(SCENE, "DB", "On a data subcarrier, with the best beam pair.", "20")
    ] = None,
    cfo: Annotated[
        Number, flag(SCENE, "HZ", "The frequency offset, within 269000.", "100000")
    ] = None,
    turn: Annotated[Number, flag(SCENE, "DEGREES", "The mobile's turn in each round.", "3")] = None,
    searches: Annotated[
        Count, flag(SCENE, "N", "Channels to search for a beam pair in.", "40, or 200 with --paper")
    ] = None,
    rounds: Annotated[
        Count, flag(SCENE, "N", "Rounds of a search and 1 ms of data, in the first channel.", "3")
    ] = None,
    seed: Annotated[int, flag(SCENE, "N", "Seeds all that is random.")] = 0,
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    policy: options.Policy = "auto",
    kernels: options.Kernels = "tuned",
    paper: Annotated[
        bool, switch(OUTPUT, "--paper", "Print the paper's results beside ours.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Pair the beams of two emulated 28 GHz arrays, and receive 2x2 data over them."""
    flags = dict(locals())
    from megastation.apps.beams.experiments import BeamReceiver, Scene
    from megastation.apps.beams.paper import SEARCHES, paper_results

    given = {name: flags[name] for name in Scene.__annotations__ if flags[name] is not None}
    scene = Scene(**given)
    if paper and (searches == 0 or set(given) - {"searches", "seed"}):
        raise ValueError(
            "paper sets its own channels; only searches (from 1), seed and the pool apply"
        )
    with (
        TerminalProgress() as progress,
        redirect_stdout(sys.stderr),
        BeamReceiver(devices, threads, policy, kernels, progress.advance) as receiver,
    ):
        progress.count("Running", None if paper else scene.searches + scene.rounds, "searches")
        report = (
            paper_results(receiver, searches or SEARCHES, seed) if paper else receiver.report(scene)
        )
    if json:
        print_json(report)
    elif paper:
        method = (
            f"Ours: {report['channels']:,} channels of each kind; steps timed one at a time on "
            f"{report['pool']}. The paper's rates follow from its FPGAs' clocks."
        )
        print_quantities(report, method)
    else:
        title = f"28 GHz beam pairing, {scene.channel} at {scene.snr:g} dB (emulated), "
        title += f"on {report['pool']}"
        print_rows(title, [*_search(report["search"]), *_data(report["data"])])


def _search(search: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if not search:
        return
    yield (
        "Search",
        (
            f"{search['symbols']} symbols ({search['symbols_with_repeats']} with repeats), "
            f"where all pairs take {search['exhaustive_symbols']}"
        ),
    )
    yield (
        "Outcome",
        (
            f"within 1 dB of the best pair in {search['within_1_db']:.1%} "
            f"of {search['channels']:,} channels"
            + f", {search['unheard']:,} unheard"
            * bool(search["unheard"])
        ),
    )
    yield (
        "Loss",
        f"mean {figure(search['mean_loss_db'], 2)}, worst {figure(search['worst_loss_db'], 2)} dB "
        "below the best pair",
    )


def _data(data: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if not data:
        return
    for number, each in enumerate(data["rounds"], 1):
        text = "no beam was heard"
        if pair := each["pair"]:
            text = f"transmit beam {pair['transmit']} and receive beam {pair['receive']}, "
            text += f"{each['loss_db']:.2f} dB below the best pair"
            text += ", but the data were missed" * (not each["frames"])
        yield f"Round {number}", text
    if not data["bits"]:
        return
    yield "Frequency offset", f"{data['cfo_hz'] / 1e3:+.1f} kHz, corrected"
    yield "BER", f"{data['ber']:.2g} ({data['bit_errors']:,} of {data['bits']:,} bits)"
    yield (
        "BLER",
        f"{data['bler']:.2g}, over {data['blocks']:,} blocks",
    )
    for name, paper in ("detector", 1520), ("decoder", 1610), ("receiver", 1520):
        rate = data[f"{name}_gbit_per_s"]
        ours = figure(None if rate is None else 1e3 * rate, 0)
        yield (
            f"{name.title()} speed",
            f"{ours} Mbit/s coded; the paper's FPGA has {paper:,}",
        )
