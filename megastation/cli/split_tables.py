"""The terminal output of `megastation split`."""

from typing import Any

from rich.console import Console

from megastation.apps.delivery import describe
from megastation.cli.summary import figure, table

_NOTE = "The air is emulated. Times are of this host's software, one slot at a time."


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def print_run(document: dict[str, Any]) -> None:
    console, setup = Console(markup=False, highlight=False), document["setup"]
    console.print(
        "{carriers} x {prbs} PRB at {spacing_khz} kHz, {modulation}, rate {rate:.3f}: ".format(
            **setup
        )
        + "{block_bits:,} bits a block, {air_mbit_per_s:,.0f} Mbit/s on the air".format(**document),
        style="bold",
    )
    offloads = document["routes"][0]["offload"] is not None
    grid = table(
        *(["\noffload"] if offloads else ["\ntx", "\nrx"]),
        *("\nslots", "failed\nblocks", "bytes\nto radio", "bytes\nback", "saved\non 8"),
        *("round\ntrip ms", "payload\nMbit/s", "wire\nMbit/s"),
        caption=f"Bytes are a slot's, on all planes and with all headers. {_NOTE}",
        lead=False,
    )
    for route in document["routes"]:
        grid.add_row(
            *([route["offload"]] if offloads else [route["tx"], route["rx"]]),
            figure(route["slots"], 0),
            figure(route["block_errors"], 0),
            *(figure(way["total"], 0) for way in route["bytes_per_slot"].values()),
            _percent(route["saving_on_split_8"]),
            figure(route["round_trip_ms"]["p50"], 1),
            figure(route["throughput_mbit_per_s"], 1),
            figure(route["fronthaul_mbit_per_s"]["measured"], 1),
        )
    console.print(grid)
    console.print(
        "{slots:,} slots, {switches:,} switches, {block_errors:,} failed blocks; ".format(
            **document
        )
        + "{repeated:,} datagrams were sent again.".format(**document["datagrams"])
    )
    if document["file"]:
        console.print(describe(document["file"]))


def print_paper(document: dict[str, Any]) -> None:
    console, paper = Console(markup=False, highlight=False), document["paper"]
    console.print("HELIX's FPGA and 10 Gbit/s Ethernet, beside ours (emulated)", style="bold")
    grid = table(
        *("\nmodulation", "\nPRB", "rate\n/1024", "\nsplit", "bytes\nback", "saved\non 8"),
        *("round\ntrip ms", "Mbit/s\nours", "Mbit/s\npaper"),
        caption=_NOTE,
        lead=False,
    )
    for row in document["rows"]:
        ours = row["ours"]
        grid.add_row(
            *(str(row[key]) for key in ("modulation", "prbs", "rate_x1024", "split")),
            figure(ours["bytes_per_slot"]["from_radio"]["total"], 0),
            _percent(ours["saving_on_split_8"]),
            figure(ours["round_trip_ms"]["p50"], 1),
            figure(ours["throughput_mbit_per_s"], 1),
            figure(row["paper"]["throughput_mbit_per_s"], 1),
        )
    console.print(grid)
    console.print(
        f"In the paper, split 6 with side information saves {paper['saving_on_split_8']:.0%} on "
        f"split 8, and its median round trip is {paper['round_trip_ms']['p50']:.2f} ms."
    )
