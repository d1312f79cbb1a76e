"""How many RUs each policy keeps on time on a real clock, with kernels that cost almost nothing."""

import argparse

from scheduler_cost import heap_seconds

import megastation
from megastation.devices.host import processor_name

CELL = {"cell": "2x1", "set": {"fft_size": 64, "ofdm_data_num": 48}}
POOL = {"devices": "cpu", "threads": 1, "realtime": True, "frames": 3000}
ON_TIME = 0.99


class Stripe(megastation.Policy):
    def place(self, instruction, board):
        return board.devices[instruction.symbol % len(board.devices)]


def best_share(policy: object, rus: int, runs: int) -> tuple[float, float]:
    """The share of frames on time in the best run, and its host's microseconds for a frame."""
    shares = []
    for _ in range(runs):
        report = megastation.run(**CELL, **POOL, policy=policy, rus=rus)
        on_time = report.frames.completed - report.frames.late
        shares.append((on_time / report.frames.offered, report.host_us_per_frame))
    return max(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    print(
        f"{processor_name()}; the best of {options.runs} runs, until under {ON_TIME:.0%} is on time"
    )
    for name, policy, rus in (
        ("auto", "auto", 8),
        ("megastation",) * 2 + (8,),
        ("Stripe", Stripe, 2),
    ):
        share = 1.0
        while share >= ON_TIME:
            share, host = best_share(policy, rus, options.runs)
            heap = 1e6 * heap_seconds()
            print(
                f"{name}, {rus} RUs: {share:.2%}; host {host:.0f} us, a push and pop {heap:.2f} us"
            )
            rus += 1


if __name__ == "__main__":
    main()
