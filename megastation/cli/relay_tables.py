"""The terminal output of `megastation relay`."""

from typing import Any

from megastation.cli.carried_files import describe
from megastation.cli.console import console, figure, print_comparison, table

MOST_BLOCK_ROWS = 20


def _ber(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}" if value else "0"


def print_run(document: dict[str, Any]) -> None:
    out, site = console(), document["site"]
    recorded = document["decoded"] is not None
    out.print(
        f"{'A recorded backhaul and an emulated access link' if recorded else 'An emulated relay'}"
        f", {'CSI-RS' if site['pilots'] == 'csi-rs' else 'DM-RS'} estimation, "
        f"phase correction {'on' if site['phase_correction'] else 'off'}",
        style="bold",
    )
    if recorded:
        _print_blocks(document["backhaul"]["cell"], document["decoded"])
    grid = table("link", "blocks", "failed", "BER", "EVM %", "Mbit/s", "peak", "loss %")
    for name in ("backhaul", "access", "end_to_end", "direct"):
        if link := document[name]:
            counts = (figure(link[key], 0) for key in ("blocks", "block_errors"))
            keys = "evm_percent", "payload_mbit_per_s", "peak_mbit_per_s", "loss_percent"
            rest = (figure(link[key], 1) for key in keys)
            grid.add_row(name.replace("_", " "), *counts, _ber(link["ber"]), *rest)
    out.print(grid)
    out.print(
        "EVM is before decoding. The access link's QPSK at rate 1/3 decodes up to about 100%, and "
        "the others' 64-QAM at rate 3/4 up to about 15%. Loss is the rate's, against the peak."
    )
    out.print(
        "The relay forwarded {forwarded:,} good and {forwarded_failed:,} failed blocks. It dropped "
        "{dropped_failed:,} that failed, and {dropped_overflow:,} for lack of room. Its queue held "
        "up to {most_queued_bytes:,} of {queue_bytes:,} bytes.".format(**document["relay"])
    )
    if paused := document["backhaul"].get("paused_slots"):
        out.print(f"The base station paused for {paused:,} slots, which count as its loss.")
    for name, who in (("backhaul", "relay"), ("access", "user")):
        if document[name]["blocks"] and not document[name]["cell"]:
            out.print(f"The {who} never found its cell.")
    if document["file"]:
        out.print(describe(document["file"]))


def _print_blocks(cell: dict[str, Any], blocks: list[dict[str, Any]]) -> None:
    out = console()
    out.print(f"Cell {cell['pci']} at {cell['spacing_khz']} kHz has {len(blocks):,} DCI(s) for us.")
    more = len(blocks) > MOST_BLOCK_ROWS
    caption = f"{'Blocks and payloads' if more else 'Payloads'} are cut short; --json has them all."
    grid = table("SFN", "slot", "RNTI", "PRB", "MCS", "bits", "CRC", "payload", caption=caption)
    for block in blocks[:MOST_BLOCK_ROWS]:
        grant = block["pdsch"] or {}
        grid.add_row(
            *(str(block[key]) for key in ("sfn", "slot")),
            f"{block['rnti']:#06x}",
            *(figure(value, 0) for value in (grant.get("prbs"), grant.get("mcs"), block["tbs"])),
            "holds" if block["crc_ok"] else "fails" if grant else "unsupported",
            (block["payload_hex"] or "-")[:24],
        )
    if blocks:
        out.print(grid)


def print_paper(document: dict[str, Any]) -> None:
    columns = (
        f"{name}\n{whose}" for name in ("BER", "Mbit/s", "EVM %") for whose in ("ours", "paper")
    )
    far, near, direct = document["snr_db"].values()
    method = (
        "{transmissions} transmissions of {frames} frame(s), with failed blocks forwarded. EVM is "
        "the backhaul's. The air is fitted to the paper's losses: linewidths of "
        "{fr1_phase_noise_hz:g} Hz on FR1 and {phase_noise_hz:g} Hz on FR2; ".format(**document)
        + "backhaul and access at "
        + "{:g} and {:g} dB far, {:g} and {:g} dB near, {:g} dB direct, ".format(
            *far, *near, direct
        )
        + f"those on FR1 varying by up to {max(document['shadowing_db'])} dB."
    )
    rows = map(_paper_row, document["results"])
    print_comparison(document, ("\nsite", "\npilots", "phase\ncorr.", *columns), rows, method)


def _paper_row(row: dict[str, Any]) -> tuple[str, ...]:
    both = row["ours"], row["paper"]
    return (
        row["site"],
        row["pilots"],
        {True: "on", False: "off", None: "-"}[row["phase_correction"]],
        *(_ber(whose["ber"]) for whose in both),
        *(figure(whose["payload_mbit_per_s"], 2) for whose in both),
        *(figure(whose["backhaul_evm_percent"], 1) for whose in both),
    )
