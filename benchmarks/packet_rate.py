"""The UDP receiver's packet rate beside a bare recvmmsg loop, and the rate held end to end.

python benchmarks/packet_rate.py [CELL] [--frame-times 10,5,2] [--frames 1000]
"""

import argparse
import json
import os
import re
import socket
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from megastation.devices.host import processor_name
from megastation.traffic.cells import load_cell
from megastation.traffic.fronthaul.assembler import Assembler
from megastation.traffic.fronthaul.messages import IOVEC, addresses, messages_of, recvmmsg
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from megastation.traffic.fronthaul.receiver import LARGEST_BATCH, PacketReceiver
from megastation.traffic.fronthaul.sender import PacketSockets
from megastation.traffic.fronthaul.sorting import RECEIVED
from megastation.traffic.generator import Generator

DONTWAIT = int(socket.MSG_DONTWAIT)
BACKLOG_FRAMES = 4


@numba.njit
def bare_loop(descriptors: NDArray[np.int64], messages: NDArray[Any]) -> int:
    """Empty each socket into one reused batch of buffers, and look at nothing."""
    total = 0
    for descriptor in descriptors:
        count = len(messages)
        while count == len(messages):
            count = recvmmsg(descriptor, np.int64(messages.ctypes.data), count, DONTWAIT, 0)
            total += max(count, 0)
    return total


def receive_rates(fronthaul: Fronthaul, rounds: int) -> dict[str, float]:
    """Both take turns to empty the same backlog, timed in this thread's CPU time."""
    cell, radios = fronthaul.cell, fronthaul.radios
    payloads = fronthaul.payloads(Generator(cell).frame(0).iq)
    anywhere = parse_endpoint(":0", 0, radios)
    with closing(Ports(anywhere, radios)) as ports, closing(Ports(anywhere, radios)) as own:
        transmitter = PacketSockets(fronthaul, own, ports.endpoint, uplink=True)
        receiver = PacketReceiver(ports.sockets, Assembler(fronthaul, streams=radios))
        buffers = np.zeros((LARGEST_BATCH, fronthaul.packet_bytes), np.uint8)
        parts = np.zeros((LARGEST_BATCH, 1), IOVEC)
        parts["base"][:, 0], parts["length"] = addresses(buffers), fronthaul.packet_bytes
        messages, descriptors = messages_of(parts), np.array([s.fileno() for s in ports.sockets])
        packets = BACKLOG_FRAMES * len(payloads) * cell.antennas
        counts = receiver.assembler.tables.counts

        def assemble() -> int:
            frames, before = 0, int(counts[RECEIVED])
            give_up = time.perf_counter() + 5
            while frames < BACKLOG_FRAMES and time.perf_counter() < give_up:
                for frame in (each.frame for each in receiver.receive(100) if each.is_last):
                    frames += 1
                    receiver.assembler.release(frame)
            return int(counts[RECEIVED]) - before

        loops = {"bare": lambda: bare_loop(descriptors, messages), "receiver": assemble}
        rates = defaultdict(list)
        for round in range(rounds):
            for name, loop in loops.items():
                for number in range(round * BACKLOG_FRAMES, (round + 1) * BACKLOG_FRAMES):
                    for symbol, payload in zip(cell.received_symbols, payloads, strict=True):
                        transmitter.send(number, symbol, payload)
                started = time.thread_time()
                if (count := loop()) != packets:
                    sys.exit(f"only {count} of {packets} packets came; raise net.core.rmem_max")
                rates[name].append(packets / (time.thread_time() - started))
        direct = receiver.direct / (rounds * packets)
    return {name: statistics.median(each) for name, each in rates.items()} | {"direct": direct}


def end_to_end(cell: str, frame_ms: float, frames: int, devices: str) -> str:
    command, shared = [sys.executable, "-m", "megastation"], [cell, f"--frames={frames}", "--json"]
    listen = ["run", *shared, "--input=udp://:0", "--truth=generated", f"--devices={devices}"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command + listen, stdout=pipe, stderr=pipe, text=True) as baseband:
        try:
            line = baseband.stderr.readline() if baseband.stderr else ""
            if not (port := re.search(r"listening on \S+:(\d+)", line)):
                sys.exit(line)
            send = ["send", *shared, f"--to=:{port[1]}", f"--frame-time={frame_ms}"]
            sent = json.loads(subprocess.check_output(command + send))
            report = json.loads(baseband.communicate(timeout=60)[0])
        finally:
            baseband.kill()
    counts, missing = report["frames"], report["packets"]["missing"]
    held = counts["completed"] == frames and not missing and report["bit_errors"] == 0
    return (
        f"{frame_ms:5g} ms a frame: {sent['packets_per_s']:9,.0f} packets/s, "
        f"{sent['gbit_per_s']:5.2f} Gbit/s, {counts['dropped']} dropped, {counts['late']} late, "
        f"{missing} packets missing, {report['bit_errors']} bit errors{', held' if held else ''}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cell", nargs="?", default="16x4")
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--frame-times", default="10,5,4,3,2", help="in ms; empty for none")
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--devices", default="cpu")
    flags = parser.parse_args()
    fronthaul, cores = Fronthaul.of(load_cell(flags.cell)), os.sched_getaffinity(0)
    print(f"{flags.cell}, {fronthaul.packet_bytes}-byte packets, {processor_name()}")

    os.sched_setaffinity(0, {max(cores)})
    rates = receive_rates(fronthaul, flags.rounds)
    os.sched_setaffinity(0, cores)
    for name in ("bare", "receiver"):
        gigabits = rates[name] * fronthaul.packet_bytes * 8e-9
        print(f"{name:>8}: {rates[name]:9,.0f} packets/s on one core, {gigabits:.1f} Gbit/s")
    print(
        f"   ratio: {rates['receiver'] / rates['bare']:.0%}; {rates['direct']:.0%} needed no copy"
    )

    for frame_ms in filter(None, flags.frame_times.split(",")):
        print(end_to_end(flags.cell, float(frame_ms), flags.frames, flags.devices), flush=True)


if __name__ == "__main__":
    main()
