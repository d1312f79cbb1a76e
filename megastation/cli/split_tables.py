"""The terminal output of `megastation split`."""

from typing import Any

from megastation.cli.carried_files import describe
from megastation.cli.console import console, figure, print_comparison, table

_NOTE = "The air is emulated. Times are of this host's software, one slot at a time."


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def print_run(document: dict[str, Any]) -> None:
    out, setup = console(), document["setup"]
    out.print(
        "{carriers} x {prbs} PRB at {spacing_khz} kHz, {modulation}, rate {code_rate:.3f}: ".format(
            **setup
        )
        + "{block_bits:,} bits a block, {peak_mbit_per_s:,.0f} Mbit/s on the air".format(
            **document
        ),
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
            figure(route["payload_mbit_per_s"], 1),
            figure(route["fronthaul_mbit_per_s"]["measured"], 1),
        )
    out.print(grid)
    out.print(
        "{slots:,} slots, {switches:,} switches, {block_errors:,} failed blocks; ".format(
            **document
        )
        + "{repeated:,} datagrams were sent again.".format(**document["datagrams"])
    )
    if document["file"]:
        out.print(describe(document["file"]))


def print_paper(document: dict[str, Any]) -> None:
    columns = (
        *("\nmodulation", "\nPRB", "rate\n/1024", "\nsplit", "bytes\nback", "saved\non 8"),
        *("round\ntrip ms", "Mbit/s\nours", "Mbit/s\npaper"),
    )
    published = document["published"]
    method = (
        f"{_NOTE} The paper has an FPGA and 10 Gbit/s Ethernet. There, split 6 with side "
        f"information saves {published['saving_on_split_8']:.0%} on split 8, and its median round "
        f"trip is {published['round_trip_ms']['p50']:.2f} ms."
    )
    print_comparison(document, columns, map(_paper_row, document["results"]), method)


def _paper_row(row: dict[str, Any]) -> tuple[str, ...]:
    ours = row["ours"]
    return (
        row["modulation"],
        str(row["prbs"]),
        str(round(1024 * row["code_rate"])),
        row["split"],
        figure(ours["bytes_per_slot"]["from_radio"]["total"], 0),
        _percent(ours["saving_on_split_8"]),
        figure(ours["round_trip_ms"]["p50"], 1),
        *(figure(whose["payload_mbit_per_s"], 1) for whose in (ours, row["paper"])),
    )
