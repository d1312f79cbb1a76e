"""Agora-UHD's published results, and the same experiments on the emulated link."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from megastation.apps.link.session import FORMAT, LinkRun, LinkSettings
from megastation.settings.run import Settings

DEFAULT_SLOTS = 256
# The cell, the modulation, the SNR in dB, and what the paper found there.
EVM_POINTS = (
    ("1x1", "16QAM", 20, "under 12.5"),
    ("1x1", "64QAM", 25, "under 8"),
    ("2x2", "16QAM", 25, "10.5"),
    ("2x2", "64QAM", 30, "7.9"),
)
BER_POINTS = (
    ("1x1", "16QAM", 15),
    ("1x1", "64QAM", 15),
    ("2x2", "16QAM", 20),
    ("2x2", "64QAM", 20),
)


def paper_results(run: Settings, on_progress: Callable[[int], None]) -> dict[str, Any]:
    """Each row has a `quantity` in some `unit`, the `paper`'s figure as text, and `ours`."""
    rows: list[dict[str, Any]] = []

    def measure(cell: str, modulation: str, snr: float) -> dict[str, Any]:
        point = replace(
            run,
            cell=cell,
            set={"ul_mcs.modulation": modulation},
            frames=run.frames or DEFAULT_SLOTS,
        )
        return LinkRun(LinkSettings(point, {"snr": snr}), on_progress).run()

    def row(quantity: str, unit: str, paper: str, ours: float | None, **more: object) -> None:
        rows.append({"quantity": quantity, "unit": unit, "paper": paper, "ours": ours, **more})

    reports = {}
    for cell, modulation, snr, published in EVM_POINTS:
        report = reports[cell, modulation] = measure(cell, modulation, snr)
        row(f"EVM, {cell} {modulation} at {snr} dB", "%", published, report["evm_percent"])
    for cell, modulation, snr in BER_POINTS:
        report = measure(cell, modulation, snr)
        name = f"BER, {cell} {modulation} at {snr} dB"
        row(name, "", "under 1e-5", report["ber"], bits=report["bits"])
    found = reports["1x1", "16QAM"]["calibration"]
    row("Uplink offset (95 is put in)", "kHz", "95.0", found["uplink_cfo_hz"] / 1e3)
    row("Downlink offset", "kHz", "-93.0", found["downlink_cfo_hz"] / 1e3)
    row("Offset after retuning", "kHz", "about 1", abs(found["residual_cfo_hz"]) / 1e3)
    for cell in ("1x1", "2x2"):
        timed = reports[cell, "16QAM"]
        row(f"Time for a slot, {cell} 16QAM", "ms", "not given", timed["processing_ms"])
        row(
            f"Worst latency, {cell} 16QAM",
            "ms",
            "under 0.375 on 8 cores",
            timed["latency_ms"]["max"],
        )
    return {
        "format": FORMAT,
        "paper": "Agora-UHD",
        "emulated": True,
        "frames_per_point": report["frames"]["offered"],
        "pool": report["pool"],
        "results": rows,
    }
