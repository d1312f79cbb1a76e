"""The scheduler's measured CPU time per instruction, beside a heap's in the same run."""

import argparse
import heapq
import random
import time
from statistics import median

import megastation
from megastation.devices.host import processor_name

INSTRUCTIONS = 68  # in an uplink frame of 128x32
HEAP_ROUNDS = 100_000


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", nargs="+", default=["auto"])
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    print(f"8 RUs of paper:128x32 uplink, on {processor_name()}; median of {options.rounds} rounds")
    for policy in options.policies:
        rounds = {6: [], 32: []}
        for _ in range(options.rounds):
            for gpus, laps in rounds.items():
                heap = heap_seconds()
                report = megastation.run(
                    "paper:128x32", rus=8, devices=f"sim:a100x{gpus}", policy=policy
                )
                cost = report.scheduler_us_per_instruction
                laps.append((cost, cost / 1e6 / ((heap + heap_seconds()) / 2)))
        for gpus, laps in rounds.items():
            cost, ratio = map(median, zip(*laps, strict=True))
            print(
                f"{policy} on {gpus:2} GPUs: {cost:.2f} us an instruction, or {ratio:.1f} pushes "
                f"and pops; one thread feeds {1e3 / cost / INSTRUCTIONS:.1f} RUs"
            )


if __name__ == "__main__":
    main()
