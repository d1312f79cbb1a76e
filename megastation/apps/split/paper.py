"""The paper's fronthaul, throughput and latency experiments, with its figures beside ours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from megastation.apps.split import runs
from megastation.apps.split.phy_blocks import SPLITS
from megastation.apps.split.server import Server
from megastation.apps.split.setup import Setup

SAVING = 0.92  # of split 6 with side information, against split 8
ROUND_TRIP_MS = {"p50": 0.54477, "p90": 0.62577}  # at split 6
_SPLITS = ("8", "7.2x", "7.3", "6")
# Mbit/s at each split, by modulation, PRBs and rate in 1024ths. The last is "close to 1200".
_THROUGHPUT = {
    ("QPSK", 145, 921): (57.02, 115.36, None, 278.91),
    ("QPSK", 73, 921): (27.46, 75.10, None, 119.45),
    ("QPSK", 145, 490): (29.66, 61.49, None, 155.16),
    ("QPSK", 73, 490): (14.77, 43.49, None, 65.12),
    ("256QAM", 145, 921): (None, None, None, 1200.0),
}


def compare(server: Server, base: Setup, slots: int, say: Callable[[str], None]) -> dict[str, Any]:
    rows, routes = [], [SPLITS[split, split] for split in _SPLITS]
    for (modulation, prbs, rate), figures in _THROUGHPUT.items():
        say(f"{modulation}, {prbs} PRB, rate {rate}/1024")
        case: dict[str, Any] = {"modulation": modulation, "prbs": prbs, "code_rate": rate / 1024}
        server.configure(replace(base, **case), routes)
        (in_turn,) = runs.schedules(routes, 1)  # so that a busy host slows all splits alike
        runs.carry_slots(server, in_turn, slots * len(routes))
        for ours, figure in zip(runs.report(server)["routes"], figures, strict=True):
            paper = {"payload_mbit_per_s": figure}
            rows.append(case | {"split": ours["rx"], "ours": ours, "paper": paper})
    return {
        "format": runs.FORMAT,
        "paper": "HELIX",
        "emulated": True,
        "pool": server.pool_name,
        "published": {"saving_on_split_8": SAVING, "round_trip_ms": ROUND_TRIP_MS},
        "results": rows,
    }
