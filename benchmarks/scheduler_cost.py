"""The scheduling thread's CPU time for a frame, beside a heap's in the same run.

It ends with the costs that `--host-time own` charges, as they come out on this CPU.
"""

import argparse
import heapq
import random
import statistics
import time

import megastation
from megastation.devices.host import processor_name

HEAP_ROUNDS = 100_000
POINT = {"rus": 8, "devices": "sim:a100x6", "frames": 300}
CELL, INSTRUCTIONS = "paper:128x64", 69


class ByInstruction(megastation.Policy):
    """The least that a policy can do, once for each instruction."""

    def place(self, instruction, board):
        return board.devices[(instruction.ru + instruction.frame) % len(board.devices)]


def heap_seconds() -> float:
    """One push and one pop of a (time, id) pair on a heap of 200."""
    chance = random.Random(0)
    heap = sorted((chance.random(), n) for n in range(200))
    delays = [chance.random() for _ in range(HEAP_ROUNDS)]
    start, now = time.thread_time(), 0.0
    for n, delay in enumerate(delays):
        heapq.heappush(heap, (now + delay, n))
        now = heapq.heappop(heap)[0]
    return (time.thread_time() - start) / HEAP_ROUNDS


def cost(policy: object, rounds: int, **options: object) -> tuple[float, float, float]:
    """In the best round: microseconds, pushes and pops, and the share of frames on time."""
    laps = []
    for _ in range(rounds):
        heap = heap_seconds()
        report = megastation.run(CELL, policy=policy, **POINT | options)
        micros, frames = report.host_us_per_frame, report.frames
        on_time = (frames.completed - frames.late) / frames.offered
        laps.append((micros, micros / 1e6 / ((heap + heap_seconds()) / 2), on_time))
    return min(laps)


def refusal_share(rounds: int) -> float:
    """The cost of a frame that `auto` refuses, over that of one which it serves."""
    shares = []
    for _ in range(rounds):
        served, mixed = (
            megastation.run(CELL, host_time="paper", **POINT | {"rus": rus}) for rus in (8, 32)
        )
        refused = mixed.drop_reasons["refused by the policy"] / mixed.frames.offered
        shares.append((mixed.host_us_per_frame / served.host_us_per_frame - 1) / refused + 1)
    return statistics.median(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", nargs="+", default=["auto", "megastation"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"8 RUs of {CELL} on 6 modelled A100s; {processor_name()}; best of {options.rounds}")
    micros = {}
    for policy in options.policies:
        micros[policy], ratio, on_time = cost(policy, options.rounds, host_time="measured")
        print(
            f"{policy}: {micros[policy]:.0f} us a frame, or {ratio:.0f} pushes and pops; "
            f"{on_time:.1%} on time when that is charged"
        )
    fine = cost(ByInstruction(), options.rounds, host_time="paper")[0]
    call = (fine - min(micros.values())) / (INSTRUCTIONS - 1)
    frame = min(micros.values()) - call
    print(f"own costs: {frame:.0f} us for a frame, {call:.1f} us for a policy call")
    print(f"a refused frame costs {refusal_share(options.rounds):.2f} of one that is served")


if __name__ == "__main__":
    main()
