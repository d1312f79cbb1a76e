"""The CPU time that a frame costs the runtime and a GPU's worker, beside a heap's in the same run.

It needs no GPU, and says nothing of one: the driver is a stand-in whose calls return at once. A
real driver's time for the counted calls comes on top of the worker's.
"""

import argparse
import sys
import timeit
from dataclasses import replace
from pathlib import Path
from unittest import mock

from scheduler_cost import heap_seconds

import megastation
from megastation.devices.cuda import CudaSpec
from megastation.devices.cuda.host import Host
from megastation.devices.cuda.pool import CudaPool
from megastation.devices.host import processor_name
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.stand_ins import instant, stand_in_gpus

CELL = {"cell": "16x4", "set": {"fft_size": 256, "ofdm_data_num": 192}}


def worker_seconds(pool: CudaPool) -> float:
    tasks = Path(f"/proc/{pool.gpus[0].worker.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def measure(policy: str, frames: int) -> tuple[float, float, float]:
    """For a frame: microseconds of the runtime and of the worker, and calls of the driver."""
    seen = []

    def sampling(method):
        return lambda pool: (seen.append(worker_seconds(pool)), method(pool))[1]

    patches = {name: sampling(getattr(CudaPool, name)) for name in ("start", "describe")}
    with mock.patch.multiple(CudaPool, **patches):
        report = megastation.run(**CELL, devices="cuda:0", policy=policy, rus=4, frames=frames)
    worker = 1e6 * (seen[-1] - seen[1]) / report.frames.completed
    return report.host_us_per_frame, worker, report.pool["driver_calls_per_frame"]


def staging(size: str, rounds: int) -> dict[str, float]:
    """Microseconds of the scheduling thread for one frame's input, by where that lies."""
    spec, cell = CudaSpec([], threads=1), load_cell(size, {"iq_bits": 8}).cell
    workload = CellWorkload(cell, spec.kernels("tuned", {}))
    host_ru, frame = HostRu(workload, 1, 1.0, False, spec.host_bytes), Generator(cell).frame(0)
    inputs = {
        "pinned and packed, as from the receiver": spec.share(frame),
        "a caller's array": frame,
    }
    host, costs = Host(spec._arena, [host_ru], b"", (), 1), {}
    with host.cleanup:
        for name, given in inputs.items():

            def stage(given=given):
                host_ru.inputs[0] = replace(given)
                for symbol in workload.program.symbols:
                    host.stage(0, 0, [symbol])

            costs[name] = 1e6 * min(timeit.repeat(stage, number=1, repeat=5 * rounds))
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=5000, help="of each of 4 RUs")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"14 symbols on an instant stand-in; {processor_name()}; best of {options.rounds}")
    for name, cost in staging("256x128", options.rounds).items():
        print(f"staging a 256x128 frame, {name}: {cost:.0f} us")
    with stand_in_gpus(1) as machine:
        machine.patch_workers(instant.PATCH)
        for policy in ("auto", "megastation"):
            laps = [measure(policy, options.frames) for _ in range(options.rounds)]
            (runtime, worker, calls), heap = map(min, zip(*laps, strict=True)), 1e6 * heap_seconds()
            print(
                f"{policy}: runtime {runtime:.0f} us ({runtime / heap:.0f} pushes and pops), "
                f"worker {worker:.0f} us ({worker / heap:.0f}), for {calls:.0f} calls of the driver"
            )


if __name__ == "__main__":
    main()
